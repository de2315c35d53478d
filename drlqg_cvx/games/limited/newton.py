"""Newton's method for the Lagrange multipliers of several limits that bind together.

Let the *excess* of limit `i` be `g_i = log(worst RMS_i / at_most_i)`, under the design for the
multipliers `lambda`. The limit is *kept* if `g_i <= 0`, and *broken* otherwise. The multipliers
are to solve the complementarity problem

    lambda_i >= 0,    g_i <= 0,    lambda_i g_i = 0.

Each signal has its own worst noise, so `g` is not the gradient of a dual function, and there is
nothing to maximise. With `J_ij = lambda_j dg_i / dlambda_j` from differences, a step solves

    (diag(|g| / reach) - J) d = g,    and sets    lambda_i <- lambda_i (1 + d_i).

For a kept limit, `reach = 1`, and the row is Newton's for `lambda_i g_i = 0`, as in an affine
scaling method: linearised and divided by `lambda_i`, that is `g_i + g_i d_i + (J d)_i = 0`. If the
limit has room to spare, `d_i` is then near -1, and its multiplier vanishes.

For a broken limit, `reach = _STRIDE - 1`. The diagonal term holds `d_i` to about `reach` where the
multiplier has little effect. It also keeps the system regular where two limits are on the same
signal.

The code uses `g + margin` for `g`, to end on the safe side of each limit. It also multiplies each
`reach` by a factor `trust <= 1`, which it halves whenever `d_i` changes its sign.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...errors import ProblemError
from ...utils.linalg import Array

# A step multiplies or divides a multiplier by at most this factor, unless it sets it to zero.
_STRIDE = 10.0
_MOST_STEPS = 60

# The relative change of a multiplier in a difference quotient. A game is solved only to a
# tolerance, so a much smaller change would measure that error.
_DIFFERENCE_STEP = 1e-3

# The iteration aims at an excess of `-margin`, so that it ends on the safe side of each limit. The
# margin starts at the first value, and grows towards the second if the games are too inexact.
_SMALLEST_MARGIN = 1e-8
_LARGEST_MARGIN = 1e-4

# Once the cost is this share of the limits' terms `sum_i lambda_i at_most_i^2`, larger multipliers
# no longer change the design.
_NEGLIGIBLE_COST = 1e-9


class Trials(NamedTuple):
    """What a search may ask about the designs of the Lagrangian games of `game.py`.

    Every array has one entry for each limit.

    Attributes:
        at_most: The largest RMS that each limit allows.
        worst_rms: Gives each signal's worst-case RMS under the design for some multipliers. It
            raises a `ProblemError` if they have no design.
        worst_cost: Gives the worst-case cost of that design.
        unlimited_rms: `worst_rms` at zero multipliers; infinite if the cost alone has no design.
        guess: For each limit, a positive multiplier to start from.
        out_of_time: Ends a search early, but only once some trial keeps the limits.
    """

    at_most: Array
    worst_rms: Callable[[Array], Array]
    worst_cost: Callable[[Array], float]
    unlimited_rms: Array
    guess: Array
    out_of_time: Callable[[], bool]


class SearchResult(NamedTuple):
    """The result of a search for multipliers.

    Attributes:
        multipliers: One for each limit.
        kept: Whether their design keeps the limits.
        stalled: Whether the search gave up while a limit with room to spare still had a
            multiplier. The design is then more cautious than it need be.
    """

    multipliers: Array
    kept: bool
    stalled: bool = False


def newton_search(trials: Trials, among: Array, start: Array) -> SearchResult:
    """Solve the complementarity problem for the limits that the mask `among` marks.

    It begins at the multipliers `start`. If it does not converge, it returns the least wasteful
    trial that keeps those limits, as `stalled`, or else its last iterate, as not `kept`.
    """
    squares = trials.at_most**2
    feasible: list[Array] = []  # the trials that keep the limits

    def excess(multipliers: Array) -> Array:
        rms = trials.worst_rms(multipliers)
        if (rms <= trials.at_most)[among].all():
            feasible.append(multipliers)
        # An ignored limit counts as kept. The logarithm must be finite for any signal.
        ratios = np.where(among, np.nan_to_num(rms / trials.at_most, nan=math.inf), 0.0)
        return np.log(np.clip(ratios, np.finfo(float).tiny, np.finfo(float).max))

    multipliers = last = start
    g = excess(start)
    restart = trials.guess  # where a multiplier of zero goes when its limit is broken
    margin, last_residual = _SMALLEST_MARGIN, math.inf
    trust = np.ones(len(start))
    last_step = np.zeros(len(start))

    with suppress(ProblemError):  # extreme multipliers may have no design
        for _ in range(_MOST_STEPS):
            newly_broken = (multipliers == 0) & (g > 0)
            if newly_broken.any():
                multipliers = np.where(newly_broken, restart, multipliers)
                g = excess(multipliers)
            last = multipliers

            # The distance from a solution: a limit with a positive multiplier must hold with
            # equality, and the others need only be kept.
            residual = np.where(multipliers > 0, abs(g + margin), g + margin).max()
            if residual <= margin and g.max() <= 0:
                return SearchResult(multipliers, kept=True)
            if feasible and trials.out_of_time():
                break
            limit_terms = np.vdot(multipliers, squares)
            if g.max() > 0 and trials.worst_cost(multipliers) < _NEGLIGIBLE_COST * limit_terms:
                break
            # A small residual that no longer halves is taken for the games' own error.
            if last_residual / 2 < residual < _LARGEST_MARGIN:
                margin = min(2 * margin + residual / 10, _LARGEST_MARGIN)
            last_residual = residual

            step = _newton_step(excess, multipliers, g, margin, trust)
            # A multiplier that swings back and forth gets shorter steps, until it stops doing so.
            swings = step * last_step < 0
            trust = np.where(swings, trust / 2, np.minimum(1.5 * trust, 1.0))
            last_step = step

            multipliers = multipliers * np.maximum(1 + step, 1 / _STRIDE)
            restart = np.where(multipliers > 0, multipliers, restart)
            vanishing = 1 + step < 1 / _STRIDE
            multipliers = _without_needless(excess, multipliers, vanishing)
            g = excess(multipliers)

    if not feasible:
        return SearchResult(last, kept=False)
    # The room that a design leaves, valued at its multipliers, estimates the cost that it wastes.
    best = min(feasible, key=lambda x: np.vdot(x, squares - trials.worst_rms(x) ** 2))
    return SearchResult(best, kept=True, stalled=True)


def _newton_step(
    excess: Callable[[Array], Array], multipliers: Array, g: Array, margin: float, trust: Array
) -> Array:
    """Return the relative change `d` of each positive multiplier, where the excess is `g`."""
    free = np.flatnonzero(multipliers)
    columns = []
    for j in free:
        nudged = multipliers.copy()
        nudged[j] *= 1 + _DIFFERENCE_STEP
        columns.append((excess(nudged) - g)[free] / _DIFFERENCE_STEP)
    J = np.column_stack(columns)

    error = g[free] + margin
    reach = trust[free] * np.where(error > 0, _STRIDE - 1, 1.0)
    matrix = np.diag(abs(error) / reach) - J

    # No multiplier may become negative. Pin the one that would fall furthest at `d = -1`, and solve
    # for the others again. Merely shortening the step would bring them all to a halt.
    d = np.zeros(len(free))
    pinned = np.full(len(free), False)
    while not pinned.all():
        # The pinned columns, times their `d = -1`, move to the right side.
        remaining = error + matrix[:, pinned].sum(axis=1)
        rest = ~pinned
        d[rest] = np.linalg.lstsq(matrix[np.ix_(rest, rest)], remaining[rest], rcond=None)[0]
        lowest = d.argmin()
        if d[lowest] >= -1:
            break
        d[lowest] = -1.0
        pinned[lowest] = True

    # A long step is shortened as a whole, since its parts may be meant to offset each other.
    step = np.zeros(len(multipliers))
    step[free] = d / max(1.0, d.max() / (_STRIDE - 1))
    return step


def _without_needless(
    excess: Callable[[Array], Array], multipliers: Array, vanishing: Array
) -> Array:
    """Set each vanishing multiplier to zero, if its limit is kept without it."""
    for i in np.flatnonzero(vanishing):
        without = multipliers.copy()
        without[i] = 0.0
        with suppress(ProblemError):  # the design may need a weight on this signal
            if excess(without)[i] <= 0:
                multipliers = without
    return multipliers
