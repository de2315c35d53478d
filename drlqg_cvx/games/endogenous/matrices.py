"""Small matrix operations that the recursions for decision-dependent sets share.

A *stack* is an array with one matrix for each step, with time on its first axis. A *factor* or
*root* of a positive semidefinite matrix `S` is a matrix `F` with `F F' = S`.
"""

from collections.abc import Iterable

import numpy as np

from ...utils.linalg import Array


def padded(X: Array, rows: int, columns: int) -> Array:
    """Add zero rows below a matrix, or each matrix of a stack, and zero columns to its right."""
    larger = np.zeros((*X.shape[:-2], X.shape[-2] + rows, X.shape[-1] + columns))
    larger[..., : X.shape[-2], : X.shape[-1]] = X
    return larger


def compressed(*factors: Array) -> Array:
    """Find one square factor of the sum of `F F'` over the given factors `F`.

    A QR factorisation gives it without forming the products, which would lose half the digits of
    a small direction beside a large one.
    """
    return np.transpose(np.linalg.qr(np.concatenate(factors, axis=1).T, mode="r"))


def covariance_along(directions: Array, variances: Array) -> Array:
    """Form the covariance of independent noises that act along the columns of `directions`."""
    return (directions * variances[..., None, :]) @ directions.mT


def polar_factor(X: Array) -> Array:
    """Find the matrix `D` of spectral norm at most 1 that maximises the inner product `<D, X>`."""
    U, _, Vt = np.linalg.svd(X, full_matrices=False)
    return U @ Vt


def stack_steps(steps: Iterable[tuple]) -> list[Array]:
    """Turn one tuple of results for each step into one stack for each result."""
    return list(map(np.array, zip(*steps, strict=True)))
