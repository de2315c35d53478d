"""A KL or a Wasserstein ball in which the mean may move, written as a set of second moments.

Let a noise have the mean `nominal mean + b`, with the bias `b`, and the covariance `Sigma`. The
second moment of the vector `(1, noise - nominal mean)` is

    M = [[1, b'], [b, Sigma + b b']].

A quadratic cost is `<F, M>`, which is linear in `M`. So the solvers can treat `M` as they treat a
covariance. These sets serve a joint noise, so every stack in this file has exactly one matrix.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..thresholds import ADMISSIBLE, TINY, TINY_START
from ..utils import cones
from ..utils.input import set_fields
from ..utils.linalg import Array, block_diagonal, outer, psd_part, sym
from .base import AmbiguitySet, Response, copy_with
from .forms import inherits
from .kl import KLBall, variance_divergence
from .roots import bisect_budget
from .wasserstein import WassersteinBall, displacement, wasserstein_response


def with_moving_mean(ball: AmbiguitySet) -> MovingMean | None:
    """Return the ball's set of second moments, or `None` if it does not say how a mean may move."""
    if inherits(ball, KLBall):
        return MovingKL(ball)
    if inherits(ball, WassersteinBall):
        return MovingWasserstein(ball)
    return None


def second_moment(bias: Array, covariance: Array) -> Array:
    """Return `M = [[1, bias'], [bias, covariance + bias bias']]`."""
    M = outer(np.append(1.0, bias))
    M[1:, 1:] += covariance
    return M


def bias_and_covariance(M: Array) -> tuple[Array, Array]:
    """Split a second moment `M` into its bias and its covariance."""
    # The subtraction may cancel, so its rounding is measured against the diagonal of `M`.
    unit = np.sqrt(abs(M.diagonal()[1:]))
    return M[1:, 0], psd_part(sym(M[1:, 1:] - outer(M[1:, 0])), unit)


class MovingMean(AmbiguitySet):
    """The second moments `M` of the distributions in `ball`. The nominal one has no bias."""

    ball: AmbiguitySet

    def __init__(self, ball: AmbiguitySet) -> None:
        # The ball has checked its data, and its factor need not be computed again.
        set_fields(
            self,
            ball=ball,
            covariance=block_diagonal(np.eye(1), ball.covariance),
            factor=block_diagonal(np.eye(1), ball.factor),
            radius=ball.radius,
            mean=np.zeros(len(ball.covariance) + 1),
        )

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        M, constraints = self.conic_form(1)
        return [sigma == M[0], *constraints]

    def typical(self) -> Array:
        return block_diagonal(np.eye(1), self.ball.typical())


class MovingKL(MovingMean):
    """The second moments of a KL ball whose mean may move.

    Since `det M = det Sigma`, this is the KL ball about `diag(1, nominal)`, cut by `M[0, 0] = 1`.
    Let the nominal be `H H'`, `H' F[1:, 1:] H = U diag(l) U'` and `beta = U' H' F[1:, 0]`. With
    `g = tau / 2` for the Lagrange multiplier `tau`, the best response is

        b = H U beta / (g - l),    Sigma = H U diag(g / (g - l)) U' H'.
    """

    def best_responses(self, F: Array) -> Response:
        eigenvalues, U, beta = self._diagonalised(F)
        top = eigenvalues[-1]
        # If `top` is zero, then so is `beta`, because F is semidefinite.
        if not top * self.radius > 0:  # the nominal is a best response
            value = np.array([np.vdot(F, self.covariance)])
            return Response(self.covariance[None], value, np.where(value > F[0, 0, 0], np.inf, 0.0))

        def whitened_moves(y: Array) -> tuple[Array, Array]:
            """Return the bias `beta / (g - l)` and the growth `l / (g - l)` of the variances.

            With `g = top (1 + 1 / y)`, the difference `g - l` does not cancel near the pole.
            """
            gaps = top / y + (top - eigenvalues)
            return beta / gaps, eigenvalues / gaps

        def spent(y: Array) -> Array:
            """Return twice the KL divergence."""
            bias, excess = whitened_moves(y)
            return np.array([bias @ bias + variance_divergence(excess).sum()])

        y, _ = bisect_budget(spent, np.array([2 * self.radius]), TINY_START, 1 / TINY_START)
        bias, excess = whitened_moves(y)
        g = top + top / y
        directions = self.ball.factor @ U
        growth = directions * np.sqrt(excess)
        M = second_moment(directions @ bias, self.ball.covariance + growth @ growth.T)
        # This is `dual_function` at g. `F[0, 0, 0]` is the corner of the stack's only matrix.
        value = F[0, 0, 0] + beta @ bias + g * (2 * self.radius + np.log1p(excess).sum())
        return Response(M[None], value, 2 * g)

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """Return `F[0, 0] + sum beta^2 / (g - l) + g (2 radius - sum log(1 - l / g))`."""
        eigenvalues, _, beta = self._diagonalised(F)
        g = max(multiplier[0] / 2, eigenvalues[-1] * (1 + ADMISSIBLE), TINY)
        from_bias = beta @ (beta / (g - eigenvalues))
        gain = from_bias + g * (2 * self.radius - np.log1p(-eigenvalues / g).sum())
        return F[:, 0, 0] + (gain if eigenvalues[-1] > 0 else 0.0)

    def divergence(self, sigma: Array) -> Array:
        M = second_moment(*bias_and_covariance(sigma[0]))  # with exactly 1 in its corner
        return self._uncut_ball.divergence(M[None])

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        M, constraints = self._uncut_ball.conic_form(1)
        return M, [*constraints, M[0, 0, 0] == 1]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Write `c` plus the uncut ball's support function at `F - diag(c, 0)`, for a free `c`."""
        multiplier = cp.Variable(1, name="corner_multiplier")  # c, of the constraint M[0, 0] = 1
        corner = cones.scatter(multiplier[None], np.zeros(1, int), np.zeros(1, int), F.shape[1:])
        value, constraints = self._uncut_ball.conic_support(F - corner)
        return value + multiplier, constraints

    @property
    def _uncut_ball(self) -> KLBall:
        """The KL ball about `diag(1, nominal)`, with the factor that this set has already."""
        return copy_with(KLBall(1.0, self.radius), covariance=self.covariance, factor=self.factor)

    def _diagonalised(self, F: Array) -> tuple[Array, Array, Array]:
        """Return `l`, `U` and `beta`, as the docstring of the class defines them."""
        H = self.ball.factor
        eigenvalues, U = np.linalg.eigh(H.T @ F[0, 1:, 1:] @ H)
        return np.maximum(eigenvalues, 0.0), U, F[0, 0, 1:] @ H @ U


