"""Matrix helpers for NumPy arrays. Most work on one matrix, or on a stack with time first.

In the formulas, `X'` is the transpose, and `S >= 0` says that `S` is positive semidefinite.

The states of a plant can have very different units, so one matrix can contain variances of both
1e-12 and 1e6. A decision about rank must not depend on those units. So the factorisations here
first scale a matrix to a unit diagonal, `S_ij / (d_i d_j)` with `d_i = sqrt(S_ii)`, and call `d_i`
the *unit* of coordinate `i`.
"""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..thresholds import SAFE_PIVOT, TINY

# An array of float64, or of complex numbers where it depends on a frequency. NumPy's
# own annotations lose that type in most operations.
Array = NDArray[Any]

# The relative precision of float64, about 2.2e-16.
EPS = float(np.finfo(float).eps)

# If a semidefinite matrix, scaled to a unit diagonal, has an eigenvalue below minus this, then some
# diagonal entry is itself a rounding error, and the scaling has magnified it.
NOISY_DIAGONAL = 1e-6

# An array with this many entries (256 KiB) leaves room in a processor's cache for a few
# temporary arrays of the same size.
_CACHED_ENTRIES = 2**15


def sym(X: Array) -> Array:
    """Return the symmetric part `(X + X') / 2`."""
    return 0.5 * (X + X.mT)


def adjoint(X: Array) -> Array:
    """Return the conjugate transpose. For a complex matrix, that is what `X'` means."""
    return X.conj().mT


def inner(X: Array, Y: Array) -> Array:
    """Return the inner product `<X, Y> = tr(X' Y)`, one number for each matrix of a stack.

    For complex matrices this is its real part, which is all of it if they are Hermitian.
    """
    return np.einsum("...ij,...ij->...", X.conj(), Y).real


def matvec(M: Array, x: Array) -> Array:
    """Return the product `M x`, one vector for each matrix of a stack."""
    return (M @ x[..., None])[..., 0]


def outer(x: Array) -> Array:
    """Return the outer product `x x'`, one matrix for each vector of a stack."""
    return x[..., :, None] * x[..., None, :]


def diagonal(X: Array) -> Array:
    """Return the diagonal of each matrix, as a read-only view."""
    return X.diagonal(0, -2, -1)  # the offset and the two axes; keywords are slower


def deviations(S: Array) -> Array:
    """Return `sqrt |S_ii|`. For a covariance, these are the standard deviations."""
    return np.sqrt(np.abs(diagonal(S)))


def reciprocal(x: Array) -> Array:
    """Return `1 / x` entry by entry, with zero wherever `x` is zero."""
    return np.divide(1.0, x, out=np.zeros(np.shape(x)), where=x != 0)


def shrink(X: Array, allowance: Array) -> Array:
    """Move each entry toward zero by its allowance, but not past zero (soft thresholding)."""
    return X - np.clip(X, -allowance, allowance)


def stack(X: Array, steps: int, ndim: int = 2) -> Array:
    """Repeat `X` for `steps` time steps as a read-only view, unless it has a time axis already.

    `ndim` is the number of axes of one step: 2 for a matrix, and 1 for a vector.
    """
    if X.ndim > ndim:
        return X
    shape = (steps, *X.shape)
    is_contiguous = X.flags.forc  # in Fortran or in C order
    if not (is_contiguous and X.dtype == np.float64):
        return np.broadcast_to(X, shape)
    # A stride of zero along time gives the same view as `broadcast_to`, several times faster.
    strides = (0, *X.strides)
    view = np.ndarray(shape, X.dtype, X, 0, strides)  # on the memory of `X`, at offset 0
    view.setflags(write=False)
    return view


def pieces(X: Array, copies: int = 1) -> list[slice]:
    """Cut a stack's time axis into slices, so short that `copies` of one fit in the cache."""
    entries_per_step = copies * (X.size // len(X)) or 1
    length = max(_CACHED_ENTRIES // entries_per_step, 1)
    return [slice(start, start + length) for start in range(0, len(X), length)]


def block(rows: list[list[Array]]) -> Array:
    """Assemble a block matrix, or a stack of them. A block without a time axis is repeated."""
    lead = np.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row))
    return np.block([[np.broadcast_to(X, lead + X.shape[-2:]) for X in row] for row in rows])


