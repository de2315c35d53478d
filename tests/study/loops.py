"""Loops with a known structure, for the tests of the margins, of `open_loop` and of its plot."""

import math

import numpy as np

import drlqg_cvx as dr
from tests.plants import sampled


def on(system):
    """A problem whose only point is its plant."""
    noise = {"process": dr.Gaussian(1), "measurement": dr.Gaussian(1)}
    return dr.Problem(system, dr.Cost(1, 1), math.inf, **noise)


def static(gain):
    """The controller `u = -gain y`."""
    gain = np.atleast_2d(gain)
    return dr.Controller([[0.0]], np.zeros((1, gain.shape[1])), np.zeros((len(gain), 1)), -gain)


def integrators(gain):
    """The problem and the controller of the loop `L = gain / (z - 1)`."""
    identity = np.eye(len(np.atleast_2d(gain)))
    return on(dr.System(identity, identity, identity)), static(gain)


def shaft(damping=0.05):
    """A motor and a load on a flexible shaft of 100 rad/s, sampled at 1 ms."""
    twist = np.array([[-1.0, 1.0], [1.0, -1.0]])
    A = np.block([[np.zeros((2, 2)), np.eye(2)], [5e3 * twist, damping * twist]])
    A, B = sampled(A, np.eye(4)[:, 2:3], 1e-3)
    noise = {"process": dr.Gaussian(1), "measurement": dr.KLBall(1e-6, 2)}
    system = dr.System(A, B, [0, 1, 0, 0], G=B, dt=1e-3)
    return dr.Problem(system, dr.Cost([0, 1e4, 0, 0], 1e-2), math.inf, **noise)


def random_loop(seed, inputs):
    """A seeded plant with this many inputs, stable or not, and its LQG controller."""
    rng = np.random.default_rng(seed)
    n = inputs + rng.integers(1, 4)
    A = rng.standard_normal((n, n))
    A *= rng.uniform(0.7, 1.2) / max(abs(np.linalg.eigvals(A)))
    problem = on(dr.System(A, rng.standard_normal((n, inputs)), rng.standard_normal((inputs, n))))
    return problem, dr.lqg(problem)


def loop_at(problem, controller, angles):
    """The stack of `L = -K P`, straight from its definition."""
    z = np.exp(1j * np.asarray(angles))[:, None, None]

    def response(model):
        return model.C @ np.linalg.solve(z * np.eye(len(model.A)) - model.A, model.B)

    return -(response(controller) + controller.D) @ response(problem.system)
