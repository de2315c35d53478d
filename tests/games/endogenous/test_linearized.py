"""`method="linearized"`. `tests/test_departures.py` compares it with the printed recursions."""

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.games.endogenous.augmented import Augmented
from drlqg_cvx.games.endogenous.linearized import Estimate, Scheme
from drlqg_cvx.games.endogenous.multipliers import from_sigma
from tests.games.endogenous.problems import (
    directional_difference,
    example2,
    random_endogenous,
    seeds,
    solved_example2,
)


@pytest.mark.parametrize("crude", [False, True])
@pytest.mark.parametrize("predictor", [False, True])
@seeds(8)
def test_the_gradient_matches_finite_differences(predictor, crude, seed):
    problem, rng = random_endogenous(seed), np.random.default_rng(seed)
    scheme = Scheme(Augmented(problem), predictor, crude)
    sigma, d = rng.normal(size=(2, problem.horizon))
    estimate = Estimate(scheme, from_sigma(sigma))
    difference = directional_difference(lambda s: Estimate(scheme, from_sigma(s)).value, sigma, d)
    slope = estimate.slope().gradient @ d
    assert slope == pytest.approx(difference, rel=1e-5, abs=1e-8 * estimate.value)


@seeds(6)
def test_the_estimate_is_the_true_bound_where_the_state_is_measured(seed):
    problem = random_endogenous(seed)
    A, B, n = problem.system.A, problem.system.B, problem.system.n
    problem = problem.replace(
        system=dr.System(A, B, np.eye(n)),
        initial=problem.initial.replace(covariance=1.0),
        process=problem.process.replace(covariance=0.5),
        measurement=dr.Gaussian(0.0),
    )
    solution = dr.solve(problem, "linearized")
    assert solution.estimate == pytest.approx(solution.upper, rel=1e-5)


def test_without_a_budget_it_is_lqg():
    problem = random_endogenous(1, means=True)
    problem = problem.replace(process=problem.process.replace(radius=0, E1=None, E2=None))
    solution, standard = dr.solve(problem, "linearized"), dr.lqg(problem)
    assert solution.estimate == pytest.approx(dr.expected_cost(problem, standard), rel=1e-10)
    for name in (*"ABCDac", "feedback_gain", "filter_gain", "predictor_gain"):
        assert getattr(solution.controller, name) == pytest.approx(getattr(standard, name))


@pytest.mark.parametrize("timing", ["filter", "predictor"])
@pytest.mark.parametrize("problem", [example2(4), random_endogenous(1)])
def test_coordinate_descent_reaches_the_same_value(problem, timing):
    estimates = [
        dr.solve(problem, "linearized", timing=timing, descent=descent).estimate
        for descent in ("gradient", "coordinate")
    ]
    assert estimates[1] == pytest.approx(estimates[0], rel=1e-6)


@pytest.mark.slow
def test_coordinate_descent_on_example2():
    assert solved_example2("linearized", descent="coordinate").estimate == pytest.approx(
        45.8566, abs=1e-4
    )


def test_the_relaxed_problem_is_no_better_than_the_optimised_one():
    problem = example2(6)
    relaxed, best = dr.solve(problem, "linearized", tau=5.0), dr.solve(problem, "linearized")
    assert relaxed.iterations == 0
    assert relaxed.estimate > best.estimate
    assert relaxed.upper == pytest.approx(dr.worst_case(problem, relaxed).value)


def test_a_predictor_does_not_use_the_latest_measurement():
    solution = dr.solve(example2(6), "linearized", timing="predictor")
    assert not solution.controller.D.any()
    assert solution.filter_gain is None
    assert pytest.approx(solution.predictor_gain) == solution.controller.B


def test_the_crude_estimate_ignores_the_sensor():
    problem = example2(6)
    deaf = problem.replace(system=dr.System(problem.system.A, problem.system.B, [0, 0]))
    crude = dr.solve(problem, "linearized", linearization="crude").estimate
    assert crude == pytest.approx(dr.solve(deaf, "linearized").estimate, rel=1e-12)
    assert crude > dr.solve(problem, "linearized").estimate
