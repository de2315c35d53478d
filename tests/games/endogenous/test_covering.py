"""`EndogenousKLBall.covering`."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import drlqg_cvx as dr
from tests.games.endogenous.problems import BOX, cost_at, doyle, example2, root, seeds
from tests.support import random_psd


@seeds(30)
def test_every_error_within_the_bounds_is_within_the_budget(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(1, 4, size=2)
    W = random_psd(rng, n, (3,) * rng.integers(2))
    dA, dB = (rng.random((n, d)) * (rng.random((n, d)) < 0.7) for d in (n, m))
    dB = np.multiply.outer([1, 0, 2], dB) if rng.random() < 0.5 else dB
    ball = dr.EndogenousKLBall.covering(W, dA, dB)

    def joined(X, Y):
        return np.concatenate([np.broadcast_to(Z, (3, *Z.shape[-2:])) for Z in (X, Y)], axis=2)

    E = joined(ball.E1, ball.E2)
    for _ in range(20):
        moved = root(W, -0.5) @ (joined(dA, dB) * rng.choice([-1, 1], (n, n + m)))
        assert np.linalg.eigvalsh(E.mT @ E - moved.mT @ moved).min() >= -1e-9 * (1 + E.max() ** 2)


def test_a_scalar_set_is_tight():
    ball = dr.EndogenousKLBall.covering(0.04, dB=0.1, radius=0.5, mean=[1.0])
    assert (ball.E1, ball.E2.item(), ball.radius, ball.mean) == (None, pytest.approx(0.5), 0.5, 1)


def test_the_bound_holds_at_each_corner_of_example2s_box():
    problem = example2(5)
    ball = dr.EndogenousKLBall.covering(problem.process.covariance, BOX)
    solution = dr.solve(problem.replace(process=ball), tol=1e-3)
    corners = [cost_at(problem, solution, a, b) for a in (-0.047, 0.047) for b in (-0.03, 0.03)]
    assert max(corners) <= solution.upper


def test_a_singular_covariance_covers_the_states_that_it_moves():
    ball = dr.EndogenousKLBall.covering([4.0, 0.0], [[0, 1], [0, 0]])
    assert pytest.approx(np.diag([0, 0.5])) == ball.E1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.eye(2),), "give dA, dB or both"),
        ((np.eye(2), 0.1), "dA must be 2 x 2"),
        ((np.eye(2), None, [1, 1, 1]), "dB must have 2 row"),
        ((np.eye(2), -BOX), "must not be negative"),
        (([1.0, 0.0], BOX), "error in row 1"),
        ((np.ones((2, 2)), BOX), "error in row 0"),
        (([np.eye(2)] * 2, [BOX] * 3), "number of steps"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(dr.ProblemError, match=message):
        dr.EndogenousKLBall.covering(*arguments)


def test_along_a_channel_a_gain_error_is_covered_exactly():
    problem = doyle()
    ball = dr.EndogenousKLBall.covering(1, dB=0.2 * abs(problem.system.B), G=problem.system.B)
    assert ball.E2.item() == pytest.approx(0.2)
    covered = problem.replace(process=dr.Product(ball, dr.Gaussian(10)))
    assert dr.solve(covered).upper == pytest.approx(127687.650, rel=1e-6)


def test_a_problem_supplies_the_channel():
    system = dr.System(np.diag([0.5, 0.9]), [1, -2], [1, 1], G=[1, -2])
    ball = dr.EndogenousKLBall.covering(4, dB=[0.1, 0.2])
    problem = dr.Problem(system, dr.Cost(1, 1), 3, dr.Gaussian(1), ball, dr.Gaussian(1))
    assert problem.process.E2.item() == pytest.approx(0.1 / 2)


def test_an_error_that_the_channel_cannot_carry_is_refused():
    with pytest.raises(dr.ProblemError, match="the channel cannot carry that error"):
        dr.EndogenousKLBall.covering(1, dB=[0.1, 0.1], G=[1, 2])


def test_a_covering_is_not_carried_over_to_other_channels():
    system = dr.System(np.diag([0.5, 0.9]), [1, 2], [1, 1], G=[1, 2])
    ball, weaker = dr.EndogenousKLBall.covering(1, dB=[0.1, 0.2]), replace(system, G=[0.1, 0.2])
    problem = dr.Problem(system, dr.Cost(1, 1), 3, dr.Gaussian(1), ball, dr.Gaussian(1))
    with pytest.raises(dr.ProblemError, match="give a new process too"):
        problem.with_radius(0.1).replace(horizon=4).replace(system=weaker)
    assert problem.replace(system=weaker, process=ball).process.E2.item() == pytest.approx(1)
    assert dr.expected_cost(problem, dr.lqg(problem), system=weaker) > 0


@pytest.mark.parametrize("flip_G", [1, -1])
@pytest.mark.parametrize("flip_dB", [1, -1])
def test_channels_are_matched_by_their_labels(flip_G, flip_dB):
    B, states, noises = np.array([[1.0, 0], [2, 1], [0, 3]]), list("abc"), ["v", "w"]
    system = dr.System(0.5 * np.eye(3), B, [1, 1, 1], G=B, states=states, disturbances=noises)
    G = pd.DataFrame(B, states, noises).iloc[::flip_G, ::flip_G]
    dB = pd.DataFrame(B * [0.1, 0.3], states).iloc[::flip_dB]
    ball = dr.EndogenousKLBall.covering(pd.Series([1.0, 4.0], noises), dB=dB, G=G)
    plain = dr.EndogenousKLBall.covering([1.0, 4.0], dB=B * [0.1, 0.3], G=B)
    problem = dr.Problem(system, dr.Cost(1, 1), 3, dr.Gaussian(1), ball, dr.Gaussian(1))
    assert pytest.approx(plain.E2) == problem.process.E2


@pytest.mark.parametrize("name", ["problem.json", "problem.toml"])
@pytest.mark.parametrize("beside", [[], [dr.Gaussian(1)]])
def test_a_loaded_covering_still_refuses_other_channels(name, beside, tmp_path):
    ball, G = dr.EndogenousKLBall.covering(1, dA=0.2), np.ones(1 + len(beside))
    process = dr.Product(ball, *beside) if beside else ball
    system = dr.System(0.9, 1, 1, G=G)
    problem = dr.Problem(system, dr.Cost(1, 1), 3, dr.Gaussian(1), process, dr.Gaussian(1))
    dr.save(problem, tmp_path / name)
    loaded = dr.load_problem(tmp_path / name)
    assert dr.solve(loaded).upper == dr.solve(problem).upper
    with pytest.raises(dr.ProblemError, match="give a new process too"):
        loaded.replace(system=dr.System(0.9, 1, 1, G=0.01 * G))