def block_diagonal(*parts: Array) -> Array:
    """Assemble a block diagonal matrix, or a stack. A block without a time axis is repeated."""
    lead = np.broadcast_shapes(*{part.shape[:-2] for part in parts})
    size = np.sum([part.shape[-2:] for part in parts], axis=0)
    whole = np.zeros((*lead, *size))
    row = column = 0
    for part in parts:
        height, width = part.shape[-2:]
        whole[..., row : row + height, column : column + width] = part
        row += height
        column += width
    return whole


def rank_floor(size: int) -> float:
    """Bound what rounding makes of a zero eigenvalue of a matrix with a unit diagonal."""
    # The error is about `4 size EPS` times the largest eigenvalue, which is at most the trace.
    return 4 * size * size * EPS


def scaled_eigh(S: Array, unit: Array | None = None) -> tuple[Array, Array, Array]:
    """Compute the eigendecomposition of `S >= 0` after scaling it to a unit diagonal.

    Args:
        S: A positive semidefinite matrix or stack.
        unit: The units to scale by, in place of `sqrt(S_ii)`. Give them if `S` is a difference
            whose terms have cancelled, so that its rounding errors are larger than it suggests.

    Returns:
        `(d, values, U)` with `S = diag(d) U diag(values) U' diag(d)` and an orthogonal `U`. The
        values ascend, and those at the level of rounding are exactly zero.
    """
    if unit is None:
        unit = np.sqrt(np.maximum(diagonal(S), 0.0))
        size_of_terms = 0.0
    else:
        size_of_terms = 1.0  # in the given units, however small `S` itself has become
    d, values, U = _eigh_in_safe_units(S, unit)
    # As in `rank_floor`, an eigenvalue's error is about `4 size EPS` times the largest one.
    floor = 4 * S.shape[-1] * EPS * np.maximum(values[..., -1:], size_of_terms)
    return d, np.where(values > floor, values, 0.0), U


