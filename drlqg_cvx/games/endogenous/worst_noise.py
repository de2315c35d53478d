"""The admissible noise that comes closest to a controller's bound."""

from typing import NamedTuple

import numpy as np

from ..._input import frozen
from ..._linalg import Array, matvec, sym
from ...model.noise import Noise
from ...sets.gaussian import known
from .augmented import compressed, padded
from .tilt import spend
from .upper import Bound


class Play(NamedTuple):
    """An adversary's moves against one loop, along the `directions` of its bound.

    Attributes:
        means: The maps from `zeta` to the mean, `(T, q, len(zeta))`.
        variances: `(T, q)`.
        budgets: `2 rho + E |z|^2` under these moves.
    """

    means: Array
    variances: Array
    budgets: Array


def play(bound: Bound) -> Play:
    """Go forward, answering each `P+` of the bound with the move that spends the budget.

    So the moves are admissible at any `tau`, and at the best one their cost meets the bound.
    """
    loop, plant = bound.loop, bound.loop.plant
    directions = padded(bound.directions, loop.size - plant.n - 1, 0)
    pulls = (bound.tau[:, None] - bound.values)[..., None] * bound.means @ loop.F
    values = np.maximum(bound.values, 0.0)
    moves = Play(np.empty_like(pulls), np.empty_like(values), np.empty(plant.T))
    # A factor of the moment keeps small variances from drowning beside large gains.
    root = loop.start
    for t in range(plant.T):
        zeta = loop.with_noise(root, plant.V_root[t])
        moves.budgets[t] = 2 * plant.rho[t] + np.square(loop.z[t] @ zeta).sum()
        gaps = spend(values[t], np.square(pulls[t] @ zeta).sum(axis=1), moves.budgets[t])
        moves.means[t], moves.variances[t] = pulls[t] / gaps[:, None], 1 + values[t] / gaps
        following = (loop.F[t] + directions[t] @ moves.means[t]) @ zeta
        root = compressed(following, directions[t] * np.sqrt(moves.variances[t]))
    return moves


def worst_noise(bound: Bound) -> Noise:
    """The moves of `play` in the problem's own terms."""
    plant, moves = bound.loop.plant, play(bound)
    problem, n, directions = plant.problem, plant.n, plant.root @ bound.rotation
    shift = directions @ moves.means
    feedback = np.delete(shift, n, axis=2)
    _, w, v = problem.means
    # Here `v` has mean zero, but `Noise.feedback` acts on the whole of it.
    mean = w + shift[..., n] - matvec(shift[..., -plant.p :], v)
    growth = (directions * (moves.variances - 1)[:, None]) @ directions.mT
    return Noise(
        known(problem.initial.covariance, problem.initial.mean),
        known(problem.nominal.process + sym(growth), frozen(mean)),
        known(problem.nominal.measurement, problem.measurement.mean),
        frozen(feedback),
    )
