"""A ball of covariances in the Frobenius norm: closed form and conic form, side by side."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..utils import cones
from ..utils.linalg import EPS, Array, inner, psd_weight, shrink, stack, sym, whiten
from .base import AmbiguitySet, Response


class MomentBall(AmbiguitySet):
    """Distributions with the given mean and `|Sigma - covariance|_F <= radius`.

    Args:
        covariance: The nominal covariance; it may be singular.
        radius: In the units of a covariance: one number, or one for each step.
        mean: The known mean; zero by default.
    """

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`|sigma - covariance|_F <= radius`."""
        return [cp.norm(sigma - cp.Constant(self.covariance, "nominal"), "fro") <= self.radius]

    def support_function(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`<F, covariance> + radius |F|_F`, which is exact for `F >= 0`."""
        nominal = cp.Constant(self.covariance, name="nominal")
        return cones.trace_of(nominal @ F) + self.radius * cp.norm(F, "fro"), []

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """`support_function`, in which the multiplier has been minimised out."""
        return inner(F, self.covariance) + self.radius * np.linalg.norm(F, axis=(1, 2))

    def divergence(self, sigma: Array) -> Array:
        """`|sigma - covariance|_F`, less what the rounding of `sigma` could have added."""
        change = shrink(sigma - self.covariance, EPS * np.abs(sigma))
        return np.linalg.norm(change, axis=(-2, -1))

    def best_responses(self, F: Array) -> Response:
        """`covariance + radius F / |F|_F`. The multiplier of the radius is `|F|_F`."""
        F = psd_weight(sym(F), self.typical())
        size = np.linalg.norm(F, axis=(1, 2))
        step = self.radius / np.where(size > 0, size, np.inf)
        value = inner(F, self.covariance) + self.radius * size
        return Response(self.covariance + step[:, None, None] * F, value, size)

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`covariance + radius D` with `|D|_F <= 1`, and positive semidefinite."""
        nominal, radius = stack(self.covariance, count), np.broadcast_to(self.radius, count)
        D = cp.Variable(nominal.shape, symmetric=True, name="D")
        change = cones.scaled(radius, D)
        _, inverse = whiten(stack(self.typical(), count))
        unused = ~inverse.any(axis=2, keepdims=True) * np.eye(nominal.shape[-1])
        whitened = inverse @ nominal @ inverse.mT + cones.congruence(inverse, change)
        return nominal + change, [_norms(D) <= 1, whitened + unused >> 0]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`support_function`, for all steps at once."""
        radius = np.broadcast_to(self.radius, F.shape[0])
        return cones.inner(self.covariance, F) + _norms(cones.scaled(radius, F)), []

    def typical(self) -> Array:
        """`covariance + radius I / sqrt(d)`, which has full rank, as the members can."""
        d = self.covariance.shape[-1]
        return self.covariance + np.multiply.outer(self.radius / np.sqrt(d), np.eye(d))


def _norms(X: cp.Expression) -> cp.Expression:
    count, d, _ = X.shape
    return cp.norm(cp.reshape(X, (count, d * d), order="C"), 2, axis=1)
