"""The gain and phase margins of a time-invariant loop, at the plant's inputs.

Break the loop at one input, and keep it closed at the others. Let `L(z)` be the loop transfer
function there, and `T = L / (1 + L)` the complementary sensitivity. If that input is multiplied by
a factor `k`, the loop has a pole at `z` where `1 + k L(z) = 0`, which is where

    k = 1 - 1 / T(z)

A stable loop can become unstable only as a pole crosses the unit circle, `z = exp(i angle)`. So:

- the gain margins are values of `k` at the angles where it is real, which is where `Im T = 0`;
- the phase margin is an argument of `k` where `|k| = 1`, which is where `Re T = 1 / 2`.

These angles are found by bisection on the frequency response. They are also roots of polynomials,
but the coefficients of those lose their digits when a loop is sampled fast.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..controllers.controller import ControllerLike, as_controller
from ..controllers.loops import closed_loop
from ..model.problem import Problem
from ..model.servo import ServoProblem
from ..utils.linalg import Array, spectral_radius

# The grid of frequencies approaches a resonance no closer than this share of its frequency. The
# grid is geometric in that distance, so an undamped pole would need endlessly many points.
NARROWEST_RESONANCE = 1e-6

# The number of frequencies in each decade of the grid. A resonance that is too narrow for this
# spacing gets extra frequencies of its own.
POINTS_PER_DECADE = 100

# Halving an interval of the grid this often narrows it to the rounding of a float.
BISECTIONS = 50


class Margins(NamedTuple):
    """The gain and phase margins of a loop, at any one input while the others are as modelled.

    An unstable loop has `(1, 1, 0)`. The gains are factors, not decibels.

    Attributes:
        least_gain: The loop is stable if that input is multiplied by a constant between this
            number, which is at least 0, and `greatest_gain`.
        greatest_gain: The upper limit of that range of stable gains. It may be infinite.
        phase: The shift of phase, in degrees, below which the loop is stable; infinite if the
            loop's gain is nowhere 1.
    """

    least_gain: float
    greatest_gain: float
    phase: float


def margins(problem: Problem, controller: ControllerLike) -> Margins:
    """Compute the margins on the problem's plant, for a loop that passes `time_invariant`."""
    if isinstance(problem, ServoProblem):
        # A servo's state includes the bias, whose pole at 1 belongs to the disturbance: no
        # feedback moves it, and it is no part of the loop.
        problem = problem.regulation
    # The loop's matrices are stacks over time. It is time-invariant, so step 0 stands for all.
    loop = closed_loop(problem, controller)
    plant_B = problem.stages.B[0]
    if not spectral_radius(loop.A[0]) < 1:
        return Margins(1.0, 1.0, 0.0)

    # Balancing rescales the states, which makes the Schur form accurate in any units. The Schur
    # form `A` is triangular, so the response at each frequency costs only a back substitution.
    balanced, (scales, _) = scipy.linalg.matrix_balance(loop.A[0], permute=False, separate=True)
    A, U = scipy.linalg.schur(balanced, output="complex")
    # In these coordinates, (A, B, C) is the closed loop from a signal that is added to the plant's
    # input, to the controller's output. `L` is defined for negative feedback, so the response of
    # that loop from one input to the same output is `-T`.
    plant = slice(len(plant_B))  # the plant's states come first
    B = U[plant].conj().T @ (plant_B / scales[plant, None])
    C = loop.C[0] * scales @ U

    each_input = [_margins_at_input(A, b, c) for b, c in zip(B.T, C, strict=True)]
    least_gains, greatest_gains, phases = zip(*each_input, strict=True)
    return Margins(max(least_gains), min(greatest_gains), min(phases))


def time_invariant(problem: Problem, controller: ControllerLike) -> bool:
    """Tell whether neither the plant nor the controller changes with time."""
    stages = problem.stages
    constant_plant = all((X[0] == X).all() for X in (stages.A, stages.B, stages.C))
    return constant_plant and as_controller(controller, problem.system.p).horizon == math.inf


