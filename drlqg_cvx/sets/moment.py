"""A ball of covariances in the Frobenius norm: its closed form and its conic forms.

The set is `|Sigma - nominal|_F <= radius`. By the Cauchy-Schwarz inequality, `<F, Sigma>` is
largest for a step along the sensitivity `F`:

    Sigma = nominal + radius F / |F|_F,    with the value    <F, nominal> + radius |F|_F.

That `Sigma` is positive semidefinite because `F` is. This is the shortest set that has all the
optional methods of `AmbiguitySet`.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..utils import cones
from ..utils.linalg import EPS, Array, inner, psd_weight, shrink, stack, sym, whiten
from .base import AmbiguitySet, Response


class MomentBall(AmbiguitySet):
    """The distributions with the given mean and `|Sigma - covariance|_F <= radius`.

    Args:
        covariance: The nominal covariance; it may be singular.
        radius: In the units of a covariance: one number, or one for each step.
        mean: The known mean; zero by default.

    Examples:
        >>> import drlqg_cvx as dr
        >>> dr.MomentBall([[1.0]], radius=1).best_response([[1.0]]).round(3).tolist()
        [[2.0]]
    """

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """Require `|sigma - covariance|_F <= radius`."""
        return [cp.norm(sigma - cp.Constant(self.covariance, "nominal"), "fro") <= self.radius]

    def best_responses(self, F: Array) -> Response:
        """Return `covariance + radius F / |F|_F` for each `F`. The multiplier is `|F|_F`."""
        F = psd_weight(sym(F), self.typical())  # sets its negative eigenvalues to zero
        size = np.linalg.norm(F, axis=(1, 2))
        step = self.radius / np.where(size > 0, size, np.inf)
        value = inner(F, self.covariance) + self.radius * size
        return Response(self.covariance + step[:, None, None] * F, value, size)

    def divergence(self, sigma: Array) -> Array:
        """Return `|sigma - covariance|_F`, minus what the rounding of `sigma` could have added."""
        change = shrink(sigma - self.covariance, EPS * np.abs(sigma))
        return np.linalg.norm(change, axis=(-2, -1))

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """Return `<F, covariance> + radius |F|_F`. This bound needs no multiplier."""
        return inner(F, self.covariance) + self.radius * np.linalg.norm(F, axis=(1, 2))

    def support_function(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Write `<F, covariance> + radius |F|_F` in CVXPY, for one `F >= 0`."""
        nominal = cp.Constant(self.covariance, name="nominal")
        return cones.trace_of(nominal @ F) + self.radius * cp.norm(F, "fro"), []

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return `count` semidefinite matrices `covariance + radius D`, with `|D|_F <= 1`."""
        nominal = stack(self.covariance, count)
        D = cp.Variable(nominal.shape, symmetric=True, name="D")
        change = cones.scaled(np.broadcast_to(self.radius, count), D)
        # Semidefiniteness is stated in whitened coordinates, where a solver sees entries of size
        # one. A direction that whitening drops gets a 1, so that the cone keeps an interior.
        _, inverse = whiten(stack(self.typical(), count))
        unused = ~inverse.any(axis=2, keepdims=True) * np.eye(nominal.shape[-1])
        whitened = inverse @ nominal @ inverse.mT + cones.congruence(inverse, change)
        return nominal + change, [_frobenius_norms(D) <= 1, whitened + unused >> 0]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Write `<F, covariance> + radius |F|_F` in CVXPY, for a stack `F`."""
        radius = np.broadcast_to(self.radius, F.shape[0])
        return cones.inner(self.covariance, F) + _frobenius_norms(cones.scaled(radius, F)), []

    def typical(self) -> Array:
        """Return the member `covariance + radius I / sqrt(d)`, which grows in every direction."""
        d = self.covariance.shape[-1]
        return self.covariance + np.multiply.outer(self.radius / np.sqrt(d), np.eye(d))


def _frobenius_norms(X: cp.Expression) -> cp.Expression:
    """Return the Frobenius norm of each matrix of a stack."""
    count, d, _ = X.shape
    return cp.norm(cp.reshape(X, (count, d * d), order="C"), 2, axis=1)
