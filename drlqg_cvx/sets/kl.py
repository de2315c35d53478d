"""The Kullback-Leibler ball: closed form and conic form, side by side.

With the nominal `H H'`, a member is `H X H'` for `tr X - log det X - d <= 2 radius`. Nothing is
inverted, so a singular nominal works: the ball then lives on its range, as it must.
"""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np

from .. import thresholds
from ..utils import cones
from ..utils.labels import labelled
from ..utils.linalg import Array, inner, stack
from ..utils.types import Matrix
from . import kl_large, kl_sampling
from .base import AmbiguitySet, Response
from .relative import relative_excess

# Below this `e - log(1 + e)` cancels, and four terms of its series are better.
LOG_SERIES = 1e-3


_TINY = float(np.finfo(float).tiny)
_LARGE = 8  # from this dimension, eigenvalues and a Cholesky factor cost less than eigenvectors


class KLBall(AmbiguitySet):
    """Distributions `P` with the given mean and `KL(P || N(mean, covariance)) <= radius`.

    Args:
        covariance: The nominal covariance; it may be singular.
        radius: In nats: one number, or one for each step.
        mean: The known mean; zero by default.
    """

    _largest_radius = thresholds.LARGEST_SQUARED  # the best response squares the growth

    @classmethod
    def from_samples(cls, samples: Matrix, confidence: float = 0.95) -> KLBall:
        """A zero-mean ball that holds the samples' Gaussian law with this confidence.

        The radius is right at every sample size, because the divergence from the true law to
        the fitted one has a distribution that depends only on the dimension and that size.

        Args:
            samples: `(count, d)`: independent zero-mean samples, one in each row. The columns of
                a data frame keep their labels.
            confidence: The probability that the ball holds the true law.
        """
        values, labels = labelled("samples", samples)
        ball = cls(*kl_sampling.fit(values, confidence))
        ball._label("covariance", labels[-1:] * 2 if labels and np.ndim(values) == 2 else ())
        return ball

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`sigma = H X H'` with `tr X - log det X <= 2 radius + d`."""
        H, d = cp.Constant(self.factor, name="H"), len(self.factor)
        X = cp.Variable((d, d), symmetric=True, name="X")
        return [sigma == H @ X @ H.T, cp.trace(X) - cp.log_det(X) <= 2 * self.radius + d]

    def support_function(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`tau radius - (tau / 2) log det(I - 2 H' F H / tau)`.

        The product of the diagonal of the triangular `Z` is at most `det(tau I - 2 H' F H)`.
        """
        H, d = cp.Constant(self.factor, name="H"), len(self.factor)
        tau, price = cp.Variable(name="tau"), cp.Variable(name="price")
        Z, z = cp.Variable((d, d), name="Z"), cp.Variable(d, name="z")
        tilted = tau * cp.Constant(np.eye(d), name="I") - 2 * (H.T @ F @ H)
        return self.radius * tau + price, [
            cp.PSD(cp.bmat([[tilted, Z], [Z.T, cp.diag(z)]])),
            *([cp.upper_tri(Z) == 0, cp.diag(Z) == z] if d > 1 else [z == Z]),
            cp.sum(cp.rel_entr(tau, z)) / 2 <= price,
        ]

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """`support_function` at a given `tau`, or at the least admissible one."""
        weights = np.linalg.eigvalsh(self.factor.mT @ F @ self.factor)
        least = 2 * weights[:, -1] * (1 + thresholds.ADMISSIBLE)
        tau = np.maximum(multiplier, np.maximum(least, _TINY))
        value = tau * (self.radius - np.log1p(-2 * weights / tau[:, None]).sum(axis=1) / 2)
        return np.where(least > 0, value, 0.0)

    def divergence(self, sigma: Array) -> Array:
        """`(tr X - log det X - d) / 2` for `sigma = H X H'`; infinite off the nominal's range.

        What the rounding of `sigma`'s entries could have added is left out.
        """
        e, reached = relative_excess(self.covariance, sigma)
        finite = reached & (e[..., 0] > -1)
        return np.where(finite, gap_to_log(np.where(e > -1, e, 0.0)).sum(axis=-1) / 2, np.inf)

    def best_responses(self, F: Array) -> Response:
        """`H U diag(1 / (1 - 2 l / tau)) U' H'`, where `H' F H = U diag(l) U'`.

        The multiplier `tau > 2 max(l)` makes the divergence equal the radius. The value is the
        dual function, `tau radius - (tau / 2) sum log(1 - 2 l / tau)`, a bound at any `tau`.
        """
        radius, (count, d, _) = self.radius, F.shape
        if self._single:
            weights = inner(F, self.covariance)
            tau = np.where(weights > 0, np.inf, 0.0)
            return Response(stack(self.covariance, count), weights, tau)
        if d == 1:  # the member does not depend on `F`, and the rest is in proportion to it
            weight, (grown, value, tau) = (F * self.covariance).ravel(), self._scalar
            moves, weight = weight > 0, np.maximum(weight, 0.0)
            covariance = np.where(moves[:, None, None], grown, self.covariance)
            return Response(covariance, weight * value, weight * np.where(moves, tau, 0.0))
        H, pays, U = self.factor, kl_large.tridiagonal_pays(count, d), None
        whitened = kl_large.whitened(H, F) if pays and self._triangular else H.mT @ F @ H
        if pays and (found := kl_large.multiplier(whitened, self._budget[:, 0])):
            tau, log_det = found
            if response := self._tilted(whitened, tau > 0, tau * (radius + 0.5 * log_det), tau):
                return response
            whitened = H.mT @ F @ H  # the failed attempt has overwritten it
        if d < _LARGE:
            spectrum, U = np.linalg.eigh(whitened)
        else:
            spectrum = np.linalg.eigvalsh(whitened)
        weights = np.maximum(spectrum, 0.0)
        top = weights[:, -1]
        ratios = weights / np.maximum(top, _TINY)[:, None]
        ratios[:, -1] = 1.0

        e = _excess(ratios, self._budget)  # the eigenvalues of X - I
        tau = top * (2 + 2 / e[:, -1])
        value = tau * (radius + 0.5 * np.log1p(e).sum(axis=1))
        moves = top * radius > 0
        if not moves.all():  # F = 0 and radius 0 leave the nominal
            e[~moves], value[~moves] = 0.0, weights[~moves].sum(axis=1)
            tau[~moves & (top > 0)] = np.inf
        if U is None:
            semidefinite = (spectrum[:, 0] >= -thresholds.EIGENVALUE_ROUNDING * top).all()
            if e.max() < thresholds.MODERATE_GROWTH and semidefinite:
                if response := self._tilted(whitened, moves, value, tau):
                    return response
                whitened = H.mT @ F @ H  # the failed attempt has overwritten it
            U = np.linalg.eigh(whitened)[1]
        growth = H @ U * np.sqrt(e)[:, None, :]
        return Response(self.covariance + growth @ growth.mT, value, tau)

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`H X H'` with `tr X - log det X <= 2 radius + rank`."""
        H, groups = self._range(), self._by_size(count)
        d = H.shape[-1]
        forms = [(_small_ball if small else _ball)(radius, d) for small, _, radius in groups]
        X = cones.interleave([X for X, _ in forms], [steps for _, steps, _ in groups])
        return cones.congruence(H, X), [c for _, constraints in forms for c in constraints]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The least `tau radius - (tau / 2) log det(I - 2 H' F H / tau)` over `tau`."""
        whitened, groups = cones.congruence(self._range().mT, F), self._by_size(F.shape[0])
        support = {True: _small_support, False: _support}
        forms = [support[small](whitened[steps], radius) for small, steps, radius in groups]
        values = cones.interleave([value for value, _ in forms], [steps for _, steps, _ in groups])
        return values, [c for _, constraints in forms for c in constraints]

    def _tilted(self, Y: Array, moves: Array, value: Array, tau: Array) -> Response | None:
        """The response at these multipliers, without eigenvectors. It overwrites `Y`.

        The result is `None` if a Cholesky factorisation fails.
        """
        covariance = kl_large.tilted(self.factor, Y, np.where(moves, tau, np.inf))
        if covariance is None:
            return None
        if not moves.all():
            covariance[~moves] = stack(self.covariance, len(Y))[~moves]
        return Response(covariance, value, tau)

    @cached_property
    def _single(self) -> bool:
        """Whether the nominal is the only member, at every step."""
        return not (self.covariance.any() and np.any(self.radius))

    @cached_property
    def _triangular(self) -> bool:
        """Whether the factor is Cholesky's, as it is for a definite nominal."""
        return not np.triu(stack(self.factor, 1).any(axis=0), 1).any()

    @cached_property
    def _budget(self) -> Array:
        """`2 radius` as a column, raised to a floor that moves no digit and cannot underflow."""
        return np.maximum(2 * np.reshape(self.radius, (-1, 1)), thresholds.TINY_START)

    @cached_property
    def _scalar(self) -> Response:
        """In one dimension, the response to a whitened sensitivity of 1."""
        e, moves = _excess(np.ones(self._budget.shape), self._budget)[:, 0], self._moves()
        tau = 2 + 2 / e
        value = np.where(moves, tau * (self.radius + 0.5 * np.log1p(e)), 1.0)
        grown = self.covariance + self.covariance * (e * moves)[:, None, None]
        return Response(grown, value, np.where(moves, tau, np.inf))

    def _range(self) -> Array:
        """The factor without the columns that are zero at every step."""
        H = self.factor
        return H[..., H.reshape(-1, H.shape[-1]).any(axis=0)]

    def _by_size(self, count: int) -> list[tuple[bool, np.ndarray, Array]]:
        radius = np.broadcast_to(self.radius, count)
        masks = {small: (radius < thresholds.SMALL_RADIUS) == small for small in (False, True)}
        return [(small, np.flatnonzero(m), radius[m]) for small, m in masks.items() if m.any()]


