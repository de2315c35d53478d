"""The noise that keeps the budget and comes closest to a controller's upper bound.

The best response behind a bound pays for its divergence, but does not keep the budget
`2 rho + E |z|^2` unless the multipliers `tau` are exactly optimal. So a forward pass responds to
the bound's cost-to-go again, each time with the `tau` that just spends that step's budget. These
moves are *admissible*, which for a move means that it keeps the budget, whatever the bound's `tau`
was. At the optimal `tau` their cost is the bound.

As in `loop.py`, `zeta = (x, 1, s, v)` is the loop's state with the measurement noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...model.noise import Noise
from ...sets.gaussian import known
from ...utils.input import frozen
from ...utils.linalg import Array, matvec, sym
from .matrices import compressed, covariance_along
from .steady.bound import AnyBound, SteadyBound
from .tilt import gaps_that_spend


def worst_noise(bound: AnyBound) -> Noise:
    """Express the `moves_within_budget` of a bound as a `Noise` of the original problem."""
    plant = bound.loop.plant
    problem, n = plant.problem, plant.n
    moves = moves_within_budget(bound)
    directions = plant.root @ bound.modes.rotation  # those of the modes, in `w`
    # The ball's nominal covariance already has a variance of 1 along each of these directions.
    ball_nominal = problem.nominal.process - plant.w0_source.nominal
    W = bound.worst.others + ball_nominal + sym(covariance_along(directions, moves.variances - 1))

    # The constant's column of the shift belongs to the mean, and the rest is feedback. In `zeta`
    # the noise `v` has mean zero, but `Noise.feedback` acts on all of `v`, so the mean of `w` must
    # take out the effect of the mean of `v`.
    shift = directions @ moves.means
    feedback = np.delete(shift, n, axis=2)
    from_v_mean = matvec(shift[..., -plant.p :], problem.means.measurement)
    mean = problem.means.process + shift[..., n] - from_v_mean

    # An average cost over an infinite horizon does not depend on the initial state.
    X0 = problem.initial.covariance if problem.stationary else bound.worst.X0
    # `known` makes a `Gaussian` of a covariance and a mean, and leaves both exactly as they are.
    return Noise(
        known(X0, problem.initial.mean),
        known(plant.without_time(W), frozen(plant.without_time(mean))),
        known(plant.without_time(bound.worst.V), problem.measurement.mean),
        frozen(plant.without_time(feedback)),
    )


class Moves(NamedTuple):
    """A Gaussian adversary's moves against one loop, in the coordinates of a bound's `modes`.

    Attributes:
        means: The maps from `zeta` to the mean of the whitened noise, `(T, q, len(zeta))`.
        variances: The variances of the whitened noise, `(T, q)`.
        budgets: The budgets `2 rho + E |z|^2` under these moves, `(T,)`.
    """

    means: Array
    variances: Array
    budgets: Array


def moves_within_budget(bound: AnyBound) -> Moves:
    """Respond to each cost-to-go of a bound with the move that spends the step's budget.

    On an infinite horizon the result is the bound's own best response, which keeps the budget if
    `tau` is at or above the optimal one.
    """
    loop, plant = bound.loop, bound.loop.plant
    if isinstance(bound, SteadyBound):
        return Moves(bound.means @ loop.F, bound.variances, np.array([bound.budget]))
    directions = loop.lifted(bound.modes.directions)
    # Undo the bound's division by `tau - l`, to get the maps `U' H' P+ F` of `tilt.py`.
    pulls = (bound.tau[:, None] - bound.modes.values)[..., None] * bound.means @ loop.F
    values = np.maximum(bound.modes.values, 0.0)  # a negative eigenvalue is rounding

    means = np.empty_like(pulls)
    variances = np.empty_like(values)
    budgets = np.empty(plant.T)
    # The pass carries a factor of the second moment. In the moment itself, small variances would
    # be lost beside large gains.
    root = bound.state_root
    H0 = loop.lifted(bound.worst.H0)
    for t in range(plant.T):
        zeta_root = loop.with_noise(root, bound.V_root[t])
        budgets[t] = 2 * plant.rho[t] + np.square(loop.z[t] @ zeta_root).sum()
        gaps = gaps_that_spend(values[t], np.square(pulls[t] @ zeta_root).sum(axis=1), budgets[t])
        means[t] = pulls[t] / gaps[:, None]
        variances[t] = 1 + values[t] / gaps
        following = (loop.F[t] + directions[t] @ means[t]) @ zeta_root
        root = compressed(following, directions[t] * np.sqrt(variances[t]), H0[t])
    return Moves(means, variances, budgets)
