"""The Sinkhorn ball (Cescon, Martin and Ferrari-Trecate): closed form and conic form.

With `O = I + (eps / 2) prior^-1`, take `R' O R = I` and `J = R' H` for the nominal `H H'`. A
member is `R (K K' + (eps / 2) Z) R'`, and what it spends beyond the least radius is

    |K - J|^2 + (eps / 2) (tr Z - log det Z - d):

a Wasserstein move of `K`, and a KL move of `Z`. The centre, `K = J` and `Z = I`, spends nothing.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import cvxpy as cp
import numpy as np

from ..errors import ProblemError
from ..thresholds import ADMISSIBLE, TIE, TINY, TINY_START
from ..utils import cones
from ..utils.input import as_array, at_step, require_shape
from ..utils.linalg import (
    Array,
    diagonal,
    inner,
    outer,
    product_svd,
    psd_factor,
    psd_weight,
    rank_floor,
    reciprocal,
    scaled_eigh,
    stack,
    sym,
)
from ..utils.semidefinite import as_psd
from ..utils.types import Matrix, Numbers, Vector
from .base import AmbiguitySet, Response
from .kl import gap_to_log
from .roots import spending


class SinkhornBall(AmbiguitySet):
    """Distributions within an entropy-regularised Wasserstein cost of the nominal.

    The cost is the least `E |x - y|^2 + epsilon KL(coupling || nominal x N(mean, prior))` over the
    couplings of the two. It is not zero at the nominal, which the ball need not hold. As `epsilon`
    shrinks, this becomes the `WassersteinBall` of radius `sqrt(radius)`.

    Args:
        covariance: The nominal covariance; it may be singular.
        radius: The largest cost, in the units of a variance: at least `least_radius`.
        epsilon: The weight of the entropy, in the same units.
        prior: The covariance that the entropy draws the members toward; positive definite.
        mean: The known mean; zero by default.
    """

    epsilon: float | Array
    prior: Array
    per_step: ClassVar[Mapping[str, int]] = {"epsilon": 0, "prior": 2}

    def __init__(
        self,
        covariance: Matrix,
        radius: Numbers,
        epsilon: Numbers,
        prior: Matrix,
        mean: Vector | None = None,
    ) -> None:
        self._store(covariance=covariance, radius=radius, epsilon=epsilon, prior=prior, mean=mean)
        self._check()

    @property
    def least_radius(self) -> float | Array:
        """The cost of the centre, below which the ball is empty.

        Where `covariance` and `prior` are both numbers, it is that of one entry until a `Problem`
        gives them a size.
        """
        T, half = self._whitening[1], np.asarray(self.epsilon) / 2
        moved = np.linalg.solve(T, psd_factor(self._full(self.covariance)))
        least = np.square(moved).sum(axis=(-2, -1)) + 2 * half * np.log(diagonal(T)).sum(axis=-1)
        return least if least.ndim else float(least)

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """`sigma = R (K K' + (eps / 2) Z) R'` with `K = J + D` and `Y >= D D'`."""
        R, J = (cp.Constant(X, name) for X, name in zip(self._frame, "RJ", strict=True))
        d, half = len(self.covariance), self.epsilon / 2
        Y, Z = (cp.Variable((d, d), symmetric=True, name=name) for name in "YZ")
        D = cp.Variable((d, d), name="D")
        return [
            sigma == R @ (J @ J.T + J @ D.T + D @ J.T + Y + half * Z) @ R.T,
            cp.PSD(cp.bmat([[Y, D], [D.T, cp.Constant(np.eye(d), name="I")]])),
            cp.trace(Y) + half * (cp.trace(Z) - cp.log_det(Z) - d) <= self._room,
        ]

    def divergence(self, sigma: Array) -> Array:
        """The Sinkhorn cost, less what the rounding of `sigma`'s entries could have added."""
        return self.least_radius + self._spent(sigma)

    def best_responses(self, F: Array) -> Response:
        """`Z = (I - R' F R / g)^-1` and `K = Z J`, where the multiplier `g` spends the radius.

        The value is `dual_function` at `g`.
        """
        (R, J), count = self._frame, len(F)
        F = psd_weight(sym(F), self._centre())
        values, U, pull = self._modes(F)
        top, half, room = values[:, -1], self._half(count), np.broadcast_to(self._room, count)
        size = np.where(top > 0, top, np.inf)[:, None]
        ratios, pulls = np.maximum(values, 0.0) / size, np.linalg.norm(pull, axis=2) / size

        def spent(y: Array) -> Array:
            gaps = 1 / y[:, None] + (1 - ratios)
            return ((pulls / gaps) ** 2 + half * gap_to_log(ratios / gaps)).sum(axis=1)

        margin = 1 / spending(spent, room, TINY_START, 1 / TINY_START)[0]
        moves = (top > 0) & (room > 0)
        gaps = np.where(moves[:, None], margin[:, None] + (1 - ratios), np.inf)
        K = R @ (J + U @ (pull / (size * gaps)[:, :, None]))
        root = R @ U * np.sqrt(half * (1 + ratios / gaps))[:, None, :]
        sigma = np.where(moves[:, None, None], K @ K.mT + root @ root.mT, self._centre())
        terms = pulls**2 / gaps + half * (1 + margin[:, None]) * np.log1p(ratios / gaps)
        gain = top * ((1 + margin) * room + (terms - half * ratios).sum(axis=1))
        value = inner(F, self._centre()) + np.where(moves, gain, 0.0)
        return Response(
            sigma, value, np.where(moves, top * (1 + margin), np.where(top > 0, np.inf, 0.0))
        )

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """`g (radius - least) + <J J', G + G (g I - G)^-1 G> - g (eps / 2) log det(I - G / g)`.

        Here `G = R' F R`, and `g` is the multiplier, or the least admissible one.
        """
        (R, J), (values, _, pull) = self._frame, self._modes(F)
        least = np.maximum(values[:, -1] * (1 + ADMISSIBLE), TINY)
        g, pulls = np.maximum(multiplier, least)[:, None], np.linalg.norm(pull, axis=2)
        terms = pulls / (g - values) * pulls - self._half(len(F)) * g * np.log1p(-values / g)
        gain = np.where(F.any(axis=(1, 2)), g[:, 0] * self._room + terms.sum(axis=1), 0.0)
        return inner(F, R @ J @ (R @ J).mT) + gain

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`constraints` for all steps at once, with `D` in units of the root of the room."""
        (R, J), d = (stack(X, count) for X in self._frame), self.covariance.shape[-1]
        room, half = np.broadcast_to(self._room, count), self._half(count)[:, 0]
        Y, Z = (cp.Variable(J.shape, symmetric=True, name=name) for name in "YZ")
        D = cp.Variable(J.shape, name="D")
        # Z may grow by as much as the room allows, so that is its unit.
        unit, cross = 1 + room / (half * d), cones.scaled(np.sqrt(room), D @ J.mT)
        moved = (
            cross + cones.transpose(cross) + cones.scaled(room, Y) + cones.scaled(half * unit, Z)
        )
        z, constraints = cones.determinant_factors(Z)
        entropy = (
            cp.multiply(unit, cones.trace(Z)) - cp.sum(cp.log(z), axis=1) - d * (1 + np.log(unit))
        )
        return cones.congruence(R, J @ J.mT + moved), [
            *constraints,
            cones.bmat([[Y, D], [cones.transpose(D), cones.identity(count, d)]]) >> 0,
            cones.trace(Y) + cp.multiply(half / room, entropy) <= 1,
        ]

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The least of `dual_function` over `g`, with every term measured as a cost."""
        count, d, _ = F.shape
        (R, J), room = (stack(X, count) for X in self._frame), np.broadcast_to(self._room, count)
        half, G = self._half(count)[:, 0], cones.congruence(R.mT, F)
        unit = half + room / d  # of a variance that the ball adds
        g, M = cp.Variable(count, name="g"), cp.Variable(F.shape, symmetric=True, name="M")
        level = cones.times_identity(g, d)
        gap, pull = level - cones.scaled(unit, G), cones.scaled(np.sqrt(unit), G @ J)
        z, constraints = cones.determinant_factors(gap)
        entropy = cp.Variable((count, d), name="entropy")
        constraints += [
            cp.ExpCone(-entropy, cones.diagonal(level), z),
            cones.bmat([[gap, pull], [cones.transpose(pull), M]]) >> 0,
        ]
        spread = cp.multiply(room / unit, g) + cp.multiply(half / unit, cp.sum(entropy, axis=1))
        return cones.inner(J @ J.mT, G) + cones.trace(M) + spread, constraints

    def typical(self) -> Array:
        """The centre, with the room spread over all directions."""
        R = self._frame[0]
        return self._centre() + np.asarray(self._room)[..., None, None] / R.shape[-1] * (R @ R.mT)

    @cached_property
    def _size(self) -> int:
        return max(np.shape(X)[-1] if np.ndim(X) else 1 for X in (self.covariance, self.prior))

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """`R`, and a triangular `T` with `T T' = I + 2 prior / eps`; so `R R' = I - (T T')^-1`."""
        scaled = 2 * self._full(self.prior) / np.asarray(self.epsilon)[..., None, None]
        T, root = (np.linalg.cholesky(X) for X in (np.eye(self._size) + scaled, scaled))
        return root @ np.linalg.inv(np.linalg.cholesky(np.eye(self._size) + root.mT @ root)).mT, T

    @cached_property
    def _frame(self) -> tuple[Array, Array]:
        """`R` and `J`."""
        R = self._whitening[0]
        return R, R.mT @ self.factor

    @cached_property
    def _room(self) -> Array:
        """The radius beyond the least; none of it, if it is only rounding."""
        room = np.asarray(self.radius - self.least_radius)
        return np.where(room > TIE * self.radius, room, 0.0)

    def _full(self, S: Array) -> Array:
        return S if S.ndim else S * np.eye(self._size)

    def _half(self, count: int) -> Array:
        return np.broadcast_to(self.epsilon, count)[:, None] / 2

    def _modes(self, F: Array) -> tuple[Array, Array, Array]:
        """`R' F R = U diag(values) U'`, and `U' R' F R J`, in which no eigenvalue is a factor."""
        R, J = self._frame
        G = R.mT @ F @ R
        values, U = np.linalg.eigh(G)
        return values, U, U.mT @ (G @ J)

    def _spent(self, sigma: Array) -> Array:
        """The cost beyond the least. The best `K` is `Z J`, where `Z J J' Z + (eps / 2) Z = X`.

        Rounding may have left `sigma` singular, which costs without limit. So it is raised by its
        rounding, and what that can have added is taken off by the cost's gradient, `I - Z^-1`.
        """
        (R, J), eps = self._frame, np.asarray(self.epsilon)[..., None]
        (unit, values, U), floor = scaled_eigh(sigma), rank_floor(self._size)
        root, inverse = (
            unit[..., :, None] * U * np.sqrt(values + floor)[..., None, :],
            np.linalg.inv(R),
        )
        turn, overlap, V = product_svd(self.factor, root)
        m = np.sqrt(np.hypot(overlap, eps / 4) + eps / 4)[..., None, :]
        half = inverse @ root @ V.mT / m  # of Z
        back = reciprocal(unit)[..., :, None] * U / np.sqrt(values + floor)[..., None, :] @ V.mT * m
        gradient = inverse.mT @ inverse - back @ back.mT  # in sigma
        change = half @ half.mT - np.eye(self._size)
        e = np.linalg.eigvalsh(change)
        entropy = np.where(e > -1, gap_to_log(np.where(e > -1, e, 0.0)), np.inf)
        K = half * (overlap[..., None, :] / m) @ turn.mT  # Z J, without the rounding of Z
        spent = np.square(K - J).sum(axis=(-2, -1)) + (eps / 2 * entropy).sum(axis=-1)
        spent = np.maximum(spent - 2 * floor * inner(abs(gradient), outer(unit)), 0.0)
        return np.where((sigma == self._centre()).all(axis=(-2, -1)), 0.0, spent)

    def _centre(self) -> Array:
        R, J = self._frame
        return sym(R @ J @ (R @ J).mT + np.asarray(self.epsilon)[..., None, None] / 2 * (R @ R.mT))

    def _moves(self) -> Array:
        return self._room > 0

    def _share(self, sigma: Array) -> Array:
        return self._spent(sigma) / self._room

    def _store(self, **data: object) -> None:
        super()._store(**data)
        if "epsilon" in data:
            epsilon = as_array("SinkhornBall epsilon", data["epsilon"], rank=0)
            if epsilon.ndim > 1 or not (epsilon > 0).all():
                raise ProblemError(
                    "SinkhornBall epsilon must be a positive number, or one for each step, but is "
                    f"{epsilon.tolist()!r:.60}; without entropy, use WassersteinBall"
                )
            vars(self)["epsilon"] = epsilon if epsilon.ndim else float(epsilon)
        if "prior" in data:
            vars(self)["prior"], factor, labels = as_psd("SinkhornBall prior", data["prior"])
            if factor is None and not (self.prior.ndim == 0 and self.prior > 0):
                raise ProblemError("SinkhornBall prior must be positive definite")
            self._label("prior", labels)

    @np.errstate(over="ignore", under="ignore")
    def _require_moderate_prior(self) -> None:
        """Every formula goes through `prior / epsilon`, so that must stay inside float64."""
        ratios = diagonal(self._full(self.prior)) / np.asarray(self.epsilon)[..., None]
        if not ((ratios >= TINY) & (ratios <= 1 / TINY)).all():
            raise ProblemError(
                f"SinkhornBall prior and epsilon differ by a factor of more than {1 / TINY:g}, "
                "which float64 cannot hold; bring them closer"
            )

    def _check(self) -> None:
        lengths = {
            len(x) for name, k in self._ranks().items() if np.ndim(x := getattr(self, name)) > k
        }
        if len(lengths) > 1:
            raise ProblemError(
                f"SinkhornBall has stacks of {sorted(lengths)} steps; give one length"
            )
        if self.covariance.ndim and self.prior.ndim:
            shape, why = self.covariance.shape[-2:], "that of the covariance"
            require_shape("SinkhornBall prior", self.prior, shape, next(iter(lengths), None), why)
        self._require_moderate_prior()
        radius, least = np.broadcast_arrays(self.radius, self.least_radius)
        if (short := radius < least * (1 - TIE)).any():
            each = " for each entry of the noise" * (not (self.covariance.ndim or self.prior.ndim))
            raise ProblemError(
                f"SinkhornBall radius{at_step(short)} is {radius[short].flat[0]:g}, but the ball "
                f"is empty below its least_radius of {least[short].flat[0]:.8g}{each}; raise "
                "the radius, or lower epsilon"
            )
