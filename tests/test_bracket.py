"""The one judge, and that every result passes it."""

import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx import bracket as rules
from drlqg_cvx.bracket import Bracket, Endpoint, judge
from tests.support import example1


@pytest.mark.parametrize(
    ("lower", "upper", "nominal", "reason"),
    [
        (Endpoint(1.0), Endpoint(2.0), 1.5, ""),
        (Endpoint(0.0), Endpoint(0.0), 0.0, ""),
        (Endpoint(1.0), Endpoint(math.inf), 0.0, ""),
        (Endpoint(2 + 1e-12), Endpoint(2.0), 2 + 1e-12, ""),
        (Endpoint(2.001), Endpoint(2.0), 0.0, rules.CROSSED),
        (Endpoint(math.nan), Endpoint(2.0), 0.0, rules.CROSSED),
        (Endpoint(1.0), Endpoint(2.0), 2.001, rules.BELOW_NOMINAL),
        (Endpoint(1.0, 1e-5), Endpoint(2.0), 0.0, rules.LOST),
        (Endpoint(2.001), Endpoint(2.0, 0.1), 0.0, rules.LOST),
        (Endpoint(1.0), Endpoint(2.0, math.nan), 0.0, rules.LOST),
        (Endpoint(1.0), Endpoint(2.0, doubt=rules.SAMPLED), 0.0, rules.SAMPLED),
    ],
)
def test_the_one_reason_that_applies(lower, upper, nominal, reason):
    verdict = judge(Bracket(lower, upper, nominal))
    assert (verdict.verified, verdict.reason) == (not reason, reason)
    assert verdict.lower <= verdict.upper


ends = st.builds(Endpoint, st.floats(0, 10), st.sampled_from([0, 1e-12, 1e-7, 1, 100]))


@given(ends, ends, st.floats(0, 10), st.sampled_from(["converged", "stalled", "time limit"]))
def test_a_verified_bracket_is_ordered_and_converged_means_closed(lower, upper, nominal, stop):
    verdict = judge(Bracket(lower, upper, nominal, 1e-3, stop))
    if verdict.verified:
        assert max(lower.value, nominal) <= upper.value * (1 + 3e-6)
        closed = verdict.upper - verdict.lower <= 1e-3 * verdict.upper
        assert (verdict.status == "converged") == closed


def test_a_set_that_leaves_out_its_nominal_may_cost_less():
    class Smaller(dr.AmbiguitySet):
        def constraints(self, sigma):
            return [sigma << self.covariance / 2]

    problem = example1(horizon=4, process=Smaller(1e-3, 1), measurement=dr.Gaussian(1e-3))
    solution = dr.solve(problem)
    assert solution.verified and dr.worst_case(problem, solution).verified
    assert solution.upper < dr.expected_cost(problem, dr.lqg(problem))


def test_the_reason_is_saved(tmp_path):
    solution = replace(dr.solve(example1(horizon=2)), verified=False, reason=rules.LOST)
    dr.save(solution, tmp_path / "solution.json")
    assert dr.load_solution(tmp_path / "solution.json").reason == rules.LOST
