"""Small matrix helpers. Each works on one matrix or on a stack with time first."""

from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from ..thresholds import SAFE_PIVOT, TINY

# At a unit diagonal, an eigenvalue below minus this shows it is no unit.
NOISY_DIAGONAL = 1e-6


Array = NDArray[Any]
"""An array of float64. NumPy's own annotations lose that type in most operations."""

EPS = float(np.finfo(float).eps)

_CACHED = 2**15  # entries of an array that leave room in the cache for a few temporaries like it


def sym(X: Array) -> Array:
    """`(X + X') / 2`."""
    return 0.5 * (X + X.mT)


def inner(X: Array, Y: Array) -> Array:
    """`<X, Y> = tr(X'Y)`, one number for each matrix of the stack."""
    return np.einsum("...ij,...ij->...", X, Y)


def matvec(M: Array, x: Array) -> Array:
    """`M x`, one vector for each matrix of the stack."""
    return (M @ x[..., None])[..., 0]


def diagonal(X: Array) -> Array:
    """The diagonal of each matrix."""
    return X.diagonal(0, -2, -1)


def stack(X: Array, steps: int, rank: int = 2) -> Array:
    """A read-only view of `X` with a time axis; one step of it has `rank` axes."""
    if X.ndim > rank:
        return X
    if not (X.flags.forc and X.dtype == np.float64):
        return np.broadcast_to(X, (steps, *X.shape))
    view = np.ndarray((steps, *X.shape), X.dtype, X, 0, (0, *X.strides))  # a quarter of the time
    view.setflags(write=False)
    return view


def pieces(X: Array, copies: int = 1) -> list[slice]:
    """Runs of a stack's steps, so short that this many copies of one stay in the cache."""
    length = max(_CACHED // (copies * (X.size // len(X)) or 1), 1)
    return [slice(start, start + length) for start in range(0, len(X), length)]


def block(rows: list[list[Array]]) -> Array:
    """`np.block` for stacks; a part without a time axis is repeated."""
    lead = np.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row))
    return np.block([[np.broadcast_to(X, lead + X.shape[-2:]) for X in row] for row in rows])


def block_diagonal(*parts: Array) -> Array:
    """`diag(parts)` for stacks; a part without a time axis is repeated."""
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


def deviations(S: Array) -> Array:
    """`sqrt |S_ii|`: the unit in which row and column `i` of a semidefinite matrix are measured."""
    return np.sqrt(np.abs(diagonal(S)))


def outer(x: Array) -> Array:
    """`x x'`, one matrix for each vector of the stack."""
    return x[..., :, None] * x[..., None, :]


def reciprocal(x: Array) -> Array:
    """`1 / x`, and zero where `x` is."""
    return np.divide(1.0, x, out=np.zeros(np.shape(x)), where=x != 0)


def shrink(X: Array, allowance: Array) -> Array:
    """Soft thresholding: each entry moved toward zero by its allowance."""
    return X - np.clip(X, -allowance, allowance)


def rank_floor(size: int) -> float:
    """The most that rounding makes of a zero eigenvalue of a matrix with a unit diagonal."""
    return 4 * size * size * EPS


def scaled_eigh(S: Array, unit: Array | None = None) -> tuple[Array, Array, Array]:
    """`(d, values, U)` with `S = diag(d) U diag(values) U' diag(d)`, for `S >= 0`.

    Eigenvalues at rounding level come back as exactly zero. Scaling to a unit diagonal first
    keeps the rank from depending on the units of each coordinate. `unit` replaces the diagonal's
    roots for a matrix that has cancelled.
    """
    own = np.sqrt(np.maximum(diagonal(S), 0.0))
    d, values, U = _eigh_in_own_units(S, own if unit is None else unit)
    floor = 4 * S.shape[-1] * EPS * np.maximum(values[..., -1:], unit is not None)
    return d, np.where(values > np.maximum(floor, 0.0), values, 0.0), U


def _eigh_in(S: Array, unit: Array) -> tuple[Array, Array]:
    inverse = reciprocal(unit)
    return np.linalg.eigh(S * inverse[..., :, None] * inverse[..., None, :])


def _eigh_in_own_units(S: Array, d: Array) -> tuple[Array, Array, Array]:
    values, U = _eigh_in(S, d)
    # A diagonal entry that is itself rounding noise is no unit to measure its row in.
    noisy = values[..., :1] < -NOISY_DIAGONAL
    if noisy.any():
        d = np.where(noisy & (d > 0), d.max(axis=-1, keepdims=True), d)
        values, U = _eigh_in(S, d)
    return d, values, U


