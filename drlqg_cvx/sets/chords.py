"""A table of a convex function `phi`, with which a divergence ball finds its best response.

The scalar problem of a `DivergenceBall` is, for weights `l >= 0`,

    maximise sum l_i x_i    subject to    sum phi(x_i) <= radius.

Only the values of `phi` are known, and it matters only from 1 up to where one `x_i` would spend
the whole radius. It is tabulated there once. The chords between the nodes lie above `phi`, so a
solution along them is feasible. Continued beyond its own cell, a chord lies below `phi`, and that
gives an upper bound on the maximum. The table is so fine that the two nearly agree.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.optimize

from ..errors import ProblemError
from ..thresholds import NARROWEST_FLAT, SHORTEST_CELL, TINY_ROOT
from ..utils.linalg import EPS, Array
from .roots import bisect_budget

# The share of a value by which a chord may miss `phi`. With it, the fast iteration can still reach
# its default gap of 1e-9.
CHORD_SAG = 2e-10

# A ball in which a variance can grow by more than this factor counts as unbounded.
LARGEST_FACTOR = 1e30

# The number of cells that a table starts with, before any is halved.
_FIRST_CELLS = 64

# A cell is at most this many times as wide as its neighbour.
_GRADING = 4.0

# A chord that is continued over a wider neighbour magnifies the rounding of a value this much.
_ALLOWANCE = 4.0

# A derivative is taken over at least this many cells on each side.
_SMOOTHED_CELLS = 8

Function = Callable[[Array], Array]


class Chords:
    """A piecewise linear table of a convex function `phi`, for `x >= 1`, where `phi(1) = 0`.

    Args:
        phi: Gives the function's values, which are infinite outside its domain.
        rounding: Gives an estimate of the rounding error of each value.
        largest_radius: The largest radius that the table must serve.

    Attributes:
        x: The nodes, in ascending order from 1.
        values: `phi` at the nodes.
        slopes: The slopes of the chords between the nodes.
    """

    def __init__(self, phi: Function, rounding: Function, largest_radius: float) -> None:
        x, values, self._rounding = _tabulate(phi, rounding, largest_radius)
        self.x = x
        self.values = values
        self._widths = np.diff(x)
        # Rounding makes the slopes of short cells ragged. Isotonic regression gives the slopes of
        # the convex hull, which never fall.
        hull = scipy.optimize.isotonic_regression(
            np.diff(values) / self._widths, weights=self._widths
        )
        self.slopes = np.maximum(hull.x, 0.0)

        # Bounds on the true values at the nodes. A zero is exact at 1, and where `phi` is flat.
        is_flat = np.interp(1 + NARROWEST_FLAT, x, values) == 0
        exact = (x == 1) | ((values == 0) & is_flat)
        upper_values = np.maximum.accumulate(np.where(exact, 0.0, values + self._rounding))
        self._lower_values = np.maximum.accumulate(values - self._rounding)

        # The best `x` for a slope is taken on a path through the chords' midpoints. Unlike the best
        # node, that is continuous in the slope. The three arrays list the corners of the path: at
        # the slope of a chord, `x` is the midpoint of its cell, and `_path_spent` bounds `phi(x)`
        # from above. The path starts at `x = 1` with the slope 0, and ends at the last node.
        self._path_slopes = np.r_[0.0, self.slopes, 2 * self.slopes[-1] + TINY_ROOT]
        self._path_x = _midpoints(x)
        self._path_spent = _midpoints(upper_values)

    def maximise(
        self, ratios: Array, radius: Array, weights: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """Maximise `sum ratios x` subject to `sum phi(x) <= radius`, for each row of `ratios`.

        The ratios are the weights `l / max(l)`, of shape `(k, d)`, and `radius` is `(k,)`. At the
        maximiser, `phi` has slopes in proportion to the ratios. So there is one unknown for each
        row, the slope for a ratio of 1, and bisection finds where it spends the radius.

        With `weights`, each term of both sums is multiplied by its weight.

        Returns:
            A feasible `x` that nearly attains the maximum, `(k, d)`, and that slope, `(k,)`.
        """

        def along(path: Array, slope: Array) -> Array:
            """Interpolate `_path_x` or `_path_spent` at the slope that each ratio gets."""
            points = np.interp(slope[:, None] * ratios, self._path_slopes, path)
            return np.where(ratios > 0, points, path[0])

        def spent(slope: Array) -> Array:
            return (weights * along(self._path_spent, slope)).sum(axis=1)

        # The search goes far beyond the steepest chord, since a ratio may be tiny.
        steepest = self._path_slopes[-1]
        low, high = bisect_budget(
            spent, radius, TINY_ROOT**0.25 * steepest, steepest / TINY_ROOT**0.125
        )
        # Where `phi` is straight, `x` jumps between the two slopes. A mixture spends the rest.
        spent_low = spent(low)
        jump = np.maximum(spent(high) - spent_low, TINY_ROOT)
        share = np.clip((radius - spent_low) / jump, 0.0, 1.0)[:, None]
        mixed = (1 - share) * along(self._path_x, low) + share * along(self._path_x, high)
        # If even the smallest slope overspends, only the growth that costs nothing is left.
        largest_free = self._path_x[np.searchsorted(self._path_spent, 0.0, "right") - 1]
        free = np.where(ratios > 0, largest_free, 1.0)
        return np.where((spent_low <= radius)[:, None], mixed, free), high

    def conjugate(self, s: Array, radius: Array) -> Array:
        """Bound the maximum of `s (x - 1) - phi(x)` over the `x` with `phi(x) <= radius`.

        Without the radius, that maximum is the convex conjugate of `phi`, minus `s`. The slopes
        `s >= 0` and the result have the shape `(k, d)`, and `radius` is `(k,)`.
        """
        # Node j is the best node, so the maximiser is in one of the two cells beside it. After the
        # padding, the left cell has slopes[j + 1] and widths[j], and the right cell the next ones.
        j = np.searchsorted(self.slopes, s)
        slopes = np.r_[0.0, 0.0, self.slopes, np.inf]
        widths = np.r_[0.0, self._widths, 0.0]
        # In a cell, `phi` lies above the continued chords of the neighbouring cells. That limits
        # what a move from the node into the cell can gain. In the right cell, the left cell's chord
        # sets the limit. In the left cell, both of its neighbours do, and the smaller limit counts.
        right = (s - slopes[j + 1]) * widths[j + 1]
        left = np.minimum(slopes[j + 2] - s, slopes[j + 1] - slopes[j]) * widths[j]
        bound = s * (self.x[j] - 1) - self.values[j] + np.maximum(left, right)
        # Dropping `phi >= 0` altogether gives a second bound, which is free of its rounding.
        crude = s * (self.reach(radius)[:, None] - 1)
        return np.minimum(bound + _ALLOWANCE * self._rounding[j], crude)

    def sensitivity(self, low: Array, high: Array) -> Array:
        """Return how fast the best `x` rises with the slope, from `low` to `high`."""
        # The table is ragged over a few cells, so each interval is widened to cover many.
        last = len(self._path_x) - 1
        start = np.clip(np.searchsorted(self._path_slopes, low) - _SMOOTHED_CELLS, 0, last - 1)
        end = np.clip(np.searchsorted(self._path_slopes, high) + _SMOOTHED_CELLS, 1, last)
        rise = self._path_slopes[end] - self._path_slopes[start]
        return (self._path_x[end] - self._path_x[start]) / np.maximum(rise, EPS * high + TINY_ROOT)

    def reach(self, radius: Array) -> Array:
        """Return an upper bound on the largest `x` with `phi(x) <= radius`."""
        first_outside = np.searchsorted(self._lower_values, radius, "right")
        return self.x[np.minimum(first_outside, len(self.x) - 1)]


def _tabulate(
    phi: Function, rounding: Function, largest_radius: float
) -> tuple[Array, Array, Array]:
    """Halve cells until the chords fit. Return the nodes, the values, and the values' rounding."""
    last = max(_last_node(phi, largest_radius), 1 + _FIRST_CELLS * SHORTEST_CELL)
    x = np.geomspace(1, last, _FIRST_CELLS + 1)
    # The rounding is estimated on this coarse grid only. The last node is left out: it may lie
    # beside a pole, where the error in the value is huge, but amounts to a tiny error in `x`.
    errors = np.maximum.accumulate(np.append(rounding(x[:-1]), 0.0))
    values = np.append(0.0, phi(x[1:]))
    if not np.isfinite(values).all():  # the domain ends at 1
        return x[[0, -1]], np.zeros(2), np.zeros(2)
    coarse = x
    while True:
        interpolated = np.interp(x, coarse, errors)
        split = _too_wide(x, values, interpolated)
        if not split.any():
            return x, values, interpolated
        places = np.flatnonzero(split) + 1
        middles = (x[:-1] + np.diff(x) / 2)[split]
        x = np.insert(x, places, middles)
        values = np.insert(values, places, phi(middles))


