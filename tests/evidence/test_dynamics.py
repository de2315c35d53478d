import math

import numpy as np
import pytest

import drlqg_cvx as dr
from tests import user_sets
from tests.support import EXAMPLE1_VALUE, example1, random_game


def test_example1_decays_as_the_theorem_says():
    run = dr.best_response_dynamics(example1())
    assert run.gaps[0] == pytest.approx(1.542539, abs=1e-6)
    ratio = run.gaps * np.exp(run.times) / run.gaps[0]
    assert np.interp([2, 12], run.times, ratio) == pytest.approx([0.9636, 0.9581], abs=5e-5)
    assert run.holds
    assert run.lower[-1] < EXAMPLE1_VALUE < run.upper[-1] + 1e-9
    assert dr.worst_case(example1(), run.controller).value == pytest.approx(
        run.upper[-1], rel=1e-10
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_the_inequality_holds_on_random_games(seed):
    problem = random_game(seed, states=3, steps=5, radii=(0.01, 5), means=True)
    run, value = dr.best_response_dynamics(problem, until=6, samples=13), dr.solve(problem).value
    assert run.holds
    assert run.lower.max() <= value <= run.upper.min() * (1 + 1e-9)
    assert dr.worst_case(problem, run.controller).value == pytest.approx(run.upper[-1], rel=1e-9)


@pytest.mark.slow
def test_conic_best_responses_follow_the_closed_forms():
    fast = dr.best_response_dynamics(example1(dr.MomentBall, 1e-3, 4), 1.0, samples=3)
    conic = dr.best_response_dynamics(example1(user_sets.Frobenius, 1e-3, 4), 1.0, samples=3)
    assert (fast.method, conic.method, conic.holds) == ("fast", "conic", True)
    assert conic.gaps == pytest.approx(fast.gaps, rel=1e-2)


def test_a_slower_decay_would_not_hold():
    run = dr.best_response_dynamics(example1(horizon=4), until=2, samples=3)
    assert not type(run)(**{**vars(run), "times": 2 * run.times}).holds


@pytest.mark.parametrize(
    "problem",
    [
        example1(horizon=5000),
        example1(horizon=math.inf),
        example1(process=dr.EndogenousKLBall(1, 1)),
    ],
)
def test_what_has_no_dense_form_is_sent_to_solve(problem):
    with pytest.raises(dr.ProblemError, match="use solve"):
        dr.best_response_dynamics(problem)
