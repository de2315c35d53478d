"""The 2-Wasserstein ball (the Gelbrich set): closed form and conic form, side by side.

With the nominal `H H'`, a member is `(H + r Z)(H + r Z)' + r^2 (Y - Z Z')` for `Y >= Z Z'` and
`tr Y <= 1`. Unlike the textbook matrix inequality, this stays well scaled as `r` shrinks.
"""

import cvxpy as cp
import numpy as np

from .. import _cones as cones
from .._linalg import Array, psd_factor, stack
from .base import AmbiguitySet, Response


class WassersteinBall(AmbiguitySet):
    """Distributions with the given mean, within a 2-Wasserstein distance of the nominal.

    This is the game of Taskesen, Iancu, Kocyigit and Kuhn (2023). A singular nominal can grow
    outside its range.

    Args:
        covariance: The nominal covariance; it may be singular.
        radius: The distance, in the units of the noise: one number, or one for each step.
        mean: The known mean; zero by default.
    """

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`sigma = nominal + r (H Z' + Z H') + r^2 Y` with `Y >= Z Z'` and `tr Y <= 1`."""
        H, r, d = self.factor, self.radius, len(self.factor)
        Y, Z = cp.Variable((d, d), symmetric=True), cp.Variable((d, d))
        return [
            sigma == self.covariance + r * (H @ Z.T + Z @ H.T) + r**2 * Y,
            cp.bmat([[Y, Z], [Z.T, np.eye(d)]]) >> 0,
            cp.trace(Y) <= 1,
        ]

    def divergence(self, sigma: Array) -> Array:
        """The least `|G - H O|_F` over rotations `O`, where `sigma = G G'`."""
        G, H = psd_factor(sigma), self.factor
        left, _, right = np.linalg.svd(H.mT @ G)
        distance = np.linalg.norm(G - H @ left @ right, axis=(-2, -1))
        return np.where((sigma == self.covariance).all(axis=(-2, -1)), 0.0, distance)

    def best_responses(self, F: Array) -> Response:
        """`g^2 (g I - F)^-1 nominal (g I - F)^-1`, with `g >= max eig F` set by the radius.

        Budget that is left at `g = max eig F` goes along the top eigenvector, as in the hard
        case of a trust region. The multiplier `g` prices the squared radius, and the value is
        the dual function `g r^2 + g <F (g I - F)^-1, nominal>`, a bound at any `g`.
        """
        weights, U = np.linalg.eigh(F)
        weights = np.maximum(weights, 0.0)
        top = weights[:, -1]
        Z = U.mT @ self.factor
        variances = (Z * Z).sum(axis=2)
        moves = (top > 0) & (self.radius > 1e-150)  # a smaller radius has no square
        r = np.where(moves, self.radius, 1.0)
        ratios = weights / np.where(moves, top, np.inf)[:, None]

        margin = _margin(ratios, np.sqrt(variances) / r[:, None])  # g / max eig F - 1
        e = ratios / (margin[:, None] + (1 - ratios))
        leftover = np.maximum(r**2 - (e * e * variances).sum(axis=1), 0.0)
        moved = U @ ((1 + e)[:, :, None] * Z)
        u = U[:, :, -1:] * np.sqrt(leftover)[:, None, None]
        g = top * (1 + margin)
        value = g * (r**2 + (e * variances).sum(axis=1))
        return Response(
            np.where(moves[:, None, None], moved @ moved.mT + u @ u.mT, self.covariance),
            np.where(moves, value, (weights * variances).sum(axis=1)),
            np.where(moves, g, np.where(top > 0, np.inf, 0.0)),
        )

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`constraints`, for all steps at once."""
        H, r = stack(self.factor, count), np.broadcast_to(self.radius, count)
        Y, Z = cp.Variable(H.shape, symmetric=True, name="Y"), cp.Variable(H.shape, name="Z")
        cross = Z @ H.mT
        sigma = (
            stack(self.covariance, count)
            + cones.scaled(r, cross + cones.transpose(cross))
            + cones.scaled(r**2, Y)
        )
        above = cones.bmat([[Y, Z], [cones.transpose(Z), cones.identity(count, H.shape[-1])]])
        return sigma, [above >> 0, cones.trace(Y) <= 1]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The least `<F, nominal> + l + tr M` with `[[l I - r^2 F, r F H], [., M]] >= 0`."""
        count, d, _ = F.shape
        H, r = stack(self.factor, count), np.broadcast_to(self.radius, count)
        level, M = cp.Variable(count, name="level"), cp.Variable(F.shape, symmetric=True, name="M")
        # l and M are smaller than the value by this share, which they are measured in.
        share = r / np.sqrt(r**2 + (H * H).sum(axis=(1, 2)) / d)
        cross = cones.scaled(r / share, F @ H)
        corner = cones.times_identity(level, d) - cones.scaled(r**2 / share, F)
        value = cones.inner(self.covariance, F) + cp.multiply(share, level + cones.trace(M))
        return value, [cones.bmat([[corner, cross], [cones.transpose(cross), M]]) >> 0]

    def typical(self) -> Array:
        """`nominal + r^2 I / d`, which has full rank, as the members can."""
        d = self.covariance.shape[-1]
        return self.covariance + np.multiply.outer(self.radius**2 / d, np.eye(d))


def _margin(ratios: Array, deviations: Array) -> Array:
    """The least `x >= 0` with `sum((deviations ratios / (x + 1 - ratios))^2) <= 1`, by rows.

    One over the root of that sum is concave in `x`, so Newton's method rises to the answer.
    """
    pull, rest = ratios * deviations, 1 - ratios
    x = np.maximum((pull - rest).max(axis=1), 1e-100)
    for _ in range(100):
        distance = x[:, None] + rest
        terms = (pull / distance) ** 2
        spent = terms.sum(axis=1)
        over = np.maximum(np.sqrt(spent) - 1, 0.0)
        if not over.max() > 1e-15:
            break
        x = x + over * spent / np.maximum((terms / distance).sum(axis=1), 1e-300)
    return x
