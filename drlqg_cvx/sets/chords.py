"""A convex function of one number, known only by its values: chords above it, and a bound below.

A divergence ball needs `phi` only from 1 up to where one eigenvalue would spend the whole radius.
It is tabulated there once, so finely that chords and function differ by rounding.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.optimize

from ..errors import ProblemError
from ..thresholds import NARROWEST_FLAT, SHORTEST_CELL, TINY_ROOT
from ..utils.linalg import Array
from .roots import spending

# Of a value: a table this fine leaves the fast path's gap within its default.
CHORD_SAG = 2e-10

# A ball in which a variance can grow by more counts as unbounded.
LARGEST_FACTOR = 1e30


Function = Callable[[Array], Array]

_FIRST_CELLS = 64
_GRADING = 4.0  # a cell is at most so many times as wide as its neighbour
_ALLOWANCE = 4.0  # a slope's rounding, over a wider neighbour, is so many times that of a value


class Chords:
    """`phi` on `[1, top]`, where `phi(1) = 0`.

    Args:
        phi: Its values; infinite outside its domain.
        rounding: About how much of each value is rounding.
        most: The largest radius that the table must serve.

    Attributes:
        x: The nodes, from 1 to `top`.
        values: `phi` at the nodes.
        slopes: Of the chords between them.
    """

    def __init__(self, phi: Function, rounding: Function, most: float) -> None:
        top = max(_top(phi, most), 1 + _FIRST_CELLS * SHORTEST_CELL)
        x = np.geomspace(1, top, _FIRST_CELLS + 1)
        # Beside a pole the rounding is huge, but it counts for no more than the step to the pole.
        coarse = x, np.maximum.accumulate(np.append(rounding(x[:-1]), 0.0))
        values = np.append(0.0, phi(x[1:]))
        if not np.isfinite(values).all():  # the domain ends at 1
            x, values = x[[0, -1]], np.zeros(2)
            coarse = x, np.zeros(2)
        while (split := _too_wide(x, values, np.interp(x, *coarse))).any() and len(x) > 2:
            places, middles = np.flatnonzero(split) + 1, (x[:-1] + np.diff(x) / 2)[split]
            x, values = np.insert(x, places, middles), np.insert(values, places, phi(middles))
        self.x, self.values, self._rounding = x, values, np.interp(x, *coarse)
        self._widths = np.diff(x)
        # Rounding makes the slopes of short cells ragged; these are those of the convex hull.
        hull = scipy.optimize.isotonic_regression(
            np.diff(values) / self._widths, weights=self._widths
        )
        self.slopes = np.maximum(hull.x, 0.0)

        # The path of the best `x` as its price rises runs through the chords' midpoints.
        # A zero is exact at 1, and in a dead zone.
        exact = (x == 1) | ((values == 0) & (np.interp(1 + NARROWEST_FLAT, x, values) == 0))
        above = np.maximum.accumulate(np.where(exact, 0.0, values + self._rounding))
        self._path = [np.r_[X[0], X[:-1] + np.diff(X) / 2, X[-1]] for X in (x, above)]
        self._prices = np.r_[0.0, self.slopes, 2 * self.slopes[-1] + TINY_ROOT]
        self._below = np.maximum.accumulate(values - self._rounding)

    def maximise(self, ratios: Array, radius: Array) -> tuple[Array, Array]:
        """The `x` with the most `sum ratios x` under `sum phi(x) <= radius`, for each row.

        It comes with the slope of `phi` at the entry whose ratio is 1. Chords lie above `phi`, so
        it is feasible.
        """
        x, spent = self._path

        def along(path: Array, slope: Array) -> Array:
            return np.where(
                ratios > 0, np.interp(slope[:, None] * ratios, self._prices, path), path[0]
            )

        ends = TINY_ROOT**0.25 * self._prices[-1], self._prices[-1] / TINY_ROOT**0.125
        low, high = spending(lambda slope: along(spent, slope).sum(axis=1), radius, *ends)
        # On a straight piece `x` jumps between two such slopes, and a mixture spends the rest.
        first, second = (along(spent, slope).sum(axis=1) for slope in (low, high))
        share = np.clip((radius - first) / np.maximum(second - first, TINY_ROOT), 0.0, 1.0)[:, None]
        mixed = (1 - share) * along(x, low) + share * along(x, high)
        free = np.where(ratios > 0, x[np.searchsorted(spent, 0.0, "right") - 1], 1.0)
        return np.where((first <= radius)[:, None], mixed, free), high

    def conjugate(self, s: Array, radius: Array) -> Array:
        """At least the most of `s (x - 1) - phi(x)` over those `x` with `phi(x) <= radius`.

        The best node is within one cell of the maximiser, and `phi` lies above the continuation
        of each chord beyond its own cell.
        """
        j = np.searchsorted(self.slopes, s)
        slopes, widths = np.r_[0.0, 0.0, self.slopes, np.inf], np.r_[0.0, self._widths, 0.0]
        right = (s - slopes[j + 1]) * widths[j + 1]
        left = np.minimum(slopes[j + 2] - s, slopes[j + 1] - slopes[j]) * widths[j]
        bound = s * (self.x[j] - 1) - self.values[j] + np.maximum(left, right)
        most = s * (self.reach(radius)[:, None] - 1)
        return np.minimum(bound + _ALLOWANCE * self._rounding[j], most)

    def reach(self, radius: Array) -> Array:
        """At least the largest `x` with `phi(x) <= radius`."""
        return self.x[np.minimum(np.searchsorted(self._below, radius, "right"), len(self.x) - 1)]


def _top(phi: Function, most: float) -> float:
    """An `x` beyond which `phi` exceeds `most`: a point where it does, or the end of its domain."""
    x = 1 + np.geomspace(SHORTEST_CELL, LARGEST_FACTOR, 400)
    x = np.append(1.0, x)
    for _ in range(12):
        values = phi(x)
        over = np.flatnonzero(~(values[1:] <= 2 * most)) + 1
        if not len(over):
            raise ProblemError(
                f"stays below {2 * most:g} up to x = {LARGEST_FACTOR:g}, so the ball is "
                "unbounded, or too large to tabulate; phi must grow with x, and reach the radius "
                "well before that x"
            )
        inside, outside = x[over[0] - 1], x[over[0]]
        if values[over[0]] <= 100 * most:
            return float(outside)
        x = np.linspace(inside, outside, _FIRST_CELLS)
    return float(outside if np.isfinite(values[over[0]]) else inside)


def _too_wide(x: Array, values: Array, rounding: Array) -> Array:
    """The cells beside a bend that still matters, and those far wider than a neighbour."""
    widths = np.diff(x)
    slopes = np.diff(values) / widths
    before, widest = np.append(0.0, slopes[:-1]), np.maximum(widths, np.append(0.0, widths[:-1]))
    sag, noise = (slopes - before) * widest, _ALLOWANCE * rounding[:-1]
    bends = sag > CHORD_SAG * slopes * x[:-1] + noise
    split = bends | np.append(bends[1:], False)
    split[-1] |= widths[-1] > CHORD_SAG * x[-1]  # where the domain ends, that is a bend too
    split[1:] |= widths[1:] > _GRADING * widths[:-1]
    split[:-1] |= widths[:-1] > _GRADING * widths[1:]
    return split & (widths > SHORTEST_CELL * x[1:])