def gap_to_log(e: Array) -> Array:
    """`e - log(1 + e)`, by its series where the difference would cancel."""
    is_small = np.abs(e) < LOG_SERIES
    x = np.where(is_small, e, 0.0)  # the powers of a large `e` could overflow
    series = x * x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return np.where(is_small, series, e - np.log1p(e))


def _excess(ratios: Array, budget: Array) -> Array:
    """`e = r y / (1 + (1 - r) y)` with `sum(e - log(1 + e)) = budget`, for rows `r <= 1`.

    The sum grows as `y^2` at first and as `y` in the end, so on logarithmic axes it is nearly
    a line, and Newton's method needs about three steps.
    """
    tiny = budget.min() < thresholds.SERIES_BUDGET
    rest, ones = 1 - ratios, np.ones((ratios.shape[1], 1))
    # The start is exact to a few percent if each ratio is 0 or 1. The third moment, in a fitted
    # power, corrects it for those between.
    squares = ratios * ratios
    second, third = squares.dot(ones), (squares * ratios).dot(ones)
    share = budget / second
    y = np.sqrt(2 * share) + 0.73 * share * (second / third) ** 2.5
    for step in range(200):
        distance = 1 / y + rest
        e = ratios / distance
        spent = (gap_to_log(e) if tiny else e - np.log1p(e)).dot(ones)
        slope = (e * e / (distance + ratios)).dot(ones)  # y^2 times the derivative in y
        miss = np.log(budget / spent)
        # The slope on logarithmic axes is at most 2, so the second form never overshoots.
        y = y * np.exp(miss * spent * y / slope if step < 20 else miss / 2)
        if not np.vdot(miss, miss) > thresholds.SECULAR_RESIDUAL:  # the last step has squared that
            break
    return ratios / (1 / y + rest)