def _eigh_in(S: Array, d: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and eigenvectors of `S_ij / (d_i d_j)`, with 0 for a division by 0."""
    inverse = reciprocal(d)
    return np.linalg.eigh(S * inverse[..., :, None] * inverse[..., None, :])


def _eigh_in_safe_units(S: Array, d: Array) -> tuple[Array, Array, Array]:
    """Return `(d, values, U)` as `scaled_eigh` does, with other units if `d` magnifies rounding."""
    values, U = _eigh_in(S, d)
    noisy = values[..., :1] < -NOISY_DIAGONAL
    if noisy.any():
        # For those matrices, measure every coordinate in the largest unit.
        d = np.where(noisy & (d > 0), d.max(axis=-1, keepdims=True), d)
        values, U = _eigh_in(S, d)
    return d, values, U


def _square_root(d: Array, values: Array, U: Array) -> Array:
    """Return the factor `diag(d) U diag(sqrt(values))` of a scaled eigendecomposition."""
    return d[..., :, None] * U * np.sqrt(values)[..., None, :]


def cholesky(S: Array) -> Array | None:
    """Return the lower Cholesky factor, or `None` unless every matrix is clearly definite."""
    try:
        H = np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        return None
    # Rounding can let the factorisation of a singular matrix succeed.
    return H if has_safe_pivots(H, S) else None


def has_safe_pivots(H: Array, S: Array) -> bool:
    """Tell whether every pivot of the Cholesky factor `H` of `S` is well above rounding."""
    # `TINY` rejects a pivot near underflow, which has few digits and whose inverse may overflow.
    return bool((diagonal(H) ** 2 > SAFE_PIVOT * diagonal(S) + TINY).all())


def psd_factor(S: Array) -> Array:
    """Return a square `H` with `H H' = S`. If `S` is singular, its first columns are zero."""
    H = cholesky(S)
    return _square_root(*scaled_eigh(S)) if H is None else H


def continuous_root(S: Array) -> Array:
    """Return a factor `H H' = S` of one matrix that changes continuously with it.

    So on common random numbers, similar covariances give similar draws.
    """
    d, values, U = scaled_eigh(S)
    # The last factor makes it independent of the signs and the order of the eigenvectors.
    return _square_root(d, values, U) @ U.T


def has_full_rank(H: Array) -> bool:
    """Tell whether a result of `psd_factor` is invertible, at every step if it is a stack."""
    first_columns = H[..., 0]
    return bool(first_columns.any(axis=-1).all())


def whiten(S: Array) -> tuple[Array, Array]:
    """Return a factor `H` with `H H' = S`, and a generalised inverse `W` of it.

    `W H` is the identity, except for zeros where `H` has a zero column. So if `x` has the
    covariance `S`, the entries of `W x` are uncorrelated, each with the variance one or zero.
    """
    d, values, U = scaled_eigh(S)
    root = np.sqrt(values)[..., None, :]
    H = d[..., :, None] * U * root
    W = (reciprocal(d)[..., :, None] * U * reciprocal(root)).mT
    return H, W


def psd_solve(S: Array, B: Array) -> Array:
    """Solve `S X = B`, where `S >= 0` may be singular if the columns of `B` are in its range."""
    if S.shape[-1] == 1 and S.min() > 0:  # as for one input or one output, the usual case
        return B / S
    if cholesky(S) is not None:
        return np.linalg.solve(S, B)
    if not np.isfinite(S).all():
        # The eigendecomposition could raise. Pass the overflow on, for the caller to report.
        return np.full(np.broadcast_shapes(S.shape[:-2], B.shape[:-2]) + B.shape[-2:], np.nan)
    _, W = whiten(S)  # `W' W` is a generalised inverse of `S`
    return W.mT @ (W @ B)


def psd_part(S: Array, unit: Array | None = None) -> Array:
    """Set the negative eigenvalues of `S` to zero, with coordinate `i` measured in `unit[i]`.

    By default the units are the matrix's own, so that none of its entries is lost beside a
    larger one. A matrix that is semidefinite up to rounding is returned unchanged.
    """
    if cholesky(S) is not None:
        return S
    if unit is None:
        d, values, U = _eigh_in_safe_units(S, deviations(S))
    else:
        d = np.where(unit > 0, unit, deviations(S))
        values, U = _eigh_in(S, d)
    H = _square_root(d, np.maximum(values, 0.0), U)
    is_semidefinite = values[..., 0] >= -4 * S.shape[-1] * EPS * values[..., -1]
    # The eigenvalues do not see a row whose unit is zero. Such a row must be zero throughout.
    is_semidefinite &= ~(S.any(axis=-1) & (d == 0)).any(axis=-1)
    return np.where(is_semidefinite[..., None, None], S, H @ H.mT)


def psd_weight(F: Array, S: Array) -> Array:
    """Set the negative eigenvalues of the weight `F` in a cost `<F, S>` to zero.

    The units of a weight are the reciprocals of those of the covariance `S` that it multiplies.
    """
    return psd_part(F, reciprocal(deviations(S)))


def product_svd(H: Array, G: Array) -> tuple[Array, Array, Array]:
    """Return the singular value decomposition of `H' G`, even if the rows differ widely in size.

    The result is `(left, values, right)`, with `H' G = left diag(values) right`, as in NumPy.

    In the product itself, the largest row would swamp the others. So the rows of `H` and `G` are
    sorted alike, largest first, which leaves `H' G` the same. Then `H' = Qh Rh` and `G' = Qg Rg`
    by QR, whose triangles keep each row's digits apart, and only `Rh Rg'` is decomposed.
    """
    H, G = np.broadcast_arrays(H, G)
    largest_first = np.argsort(-(H * H + G * G).sum(axis=-1))[..., None]
    Qh, Rh = np.linalg.qr(np.take_along_axis(H, largest_first, axis=-2).mT)
    Qg, Rg = np.linalg.qr(np.take_along_axis(G, largest_first, axis=-2).mT)
    left, values, right = np.linalg.svd(Rh @ Rg.mT)
    return Qh @ left, values, right @ Qg.mT


def eigenvalues(A: Array) -> Array:
    """Return the eigenvalues of one matrix, accurately whatever the units of its states.

    LAPACK balances a matrix by the norms of whole rows and columns. In a quickly sampled plant
    those are all about 1, from the diagonal, so it does nothing, and the poles of a chain of four
    integrators keep only four digits. So the matrix is balanced here without its diagonal, which
    a change of units leaves the same anyway.
    """
    if not (A.size and np.isfinite(A).all()):
        return np.linalg.eigvals(A)
    diagonal_part = np.diag(A.diagonal())
    balanced, *_, info = scipy.linalg.lapack.dgebal(A - diagonal_part, scale=1, permute=0)
    return np.linalg.eigvals(balanced + diagonal_part if info == 0 else A)


def spectral_radius(A: Array) -> float:
    """Return the largest modulus of an eigenvalue of one matrix."""
    return float(np.abs(eigenvalues(A)).max(initial=0.0))
