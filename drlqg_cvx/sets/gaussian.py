"""A known Gaussian distribution, as the ambiguity set that has only one member."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from numpy.typing import DTypeLike

from ..utils.input import frozen
from ..utils.linalg import Array, inner, stack
from ..utils.types import Matrix, Vector
from .base import AmbiguitySet, Response, from_attributes


class Gaussian(AmbiguitySet):
    """A known Gaussian distribution. Converted to an array, it is its covariance.

    Args:
        covariance: A matrix, a stack `(T, d, d)`, a flat list (a diagonal) or a number.
        mean: `(d,)` or `(T, d)`; zero by default.

    Examples:
        >>> import drlqg_cvx as dr
        >>> dr.Gaussian([1, 4], mean=[0.5, 0]).covariance.tolist()
        [[1.0, 0.0], [0.0, 4.0]]
    """

    def __init__(self, covariance: Matrix, mean: Vector | None = None) -> None:
        super().__init__(covariance, 0.0, mean)

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """Require `sigma = covariance`."""
        return [sigma == self.covariance]

    def best_responses(self, F: Array) -> Response:
        """Return the covariance itself, whatever the sensitivities `F` are."""
        covariance = stack(self.covariance, len(F))
        return Response(covariance, inner(F, covariance), np.full(len(F), np.nan))

    def divergence(self, sigma: Array) -> Array:
        """Return zero where `sigma` is the covariance itself, and infinity elsewhere."""
        return np.where((sigma == self.covariance).all(axis=(-2, -1)), 0.0, np.inf)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.covariance, dtype=dtype, copy=copy)


def known(covariance: Array, mean: Array | None) -> Gaussian:
    """Wrap arrays that the toolkit computed or stored in a `Gaussian`, exactly as they are.

    The constructor is for a user's input. It factors every matrix, and may clear its rounding,
    which would change a result after its bounds were computed.
    """
    fields = {"covariance": frozen(covariance), "radius": 0.0, "mean": mean}
    return from_attributes(Gaussian, fields)
