"""A state-space form of a matrix of transfer functions."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..thresholds import NEW_DIRECTION, TINY
from ..utils.input import as_array
from ..utils.linalg import Array

Entries = Sequence[Sequence[tuple[Array, Array]]]
"""Rows of `(numerator, denominator)`, with the highest powers first."""

# A sound conversion may merge poles that agree to eight digits, which moves a response a bit more.
_SAME_RESPONSE = 1e-6
_ROUNDING = 1e-13  # of a polynomial's coefficients, once it has been rebuilt from its roots
_WORST_CONDITION = 1e10  # beyond this, that rounding leaves a response fewer than three digits
_INTEGRATOR = 1e-7  # a pole this much slower than the fastest may be a rounded integrator


def realise(entries: Entries, discrete: bool) -> tuple[Array, ...]:
    """`A, B, C, D` of a transfer matrix.

    Each denominator of each input gets a controller canonical form, as in SciPy's `tf2ss`.
    A pole that several of these share is then kept only as often as the matrix needs it: a
    spare copy of an unstable one could be neither stabilised nor observed. The copies stay only if
    removing them would change the frequency response. A single form is left as its user wrote it.
    """
    p, m = len(entries), len(entries[0])
    D = np.zeros((p, m))
    forms: dict[tuple[int, tuple[float, ...]], Array] = {}
    for i, j in np.ndindex(p, m):
        num, den = (np.trim_zeros(as_array("a polynomial", x).ravel(), "f") for x in entries[i][j])
        if len(num) > len(den):
            raise ValueError("the transfer function is improper")
        num, den = np.pad(num, (len(den) - len(num), 0)) / den[0], den[1:] / den[0]
        D[i, j] = num[0]
        if len(den):
            forms.setdefault((j, tuple(den)), np.zeros((p, len(den))))[i] = num[1:] - num[0] * den
    if not forms:
        return np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), D
    A = scipy.linalg.block_diag(*(scipy.linalg.companion([1, *den]) for _, den in forms))
    B = np.vstack([np.outer(np.eye(len(den))[0], np.eye(m)[j]) for j, den in forms])
    C = np.hstack(list(forms.values()))
    if len(forms) > 1:
        reduced = _minimal(A, B, C, np.array([j for j, den in forms for _ in den]))
        # Distinct poles of a quickly sampled model can look like copies of each other.
        if has_response((*reduced, D), entries, discrete):
            A, B, C = reduced
    return A, B, C, D


def _minimal(A: Array, B: Array, C: Array, source: Array) -> tuple[Array, Array, Array]:
    """The controllable and observable part. `source` is the input that drives each state."""
    d = scipy.linalg.matrix_balance(A, permute=False, separate=True)[1][0]
    # Give the states of each input like weights in the outputs, whatever the units of either.
    for _ in range(10):
        seen = np.abs(C * d)
        seen = (seen / np.maximum(seen.max(axis=1, keepdims=True), TINY)).max(axis=0)
        for j in np.unique(source):
            d[source == j] /= seen[source == j].max() or 1.0
    F, G, H = A * d / d[:, None], B / d[:, None], C * d
    U = _reachable(F, G)
    U = U @ _reachable(U.T @ F.T @ U, U.T @ H.T)
    return (A, B, C) if U.shape[1] == len(A) else (U.T @ F @ U, U.T @ G, H @ U)


def _reachable(A: Array, B: Array) -> Array:
    """An orthonormal basis of the span of `B, A B, A^2 B, ...`, by Arnoldi's method."""
    U, size = np.zeros((len(A), 0)), np.linalg.norm(A) or 1.0
    waiting = [b / np.linalg.norm(b) for b in B.T if b.any()]
    while waiting and U.shape[1] < len(A):
        v = waiting.pop(0)
        for _ in range(2):  # orthogonalise twice, since once leaves the rounding of what it removed
            v = v - U @ (U.T @ v)
        if np.linalg.norm(v) > NEW_DIRECTION:
            U = np.column_stack([U, v / np.linalg.norm(v)])
            waiting.append(A @ U[:, -1] / size)
    return U


def has_response(matrices: Sequence[Array], entries: Entries, discrete: bool) -> bool:
    """Whether `A, B, C, D` has these transfer functions, each to its own size."""
    A, B, C, D = matrices
    for z in _test_points(entries, discrete):
        try:
            response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
        except np.linalg.LinAlgError:
            return False
        for i, j in np.ndindex(D.shape):
            num, den = entries[i][j]
            value = np.polyval(num, z) / np.polyval(den, z)
            if np.any(num):
                rounding = _ROUNDING * (_condition(num, z) + _condition(den, z))
                allowed = (_SAME_RESPONSE + rounding) * abs(value)
            else:  # a zero has no size, so the others in its row and its column give it one
                allowed = _SAME_RESPONSE * max(abs(response[i]).max(), abs(response[:, j]).max())
            if not abs(response[i, j] - value) <= allowed:
                return False
    return True


def _test_points(entries: Entries, discrete: bool) -> list[complex]:
    """Points `z` on a ray from the integrator's pole, at all the distances that the poles have.

    Such a distance is about a frequency. In discrete time it is in radians per sample, so that 1 is
    a high one. Points at which the coefficients leave the response undetermined are left out.
    """
    denominators = [den for row in entries for _, den in row]
    rest = 1.0 if discrete else 0.0  # the pole of an integrator, whose frequency is zero
    frequencies = np.abs(np.concatenate([np.roots(den) for den in denominators]) - rest)
    highest = 1.0 if discrete else frequencies.max(initial=0.0) or 1.0
    lowest = frequencies[frequencies > _INTEGRATOR * highest].min(initial=highest)
    decades = math.ceil(math.log10(highest / lowest))
    # The direction is off the axes, where poles and zeros gather.
    points = rest + np.exp(1j) * np.geomspace(lowest, highest, 2 * decades + 1)
    return [z for z in points if all(_condition(den, z) < _WORST_CONDITION for den in denominators)]


def _condition(polynomial: Array, z: complex) -> float:
    """`sum |a_k z^k| / |sum a_k z^k|`: by how much a polynomial cancels, as near several roots."""
    return float(np.polyval(np.abs(polynomial), abs(z)) / abs(np.polyval(polynomial, z)))
