"""The 2-Wasserstein ball (the Gelbrich set): closed form and conic form, side by side.

With the nominal `H H'`, a member is `(H + r Z)(H + r Z)' + r^2 (Y - Z Z')` for `Y >= Z Z'` and
`tr Y <= 1`. Unlike the textbook matrix inequality, this stays well scaled as `r` shrinks.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ..thresholds import ADMISSIBLE, LARGEST_SQUARED, SECULAR_RESIDUAL, TINY, TINY_ROOT, TINY_START
from ..utils import cones
from ..utils.linalg import (
    Array,
    block,
    inner,
    product_svd,
    psd_weight,
    rank_floor,
    scaled_eigh,
    shrink,
    stack,
    whiten,
)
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

    _largest_radius = LARGEST_SQUARED  # its square is a variance

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`sigma = nominal + r (H Z' + Z H') + r^2 Y` with `Y >= Z Z'` and `tr Y <= 1`."""
        H, r, d = cp.Constant(self.factor, name="H"), self.radius, len(self.factor)
        Y, Z = cp.Variable((d, d), symmetric=True, name="Y"), cp.Variable((d, d), name="Z")
        nominal, identity = cp.Constant(self.covariance, "nominal"), cp.Constant(np.eye(d), "I")
        return [
            sigma == nominal + r * (H @ Z.T + Z @ H.T) + r**2 * Y,
            cp.PSD(cp.bmat([[Y, Z], [Z.T, identity]])),
            cp.trace(Y) <= 1,
        ]

    def support_function(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`<F, nominal> + g r^2 + tr M` with `M >= H' F (g I - F)^-1 F H`."""
        H, d = cp.Constant(self.factor, name="H"), len(self.factor)
        g, M = cp.Variable(name="g"), cp.Variable((d, d), symmetric=True, name="M")
        room = g * cp.Constant(np.eye(d), name="I") - F
        value = cp.trace(H.T @ F @ H + M) + self.radius**2 * g
        return value, [cp.PSD(cp.bmat([[room, F @ H], [H.T @ F, M]]))]

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """`support_function` at a given `g`, or at the least admissible one."""
        values, U = np.linalg.eigh(F)
        g = np.maximum(multiplier, np.maximum(values[:, -1] * (1 + ADMISSIBLE), TINY))
        pulls = np.linalg.norm(U.mT @ (F @ self.factor), axis=2)
        gain = g * self.radius**2 + (pulls / (g[:, None] - values) * pulls).sum(axis=1)
        return inner(F, self.covariance) + np.where(np.isfinite(g) & (values[:, -1] > 0), gain, 0.0)

    def divergence(self, sigma: Array) -> Array:
        """The least `|G - H O|_F` over rotations `O`, where `sigma = G G'`.

        What the rounding of `sigma`'s entries could have added is left out.
        """
        distance = np.linalg.norm(displacement(self.factor, sigma), axis=(-2, -1))
        return np.where((sigma == self.covariance).all(axis=(-2, -1)), 0.0, distance)

    def best_responses(self, F: Array) -> Response:
        """`K K'` with `K = H + (g I - F)^-1 F H`, and `g >= max eig F` set by the radius.

        Budget that is left at `g = max eig F` goes along the top eigenvector, as in the hard
        case of a trust region. The multiplier `g` prices the squared radius, and the value is
        the dual function `<F, nominal> + g r^2 + <(g I - F)^-1, F nominal F>`, a bound at any `g`.
        """
        return self._respond(F, np.zeros(len(F)))[0]

    def _smoothed(self, F: Array, weight: Array) -> tuple[Array, Array]:
        """The members `K K' + Z` that maximise `<F, Sigma> + weight log det Z`, and that term.

        Where the nominal is singular, or small beside the radius, the best response jumps as the
        top eigenvector of `F` does. This one, with `Z = weight (g I - F)^-1`, does not.
        """
        response, barrier, _ = self._respond(F, weight)
        return response.covariance, barrier

    def _respond(
        self, F: Array, weight: Array, slope: Array | None = None
    ) -> tuple[Response, Array, Array]:
        """A cost with the term `2 slope' noise` also moves the mean, which comes third."""
        # Eigenvalues are good only to the rounding of the largest, so in mixed units no small one
        # may multiply a large variance. Here they appear only in `g - l`.
        F = psd_weight(F, self.typical())
        values, U = np.linalg.eigh(F)
        top, nominal = values[:, -1], inner(F, self.covariance)
        moves = (top > 0) & (self.radius > TINY_ROOT)
        r, size = np.where(moves, self.radius, 1.0), np.where(moves, top, np.inf)

        # From here on, F is in units of its largest eigenvalue, and lengths are in radii.
        H, pull = self.factor, F / size[:, None, None] @ self.factor
        if slope is not None:
            H, pull = block([[0 * slope, H]]), block([[slope / size[:, None, None], pull]])
        pull = U.mT @ pull / r[:, None, None]
        pulls, share = np.linalg.norm(pull, axis=2), (weight / (size * r**2))[:, None]
        rest = 1 - values / size[:, None]
        margin = _margin(pulls, rest, share)  # g - 1
        gaps = margin[:, None] + rest
        spread = share / gaps  # the eigenvalues of Z
        spread[:, -1] += np.maximum(1 - ((pulls / gaps) ** 2 + spread).sum(axis=1), 0.0)

        U = r[:, None, None] * U
        K, root = H + U @ (pull / gaps[:, :, None]), U * np.sqrt(spread)[:, None, :]
        gain = top * r**2 * (1 + margin + (pulls**2 / gaps).sum(axis=1))
        sigma = np.where(moves[:, None, None], K @ K.mT + root @ root.mT, self.covariance)
        multiplier = np.where(moves, top * (1 + margin), np.where(top > 0, np.inf, 0.0))
        response = Response(sigma, nominal + np.where(moves, gain, 0.0), multiplier)
        barrier = weight * np.log(np.where(share > 0, spread, 1.0)).sum(axis=1)
        return response, barrier, K[..., :1]

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`constraints`, for all steps at once."""
        H, r = stack(self.factor, count), np.broadcast_to(self.radius, count)
        Y, Z = cp.Variable(H.shape, symmetric=True, name="Y"), cp.Variable(H.shape, name="Z")
        cross = Z @ H.mT
        change = cones.scaled(r, cross + cones.transpose(cross))
        sigma = stack(self.covariance, count) + change + cones.scaled(r**2, Y)
        above = cones.bmat([[Y, Z], [cones.transpose(Z), cones.identity(count, H.shape[-1])]])
        return sigma, [above >> 0, cones.trace(Y) <= 1]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The least `<F, nominal> + l + tr M` with `[[l I - r^2 F, r F H], [., M]] >= 0`."""
        count, d, _ = F.shape
        H, r = stack(self.factor, count), np.broadcast_to(self.radius, count)
        level, M = cp.Variable(count, name="level"), cp.Variable(F.shape, symmetric=True, name="M")
        # l and M are measured in this share of the value: the radius over the thinnest direction.
        share = r * np.linalg.norm(whiten(self.typical())[1], axis=(-2, -1)) / d
        cross = cones.scaled(r / share, F @ H)
        corner = cones.times_identity(level, d) - cones.scaled(r**2 / share, F)
        value = cones.inner(self.covariance, F) + cp.multiply(share, level + cones.trace(M))
        return value, [cones.bmat([[corner, cross], [cones.transpose(cross), M]]) >> 0]

    def typical(self) -> Array:
        """`nominal + r^2 I / d`, which has full rank, as the members can."""
        d = self.covariance.shape[-1]
        return self.covariance + np.multiply.outer(self.radius**2 / d, np.eye(d))


def displacement(H: Array, sigma: Array, unit: Array | None = None) -> Array:
    """The least `Z` with `(H + Z)(H + Z)' = sigma`, up to the rounding of `sigma`'s entries.

    That moves `Z` by far more than rounding where `sigma` is nearly singular, as it is a root.
    Where `sigma` is a difference, `unit` has the deviations of its terms.
    """
    d, values, U = scaled_eigh(sigma, unit)
    H, G = np.broadcast_arrays(H, d[..., :, None] * U * np.sqrt(values)[..., None, :])
    left, _, right = product_svd(H, G)  # this is the orthogonal Procrustes problem
    rotation, floor = left @ right, rank_floor(G.shape[-1])
    allowance = d[..., :, None] * (2 * floor / np.sqrt(values + floor))[..., None, :]
    return shrink(G - H @ rotation, allowance) @ rotation.mT


def _margin(pulls: Array, rest: Array, share: Array) -> Array:
    """The least `x >= 0` with `sum((pulls / gaps)^2 + share / gaps) <= 1`, for `gaps = x + rest`.

    One over the root of that sum is concave in `x`, so Newton's method rises to the answer.
    """
    x = np.maximum((np.maximum(pulls, share) - rest).max(axis=1), TINY_START)
    for _ in range(100):
        gaps = x[:, None] + rest
        moved, spread = (pulls / gaps) ** 2, share / gaps
        spent = (moved + spread).sum(axis=1)
        over = np.maximum(np.sqrt(spent) - 1, 0.0)
        if not over.max() > SECULAR_RESIDUAL:
            break
        x = x + over * spent / np.maximum(((moved + spread / 2) / gaps).sum(axis=1), TINY)
    return x
