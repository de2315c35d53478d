"""Check that a user's weight or covariance is symmetric and positive semidefinite.

A matrix that was computed, or typed to a few digits, is seldom exactly so. The task is to tell such
rounding, which is removed, from a mistake, which is refused. The answer must not depend on the
units of the rows. So entry `S_ij` is measured against `sqrt(|S_ii S_jj|)`, which turns a covariance
into a correlation matrix. There are then two *faults*: the asymmetry, and the *deficit*, which is
how far the smallest eigenvalue is below zero.

One case needs more care. If a variance has cancelled, as in `P - K C P` for a sensor without noise,
its whole row is rounding error, which that scaling magnifies. Such a row is called a *residue*,
and is set to zero.
"""

from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from .input import as_array, frozen, warn
from .labels import Labels, along, arranged, labelled, names_in
from .linalg import EPS, Array, cholesky, deviations, diagonal, outer, pieces, psd_part, sym


class _Precision(NamedTuple):
    """The errors that floating-point arithmetic may leave in a matrix.

    Attributes:
        rounding: The largest fault that is repaired without question, at a unit diagonal. A
            product such as `T W T'` may lose half its digits.
        negligible: The largest fault that may be put down to cancellation, relative to the
            largest entry.
        residue: What a cancellation usually leaves, relative to the largest entry.
    """

    rounding: float
    negligible: float
    residue: float


# The errors of a matrix that was given as float64, and of one that was given as float32.
_DOUBLE = _Precision(rounding=2.0**-26, negligible=1e-10, residue=1e-13)
_SINGLE = _Precision(rounding=3e-4, negligible=1e-6, residue=1e-6)

# The difference of two nearly equal numbers has at most this many significant bits.
_RESIDUE_BITS = 16

# Entries with fewer significant digits, which is fewer than MATLAB's short format shows, are taken
# as exact. `_TYPING_ERROR` is the relative error of an entry that was cut to that many digits.
_FEWEST_DIGITS = 4
_TYPING_ERROR = 10.0 ** (1 - _FEWEST_DIGITS)


