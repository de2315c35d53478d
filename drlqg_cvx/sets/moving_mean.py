"""A KL or a Wasserstein ball in which the mean may move, as a set of second moments.

For a noise with the mean `nominal mean + b` and the covariance `Sigma`, the second moment of
`(1, noise - nominal mean)` is

    M = [[1, b'], [b, Sigma + b b']]

A quadratic cost is `<F, M>`. These sets hold one such matrix, and take no stacks over time.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..thresholds import ADMISSIBLE, TINY, TINY_START
from ..utils import cones
from ..utils.linalg import Array, block_diagonal, outer, psd_part, sym
from .base import AmbiguitySet, Response
from .forms import inherits
from .kl import KLBall, gap_to_log
from .roots import spending
from .wasserstein import WassersteinBall, displacement


def second_moment(bias: Array, covariance: Array) -> Array:
    """`M`."""
    M = outer(np.append(1.0, bias))
    M[1:, 1:] += covariance
    return M


def bias_and_covariance(M: Array) -> tuple[Array, Array]:
    """The inverse of `second_moment`."""
    unit = np.sqrt(abs(M.diagonal()[1:]))
    return M[1:, 0], psd_part(sym(M[1:, 1:] - outer(M[1:, 0])), unit)


class MovingMean(AmbiguitySet):
    """The second moments of the laws in `ball`."""

    ball: AmbiguitySet

    def __init__(self, ball: AmbiguitySet) -> None:
        nominal, factor = (block_diagonal(np.eye(1), X) for X in (ball.covariance, ball.factor))
        vars(self).update(ball=ball, covariance=nominal, factor=factor, radius=ball.radius)
        vars(self).update(mean=np.zeros(len(nominal)))

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        M, constraints = self.conic_form(1)
        return [sigma == M[0], *constraints]

    def typical(self) -> Array:
        return block_diagonal(np.eye(1), self.ball.typical())

    def _nominal_response(self, F: Array) -> Response:
        value = np.array([np.vdot(F, self.covariance)])
        return Response(self.covariance[None], value, np.where(value > F[0, 0, 0], np.inf, 0.0))


class MovingKL(MovingMean):
    """The KL ball about `diag(1, nominal)` with `M[0, 0] = 1`, since `det M = det Sigma`.

    With `H' F[1:, 1:] H = U diag(l) U'`, `beta = U' H' F[1:, 0]` and `g = tau / 2`, the worst is

        b = H U beta / (g - l)        Sigma = H U diag(g / (g - l)) U' H'
    """

    def best_responses(self, F: Array) -> Response:
        H = self.ball.factor
        weights, U, beta = self._modes(F)
        if not (top := weights[-1]) * self.radius > 0:
            return self._nominal_response(F)

        def moves(y: Array) -> tuple[Array, Array]:
            """`beta / (g - l)` and `l / (g - l)`, at `g = top (1 + 1 / y)`."""
            gaps = top / y + (top - weights)
            return beta / gaps, weights / gaps

        def spent(y: Array) -> Array:
            mean, excess = moves(y)
            return np.array([mean @ mean + gap_to_log(excess).sum()])

        y, _ = spending(spent, np.array([2 * self.radius]), TINY_START, 1 / TINY_START)
        (mean, excess), g, HU = moves(y), top + top / y, H @ U
        growth = HU * np.sqrt(excess)
        M = second_moment(HU @ mean, self.ball.covariance + growth @ growth.T)
        value = F[0, 0, 0] + beta @ mean + g * (2 * self.radius + np.log1p(excess).sum())
        return Response(M[None], value, 2 * g)

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        weights, _, beta = self._modes(F)
        g = max(multiplier[0] / 2, weights[-1] * (1 + ADMISSIBLE), TINY)
        gain = beta @ (beta / (g - weights)) + g * (2 * self.radius - np.log1p(-weights / g).sum())
        return F[:, 0, 0] + (gain if weights[-1] > 0 else 0.0)

    def divergence(self, sigma: Array) -> Array:
        M = second_moment(*bias_and_covariance(sigma[0]))
        return self._whole.divergence(M[None])

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        M, constraints = self._whole.conic_form(1)
        return M, [*constraints, M[0, 0, 0] == 1]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        price = cp.Variable(1, name="price_of_one")
        corner = cones.scatter(price[None], np.zeros(1, int), np.zeros(1, int), F.shape[1:])
        value, constraints = self._whole.conic_support(F - corner)
        return value + price, constraints

    @property
    def _whole(self) -> KLBall:
        return KLBall(1.0, self.radius)._with(covariance=self.covariance, factor=self.factor)

    def _modes(self, F: Array) -> tuple[Array, Array, Array]:
        H = self.ball.factor
        weights, U = np.linalg.eigh(H.T @ F[0, 1:, 1:] @ H)
        return np.maximum(weights, 0.0), U, F[0, 0, 1:] @ H @ U


class MovingWasserstein(MovingMean):
    """The mean is one more column of the factor, which is transported from zero."""

    ball: WassersteinBall

    def best_responses(self, F: Array) -> Response:
        return self._respond(F, np.zeros(1))[0]

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        values, U = np.linalg.eigh(F[0, 1:, 1:])
        g = max(multiplier[0], values[-1] * (1 + ADMISSIBLE), TINY)
        pulls = np.linalg.norm(U.T @ F[0, 1:] @ self.factor, axis=1)
        gain = g * self.radius**2 + pulls @ (pulls / (g - values))
        return np.array([np.vdot(F, self.covariance) + (gain if values[-1] > 0 else 0.0)])

    def divergence(self, sigma: Array) -> Array:
        """Where `Sigma` is singular, what rounding leaves of `b b'` in it is not counted."""
        bias, covariance = bias_and_covariance(sigma[0])
        moved = displacement(self.ball.factor, covariance, np.sqrt(abs(sigma[0].diagonal()[1:])))
        distance = np.hypot(np.linalg.norm(bias), np.linalg.norm(moved))
        return np.array([0.0 if (sigma == self.covariance).all() else distance])

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        H, r, d = self._range, self.radius, len(self.factor) - 1
        Y, Z = cp.Variable((d, d), symmetric=True, name="Y"), cp.Variable((d, len(H.T)), name="Z")
        below = np.eye(d + 1, d, -1)
        cross = below @ Z @ H.T
        M = self.covariance + r * (cross + cross.T) + r**2 * (below @ Y @ below.T)
        return M[None], [cp.bmat([[Y, Z], [Z.T, np.eye(len(H.T))]]) >> 0, cp.trace(Y) <= 1]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        r, d, k, F = self.radius, len(self.factor) - 1, len(self._range.T), F[0]
        level, M = cp.Variable(name="level"), cp.Variable((k, k), symmetric=True, name="M")
        cross = r * F[1:] @ self._range
        value = cp.sum(cp.multiply(self.covariance, F)) + level + cp.trace(M)
        room = level * np.eye(d) - r**2 * F[1:, 1:]
        return value[None], [cp.bmat([[room, cross], [cross.T, M]]) >> 0]

    @property
    def _range(self) -> Array:
        return self.factor[:, self.factor.any(axis=0)]

    def _smoothed(self, F: Array, weight: Array) -> tuple[Array, Array]:
        response, barrier = self._respond(F, weight)
        return response.covariance, barrier

    def _respond(self, F: Array, weight: Array) -> tuple[Response, Array]:
        (S, value, g), barrier, bias = self.ball._respond(F[:, 1:, 1:], weight, F[:, 1:, :1])
        M = np.block([[np.ones((1, 1)), bias[0].T], [bias[0], S[0]]])
        return Response(M[None], F[:, 0, 0] + value, g), barrier


def with_moving_mean(ball: AmbiguitySet) -> MovingMean | None:
    """The set of second moments, for the two balls that say how far a mean may move."""
    for kind, moving in ((KLBall, MovingKL), (WassersteinBall, MovingWasserstein)):
        if inherits(ball, kind):
            return moving(ball)
    return None
