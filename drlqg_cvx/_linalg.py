"""Small matrix helpers. Each works on one matrix or on a stack with time first."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""An array of float64. NumPy's own annotations lose that type in most operations."""

EPS = float(np.finfo(float).eps)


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
    return X.diagonal(axis1=-2, axis2=-1)


def stack(X: Array, steps: int, rank: int = 2) -> Array:
    """A read-only view of `X` with a time axis; one step of it has `rank` axes."""
    return X if X.ndim > rank else np.broadcast_to(X, (steps, *X.shape))


def block(rows: list[list[Array]]) -> Array:
    """`np.block` for stacks; a part without a time axis is repeated."""
    lead = np.broadcast_shapes(*(part.shape[:-2] for row in rows for part in row))
    return np.block([[np.broadcast_to(X, lead + X.shape[-2:]) for X in row] for row in rows])


def scaled_eigh(S: Array) -> tuple[Array, Array, Array]:
    """`(d, values, U)` with `S = diag(d) U diag(values) U' diag(d)`, for `S >= 0`.

    Eigenvalues at rounding level come back as exactly zero. Scaling to a unit diagonal first
    keeps the rank from depending on the units of each coordinate.
    """
    d = np.sqrt(np.maximum(diagonal(S), 0.0))
    d = np.where(d > 0, d, np.maximum(d.max(axis=-1, keepdims=True, initial=0.0), 1e-150))
    values, U = np.linalg.eigh(S / d[..., :, None] / d[..., None, :])
    # A diagonal entry that is itself rounding noise is no unit to measure its row in.
    noisy = values[..., :1] < -1e-12
    if noisy.any():
        d = np.where(noisy, d.max(axis=-1, keepdims=True), d)
        values, U = np.linalg.eigh(S / d[..., :, None] / d[..., None, :])
    floor = 4 * S.shape[-1] * EPS * values[..., -1:]
    return d, np.where(values > np.maximum(floor, 0.0), values, 0.0), U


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
    return bool((diagonal(H) ** 2 > 1e-11 * diagonal(S) + 1e-300).all())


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
    inverse_root = np.divide(1.0, root, out=np.zeros_like(root), where=root > 0)
    return d[..., :, None] * U * root, (U * inverse_root / d[..., :, None]).mT


def psd_solve(S: Array, B: Array) -> Array:
    """A solution of `S X = B`, for `S >= 0` that may be singular and `B` in its range."""
    if cholesky(S) is not None:
        return np.linalg.solve(S, B)
    if not np.isfinite(S).all():
        return np.full(np.broadcast_shapes(S.shape[:-2], B.shape[:-2]) + B.shape[-2:], np.nan)
    _, inverse = whiten(S)
    return inverse.mT @ (inverse @ B)


def psd_part(S: Array) -> Array:
    """The nearest positive semidefinite matrix: negative eigenvalues become zero."""
    values, U = np.linalg.eigh(S)
    negative, positive = (
        (U * part(values, 0.0)[..., None, :]) @ U.mT for part in (np.minimum, np.maximum)
    )
    # Taking away a small part keeps the digits of `S`; a large one would leave only rounding.
    small = -values[..., :1, None] <= 1e-3 * values[..., -1:, None]
    return sym(np.where(small, S - negative, positive))


def spectral_radius(A: Array) -> float:
    """The largest modulus of an eigenvalue of one matrix."""
    return float(np.abs(np.linalg.eigvals(A)).max(initial=0.0))
