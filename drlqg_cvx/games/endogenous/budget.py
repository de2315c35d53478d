"""A check that a noise keeps the budget of a decision-dependent set against a controller.

The budget is `2 E KL_t <= 2 rho_t + E |z_t|^2`, with `z = E1 x + E2 u`. For a Gaussian noise whose
mean is shifted by `d` from the nominal mean, and with the nominal covariance `W`,

    2 KL = d' W^-1 d + (2 KL of the covariance alone).

The shift depends on the loop's state, so both sides need the second moments of the closed loop.
They come from `ClosedLoop`, not from the `Loop` and the recursions whose results are checked.
"""

import math

import numpy as np

from ...controllers.controller import Controller
from ...controllers.loops import closed_loop
from ...model.arguments import decision_dependent, groups_of, is_known
from ...model.noise import Noise, as_noise, moments_of
from ...model.problem import Problem
from ...sets.kl import KLBall
from ...utils.linalg import Array, block, matvec, psd_factor, stack, whiten
from .augmented import Augmented, exogenous_sources
from .matrices import compressed, padded

# A shift of the mean outside the range of a singular nominal covariance has an infinite divergence.
# If that part is below this share of the shift's terms, it is taken for rounding.
OUT_OF_RANGE = 1e-9


def budget_violation(problem: Problem, controller: Controller, noise: Noise) -> float:
    """Measure how far a noise is outside a problem's sets, in closed loop with a controller.

    For the process noise the measure is the largest `sqrt(spent) - sqrt(budget)` over the steps,
    which is a distance in standard deviations. It is divided by `sqrt(budget)` where that exceeds
    one. The exogenous sets measure their own distances.

    Returns:
        The largest of these distances. It is zero inside the sets, and infinite if the noise
        changes something that the problem declares known.
    """
    covariances, means = moments_of(problem, as_noise(problem, noise))
    # Only the diagonal block of a part that is uncertain may differ from the nominal.
    known_change = np.array(covariances.process - problem.nominal.process)
    for part, i in groups_of(problem.process):
        if not is_known(part):
            known_change[:, i, i] = 0.0
    keeps_what_is_known = (
        not known_change.any()
        and np.array_equal(means.initial, problem.means.initial)
        and np.array_equal(means.measurement, problem.means.measurement)
    )
    if not keeps_what_is_known:
        return math.inf

    _, entries = decision_dependent(problem.process)
    others = np.array(covariances.process)
    others[:, entries, entries] = 0.0
    sources = exogenous_sources(problem)
    distance = sources.process.distance(others).max()
    distance = max(distance, sources.measurement.distance(covariances.measurement).max())
    if not problem.stationary:
        distance = max(distance, sources.initial.distance(covariances.initial)[0])
    sqrt_spent, sqrt_budget = np.sqrt(spending(problem, controller, noise))
    excess = (sqrt_spent - sqrt_budget) / np.maximum(sqrt_budget, 1.0)
    # A moment that has overflowed gives a NaN, which must not pass the check.
    return float(np.where(np.isnan(excess), math.inf, excess).max(initial=distance))


def spending(problem: Problem, controller: Controller, noise: Noise) -> tuple[Array, Array]:
    """Compute what a noise spends, `2 E KL_t`, and its budget, `2 rho_t + E |z_t|^2`, by step."""
    noise = as_noise(problem, noise)
    covariances, means = moments_of(problem, noise)
    plant = Augmented(problem)
    # This loop's state is `(x, s)`, with no constant, and its matrices include the feedback:
    #     (x, s)+ = A (x, s) + B v + (G w, 0) + a,        u = C (x, s) + D v + c.
    loop = closed_loop(problem, controller, noise.feedback)
    n, p = plant.n, plant.p
    size = loop.A.shape[-1]
    no_feedback = np.zeros((problem.system.q, size + p))
    feedback = stack(no_feedback if noise.feedback is None else noise.feedback, plant.T)

    # Each signal is written as a map of the vector (x, s, v minus its mean, 1).
    def affine(of_state: Array, of_v: Array, constant: Array) -> Array:
        return block([[of_state, of_v, (matvec(of_v, means.measurement) + constant)[..., None]]])

    # `following` is the next `(x, s)` without the random part of `w`, and `shift` is `d`.
    drive = loop.a + np.pad(problem.channel.vector(means.process), ((0, 0), (0, size - n)))
    following = affine(loop.A, loop.B, drive)
    u = affine(loop.C, loop.D, loop.c)
    z = np.delete(plant.E, n, axis=2) @ block([[np.eye(n, size + p + 1)], [u]])
    shift = affine(
        feedback[..., :size], feedback[..., size:], means.process - problem.means.process
    )

    # Start with the terms that do not depend on the state.
    ball, entries = decision_dependent(problem.process)
    spent = 2 * KLBall(ball.covariance, 0.0).divergence(covariances.process[:, entries, entries])
    budget = 2 * plant.rho

    # `mean` is the mean of the loop's state, and `root` a factor of its covariance.
    mean = np.concatenate([means.initial[0], loop.initial_state])
    root = padded(psd_factor(covariances.initial[0]), size - n, size - n)
    if problem.stationary:
        if loop.diverges:
            return np.array([math.inf]), budget
        mean, root = loop.steady_state(covariances, means)
    nominal_root, whitening = whiten(plant.root @ plant.root.mT)
    W_root = padded(problem.channel.factor(psd_factor(covariances.process)), size - n, 0)
    V_root = psd_factor(covariances.measurement)
    for t in range(plant.T):
        # A factor of the second moment of (x, s, v minus its mean, 1). Its last column is the mean.
        factor = padded(root, p + 1, p + 1)
        factor[size:-1, size:-1] = V_root[t]
        factor[:, -1] = np.concatenate([mean, np.zeros(p), [1.0]])

        moved = shift[t] @ factor
        omega = whitening[t] @ moved
        outside_range = np.abs(moved - nominal_root[t] @ omega).max()
        terms = max((np.abs(shift[t]) @ np.abs(factor)).max(), np.abs(means.process[t]).max())
        spent[t] += math.inf if outside_range > OUT_OF_RANGE * terms else np.square(omega).sum()
        budget[t] += np.square(z[t] @ factor).sum()

        state = following[t] @ factor
        mean = state[:, -1]
        root = compressed(state[:, :-1], W_root[t])
    return spent, budget
