"""The admissible noise that comes closest to a controller's bound."""

from typing import NamedTuple

import numpy as np

from ...model.noise import Noise
from ...sets.gaussian import known
from ...utils.input import frozen
from ...utils.linalg import Array, matvec, sym
from .augmented import compressed, padded
from .steady.bound import AnyBound, SteadyBound
from .tilt import spend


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


def play(bound: AnyBound) -> Play:
    """Go forward, answering each `P+` of the bound with the move that spends the budget.

    So the moves are admissible at any `tau`, and at the best one their cost meets the bound. On an
    infinite horizon the bound's own moves serve, which are admissible from the best `tau` up.
    """
    if isinstance(bound, SteadyBound):
        return Play(bound.means @ bound.loop.F, bound.variances, np.array([bound.budget]))
    loop, plant = bound.loop, bound.loop.plant
    directions = padded(bound.directions, loop.size - plant.n - 1, 0)
    pulls = (bound.tau[:, None] - bound.values)[..., None] * bound.means @ loop.F
    values = np.maximum(bound.values, 0.0)
    moves = Play(np.empty_like(pulls), np.empty_like(values), np.empty(plant.T))
    # A factor of the moment keeps small variances from drowning beside large gains.
    root = bound.start
    for t in range(plant.T):
        zeta = loop.with_noise(root, bound.V_root[t])
        moves.budgets[t] = 2 * plant.rho[t] + np.square(loop.z[t] @ zeta).sum()
        gaps = spend(values[t], np.square(pulls[t] @ zeta).sum(axis=1), moves.budgets[t])
        moves.means[t], moves.variances[t] = pulls[t] / gaps[:, None], 1 + values[t] / gaps
        following = (loop.F[t] + directions[t] @ moves.means[t]) @ zeta
        root = compressed(following, directions[t] * np.sqrt(moves.variances[t]), loop.known[t])
    return moves


def worst_noise(bound: AnyBound) -> Noise:
    """The moves of `play` in the problem's own terms."""
    plant, (X0, V, _), moves = bound.loop.plant, bound.ordinary, play(bound)
    problem, n, directions = plant.problem, plant.n, plant.root @ bound.rotation
    shift, (_, w, v) = directions @ moves.means, problem.means
    # Here `v` has mean zero, but `Noise.feedback` acts on the whole of it.
    mean = w + shift[..., n] - matvec(shift[..., -plant.p :], v)
    growth = (directions * (moves.variances - 1)[:, None]) @ directions.mT
    W, now = problem.nominal.process + sym(growth), 0 if problem.stationary else slice(None)
    return Noise(
        known(problem.initial.covariance if problem.stationary else X0, problem.initial.mean),
        known(W[now], frozen(mean[now])),
        known(V[now], problem.measurement.mean),
        frozen(np.delete(shift, n, axis=2)[now]),
    )