def _margins_at_input(A: Array, b: Array, c: Array) -> Margins:
    """Compute the margins of the stable loop `T(z) = -c (z I - A)^-1 b`, for a triangular `A`."""

    def T(angles: Array) -> Array:
        # Solve (z I - A) x = b by back substitution, for all frequencies at once.
        z = np.exp(1j * angles)
        x = np.zeros((len(A), len(angles)), complex)
        for i in reversed(range(len(A))):
            x[i] = (b[i] + A[i, i + 1 :] @ x[i + 1 :]) / (z - A[i, i])
        return -c @ x

    # Taking this input's feedback `b c` out of the closed loop leaves the poles of `L`.
    angles = _frequency_grid(A.diagonal(), np.linalg.eigvals(A - np.outer(b, c)))
    if not T(angles).any():  # nothing is fed back through this input
        return Margins(0.0, math.inf, math.inf)
    phase_crossovers = _zero_crossings(lambda at: T(at).imag, angles)
    gain_crossovers = _zero_crossings(lambda at: T(at).real - 1 / 2, angles)
    # The response is also real at the angles 0 and pi, which the grid leaves out.
    gains = (1 - 1 / T(np.append(phase_crossovers, [0.0, math.pi]))).real
    shifts = np.angle(1 - 1 / T(gain_crossovers), deg=True)
    # The loop is stable at k = 1, so the critical factors nearest to 1 limit the stable range.
    return Margins(
        least_gain=float(gains[gains < 1].max(initial=0.0)),
        greatest_gain=float(gains[gains > 1].min(initial=math.inf)),
        phase=float(np.abs(shifts).min(initial=math.inf)),
    )


def _zero_crossings(function: Callable[[Array], Array], grid: Array) -> Array:
    """Find, by bisection, a zero in each interval of the grid where the function changes sign."""
    positive = function(grid) > 0
    changes = np.flatnonzero(positive[:-1] != positive[1:])
    low = grid[changes]
    high = grid[changes + 1]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        same_sign_as_low = (function(middle) > 0) == positive[changes]
        low = np.where(same_sign_as_low, middle, low)
        high = np.where(same_sign_as_low, high, middle)
    return (low + high) / 2


def _frequency_grid(closed_poles: Array, open_poles: Array) -> Array:
    """Choose rising angles between 0 and pi, which resolve the poles of `T` and those of `L`."""
    # The response is flat well below the slowest pole. `|1 - pole^2|` measures how near a pole is
    # to +1 or to -1, and the grid starts two decades below the smallest such distance.
    lowest = min(np.abs(1 - closed_poles**2).min(), 1.0) / 100
    rising = np.geomspace(lowest, math.pi, int(POINTS_PER_DECADE * math.log10(math.pi / lowest)))
    # A pole near -1 shapes the response near pi as finely as a pole near +1 does near 0.
    angles = [rising, math.pi - rising]

    for pole in np.append(closed_poles, open_poles):
        centre = np.angle(pole)
        width = abs(1 - abs(pole))  # of the peak that this pole causes
        # A narrow peak is approached from both sides, with about 12 points in each decade of the
        # distance. A pole with a negative angle fails this test, and its conjugate stands for it.
        if width < centre / 10:
            nearest = max(width / 4, NARROWEST_RESONANCE * centre)
            offsets = np.geomspace(nearest, centre / 4, int(12 * math.log10(centre / nearest)))
            angles += [centre - offsets, centre + offsets]

    grid = np.unique(np.concatenate(angles))
    grid = grid[(lowest <= grid) & (grid < math.pi)]
    # Drop each angle that nearly repeats the one before it, as those of a repeated pole do.
    return grid[np.diff(grid, prepend=0.0) > NARROWEST_RESONANCE * grid / 100]
