"""Find a state-space realisation of a matrix of transfer functions.

Given the entries `G_ij(z) = numerator(z) / denominator(z)`, `realise` finds matrices with

    C (z I - A)^-1 B + D = G(z).

In continuous time, read `s` for `z`. `has_response` tests this equation at a range of frequencies,
and so guards against a conversion that has lost a pole or a small coefficient.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..thresholds import NEW_DIRECTION, TINY
from ..utils.input import as_array
from ..utils.linalg import Array

Entries = Sequence[Sequence[tuple[Array, Array]]]
"""A transfer matrix, as rows of `(numerator, denominator)` with the highest powers first."""

# Two responses are the same if they differ by at most this share. A sound conversion may merge
# poles that agree to eight digits, which changes the response by somewhat more than 1e-8.
_SAME_RESPONSE = 1e-6

# The relative error of a polynomial's coefficients, once it has been rebuilt from its roots.
_ROUNDING = 1e-13

# A response is not tested where a denominator's condition number exceeds this. The rounding of its
# coefficients would leave fewer than three digits there.
_WORST_CONDITION = 1e10

# A pole whose frequency is below this share of the highest may be an integrator, moved by rounding.
_INTEGRATOR = 1e-7


def realise(entries: Entries, discrete: bool) -> tuple[Array, ...]:
    """Return the `A, B, C, D` of a transfer matrix.

    Each distinct denominator of each input gets a block in controller canonical form, as in SciPy's
    `tf2ss`. If there are several blocks, they may share a pole, and a redundant copy of an unstable
    pole could be neither stabilised nor observed. So the realisation is then reduced to a minimal
    one, unless that changes the frequency response. A single block stays as the user wrote it.

    Raises:
        ValueError: If an entry has more zeros than poles.
    """
    p = len(entries)
    m = len(entries[0])
    D = np.zeros((p, m))
    # The output matrix of each block, by the block's input and denominator.
    blocks: dict[tuple[int, tuple[float, ...]], Array] = {}
    for i, j in np.ndindex(p, m):
        num, den = (np.trim_zeros(as_array("a polynomial", x).ravel(), "f") for x in entries[i][j])
        if len(num) > len(den):
            raise ValueError("the transfer function is improper")
        # Make the denominator monic, and leave out its leading 1.
        num = np.pad(num, (len(den) - len(num), 0)) / den[0]
        den = den[1:] / den[0]
        # Polynomial division gives the direct feedthrough, and a strictly proper remainder.
        D[i, j] = num[0]
        if len(den):
            C = blocks.setdefault((j, tuple(den)), np.zeros((p, len(den))))
            C[i] = num[1:] - num[0] * den
    if not blocks:  # a static gain
        return np.zeros((0, 0)), np.zeros((0, m)), np.zeros((p, 0)), D

    # In controller canonical form, a block's input drives only its first state.
    A = scipy.linalg.block_diag(*(scipy.linalg.companion([1, *den]) for _, den in blocks))
    B = np.vstack([np.outer(np.eye(len(den))[0], np.eye(m)[j]) for j, den in blocks])
    C = np.hstack(list(blocks.values()))
    if len(blocks) > 1:
        reduced = _minimal(A, B, C, np.array([j for j, den in blocks for _ in den]))
        # Distinct poles of a finely sampled model can look like copies of each other.
        if has_response((*reduced, D), entries, discrete):
            return *reduced, D
    return A, B, C, D


def _minimal(A: Array, B: Array, C: Array, driven_by: Array) -> tuple[Array, Array, Array]:
    """Return the controllable and observable part of `A, B, C`, or those if they are minimal.

    `driven_by` is the index of the input that drives each state.
    """
    # The rank decisions below must not depend on units, so state i is measured in `unit[i]`.
    # Balancing scales the states within each block. The loop then scales the blocks of each input,
    # to give all inputs a similar weight in the outputs, each of which is measured against its
    # largest entry.
    _, (unit, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    for _ in range(10):
        weight = np.abs(C * unit)
        weight = (weight / np.maximum(weight.max(axis=1, keepdims=True), TINY)).max(axis=0)
        for j in np.unique(driven_by):
            unit[driven_by == j] /= weight[driven_by == j].max() or 1.0
    A_scaled = A * unit / unit[:, None]
    B_scaled = B / unit[:, None]
    C_scaled = C * unit

    # The Kalman decomposition: take the controllable subspace, and then its observable part, which
    # is the controllable subspace of the transposed system.
    U = _reachable(A_scaled, B_scaled)
    U = U @ _reachable(U.T @ A_scaled.T @ U, U.T @ C_scaled.T)
    if U.shape[1] == len(A):
        return A, B, C
    return U.T @ A_scaled @ U, U.T @ B_scaled, C_scaled @ U


def _reachable(A: Array, B: Array) -> Array:
    """Return an orthonormal basis of the span of `B, A B, A^2 B, ...`, by Arnoldi's method."""
    U = np.zeros((len(A), 0))
    # Every candidate is scaled to a length of at most 1, so that one threshold suits them all.
    size = np.linalg.norm(A) or 1.0
    waiting = [b / np.linalg.norm(b) for b in B.T if b.any()]
    while waiting and U.shape[1] < len(A):
        v = waiting.pop(0)
        # Orthogonalise twice, since one pass leaves the rounding error of what it has removed.
        for _ in range(2):
            v = v - U @ (U.T @ v)
        if np.linalg.norm(v) > NEW_DIRECTION:
            U = np.column_stack([U, v / np.linalg.norm(v)])
            waiting.append(A @ U[:, -1] / size)
    return U


