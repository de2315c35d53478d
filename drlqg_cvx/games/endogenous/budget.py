"""Whether a noise keeps the budget. It shares nothing with the recursions that it checks."""

import math

import numpy as np

from ...conic.sources import sources_of
from ...controllers.controller import Controller
from ...linear.closed_loop import ClosedLoop
from ...linear.steady import steady_state
from ...model.arguments import decision_dependent
from ...model.noise import Noise, as_noise, moments_of
from ...model.problem import Problem
from ...sets.kl import KLBall
from ...utils.linalg import Array, block, matvec, psd_factor, stack, whiten
from .augmented import Augmented, compressed, padded

# A smaller move outside a singular nominal's range is rounding.
OUT_OF_RANGE = 1e-9


def spending(problem: Problem, controller: Controller, noise: Noise) -> tuple[Array, Array]:
    """`2 E KL_t` and `2 rho_t + E |z_t|^2` in closed loop, each `(T,)`."""
    noise, plant = as_noise(problem, noise), Augmented(problem)
    loop, n, p = ClosedLoop(problem, controller, noise.feedback), plant.n, plant.p
    (X0, W, V), (x0, w, v) = moments_of(problem, noise)
    size, E = loop.A.shape[-1], np.delete(plant.E, n, axis=2)
    channel, still = problem.channel, np.zeros((problem.system.q, size + p))
    feedback = stack(still if noise.feedback is None else noise.feedback, plant.T)

    # Each signal is a map of (x, s, v - its mean, 1).
    def affine(of_state: Array, of_v: Array, constant: Array) -> Array:
        return block([[of_state, of_v, (matvec(of_v, v) + constant)[..., None]]])

    drive = loop.a + np.pad(channel.vector(w), ((0, 0), (0, size - n)))
    following, u = affine(loop.A, loop.B, drive), affine(loop.C, loop.D, loop.c)
    z = E @ block([[np.eye(n, size + p + 1)], [u]])
    shift = affine(feedback[..., :size], feedback[..., size:], w - problem.means.process)

    ball, i = decision_dependent(problem.process)
    H, inverse = whiten(plant.root @ plant.root.mT)
    spent = 2 * KLBall(ball.covariance, 0.0).divergence(W[:, i, i])
    budget = 2 * np.array(plant.rho)
    mean = np.concatenate([x0[0], loop.initial_state])
    root = padded(psd_factor(X0[0]), size - n, size - n)
    if problem.stationary:
        if loop.diverges:
            return np.array([math.inf]), budget
        mean, root = steady_state(loop, noise)
    roots = zip(channel.factor(psd_factor(W)), psd_factor(V), strict=True)
    for t, (W_root, V_root) in enumerate(roots):
        factor = padded(root, p + 1, p + 1)
        factor[size:-1, size:-1], factor[:size, -1], factor[-1, -1] = V_root, mean, 1.0
        moved = shift[t] @ factor
        omega = inverse[t] @ moved
        # A singular nominal allows no move outside its range.
        room = max((np.abs(shift[t]) @ np.abs(factor)).max(), np.abs(w[t]).max())
        escapes = np.abs(moved - H[t] @ omega).max() > OUT_OF_RANGE * room
        spent[t] += math.inf if escapes else np.square(omega).sum()
        budget[t] += np.square(z[t] @ factor).sum()
        state = following[t] @ factor
        mean, root = state[:, -1], compressed(state[:, :-1], padded(W_root, size - n, 0))
    return spent, budget


def budget_violation(problem: Problem, controller: Controller, noise: Noise) -> float:
    """How far a noise is outside the sets; zero inside, and infinite if a known law is changed.

    It is the largest `sqrt(spent) - sqrt(budget)`, which is a distance in standard deviations,
    over `sqrt(budget)` where that exceeds one.
    """
    covariances, means = moments_of(problem, as_noise(problem, noise))
    (X0, W, V), (_, i) = covariances, decision_dependent(problem.process)
    others = np.array(W - problem.nominal.process)
    others[:, i, i] = 0.0
    if others.any() or not all(map(np.array_equal, means[::2], problem.means[::2])):
        return math.inf
    initial, _, measurement = sources_of(problem)
    outside = max(
        measurement.distance(V).max(), 0 if problem.stationary else initial.distance(X0)[0]
    )
    spent, budget = np.sqrt(spending(problem, controller, noise))
    excess = (spent - budget) / np.maximum(budget, 1.0)
    return float(np.where(np.isnan(excess), math.inf, excess).max(initial=outside))