def as_psd(name: str, value: object) -> tuple[Array, Array | None, Labels]:
    """Convert a user's weight or covariance to a positive semidefinite matrix or stack.

    A vector stands for a diagonal matrix. A number stays a number, which `input.sized` expands
    once the dimension is known.

    Returns:
        The read-only matrix, its Cholesky factor or `None` if it is not definite, and its labels.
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
    if labels:  # symmetry means something only if rows and columns are in the same order
        rows, columns = along(labels, S.shape[-2:])
        axis = columns if names_in(columns) else rows
        S, _ = arranged(name, S, labels, axis, axis)
        labels = axis, axis

    # Quick tests settle the usual cases. Only what fails them needs the eigenvalues.
    symmetric = np.array_equal(S, S.mT)
    if not symmetric and _is_nearly_symmetric(S):
        S = _symmetrised(S)
        symmetric = True
    if symmetric:
        factor = cholesky(S)
        if factor is not None or not S.any() or _is_nearly_definite(S):
            return frozen(S), factor, labels

    is_single = getattr(value, "dtype", None) == np.float32
    S = semidefinite(name, S, _SINGLE if is_single else _DOUBLE)
    return frozen(S), cholesky(S), labels


@np.errstate(all="ignore")
def semidefinite(name: str, S: Array, precision: _Precision = _DOUBLE) -> Array:
    """Make a matrix or stack symmetric and semidefinite, or refuse it if more than rounding is off.

    A matrix that needs no repair is returned bit for bit, so a second call changes nothing.
    """
    tolerance = _eigenvalue_error(S)
    asymmetry, deficit = _faults(S)
    if not asymmetry.any() and (deficit <= tolerance).all():
        return S

    # A fault beyond ordinary rounding must be explained by typing or by cancellation.
    suspect = np.maximum(asymmetry, deficit) > precision.rounding
    if suspect.any():
        S = np.array(S)
        for step in np.ndindex(suspect.shape):  # for a single matrix, the only index is ()
            if suspect[step]:
                place = f"{name} at step {step[0]}" if step else name
                S[step] = _without_residues(place, S[step], precision)
        _, deficit = _faults(S)

    if not np.array_equal(S, S.mT):
        S = _symmetrised(S)
    indefinite = deficit > tolerance
    if indefinite.any():
        repaired = sym(psd_part(S / _units(S)) * _units(S, zero=0.0))
        S = np.where(indefinite[..., None, None], repaired, S)
    return S


def _symmetrised(S: Array) -> Array:
    """Return the symmetric part of `S`. Unlike `sym`, this halves first, so it cannot overflow."""
    half = 0.5 * S
    return half + half.mT


def _eigenvalue_error(S: Array) -> float:
    """Return the rounding error of a computed eigenvalue of `S`, relative to the largest one."""
    return 8 * S.shape[-1] * EPS


def _is_nearly_symmetric(S: Array) -> bool:
    """Tell whether the asymmetry of every matrix is only a few rounding errors."""
    steps = S.reshape(-1, *S.shape[-2:])
    tolerance = _eigenvalue_error(S)
    parts = (steps[part] for part in pieces(steps))  # a long stack is faster in pieces
    return all((np.abs(X - X.mT) <= tolerance * _units(X, zero=0.0)).all() for X in parts)


def _is_nearly_definite(S: Array) -> bool:
    """Test quickly whether a symmetric matrix is definite up to a few rounding errors."""
    # Dividing the entries off the diagonal by `1 + e` gives `(S + e diag(S)) / (1 + e)`. At a unit
    # diagonal, that is definite if no eigenvalue of `S` is as low as `-e`, whatever the units.
    off_diagonal = 1 - np.eye(S.shape[-1])
    try:
        np.linalg.cholesky(S / (1 + _eigenvalue_error(S) * off_diagonal))
    except np.linalg.LinAlgError:
        return False
    return True


def _units(S: Array, zero: float = 1.0) -> Array:
    """Return the matrix `d_i d_j`, where `d_i` is `sqrt |S_ii|`, or `zero` if `S_ii` is 0."""
    d = deviations(S)
    return outer(np.where(d > 0, d, zero))


def _faults(S: Array) -> tuple[Array, Array]:
    """Return the asymmetry and the deficit of each matrix, after scaling to a unit diagonal.

    The asymmetry is the largest `|X_ij - X_ji|` of the scaled matrix `X`. The deficit is minus the
    smallest eigenvalue, relative to the largest in modulus.
    """
    # Correlations are capped at 2, which is plainly wrong already. The cap also gives a finite
    # value to an entry beside a zero variance.
    scale = np.maximum(_units(S, zero=0.0), np.abs(S) / 2)
    X = np.divide(S, scale, out=np.zeros(S.shape), where=S != 0)
    values = np.linalg.eigvalsh(sym(X))
    asymmetry = np.abs(X - X.mT).max(axis=(-2, -1))
    deficit = -values[..., 0] / np.maximum(np.abs(values).max(axis=-1), 1.0)
    return asymmetry, deficit


def _without_residues(name: str, S: Array, precision: _Precision) -> Array:
    """Set the residues of one faulty matrix to zero, or refuse it if its fault has no excuse."""
    asymmetry, deficit = _faults(S)
    if asymmetry <= precision.rounding and deficit <= _typed_rounding(S):
        return S  # a singular matrix that was typed to a few digits, which the caller repairs

    # Cancellation can explain only a fault that is negligible beside the largest entry.
    X = S / np.abs(S).max()
    values = np.linalg.eigvalsh(sym(X))
    overall_fault = max(np.abs(X - X.T).max(), -values[0] / max(values[-1], 1.0))
    if overall_fault <= precision.negligible:
        residues = _residues(S, precision)
        kept = _with_zero_rows(S, residues)
        if max(_faults(kept)) <= _TYPING_ERROR:
            return kept

        # A typed `-1e-17` is a residue that was pasted in, or else a wrong sign in small units.
        # There is no telling which, so it is dropped with a warning.
        tiny = np.abs(X).max(axis=1) <= _eigenvalue_error(S)
        doubtful = tiny & (diagonal(S) <= 0) & kept.any(axis=1)
        kept = _with_zero_rows(kept, doubtful)
        if max(_faults(kept)) <= _TYPING_ERROR:
            row = np.argmax(doubtful)
            warn(
                f"{name} has {S[row, row]:.3g} on its diagonal, in row {row}. Beside the largest "
                "entry that row is rounding, and it is taken as zero. Write zeros there, or "
                "correct it"
            )
            return kept
    raise ProblemError(_refusal(name, S, asymmetric=bool(asymmetry > precision.rounding)))


def _with_zero_rows(S: Array, mask: Array) -> Array:
    """Return a copy of one matrix, with zeros in the rows and columns where `mask` is true."""
    return np.where(mask | mask[:, None], 0.0, S)


def _residues(S: Array, precision: _Precision) -> Array:
    """Return a mask of the rows of one matrix whose variance has cancelled.

    Being small is not enough, since a row may just have small units. It must also show some of the
    marks that cancellation leaves.
    """
    X = np.maximum(np.abs(S), np.abs(S.T)) / np.abs(S).max()
    row_size = X.max(axis=1)
    small = row_size <= precision.negligible

    # An error `e` both on and off the diagonal gives a correlation of `e / sqrt(e)` with a row of
    # size one. For `e` near the machine precision, that is about `precision.rounding`. So a row is
    # `faint` if its largest correlation with a row that is not small is that number, give or take
    # a factor of its square root.
    correlation = (X / _units(X))[:, ~small].max(axis=1)
    faint = (precision.rounding**1.5 < correlation) & (correlation < precision.rounding**0.5)
    faint &= diagonal(X) > 0

    # The variance has vanished altogether, and yet there are entries beside it.
    no_variance = (diagonal(X) <= precision.residue**2) & (correlation > 0)

    # Every entry has only a few significant bits, as the difference of close numbers does.
    mantissas, _ = np.frexp(S)
    few_bits = (np.ldexp(mantissas, _RESIDUE_BITS) % 1 == 0).all(axis=1)

    # The entries are not the round decimal numbers that a person would type.
    computed = np.array([row.any() and _typed_rounding(row) > 0 for row in S])

    by_size = (faint | no_variance) & (row_size <= precision.residue)
    by_digits = (faint | few_bits) & computed
    return small & (by_size | by_digits)


def _typed_rounding(S: Array) -> float:
    """Estimate the relative error of entries that were cut to a few significant digits.

    With `k` digits it is `10^(1 - k)`, so it is tiny but positive for computed entries. It is zero
    if at least half of the distinct mantissas have fewer than `_FEWEST_DIGITS` digits. Such round
    numbers are taken as exact.
    """
    mantissas = {f"{x:.13e}".partition("e")[0] for x in np.abs(S[S != 0])}
    digits = sorted(len(text.replace(".", "").rstrip("0")) for text in mantissas)
    median = digits[(len(digits) - 1) // 2]
    # The longest entry shows how many digits were kept, since the others may end in zeros.
    return 10.0 ** (1 - digits[-1]) if median >= _FEWEST_DIGITS else 0.0


def _refusal(name: str, S: Array, asymmetric: bool) -> str:
    """Write the error message for one matrix, naming the plainest of its faults."""
    if asymmetric:
        gaps = np.abs(S - S.T) / _units(S)
        i, j = np.unravel_index(gaps.argmax(), S.shape)
        return (
            f"{name} must be symmetric, but entry [{i}, {j}] differs from its transpose "
            f"by {abs(S[i, j] - S[j, i]):.3g}"
        )
    start = f"{name} must be positive semidefinite, but"
    i = diagonal(S).argmin()
    if S[i, i] < 0:
        return f"{start} has {S[i, i]:.3g} on its diagonal, in row {i}"
    no_variance = (diagonal(S) == 0) & S.any(axis=1)
    if no_variance.any():
        cause = f"row {np.argmax(no_variance)} has zero on the diagonal and other entries beside it"
    else:
        smallest = np.linalg.eigvalsh(np.nan_to_num(S / _units(S)))[0]
        cause = f"scaled to a unit diagonal it has the eigenvalue {smallest:.3g}"
    return (
        f"{start} {cause}. If it is a singular matrix that was rounded, give more digits, or "
        "compute it from its factor, as in G @ G.T"
    )