def has_response(matrices: Sequence[Array], entries: Entries, discrete: bool) -> bool:
    """Tell whether the matrices `A, B, C, D` have the frequency response of these entries.

    Each entry is compared relative to its own size, so a large one cannot hide an error in another.
    """
    A, B, C, D = matrices
    for z in _test_points(entries, discrete):
        try:
            response = C @ np.linalg.solve(z * np.eye(len(A)) - A, B) + D
        except np.linalg.LinAlgError:  # `A` has a pole here, and the entries have none
            return False
        for i, j in np.ndindex(D.shape):
            num, den = entries[i][j]
            value = np.polyval(num, z) / np.polyval(den, z)
            if np.any(num):
                rounding = _ROUNDING * (_condition(num, z) + _condition(den, z))
                allowed = (_SAME_RESPONSE + rounding) * abs(value)
            else:  # a zero entry has no size of its own, so use that of its row and its column
                allowed = _SAME_RESPONSE * max(abs(response[i]).max(), abs(response[:, j]).max())
            if not abs(response[i, j] - value) <= allowed:
                return False
    return True


def _test_points(entries: Entries, discrete: bool) -> list[complex]:
    """Choose the points `z` at which to compare responses, two for each decade of frequency.

    They lie on a ray from the pole of an integrator, which is 1 in discrete time and otherwise 0.
    The distance from there is roughly a frequency, and the points cover those of the model's poles.
    Points at which rounding of the coefficients leaves the response undetermined are left out.
    """
    denominators = [den for row in entries for _, den in row]
    integrator = 1.0 if discrete else 0.0
    frequencies = np.abs(np.concatenate([np.roots(den) for den in denominators]) - integrator)
    # In discrete time a frequency is in radians per sample, so 1 is a high one.
    highest = 1.0 if discrete else frequencies.max(initial=0.0) or 1.0
    lowest = frequencies[frequencies > _INTEGRATOR * highest].min(initial=highest)
    decades = math.ceil(math.log10(highest / lowest))
    # The ray, at an angle of 1 radian, avoids the real and the imaginary axis, where poles and
    # zeros gather.
    points = integrator + np.exp(1j) * np.geomspace(lowest, highest, 2 * decades + 1)
    return [z for z in points if all(_condition(den, z) < _WORST_CONDITION for den in denominators)]


def _condition(polynomial: Array, z: complex) -> float:
    """Return the condition number `sum |a_k z^k| / |sum a_k z^k|` of a polynomial's value at `z`.

    It is large where the terms cancel, as they do near a cluster of roots.
    """
    return float(np.polyval(np.abs(polynomial), abs(z)) / abs(np.polyval(polynomial, z)))
