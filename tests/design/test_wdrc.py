"""W-DRC, against the penalised cost that its value stands for."""

import math

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.design.wdrc import WassersteinPenaltyLQG, best_penalty
from drlqg_cvx.games.endogenous.augmented import Augmented
from drlqg_cvx.utils.runtime import quiet
from tests.games.endogenous.problems import Signals, example2, random_endogenous, root
from tests.support import example1


def penalised_cost(problem, design, penalty, theta):
    """`E J - lambda sum (W_2^2 - theta^2)` against the design's own adversary."""
    n, C, L = problem.system.n, problem.stages.C, design.L
    shift, constant = design.shift[:, :n, :n], design.shift[:, :n, n]
    _, w, v = problem.means
    x_hat = np.concatenate([L @ C, np.eye(n) - L @ C, L], axis=2)
    mean = w + constant - (shift @ L @ v[..., None])[..., 0]
    noise = dr.Noise(process=dr.Gaussian(design.W, mean), feedback=shift @ x_hat)
    signals, W = Signals(problem), problem.nominal.process
    xs, us, shifts = signals.run(design.controller(), noise)
    fidelity = np.linalg.svd(root(W) @ root(design.W), compute_uv=False).sum()
    distance = np.square(shifts).sum() + np.einsum("tii", W + design.W).sum() - 2 * fidelity
    return np.trace(signals.cost(xs, us)) - penalty * (distance - problem.horizon * theta**2)


@pytest.mark.parametrize("seed", range(6))
def test_the_value_is_the_penalised_cost_of_its_adversary(seed):
    problem = random_endogenous(seed)
    game = Augmented(problem)
    penalty = quiet(best_penalty)(game, 0.2)
    design = WassersteinPenaltyLQG(game, 0.2, penalty)
    assert penalised_cost(problem, design, penalty, 0.2) == pytest.approx(design.value, rel=1e-5)
    assert design.value > dr.expected_cost(problem, dr.lqg(problem))
    assert WassersteinPenaltyLQG(game, 0.2, 1.05 * penalty).value > design.value


def test_example2():
    game = Augmented(example2())
    penalty = quiet(best_penalty)(game, 0.1)
    assert penalty == pytest.approx(16.73, abs=5e-3)
    assert WassersteinPenaltyLQG(game, 0.1, penalty).value == pytest.approx(19.9495, abs=5e-5)


@pytest.mark.parametrize("theta", [0, 1e-9])
def test_a_vanishing_radius_gives_lqg(theta):
    problem = example1(horizon=5)
    ours, standard = dr.wdrc(problem, theta), dr.lqg(problem)
    assert ours.feedback_gain == pytest.approx(standard.feedback_gain, abs=1e-6)
    assert ours.filter_gain == pytest.approx(standard.filter_gain, abs=1e-6)


@pytest.mark.parametrize(
    ("horizon", "theta", "message"),
    [
        (5, -0.1, "theta must be one number from 0 up"),
        (5, [0.1, 0.2], "theta must be one number"),
        (5, math.nan, "theta must be finite"),
        (math.inf, 0.1, "finite horizon"),
    ],
)
def test_refusals(horizon, theta, message):
    with pytest.raises(dr.ProblemError, match=message):
        dr.wdrc(example1(horizon=horizon), theta)
