"""Check a weight or a covariance, and clear its rounding, whatever the units of its rows.

Each entry is measured against the diagonal entries of its own row and column.
"""

from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from .input import as_array, frozen, warn
from .labels import Labels, along, arranged, labelled, names_in
from .linalg import EPS, Array, cholesky, deviations, diagonal, outer, pieces, psd_part, sym

# Rounding, negligible and residue: see `_Precision`.
DOUBLE_FAULTS = 2.0**-26, 1e-10, 1e-13

# The same three for a matrix that came as float32.
SINGLE_FAULTS = 3e-4, 1e-6, 1e-6


class _Precision(NamedTuple):
    """The errors that arithmetic leaves in a matrix.

    Attributes:
        rounding: Of an entry's own size. A product such as `T W T'` may lose half its digits.
        negligible: Of the largest entry. No larger fault is ever put down to cancellation.
        residue: Of the largest entry: what a cancellation usually leaves.
    """

    rounding: float
    negligible: float
    residue: float


_DOUBLE, _SINGLE = _Precision(*DOUBLE_FAULTS), _Precision(*SINGLE_FAULTS)

_RESIDUE_BITS = 16  # the difference of two nearly equal numbers has no more significant bits
_FEWEST_DIGITS = 4  # entries with fewer than MATLAB's short format shows are taken as exact


def as_psd(name: str, value: object) -> tuple[Array, Array | None, Labels]:
    """A positive semidefinite matrix or stack, its Cholesky factor if definite, and its labels.

    A vector is a diagonal. A number stays a number until `sized` learns the dimension.
    """
    value, labels = labelled(name, value)
    S = as_array(name, value, rank=2)
    if S.ndim == 0:
        if float(S) < 0:
            raise ProblemError(f"{name} must be positive semidefinite, but is {float(S):g}")
        return S, None, ()
    if S.ndim == 1 or (S.ndim == 2 and 1 in S.shape):
        S = np.diag(S.ravel())
    if S.ndim > 3 or S.shape[-1] != S.shape[-2] or S.size == 0:
        raise ProblemError(
            f"{name} must be a number, a diagonal, a square matrix or a stack (T, d, d), "
            f"but has shape {S.shape}"
        )
    if labels:
        rows, columns = along(labels, S.shape[-2:])
        axis = columns if names_in(columns) else rows
        S, labels = arranged(name, S, labels, axis, axis)[0], (axis, axis)
    skew = not np.array_equal(S, S.mT)
    if skew and _is_nearly_symmetric(S):
        S, skew = 0.5 * S, False  # the usual case, which needs no eigenvalues
        S = S + S.mT
    factor = None if skew else cholesky(S)
    if factor is None and S.any() and (skew or not _is_clean(S)):
        single = getattr(value, "dtype", None) == np.float32
        S = semidefinite(name, S, _SINGLE if single else _DOUBLE)
        factor = cholesky(S)
    return frozen(S), factor, labels


@np.errstate(all="ignore")
def semidefinite(name: str, S: Array, precision: _Precision = _DOUBLE) -> Array:
    """`S` without its rounding; an error if more than rounding is wrong with it.

    What is already clean is left to the bit, so that cleaning twice changes nothing.
    """
    clean, (skew, deficit) = _clean(S), _faults(S)
    if not skew.any() and (deficit <= clean).all():
        return S
    bad = np.maximum(skew, deficit) > precision.rounding
    if bad.any():
        S = np.array(S)
        for step in np.ndindex(bad.shape):
            if bad[step]:
                place = f"{name} at step {step[0]}" if step else name
                S[step] = _without_residues(place, S[step], precision)
        deficit = _faults(S)[1]
    S = S if np.array_equal(S, S.mT) else 0.5 * S + 0.5 * S.mT
    if (deficit > clean).any():
        unit = _units(S)
        repaired = sym(psd_part(S / unit) * _units(S, zero=0.0))
        S = np.where((deficit > clean)[..., None, None], repaired, S)
    return S


def _clean(S: Array) -> float:
    """The share of the largest eigenvalue by which the least is uncertain."""
    return 8 * S.shape[-1] * EPS


def _is_nearly_symmetric(S: Array) -> bool:
    steps = S.reshape(-1, *S.shape[-2:])
    parts = (steps[part] for part in pieces(steps))
    return all((np.abs(X - X.mT) <= _clean(X) * _units(X, zero=0.0)).all() for X in parts)


def _is_clean(S: Array) -> bool:
    """A quick test that passes most symmetric matrices that have nothing to clear."""
    try:
        np.linalg.cholesky(S / (1 + _clean(S) * (1 - np.eye(S.shape[-1]))))
    except np.linalg.LinAlgError:
        return False
    return True


def _units(S: Array, zero: float = 1.0) -> Array:
    """`sqrt(|S_ii S_jj|)`, with `zero` as the unit of a row that has no variance."""
    d = deviations(S)
    return outer(np.where(d > 0, d, zero))