def _midpoints(nodes: Array) -> Array:
    """Return the first node, the midpoint of each cell, and the last node."""
    return np.r_[nodes[0], nodes[:-1] + np.diff(nodes) / 2, nodes[-1]]


def _last_node(phi: Function, radius: float) -> float:
    """Find an `x` at which `phi` is 2 to 100 times the radius, or else the end of its domain."""
    x = np.append(1.0, 1 + np.geomspace(SHORTEST_CELL, LARGEST_FACTOR, 400))
    # Each round zooms in on the cell in which `phi` passes twice the radius.
    for _ in range(12):
        values = phi(x)
        over = np.flatnonzero(~(values[1:] <= 2 * radius)) + 1
        if not len(over):
            raise ProblemError(
                f"stays below {2 * radius:g} up to x = {LARGEST_FACTOR:g}, so the ball is "
                "unbounded, or too large to tabulate; phi must grow with x, and reach the radius "
                "well before that x"
            )
        first = over[0]
        inside = x[first - 1]
        outside = x[first]
        if values[first] <= 100 * radius:
            break
        x = np.linspace(inside, outside, _FIRST_CELLS)
    return float(outside if np.isfinite(values[first]) else inside)


def _too_wide(x: Array, values: Array, rounding: Array) -> Array:
    """Mark the cells to halve: those beside a sharp bend, and those far wider than a neighbour."""
    widths = np.diff(x)
    slopes = np.diff(values) / widths
    # At the left node of each cell, the change of slope times the wider of the two cells measures
    # how far the chords can be from `phi`. A sag within the rounding cannot be improved.
    wider = np.maximum(widths, np.append(0.0, widths[:-1]))
    sag = np.diff(slopes, prepend=0.0) * wider
    bends = sag > CHORD_SAG * slopes * x[:-1] + _ALLOWANCE * rounding[:-1]
    split = bends | np.append(bends[1:], False)
    split[-1] |= widths[-1] > CHORD_SAG * x[-1]  # the domain may end here, which is a bend too
    split[1:] |= widths[1:] > _GRADING * widths[:-1]
    split[:-1] |= widths[:-1] > _GRADING * widths[1:]
    return split & (widths > SHORTEST_CELL * x[1:])
