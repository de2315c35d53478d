"""A random truth is in the sets, and is not always the same."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from tests.games.endogenous.problems import random_controller, random_endogenous
from tests.support import example1, random_game
from tests.user_sets import Box, FrobeniusWithClosedForm, KnownVariances


def draw(problem, seed, **options):
    return dr.simulate(problem, dr.lqg(problem), 1, seed, "random", **options)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([dr.KLBall, dr.WassersteinBall, dr.MomentBall]))
def test_it_lies_in_the_sets(seed, kind):
    problem = random_game(seed, kind, means=True)
    truth = draw(problem, seed)
    for role in "initial", "process", "measurement":
        ball, law = getattr(problem, role), getattr(truth.noise, role)
        assert (ball.divergence(law.covariance) <= ball.radius * (1 + 1e-9)).all()
        assert np.array_equal(law.mean, ball.mean)
    assert truth.expected <= dr.worst_case(problem, dr.lqg(problem)).value * (1 + 1e-9)


@pytest.mark.parametrize("options", [{}, {"steps": 1}])
def test_it_falls_on_both_sides_of_the_nominal(options):
    problem = example1(horizon=math.inf if options else 20)
    truths = [draw(problem, seed, **options) for seed in range(30)]
    costs = [truth.expected for truth in truths]
    assert min(costs) < dr.expected_cost(problem, dr.lqg(problem)) < max(costs)
    assert not any(truth.noise.initial.covariance.any() for truth in truths)


@pytest.mark.parametrize(
    ("kind", "distance"),
    [
        (Box, lambda change: np.abs(change).max()),
        (FrobeniusWithClosedForm, np.linalg.norm),
        (KnownVariances, lambda change: 1e3 * np.abs(np.diag(change)).max()),
    ],
)
def test_a_users_set(kind, distance):
    problem = example1(horizon=3, process=kind(np.eye(2), 0.3))
    changes = [draw(problem, seed).noise.process.covariance - np.eye(2) for seed in range(3)]
    assert all(distance(change) <= 0.3 + 1e-12 for change in changes)
    assert np.ptp(changes, axis=0).max() > 0.01


@pytest.mark.parametrize("seed", range(6))
def test_a_decision_dependent_set_gives_a_plant_within_the_budget(seed):
    problem = random_endogenous(seed)
    ball, controller = problem.process, random_controller(problem, seed)
    truth = dr.simulate(problem, controller, 1, seed, "random")
    shift = np.concatenate(truth.problem.stages[:2], -1) - np.concatenate(problem.stages[:2], -1)
    E = np.concatenate([ball.E1, ball.E2], axis=-1)
    room = E.mT @ E - shift.mT @ np.linalg.pinv(ball.covariance, rcond=1e-10) @ shift
    assert np.linalg.eigvalsh(room).min() > -1e-9
    assert shift.any() == E.any()
    assert truth.expected <= dr.worst_case(problem, controller).value * (1 + 1e-9)