def _ball(radius: Array, d: int) -> tuple[cp.Expression, list[cp.Constraint]]:
    X = cp.Variable((len(radius), d, d), symmetric=True, name="X")
    z, constraints = cones.determinant_factors(X)
    return X, [*constraints, cones.trace(X) - cp.sum(cp.log(z), axis=1) <= 2 * radius + d]


def _support(F: cp.Expression, radius: Array) -> tuple[cp.Expression, list[cp.Constraint]]:
    count, d, _ = F.shape
    tau = cp.Variable(count, name="tau")
    scaled_identity = cones.times_identity(tau, d)
    z, constraints = cones.determinant_factors(scaled_identity - 2 * F)
    # entropy >= tau log(tau / z). As an atom it would be infinite at a solver's tau of -1e-12.
    entropy = cp.Variable((count, d), name="entropy")
    above = cp.ExpCone(-entropy, cones.diagonal(scaled_identity), z)
    return cp.multiply(radius, tau) + cp.sum(entropy, axis=1) / 2, [*constraints, above]


def _small_ball(radius: Array, d: int) -> tuple[cp.Expression, list[cp.Constraint]]:
    """`X = I + sqrt(radius) D` with `tr D (I + (2/3) sqrt(radius) D)^-1 D <= 4`."""
    shape, root = (len(radius), d, d), np.sqrt(radius)
    D, Y = (cp.Variable(shape, symmetric=True, name=name) for name in "DY")
    identity = cones.identity(len(radius), d)
    pade = cones.bmat([[Y, D], [D, identity + cones.scaled(2 / 3 * root, D)]])
    return identity + cones.scaled(root, D), [pade >> 0, cones.trace(Y) <= 4]


def _small_support(F: cp.Expression, radius: Array) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The dual of `_small_ball`."""
    count, d, _ = F.shape
    root = np.sqrt(radius)
    level, Z = cp.Variable(count, name="level"), cp.Variable(F.shape, symmetric=True, name="Z")
    B = -(F + cones.scaled(2 / 3 * root, Z)) / 2
    value = cones.trace(F) + cp.multiply(root, 4 * level + cones.trace(Z))
    return value, [cones.bmat([[cones.times_identity(level, d), B], [B, Z]]) >> 0]