class MovingWasserstein(MovingMean):
    """The second moments of a Wasserstein ball whose mean may move.

    The bias is one more column of the covariance's factor, which is transported from zero. So the
    formulas are those of `WassersteinBall`, except that the first row of `factor` cannot move.
    """

    def best_responses(self, F: Array) -> Response:
        response, _ = self.smoothed_response(F, np.zeros(1))
        return response

    def smoothed_response(self, F: Array, weight: Array) -> tuple[Response, Array]:
        """Return the response and the barrier of `wasserstein_response`, for second moments."""
        noise, barrier, bias = wasserstein_response(self.ball, F[:, 1:, 1:], weight, F[:, 1:, :1])
        # With a slope, `noise.covariance` is the whole block `Sigma + b b'` of M.
        M = np.block([[np.ones((1, 1)), bias[0].T], [bias[0], noise.covariance[0]]])
        return Response(M[None], F[:, 0, 0] + noise.value, noise.multiplier), barrier

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        values, U = np.linalg.eigh(F[0, 1:, 1:])
        g = max(multiplier[0], values[-1] * (1 + ADMISSIBLE), TINY)
        pulls = np.linalg.norm(U.T @ F[0, 1:] @ self.factor, axis=1)
        gain = g * self.radius**2 + pulls @ (pulls / (g - values))
        return np.array([np.vdot(F, self.covariance) + (gain if values[-1] > 0 else 0.0)])

    def divergence(self, sigma: Array) -> Array:
        bias, covariance = bias_and_covariance(sigma[0])
        # The covariance is a difference, so its rounding is that of the second moment.
        moved = displacement(self.ball.factor, covariance, np.sqrt(abs(sigma[0].diagonal()[1:])))
        distance = np.hypot(np.linalg.norm(bias), np.linalg.norm(moved))
        return np.array([0.0 if (sigma == self.covariance).all() else distance])

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Return `M` in the variables `Y` and `Z` of `WassersteinBall.constraints`.

        `r Z` moves the rows of the factor below the first, so its first column is the bias.
        """
        H = self._reduced_factor
        r = self.radius
        d = len(self.ball.covariance)
        Y = cp.Variable((d, d), symmetric=True, name="Y")
        Z = cp.Variable((d, len(H.T)), name="Z")
        below = np.eye(d + 1, d, -1)  # puts a row of zeros on top
        cross = below @ Z @ H.T
        M = self.covariance + r * (cross + cross.T) + r**2 * (below @ Y @ below.T)
        return M[None], [cp.bmat([[Y, Z], [Z.T, np.eye(len(H.T))]]) >> 0, cp.trace(Y) <= 1]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Write the formula of `WassersteinBall.conic_support`, for the rows that can move.

        `level` is its `l`, and `M` is its auxiliary variable, which is not a second moment.
        """
        F = F[0]
        H = self._reduced_factor
        rank = len(H.T)
        level = cp.Variable(name="level")
        M = cp.Variable((rank, rank), symmetric=True, name="M")
        cross = self.radius * F[1:] @ H
        value = cp.sum(cp.multiply(self.covariance, F)) + level + cp.trace(M)
        shifted = level * np.eye(len(H) - 1) - self.radius**2 * F[1:, 1:]
        return value[None], [cp.bmat([[shifted, cross], [cross.T, M]]) >> 0]

    @property
    def _reduced_factor(self) -> Array:
        """The factor without its columns of zeros."""
        return self.factor[:, self.factor.any(axis=0)]