def _faults(S: Array) -> tuple[Array, Array]:
    """The asymmetry, and the least eigenvalue's share below zero, with a unit diagonal."""
    unit = _units(S, zero=0.0)
    # A correlation beyond 2 is as wrong as can be, and so is any entry beside a zero variance.
    X = np.divide(S, np.maximum(unit, np.abs(S) / 2), out=np.zeros(S.shape), where=S != 0)
    values = np.linalg.eigvalsh(sym(X))
    deficit = -values[..., 0] / np.maximum(np.abs(values).max(axis=-1), 1.0)
    return np.abs(X - X.mT).max(axis=(-2, -1)), deficit


def _without_residues(name: str, S: Array, precision: _Precision) -> Array:
    """One matrix whose fault comes from typing or from cancellation, without the residues."""
    skew, deficit = _faults(S)
    if skew <= precision.rounding and deficit <= _typed_rounding(S):
        return S
    X = S / np.abs(S).max()
    values = np.linalg.eigvalsh(sym(X))
    if max(np.abs(X - X.T).max(), -values[0] / max(values[-1], 1.0)) <= precision.negligible:
        lost = _residues(S, precision)
        kept = np.where(lost | lost[:, None], 0.0, S)
        if max(_faults(kept)) <= 10.0 ** (1 - _FEWEST_DIGITS):
            return kept
        # A typed `-1e-17` is a residue that was pasted in, or else a wrong sign in small units.
        tiny = np.abs(X).max(axis=1) <= _clean(S)
        lost |= (unsure := tiny & (diagonal(S) <= 0) & kept.any(axis=1))
        kept = np.where(lost | lost[:, None], 0.0, S)
        if max(_faults(kept)) <= 10.0 ** (1 - _FEWEST_DIGITS):
            row = int(np.argmax(unsure))
            warn(
                f"{name} has {S[row, row]:.3g} on its diagonal, in row {row}. Beside the largest "
                "entry that row is rounding, and it is taken as zero. Write zeros there, or "
                "correct it"
            )
            return kept
    raise ProblemError(_refusal(name, S, precision.rounding))


def _residues(S: Array, precision: _Precision) -> Array:
    """The rows whose variance has cancelled, as in `P - K C P` for a sensor without noise.

    Such a row has no unit of its own, and only its marks tell it from a row in small units.
    """
    rounding, negligible, residue = precision
    X = np.maximum(np.abs(S), np.abs(S.T)) / np.abs(S).max()
    size = X.max(axis=1)
    small = size <= negligible
    computed = np.array([row.any() and _typed_rounding(row) > 0 for row in S])
    # Errors of one size, on and off the diagonal, make a correlation of about `rounding`.
    correlation = (X / _units(X))[:, ~small].max(axis=1)
    faint = (rounding**1.5 < correlation) & (correlation < rounding**0.5) & (diagonal(X) > 0)
    bare = (diagonal(X) <= residue**2) & (correlation > 0)
    differences = (np.ldexp(np.frexp(S)[0], _RESIDUE_BITS) % 1 == 0).all(axis=1)
    return small & (((faint | bare) & (size <= residue)) | ((faint | differences) & computed))


def _typed_rounding(S: Array) -> float:
    """The error of entries that were typed to a few digits; zero if most are round numbers."""
    mantissas = {f"{x:.13e}".partition("e")[0] for x in np.abs(S[S != 0])}
    digits = sorted(len(text.replace(".", "").rstrip("0")) for text in mantissas)
    return 10.0 ** (1 - digits[-1]) if digits[(len(digits) - 1) // 2] >= _FEWEST_DIGITS else 0.0


def _refusal(name: str, S: Array, rounding: float) -> str:
    if _faults(S)[0] > rounding:
        gaps = np.abs(S - S.T) / _units(S)
        i, j = np.unravel_index(gaps.argmax(), S.shape)
        return (
            f"{name} must be symmetric, but entry [{i}, {j}] differs from its transpose "
            f"by {abs(S[i, j] - S[j, i]):.3g}"
        )
    start, i = f"{name} must be positive semidefinite, but", int(diagonal(S).argmin())
    if S[i, i] < 0:
        return f"{start} has {S[i, i]:.3g} on its diagonal, in row {i}"
    if (bare := (diagonal(S) == 0) & S.any(axis=1)).any():
        cause = f"row {np.argmax(bare)} has zero on the diagonal and other entries beside it"
    else:
        least = np.linalg.eigvalsh(np.nan_to_num(S / _units(S)))[0]
        cause = f"scaled to a unit diagonal it has the eigenvalue {least:.3g}"
    return (
        f"{start} {cause}. If it is a singular matrix that was rounded, give more digits, or "
        "compute it from its factor, as in G @ G.T"
    )
