"""Find the zeros and the peaks of a function of frequency, such as the gain of a loop.

A frequency is an angle between 0 and pi, in radians per step. A rational function changes quickly
only near its poles, so the grid is dense there. Each search starts on the grid, and then narrows
down on what lies between two of its points. Zeros and peaks are also roots of polynomials, but the
coefficients of those lose their digits when a loop is sampled fast.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from ..utils.linalg import Array

# A function that maps a vector of angles to one real number for each.
Curve: TypeAlias = Callable[[Array], Array]

# The grid of frequencies approaches a resonance no closer than this share of its frequency. The
# grid is geometric in that distance, so an undamped pole would need endlessly many points.
NARROWEST_RESONANCE = 1e-9

# The number of frequencies in each decade of the grid. A resonance that is too narrow for this
# spacing gets extra frequencies of its own.
POINTS_PER_DECADE = 100

# Two frequencies are no closer than this share of their distance from the nearest pole. Closer ones
# cost time, and their values differ so little that rounding could hide on which side a peak lies.
CLOSEST_SPACING = 0.01

# Halving an interval of the grid this often narrows it to the rounding of a float.
BISECTIONS = 50

# The search for a peak tries this many points on each side of the best one, and then zooms in by
# the same factor. The error in the height of a smooth peak falls with the square of the spacing, so
# this number of zooms leaves only rounding.
ZOOM_FACTOR = 8
ZOOMS = 7


def frequency_grid(closed_poles: Array, open_poles: Array) -> Array:
    """Choose rising angles strictly between 0 and pi, which resolve the poles of a stable loop.

    Args:
        closed_poles: The poles of the closed loop, which lie inside the unit circle.
        open_poles: The poles of the open loop, which may lie anywhere.
    """
    # The response is flat well below the slowest pole. `|1 - pole^2|` measures how near a pole is
    # to +1 or to -1, and the grid starts two decades below the smallest such distance.
    lowest = min(np.abs(1 - closed_poles**2).min(), 1.0) / 100
    rising = np.geomspace(lowest, math.pi, int(POINTS_PER_DECADE * math.log10(math.pi / lowest)))
    # A pole near -1 shapes the response near pi as finely as a pole near +1 does near 0.
    angles = [rising, math.pi - rising]

    poles = np.append(closed_poles, open_poles)
    for pole in poles:
        centre = np.angle(pole)
        width = abs(1 - abs(pole))  # of the peak that this pole causes
        # A pole with a negative angle fails this test, and its conjugate stands for it.
        is_narrow = width < centre / 10
        if is_narrow:
            # Approach the peak from both sides, with about 12 points in each decade of the
            # distance: from a quarter of its angle, down to a quarter of its width.
            nearest = max(width / 4, NARROWEST_RESONANCE * centre)
            offsets = np.geomspace(nearest, centre / 4, int(12 * math.log10(centre / nearest)))
            angles += [centre - offsets, np.array([centre]), centre + offsets]

    grid = np.unique(np.concatenate(angles))
    return _thinned(grid[(lowest <= grid) & (grid < math.pi)], poles)


def zero_crossings(curve: Curve, grid: Array, values: Array) -> Array:
    """Find the angles where the curve changes sign, given its `values` on the grid."""
    # A peak that barely passes zero crosses it twice between two points of the grid, and so does
    # such a valley. Their tips join the grid, so that each crossing has an interval of its own.
    peaks, heights = _peaks_that_may_pass(0.0, curve, grid, values)
    valleys, depths = _peaks_that_may_pass(0.0, lambda at: -curve(at), grid, -values)
    grid = np.concatenate([grid, peaks, valleys])
    values = np.concatenate([values, heights, -depths])
    order = np.argsort(grid)
    grid = grid[order]
    positive = values[order] > 0

    changes = np.flatnonzero(positive[:-1] != positive[1:])
    low = grid[changes]
    high = grid[changes + 1]
    for _ in range(BISECTIONS if changes.size else 0):
        middle = (low + high) / 2
        same_sign_as_low = (curve(middle) > 0) == positive[changes]
        low = np.where(same_sign_as_low, middle, low)
        high = np.where(same_sign_as_low, high, middle)
    return (low + high) / 2


def highest_peak(curve: Curve, grid: Array, values: Array) -> tuple[float, float]:
    """Return the angle and the height of the curve's maximum, given its `values` on the grid."""
    peaks, heights = _peaks_that_may_pass(values.max(), curve, grid, values)
    angles = np.append(grid, peaks)
    values = np.append(values, heights)
    return float(angles[values.argmax()]), float(values.max())


def _peaks_that_may_pass(
    level: float, curve: Curve, grid: Array, values: Array
) -> tuple[Array, Array]:
    """Locate each peak that does not pass `level` on the grid, but may do so between its points.

    Returns the angles of those peaks, and their heights.
    """
    spacing = np.diff(grid)
    slopes = np.diff(values) / spacing
    is_peak = (slopes[:-1] > 0) & (slopes[1:] <= 0)  # for each point but the first and the last
    # Around its peak a curve is concave, so it stays below each chord that is extended over the
    # next interval. Twice that rise allows for a curve that is not quite concave.
    rise = 2 * np.maximum(slopes[:-1] * spacing[1:], -slopes[1:] * spacing[:-1])
    may_pass = (values[1:-1] <= level) & (level < values[1:-1] + rise)
    chosen = 1 + np.flatnonzero(is_peak & may_pass)
    if not chosen.size:
        return np.empty(0), np.empty(0)

    low = grid[chosen - 1]
    best = grid[chosen]
    high = grid[chosen + 1]
    each = np.arange(len(chosen))
    for _ in range(ZOOMS):
        # There is one column for each peak. It includes the best angle so far.
        below = np.linspace(low, best, ZOOM_FACTOR, endpoint=False)
        trials = np.vstack([below, np.linspace(best, high, ZOOM_FACTOR + 1)])
        heights = curve(trials.ravel()).reshape(trials.shape)
        row = 1 + heights[1:-1].argmax(axis=0)  # the two ends are known to be no higher
        low = trials[row - 1, each]
        best = trials[row, each]
        high = trials[row + 1, each]
    return best, heights[row, each]


def _thinned(grid: Array, poles: Array) -> Array:
    """Drop each angle that nearly repeats the one before it, as those of a repeated pole do."""
    points = np.exp(1j * grid)
    distances = np.full(len(grid), math.inf)
    for pole in poles:
        distances = np.minimum(distances, np.abs(points - pole))
    spacings = CLOSEST_SPACING * np.maximum(distances, NARROWEST_RESONANCE * grid)

    kept = [grid[0]]
    for angle, spacing in zip(grid[1:-1], spacings[1:-1], strict=True):
        if angle - kept[-1] > spacing:
            kept.append(angle)
    return np.array([*kept, grid[-1]])