def cholesky(S: Array) -> Array | None:
    """The Cholesky factor, or `None` unless every matrix is definite beyond doubt."""
    try:
        H = np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        return None
    return H if has_safe_pivots(H, S) else None


def has_safe_pivots(H: Array, S: Array) -> bool:
    """Whether no pivot of the Cholesky factor `H` of `S` is lost in rounding."""
    # One that has decayed almost to underflow has few digits left, and no reciprocal.
    return bool((diagonal(H) ** 2 > SAFE_PIVOT * diagonal(S) + TINY).all())


def psd_factor(S: Array) -> Array:
    """A square `H` with `H H' = S`. Where `S` is singular, the first columns are zero."""
    H = cholesky(S)
    if H is not None:
        return H
    d, values, U = scaled_eigh(S)
    return d[..., :, None] * U * np.sqrt(values)[..., None, :]


def whiten(S: Array) -> tuple[Array, Array]:
    """`(H, H^+)` with `H H' = S`, and `H^+ H` the identity on the non-zero columns of `H`."""
    d, values, U = scaled_eigh(S)
    root = np.sqrt(values)[..., None, :]
    return d[..., :, None] * U * root, (reciprocal(d)[..., :, None] * U * reciprocal(root)).mT


def psd_solve(S: Array, B: Array) -> Array:
    """A solution of `S X = B`, for `S >= 0` that may be singular and `B` in its range."""
    if cholesky(S) is not None:
        return np.linalg.solve(S, B)
    if not np.isfinite(S).all():
        return np.full(np.broadcast_shapes(S.shape[:-2], B.shape[:-2]) + B.shape[-2:], np.nan)
    _, inverse = whiten(S)
    return inverse.mT @ (inverse @ B)


def psd_part(S: Array, unit: Array | None = None) -> Array:
    """`S` with its negative eigenvalues as zero, where coordinate `i` is measured in `unit[i]`.

    By default the units are the matrix's own, so that none of its entries is lost beside a
    larger one. A matrix that is semidefinite to rounding comes back as it is.
    """
    if cholesky(S) is not None:
        return S
    if unit is None:
        d, values, U = _eigh_in_own_units(S, deviations(S))
    else:
        d = np.where(unit > 0, unit, deviations(S))
        values, U = _eigh_in(S, d)
    H = d[..., :, None] * U * np.sqrt(np.maximum(values, 0.0))[..., None, :]
    clean = values[..., 0] >= -4 * S.shape[-1] * EPS * values[..., -1]
    clean &= ~(S.any(axis=-1) & (d == 0)).any(axis=-1)
    return np.where(clean[..., None, None], S, H @ H.mT)


def psd_weight(F: Array, S: Array) -> Array:
    """`psd_part` for a weight on covariances like `S`, whose units are the reciprocals of those."""
    return psd_part(F, reciprocal(deviations(S)))


def product_svd(H: Array, G: Array) -> tuple[Array, Array, Array]:
    """The singular value decomposition of `H' G`, where the rows have units of their own.

    In the product the largest row would swamp the others. So both first become triangles, largest
    row first, which keeps each row's digits apart.
    """
    H, G = np.broadcast_arrays(H, G)
    order = np.argsort(-(H * H + G * G).sum(axis=-1))[..., None]
    (Qh, Rh), (Qg, Rg) = (np.linalg.qr(np.take_along_axis(X, order, -2).mT) for X in (H, G))
    left, values, right = np.linalg.svd(Rh @ Rg.mT)
    return Qh @ left, values, right @ Qg.mT


def eigenvalues(A: Array) -> Array:
    """The eigenvalues of one matrix, whatever the units of its states.

    LAPACK evens out the units by the norms of whole rows and columns. In a quickly sampled plant
    those are all about 1, from the diagonal, so it does nothing, and the poles of a chain of four
    integrators keep only four digits. So the units are chosen here, from the couplings alone.
    """
    if not (A.size and np.isfinite(A).all()):
        return np.linalg.eigvals(A)
    own_terms = np.diag(A.diagonal())
    couplings, *_, info = scipy.linalg.lapack.dgebal(A - own_terms, scale=1, permute=0)
    return np.linalg.eigvals(couplings + own_terms if info == 0 else A)


def spectral_radius(A: Array) -> float:
    """The largest modulus of an eigenvalue of one matrix."""
    return float(np.abs(eigenvalues(A)).max(initial=0.0))
