"""How much of a design's cost is rounding."""

import math

import numpy as np

from ..errors import ProblemError
from ..model.channel import Channel
from ..model.problem import Blocks
from ..thresholds import AGREEMENT
from ..utils.linalg import EPS, Array, cholesky, deviations, diagonal, inner, matvec
from .costs import payoff, payoff_rounding
from .kinds import loop_of
from .regulator import Regulator


def design_rounding(
    regulator: Regulator, L: Array, F: Blocks[Array], *noises: Blocks[Array]
) -> float:
    """The most by which `constant + <F, noise>` may miss the true cost of the filter gains `L`.

    Where a quick bound cannot show that this is negligible, the cost is computed again from the
    closed loop, which shares no recursion with `F`.
    """
    problem, means = regulator.problem, regulator.problem.means
    # The terms of a cost cancel in the state's coordinates, whatever channel the noise takes.
    channel, direct = problem.channel, regulator.estimation._replace(channel=Channel())
    whole = F if channel.G is None else direct.sensitivities(L)
    entered = (noise._replace(process=channel.covariance(noise.process)) for noise in noises)
    own = max(payoff_rounding(whole, noise) for noise in entered) + regulator.mean_rounding
    if (share := _amplification(regulator, L, whole) * EPS) <= AGREEMENT / 10:
        return own + share * (regulator.estimation.constant + payoff(F, noises[0]))
    try:
        loop = loop_of(problem, regulator.controller(L))
        if loop.diverges:
            return math.inf
        misses = Blocks(*(ours - its for ours, its in zip(F, loop.sensitivities(), strict=True)))
        apart = max(sum(abs(x).sum() for x in map(inner, misses, noise)) for noise in noises)
        apart += abs(loop.mean_cost(means) - regulator.estimation.constant)
        # The worst noise moves with `F`, so a difference at one noise is counted twice.
        between = Blocks(*(np.mean(parts, axis=0) for parts in zip(*noises, strict=True)))
        return own + 2 * float(apart) + loop.rounding(between, means)
    except ProblemError:  # the loop's cost overflows, or its equation cannot be solved
        return math.inf


def _amplification(regulator: Regulator, L: Array, F: Blocks[Array]) -> float:
    """A bound on the terms of the loop's cost before they cancel, over that cost.

    A state costs at least `x_i^2 / (Q^-1)_ii`, so a definite `Q` bounds the states by the cost.
    """
    problem = regulator.problem
    (A, B, C, _, R, _), Q = problem.stages, problem.cost.Q
    plain = problem.cost.cross is None and problem.cost.target is None
    if not (plain and problem.objective == "cost") or cholesky(Q) is None:
        return math.inf
    price = deviations(F.process)
    # What one unit of the state, of the estimate and of the measurement costs at most.
    state = matvec(abs(A).mT, price) + deviations(Q)
    inputs = matvec(abs(B).mT, price) + deviations(R)
    estimate = state + matvec(abs(regulator.K).mT, inputs)
    output = matvec(abs(L).mT, estimate)
    terms = estimate + matvec(abs(C).mT, output)
    return 4 * float((terms**2 * diagonal(np.linalg.inv(Q))).sum(axis=-1).max())
