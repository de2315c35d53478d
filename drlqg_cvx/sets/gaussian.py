"""A known distribution: the set with one member."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
from numpy.typing import DTypeLike

from ..utils.linalg import Array, inner, stack
from ..utils.types import Matrix, Vector
from .base import AmbiguitySet, Response


class Gaussian(AmbiguitySet):
    """A known Gaussian distribution. As an array, it is its covariance.

    Args:
        covariance: A matrix, a stack `(T, d, d)`, a flat list (a diagonal) or a number.
        mean: `(d,)` or `(T, d)`; zero by default.
    """

    def __init__(self, covariance: Matrix, mean: Vector | None = None) -> None:
        super().__init__(covariance, 0.0, mean)

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`sigma = covariance`."""
        return [sigma == self.covariance]

    def best_responses(self, F: Array) -> Response:
        """The covariance itself, whatever `F` is."""
        covariance = stack(self.covariance, len(F))
        return Response(covariance, inner(F, covariance), np.full(len(F), np.nan))

    def divergence(self, sigma: Array) -> Array:
        """Zero for the covariance itself, and infinite for any other."""
        return np.where((sigma == self.covariance).all(axis=(-2, -1)), 0.0, np.inf)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.covariance, dtype=dtype, copy=copy)


def known(covariance: Array, mean: Array | None) -> Gaussian:
    """A `Gaussian` of arrays that the toolkit computed itself, which need no checking."""
    covariance.flags.writeable = False
    gaussian = Gaussian.__new__(Gaussian)
    vars(gaussian).update(covariance=covariance, radius=0.0, mean=mean)
    return gaussian
