"""A divergence ball as the conic programs see it: a ball about the identity, for any nominal."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import ClassVar

import cvxpy as cp
import numpy as np

from ..sets.base import AmbiguitySet, Response
from ..sets.divergence import DivergenceBall, majorised
from ..sets.phi import Phi
from ..utils import cones
from ..utils.linalg import Array, inner, stack, sym
from .compiled.compiled_set import CompiledSet, Covariances
from .solvers.solver import Outcome, Solver
from .source import Source

# Below this growth of a variance, chords beat a solver's own curve.
SMALL_GROWTH = 1e-2


_PIECES, _SHIFT = 64, 2.0
"""A small ball takes so many chords for each of its widths, from so many widths below 1."""


class UnitBall(AmbiguitySet):
    """The matrices `Y` for which `X = I + width (Y - shift I)` is in a ball about the identity.

    A solver cannot resolve a curved `phi` close to 1. So where a variance can grow only by a small
    `width`, that is the unit of `Y`, and chords replace `phi`. They make the set slightly smaller,
    which changes a value by about `width / 30000` for each dimension. Elsewhere `Y` is `X`.
    """

    per_step: ClassVar[Mapping[str, int]] = {"width": 0, "shift": 0}

    def __init__(self, phi: Phi, radius: Array, d: int) -> None:
        reach = phi.chords(radius.max()).reach(radius) - 1
        small = (reach < SMALL_GROWTH) & phi.curved
        self.phi, self.width, self.shift = (
            phi,
            np.where(small, reach, 1),
            np.where(small, _SHIFT, 1),
        )
        super().__init__(np.multiply.outer(self.shift, np.eye(d)), radius)

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        y = cp.Variable(sigma.shape[0], nonneg=True)
        return [*majorised(sigma, y), *self.holds(y)]

    def holds(self, y: cp.Variable) -> list[cp.Constraint]:
        """The constraints on the eigenvalues."""
        if self.shift == 1:
            return [cp.sum(self.phi.of(y)) <= self.radius]
        nodes = np.linspace(0, _SHIFT + 1, int(_PIECES * (_SHIFT + 1)) + 1)
        values = self.phi(1 + self.width * (nodes - _SHIFT)) / self.radius
        nodes, values = nodes[np.isfinite(values)], np.maximum(values[np.isfinite(values)], 0.0)
        slopes, spent = np.diff(values) / np.diff(nodes), cp.Variable(y.size)
        chords = cp.outer(y, slopes) + (values[:-1] - slopes * nodes[:-1])[None, :]
        return [chords <= spent[:, None], cp.sum(spent) <= 1, nodes[0] <= y, y <= nodes[-1]]


class SpectralSource(Source):
    """`Sigma = H X H'`, so that neither the nominal's units nor its rank reach the solver."""

    def __init__(self, ball: DivergenceBall, count: int, role: str = "") -> None:
        super().__init__(ball, count, role)
        self._phi = ball._phi

    @cached_property
    def compiled(self) -> CompiledSet:
        """The `UnitBall`s of the steps that are not points."""
        return CompiledSet(self._unit, len(self.free), self.name)

    @property
    def fixed(self) -> bool:  # type: ignore[override]
        return not len(self.free)

    @property
    def typical(self) -> Array:  # type: ignore[override]
        return self.centre

    @property
    def response_cones(self) -> list[tuple[int, int]]:
        return [(self.centre.shape[-1], 2)] * bool(len(self.free))

    def nominal_distance(self) -> float:
        return 0.0

    def maximise(self, F: Array, solver: Solver) -> tuple[Array, Array, Outcome | None]:
        """Steps whose radii are decades apart can stall a solver, and then go by halves."""
        members, values, outcome = super().maximise(F, solver)
        if outcome is None or outcome.clean or outcome.limit or self.count == 1:
            return members, values, outcome
        halves = np.array_split(np.arange(self.count), 2)
        first, second = (self.part(steps).maximise(F[steps], solver) for steps in halves)
        members, values = (np.concatenate(pair) for pair in zip(first[:2], second[:2], strict=True))
        return members, values, first[2] or second[2]

    def conic_bound(self, F: Array) -> tuple[Response, bool]:
        if self.fixed or np.any(self._unit.shift != 1):  # chords give no upper bound
            return self.bound(F)[0], True
        values = inner(F, self.centre)
        values[self.free], checked = self.compiled.bound(self._H.mT @ F[self.free] @ self._H)
        return Response(self.centre, values, np.full(self.count, np.nan)), checked

    def _members(self) -> Covariances:
        Y, constraints, _ = self.compiled.covariances()
        width, rest = self._scale
        X = cones.scaled(width, Y) + np.multiply.outer(rest, np.eye(Y.shape[-1]))
        sigma = cones.congruence(self._H, X)
        return Covariances(sigma, constraints, lambda: self._inside(sym(sigma.value)))

    def _support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        (width, rest), whitened = self._scale, cones.congruence(self._H.mT, F)
        values, constraints = self.compiled.support(whitened)
        return cp.multiply(width, values) + cp.multiply(rest, cones.trace(whitened)), constraints

    def _response(
        self, F: Array
    ) -> tuple[cp.Expression, list[cp.Constraint], Callable[[], tuple[Array, Array]]]:
        """Only the eigenvalues are unknown, so there is no semidefinite cone."""
        H, (width, rest) = self._H, self._scale
        weights, U = np.linalg.eigh(H.mT @ F[self.free] @ H)
        rows = [cp.Variable(H.shape[-1], nonneg=True) for _ in self.free]
        constraints = [c for t, y in enumerate(rows) for c in self._unit.at(t).holds(y)]

        def read() -> tuple[Array, Array]:
            x = width[:, None] * np.array([y.value for y in rows]) + rest[:, None]
            found = self._filled(sym(H @ U * x[:, None, :] @ (H @ U).mT))
            return found, self.feasible(found)[0]

        return cp.sum(cp.multiply(weights, cp.vstack(rows))), constraints, read

    @cached_property
    def _H(self) -> Array:
        """The factors, without the columns that are zero at every step."""
        H = stack(self._moving.factor, len(self.free))
        return H[..., H.any(axis=(0, 1))]

    @cached_property
    def _unit(self) -> UnitBall:
        return UnitBall(self._phi, np.asarray(self._moving.radius), self._H.shape[-1])

    @cached_property
    def _scale(self) -> tuple[Array, Array]:
        """The two numbers of `X = width Y + rest I`, for each step."""
        width = np.broadcast_to(self._unit.width, len(self.free))
        return width, 1 - width * self._unit.shift
