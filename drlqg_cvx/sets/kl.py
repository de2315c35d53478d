"""The Kullback-Leibler ball: closed form and conic form, side by side.

With the nominal `H H'`, a member is `H X H'` for `tr X - log det X - d <= 2 radius`. Nothing is
inverted, so a singular nominal works: the ball then lives on its range, as it must.
"""

import cvxpy as cp
import numpy as np

from .. import _cones as cones
from .._linalg import Array, diagonal, stack, sym, whiten
from .base import AmbiguitySet, Response

SMALL_RADIUS = 1e-4
"""Below this, a solver cannot resolve `log det X` near `X = I`, and a Pade form replaces it.

That form is a slightly larger set, which changes the value by about `0.2 radius^1.5` at most.
"""


class KLBall(AmbiguitySet):
    """Distributions `P` with the given mean and `KL(P || N(mean, covariance)) <= radius`.

    Args:
        covariance: The nominal covariance; it may be singular.
        radius: In nats: one number, or one for each step.
        mean: The known mean; zero by default.
    """

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`sigma = H X H'` with `tr X - log det X <= 2 radius + d`."""
        H, d = self.factor, len(self.factor)
        X = cp.Variable((d, d), symmetric=True)
        return [sigma == H @ X @ H.T, cp.trace(X) - cp.log_det(X) <= 2 * self.radius + d]

    def divergence(self, sigma: Array) -> Array:
        """`(tr X - log det X - d) / 2` for `sigma = H X H'`; infinite off the nominal's range."""
        H, inverse = whiten(self.covariance)
        change = sigma - self.covariance
        excess = sym(inverse @ change @ inverse.mT)  # X - I
        outside = np.abs(change - H @ excess @ H.mT).max(axis=(-2, -1))
        size = diagonal(sigma + self.covariance).max(axis=-1)
        e = np.linalg.eigvalsh(excess)
        finite = (e[..., 0] > -1) & (outside <= 1e-11 * size)
        return np.where(finite, _gap_to_log(np.where(e > -1, e, 0.0)).sum(axis=-1) / 2, np.inf)

    def best_responses(self, F: Array) -> Response:
        """`H U diag(1 / (1 - 2 l / tau)) U' H'`, where `H' F H = U diag(l) U'`.

        The multiplier `tau > 2 max(l)` makes the divergence equal the radius. The value is the
        dual function, `tau radius - (tau / 2) sum log(1 - 2 l / tau)`, a bound at any `tau`.
        """
        H, radius = self.factor, self.radius
        if not H.any():
            return Response(stack(self.covariance, len(F)), np.zeros(len(F)), np.zeros(len(F)))
        weights, U = np.linalg.eigh(H.mT @ F @ H)
        weights = np.maximum(weights, 0.0)
        top = weights[:, -1]
        moves = (top > 0) & (radius > 0)
        if not moves.all():
            covariance = np.array(stack(self.covariance, len(F)))
            value, tau = weights.sum(axis=1), np.where(top > 0, np.inf, 0.0)
            if moves.any():
                rest = KLBall.best_responses(self.at(moves), F[moves])
                covariance[moves], value[moves], tau[moves] = rest
            return Response(covariance, value, tau)

        e = _excess(weights / top[:, None], radius)  # the eigenvalues of X - I
        tau = 2 * top * (1 + 1 / e[:, -1])
        growth = (H @ U) * np.sqrt(e)[:, None, :]
        value = tau * (radius + 0.5 * np.log1p(e).sum(axis=1))
        return Response(self.covariance + growth @ growth.mT, value, tau)

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`H X H'` with `tr X - log det X <= 2 radius + rank`."""
        H, groups = self._range(), self._by_size(count)
        forms = [
            (_small_ball if small else _ball)(radius, H.shape[-1]) for small, _, radius in groups
        ]
        X = cones.interleave([X for X, _ in forms], [steps for _, steps, _ in groups])
        return cones.congruence(H, X), [c for _, constraints in forms for c in constraints]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The least `tau radius - (tau / 2) log det(I - 2 H' F H / tau)` over `tau`."""
        whitened, groups = cones.congruence(self._range().mT, F), self._by_size(F.shape[0])
        forms = [
            (_small_support if small else _support)(whitened[steps], radius)
            for small, steps, radius in groups
        ]
        values = cones.interleave([value for value, _ in forms], [steps for _, steps, _ in groups])
        return values, [c for _, constraints in forms for c in constraints]

    def _range(self) -> Array:
        """The factor without the columns that are zero at every step."""
        H = self.factor
        return H[..., H.reshape(-1, H.shape[-1]).any(axis=0)]

    def _by_size(self, count: int) -> list[tuple[bool, np.ndarray, Array]]:
        radius = np.broadcast_to(self.radius, count)
        masks = {small: (radius < SMALL_RADIUS) == small for small in (False, True)}
        return [(small, np.flatnonzero(m), radius[m]) for small, m in masks.items() if m.any()]


def _gap_to_log(e: Array) -> Array:
    """`e - log(1 + e)`, by its series where the difference would cancel."""
    series = e * e * (1 / 2 - e * (1 / 3 - e * (1 / 4 - e / 5)))
    return np.where(np.abs(e) < 1e-3, series, e - np.log1p(e))


def _excess(ratios: Array, radius: Array | float) -> Array:
    """`e = r y / (1 + (1 - r) y)` with `sum(e - log(1 + e)) = 2 radius`, for rows `r <= 1`.

    The sum grows as `y^2` at first and as `y` in the end, so on logarithmic axes it is nearly
    a line, and Newton's method needs about three steps.
    """
    budget = 2 * radius
    rest, ones = 1 - ratios, np.ones(ratios.shape[1])
    share = budget / ((ratios * ratios) @ ones)
    y = np.sqrt(share * (2 + share * 4 / 9)) + share * 2 / 3 * (share / (share + 9) / 2 + 0.6)
    tiny = np.min(radius) < 1e-5
    error = np.inf
    for step in range(200):
        shrink = 1 / (1 + rest * y[:, None])
        e = ratios * y[:, None] * shrink
        if error < 1e-8:  # the step just taken has squared that
            break
        spent = (_gap_to_log(e) if tiny else e - np.log1p(e)) @ ones
        slope = (e * e * shrink / (1 + e)) @ ones
        miss = np.log(budget / spent)
        # The slope on these axes is at most 2, so the second form never overshoots.
        y = y * np.exp(miss * spent / slope if step < 20 else miss / 2)
        error = np.abs(miss).max()
    return e


def _ball(radius: Array, d: int) -> tuple[cp.Expression, list[cp.Constraint]]:
    X = cp.Variable((len(radius), d, d), symmetric=True, name="X")
    z, constraints = cones.determinant_factors(X)
    return X, [*constraints, cones.trace(X) - cp.sum(cp.log(z), axis=1) <= 2 * radius + d]


def _support(F: cp.Expression, radius: Array) -> tuple[cp.Expression, list[cp.Constraint]]:
    count, d, _ = F.shape
    tau = cp.Variable(count, name="tau")
    scaled_identity = cones.times_identity(tau, d)
    z, constraints = cones.determinant_factors(scaled_identity - 2 * F)
    entropy = cp.sum(cp.rel_entr(cones.diagonal(scaled_identity), z), axis=1)
    return cp.multiply(radius, tau) + entropy / 2, constraints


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
