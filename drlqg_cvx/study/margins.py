"""The gain and phase margins of a time-invariant loop, at the plant's inputs.

With the loop broken at one input and closed at the others, let `L` be the loop's transfer function
and `T = L / (1 + L)`. A factor `k` on that input puts a pole on the unit circle where
`k = 1 - 1 / T`. So the gain margins lie at the frequencies where `k` is real, `Im T = 0`, and the
phase margin where `|k| = 1`, which is `Re T = 1 / 2`. These crossings are found on the frequency
response, since the polynomials of a fast-sampled loop lose their digits.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..linear.closed_loop import ClosedLoop
from ..linear.controller import ControllerLike, as_controller
from ..model.problem import Problem
from ..model.servo import ServoProblem
from ..utils.linalg import Array, spectral_radius

# Of its frequency: nearer to an undamped pole, a spline rings.
NARROWEST_RESONANCE = 1e-6


_PER_DECADE = 100  # frequencies; a pole whose peak they would miss gets more of its own
_BISECTIONS = 50  # these narrow an interval of the grid down to rounding


class Margins(NamedTuple):
    """What a loop tolerates at any one input of the plant, while the others are as modelled.

    An unstable loop has `(1, 1, 0)`. The gains are factors, not decibels.

    Attributes:
        least_gain: The loop is stable if that input is multiplied by a constant between this
            number, which is at least 0, and `greatest_gain`.
        greatest_gain: It may be infinite.
        phase: The shift of phase, in degrees, below which the loop is stable; infinite if the
            loop's gain is nowhere 1.
    """

    least_gain: float
    greatest_gain: float
    phase: float


def time_invariant(problem: Problem, controller: ControllerLike) -> bool:
    """Whether neither the plant nor the controller changes with time."""
    constant = all((X[0] == X).all() for X in problem.stages[:3])
    return constant and as_controller(controller, problem.system.p).horizon == math.inf


def margins(problem: Problem, controller: ControllerLike) -> Margins:
    """The margins on the problem's plant, for a loop that passes `time_invariant`."""
    if isinstance(problem, ServoProblem):
        # A servo's state includes the bias, whose pole at 1 belongs to the disturbance: no
        # feedback moves it, and it is no part of the loop.
        problem = problem.regulation
    loop = ClosedLoop(problem, controller)
    B = problem.stages.B[0]
    if not spectral_radius(loop.A[0]) < 1:
        return Margins(1.0, 1.0, 0.0)
    # The closed loop from a signal that is added to the plant's input, to the controller's output
    # `u`. In balanced Schur coordinates, each frequency costs only a back substitution.
    balanced, (unit, _) = scipy.linalg.matrix_balance(loop.A[0], permute=False, separate=True)
    A, U = scipy.linalg.schur(balanced, output="complex")
    plant = slice(len(B))  # the plant's states come first
    B = U[plant].conj().T @ (B / unit[plant, None])
    C = loop.C[0] * unit @ U
    each = [_at_one_input(A, b, c) for b, c in zip(B.T, C, strict=True)]
    least, greatest, phase = zip(*each, strict=True)
    return Margins(max(least), min(greatest), min(phase))


def _at_one_input(A: Array, b: Array, c: Array) -> Margins:
    """For the stable loop `T = -c (z I - A)^-1 b`, with a triangular `A`."""

    def T(angles: Array) -> Array:
        z, x = np.exp(1j * angles), np.zeros((len(A), len(angles)), complex)
        for i in reversed(range(len(A))):
            x[i] = (b[i] + A[i, i + 1 :] @ x[i + 1 :]) / (z - A[i, i])
        return -c @ x

    angles = _angles(A.diagonal(), np.linalg.eigvals(A - np.outer(b, c)))
    if not T(angles).any():
        return Margins(0.0, math.inf, math.inf)
    phase_crossovers = _zero_crossings(lambda at: T(at).imag, angles)
    gain_crossovers = _zero_crossings(lambda at: T(at).real - 1 / 2, angles)
    # The response is also real at both ends of the range of frequencies.
    gains = (1 - 1 / T(np.append(phase_crossovers, [0.0, math.pi]))).real
    shifts = np.angle(1 - 1 / T(gain_crossovers), deg=True)
    return Margins(
        float(gains[gains < 1].max(initial=0.0)),
        float(gains[gains > 1].min(initial=math.inf)),
        float(np.abs(shifts).min(initial=math.inf)),
    )


def _zero_crossings(function: Callable[[Array], Array], grid: Array) -> Array:
    """A zero in each interval of the grid over which the function changes sign, by bisection."""
    positive = function(grid) > 0
    changes = np.flatnonzero(positive[:-1] != positive[1:])
    low, high = grid[changes], grid[changes + 1]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        same_sign_as_low = (function(middle) > 0) == positive[changes]
        low = np.where(same_sign_as_low, middle, low)
        high = np.where(same_sign_as_low, high, middle)
    return (low + high) / 2


def _angles(closed: Array, opened: Array) -> Array:
    """Frequencies in radians per sample, which resolve these poles of `T` and of `L`."""
    # Two decades below the nearest that a pole comes to +1 or to -1.
    slowest = min(np.abs(1 - closed**2).min(), 1.0) / 100
    rising = np.geomspace(slowest, math.pi, int(_PER_DECADE * math.log10(math.pi / slowest)))
    angles = [rising, math.pi - rising]  # a loop may alternate as slowly as it may drift
    for pole in np.append(closed, opened):
        at, width = np.angle(pole), abs(1 - abs(pole))
        if width < at / 10:
            nearest = max(width / 4, NARROWEST_RESONANCE * at)
            away = np.geomspace(nearest, at / 4, int(12 * math.log10(at / nearest)))
            angles += [at - away, at + away]
    grid = np.unique(np.concatenate(angles))
    grid = grid[(slowest <= grid) & (grid < math.pi)]
    return grid[np.diff(grid, prepend=0.0) > NARROWEST_RESONANCE * grid / 100]
