"""The gradient and the Hessian of the smoothed worst case agree with finite differences."""

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.conic.joint_set import JointSet
from drlqg_cvx.fast.barrier import _Point
from drlqg_cvx.reductions import reduce
from tests.support import example1


@pytest.mark.parametrize("eps", [1e-2, 1e-3])
def test_newtons_step_is_that_of_finite_differences(eps):
    rng = np.random.default_rng(0)
    samples = 0.03 * rng.standard_normal((11, 3))
    problem = example1(horizon=3, joint=dr.WassersteinBall(samples @ samples.T / 3, 0.05))
    joint = JointSet(problem.joint)
    youla, ball = joint.youla(reduce(problem)), joint.source.set
    Y = 0.1 * rng.standard_normal(youla.causal.shape) * youla.causal

    def value(change):
        moved = Y.copy()
        moved[youla.causal] += change
        return _Point(youla, ball, moved, eps).value

    h = 1e-3
    moves = h * np.eye(youla.causal.sum())
    gradient = np.array([value(x) - value(-x) for x in moves]) / (2 * h)
    differences = [
        [value(x + y) - value(x - y) - value(y - x) + value(-x - y) for x in moves] for y in moves
    ]
    expected = -np.linalg.solve(np.array(differences) / (2 * h) ** 2, gradient)

    step, decrement = _Point(youla, ball, Y, eps).newton()
    assert step[youla.causal] == pytest.approx(expected, rel=1e-3, abs=1e-5)
    assert decrement == pytest.approx(-gradient @ expected, rel=1e-3)
