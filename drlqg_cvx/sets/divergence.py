"""A ball of any divergence that one scalar function gives: closed form and conic form.

With the nominal `H H'`, a member is `H X H'`, where `sum phi(x_i) <= radius` over the eigenvalues
of `X`. Against `H' F H = U diag(l) U'` the best `X` is `U diag(x) U'`, so only numbers are left.
"""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from ..errors import ProblemError
from ..thresholds import TINY
from ..utils.linalg import Array, inner, stack
from .base import AmbiguitySet, Response
from .phi import Phi
from .relative import relative_excess


class DivergenceBall(AmbiguitySet):
    """Covariances `H X H'` with `sum phi(x) <= radius` over the eigenvalues `x` of `X`.

    A subclass writes `phi` and nothing else. The guarantee is over covariances: it holds for every
    law with the given mean and such a covariance.

    Args:
        covariance: The nominal covariance `H H'`; it may be singular.
        radius: In the units of `phi`: one number, or one for each step.
        mean: The known mean; zero by default.
    """

    def phi(self, x: cp.Expression) -> cp.Expression:
        """What it costs to multiply one variance by `x`, for each entry of a vector `x >= 0`.

        It must be convex by CVXPY's rules, zero at 1, and nowhere negative. KL's is
        `(x - 1 - cp.log(x)) / 2`.
        """
        raise ProblemError(f"{type(self).__name__} must write the method phi(self, x)")

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`sigma = H X H'`, where a vector `x` in the ball majorises the eigenvalues of `X`."""
        H, d = cp.Constant(self.factor, name="H"), len(self.factor)
        X, x = cp.Variable((d, d), symmetric=True, name="X"), cp.Variable(d, "x", nonneg=True)
        return [sigma == H @ X @ H.T, cp.sum(self._phi.of(x)) <= self.radius, *majorised(X, x)]

    def divergence(self, sigma: Array) -> Array:
        """`sum phi(x)`, less its rounding; infinite off the nominal's range."""
        e, reached = relative_excess(self.covariance, sigma)
        x = np.maximum(1 + e, 0.0)
        values = np.where(e == 0, 0.0, self._phi(x))
        spent = np.maximum(values - self._phi.rounding(x).reshape(x.shape), 0.0)
        return np.where(reached, np.where(np.isinf(values), np.inf, spent).sum(axis=-1), np.inf)

    def best_responses(self, F: Array) -> Response:
        """`H U diag(x) U' H'`, where `phi` has the slope `l / tau` at `x`.

        The multiplier `tau` makes the divergence equal the radius, and the value is
        `dual_function` at it.
        """
        H, count = self.factor, len(F)
        radius, moves = (np.broadcast_to(x, count) for x in (self.radius, self._moves()))
        spectrum, U = np.linalg.eigh(H.mT @ F @ H)
        weights = np.maximum(spectrum, 0.0)
        top = weights[:, -1]
        if not moves.any():
            tau = np.where(top > 0, np.inf, 0.0)
            return Response(stack(self.covariance, count), inner(F, self.covariance), tau)
        chords = self._phi.chords(radius.max())
        x, slope = chords.maximise(weights / np.maximum(top, TINY)[:, None], radius)
        growth = H @ U * np.sqrt((x - 1) * moves[:, None])[:, None, :]
        value = np.where(moves, self._dual(weights, top / slope), weights.sum(axis=1))
        tau = np.where(moves | (top == 0), top / slope, np.inf)
        return Response(self.covariance + growth @ growth.mT, value, tau)

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """`sum l + tau (radius + sum c(l / tau))`, where `c(s) >= s (x - 1) - phi(x)`."""
        weights = np.linalg.eigvalsh(self.factor.mT @ F @ self.factor)
        return self._dual(np.maximum(weights, 0.0), multiplier)

    @cached_property
    def _phi(self) -> Phi:
        return Phi(self.phi, type(self).__name__)

    def _dual(self, weights: Array, tau: Array) -> Array:
        radius, top = np.broadcast_to(self.radius, len(weights)), weights[:, -1]
        tau = np.maximum(tau, np.maximum(top * TINY**0.25, TINY))
        gain = self._phi.chords(radius.max()).conjugate(weights / tau[:, None], radius).sum(axis=1)
        return weights.sum(axis=1) + np.where(top > 0, tau * (radius + gain), 0.0)

    def _moves(self) -> Array:
        return ((np.asarray(self.radius) > 0) | self._phi.flat) & self.covariance.any(axis=(-2, -1))

    def _check(self) -> None:
        if any(np.ndim(getattr(self, name)) > rank for name, rank in self.per_step.items()):
            raise ProblemError(
                f"{type(self).__name__}.phi must be the same at every step; only the covariance, "
                "the radius and the mean may vary with time"
            )
        self._phi.check()


def majorised(X: cp.Expression, x: cp.Variable) -> list[cp.Constraint]:
    """The traces agree, and the `k` largest eigenvalues add up to at most the first `k` of `x`.

    That sum is the least `tr Z + k t` with `Z >= 0` and `Z >= X - t I`.
    """
    d, constraints = x.size, [cp.trace(X) == cp.sum(x)]
    for k in range(1, d):
        Z, t = cp.Variable((d, d), symmetric=True, name="Z"), cp.Variable(name="t")
        above = Z - X + t * cp.Constant(np.eye(d), name="I")
        constraints += [cp.PSD(Z), cp.PSD(above), cp.trace(Z) + k * t <= cp.sum(x[:k])]
    return constraints
