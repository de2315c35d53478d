"""`method="guaranteed"`: minimise the true bound over the controller and `tau` together.

The problem is not convex, so the minimum is a local one; but every iterate is a valid bound.
"""

from contextlib import suppress

import numpy as np

from ..._linalg import Array, block, diagonal
from ..._runtime import Limits
from ...errors import ProblemError
from ...linear.regulator import lqg
from ...thresholds import PRECONDITIONER_FLOOR, START_SEARCH, VARIANCE_FLOOR
from .augmented import Augmented
from .descent import Descent, Preconditioner, Slope, minimise
from .dlqg import best_design
from .tilt import at_least, relative
from .upper import Bound, Loop, first_bound, sigma_limit


def synthesise(plant: Augmented, tol: float, limits: Limits) -> Descent[Bound]:
    """Descend from the better of D-LQG and LQG."""
    start, T = _start(plant, limits), plant.T
    Theta, s0 = start.loop.Theta, start.loop.s0

    def evaluate(x: Array) -> Bound:
        return Bound(Loop(plant, x[T:].reshape(Theta.shape), s0), relative(x[:T]))

    x = np.concatenate([start.sigma, Theta.ravel()])
    return minimise(evaluate, slope, x, sigma_limit(plant), tol, limits)


def _start(plant: Augmented, limits: Limits) -> Bound:
    starts, nominal = [], Loop(plant, *plant.policy_of(lqg(plant.problem)))
    if limits.seconds_left > 0:
        # One multiplier for all steps may not exist, where one for each step always does.
        with suppress(ProblemError):
            design = best_design(plant, tol=START_SEARCH)
            loop = Loop(plant, *plant.policy_of(design.controller()))
            starts.append(Bound(loop, at_least(np.full(plant.T, design.tau), sigma_limit(plant))))
    try:
        starts.append(first_bound(nominal))
    except ProblemError:
        if not starts:
            raise
    return min(starts, key=lambda bound: bound.value)


def slope(bound: Bound) -> Slope:
    """The derivative of the bound in `(sigma, Theta)`.

    The bound is nearly quadratic in one `Theta_t`, with the Hessian `2 H (x) Y`. Here `Y` is the
    second moment of what the controller sees, and `H` the weight on what it gives out:

        H = diag(B, I)' tilt(P+) diag(B, I) + diag(R + tau E2'E2, 0)
    """
    loop, plant, moments = bound.loop, bound.loop.plant, bound.moments()
    T, n, m, k = plant.T, plant.n, plant.m, len(loop.s0)
    sigma = bound.sigma_slope(moments)
    into = block([[plant.B, np.zeros((n + 1, k))], [np.zeros((k, m)), np.eye(k)]])
    on_u = plant.weight[:, n + 1 :] + bound.tau[:, None, None] * plant.E[..., n + 1 :].mT @ plant.E
    ahead = bound.tilted @ into
    pull = ahead.mT @ (bound.tilted @ loop.F)
    pull[:, :m] += on_u @ loop.played
    correlation = moments.Z @ loop.seen.mT

    def preconditioner() -> Preconditioner:
        H, raw = ahead.mT @ ahead, loop.seen @ correlation
        H[:, :m, :m] += on_u[..., n + 1 :]
        # Large means would hide the variances, so they are taken out before inverting.
        centre = np.tile(np.eye(raw.shape[-1]), (T, 1, 1))
        centre[:, 1:, 0] = -raw[:, 1:, 0]
        Y = centre @ raw @ centre.mT
        H_unit = np.abs(diagonal(H))
        Y_unit = np.abs(diagonal(Y)) + VARIANCE_FLOOR * np.abs(diagonal(raw))
        # `s` estimates `x`, which lends it a unit where its own entries vanish.
        H_unit[:, m:] += np.square(bound.tilted[..., :n]).sum(axis=1)
        Y_unit[:, 1 : 1 + k] += np.abs(diagonal(moments.Z) - moments.Z[:, n] ** 2)[:, :n]
        left, right = _inverse(H, H_unit) / 2, centre.mT @ _inverse(Y, Y_unit) @ centre
        scale_sigma = sigma.preconditioner()
        return lambda g: np.concatenate(
            [scale_sigma(g[:T]), (left @ g[T:].reshape(loop.Theta.shape) @ right).ravel()]
        )

    return Slope(np.concatenate([sigma.gradient, 2 * (pull @ correlation).ravel()]), preconditioner)


def _inverse(S: Array, unit: Array) -> Array:
    """A definite stand-in for the inverse of `S`, whose diagonal is of the size of `unit`."""
    d = np.divide(1.0, np.sqrt(unit), out=np.zeros_like(unit), where=unit > 0)
    values, U = np.linalg.eigh(S * d[:, :, None] * d[:, None, :])
    U = d[:, :, None] * U
    return (U / (np.abs(values) + PRECONDITIONER_FLOOR)[:, None, :]) @ U.mT
