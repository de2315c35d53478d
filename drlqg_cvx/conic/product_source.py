"""A product as the conic programs see it: each part in its own units, by its own forms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce

import cvxpy as cp
import numpy as np

from ..bracket import first_doubt
from ..sets.base import AmbiguitySet, Response
from ..sets.divergence import DivergenceBall
from ..sets.forms import checks_itself, is_trusted, offers
from ..sets.product import Product, side_by_side
from ..utils import cones
from ..utils.linalg import Array, block_diagonal
from .batched_source import BatchedSource
from .compiled.compiled_set import Covariances
from .solvers.solver import Outcome, Solver
from .source import Source
from .spectral_source import SpectralSource


class ProductSource(Source):
    """The sources of the parts, side by side."""

    def __init__(self, noise_set: Product, count: int, role: str = "") -> None:
        super().__init__(noise_set, count, role)
        self.groups = [(source_of(part, count, role), i) for part, i in noise_set.groups()]
        self.parts = [part for part, _ in self.groups]

    @cached_property
    def free(self) -> Array:
        return reduce(np.union1d, (part.free for part in self.parts))

    @cached_property
    def typical(self) -> Array:
        return block_diagonal(*(part.typical for part in self.parts))

    @cached_property
    def cone_sizes(self) -> list[tuple[int, int]]:
        return [size for part in self.parts for size in part.cone_sizes]

    @property
    def response_cones(self) -> list[tuple[int, int]]:
        return [size for part in self.parts for size in part.response_cones]

    @property
    def needs_solver(self) -> bool:
        return any(part.needs_solver for part in self.parts)

    @property
    def least_unit(self) -> Array:
        return np.concatenate([part.least_unit for part in self.parts], axis=-1)

    @property
    def has_interior(self) -> bool:
        return all(part.has_interior for part in self.parts)

    def split(self, X: Array) -> Iterator[tuple[Source, Array]]:
        for part, own in self._blocks(X):
            yield from part.split(own)

    def covariances(self) -> Covariances:
        members = [part.covariances() for part in self.parts]
        sigma = cones.block_diagonal(*(member.sigma for member in members))
        constraints = [c for member in members for c in member.constraints]
        return Covariances(sigma, constraints, lambda: _joined([x.recover() for x in members]))

    def support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        supports = [part.support(own) for part, own in self._blocks(F)]
        return sum(value for value, _ in supports), [c for _, own in supports for c in own]

    def maximise(self, F: Array, solver: Solver) -> tuple[Array, Array, Outcome | None]:
        answers = [part.maximise(own, solver) for part, own in self._blocks(F)]
        members, values, outcomes = zip(*answers, strict=True)
        worst = max(
            filter(None, outcomes), key=lambda x: (bool(x.limit), not x.clean), default=None
        )
        return block_diagonal(*members), np.sum(values, axis=0), worst

    def bound(self, F: Array, closed_form: bool = True) -> tuple[Response, str]:
        bounds = [part.bound(own, closed_form) for part, own in self._blocks(F)]
        responses, doubts = zip(*bounds, strict=True)
        return side_by_side(responses), first_doubt(doubts)

    def dual_bound(self, F: Array, multiplier: Array) -> Response | None:
        taus = np.broadcast_to(multiplier.T, (len(self.parts), self.count))
        blocks = zip(self._blocks(F), taus, strict=True)
        bounds = [part.dual_bound(own, tau) for (part, own), tau in blocks]
        return side_by_side(list(filter(None, bounds))) if all(bounds) else None

    def conic_bound(self, F: Array) -> tuple[Response, bool]:
        bounds = [part.conic_bound(own) for part, own in self._blocks(F)]
        responses, checked = zip(*bounds, strict=True)
        return side_by_side(responses), all(checked)

    def feasible(self, sigma: Array) -> tuple[Array, bool]:
        return _joined([part.feasible(own) for part, own in self._blocks(sigma)])

    def resolvable(self, tol: float) -> float:
        return max([tol, *(part.resolvable(tol) for part in self.parts if part.needs_solver)])

    def _blocks(self, X: Array | cp.Expression) -> Iterator[tuple[Source, Array | cp.Expression]]:
        return ((part, X[:, i, i]) for part, i in self.groups)


def source_of(noise_set: AmbiguitySet, count: int, role: str = "") -> Source:
    """`count` steps of any set."""
    if isinstance(noise_set, Product):
        return ProductSource(noise_set, count, role)
    if checks_itself(noise_set) and not is_trusted(noise_set):
        return BatchedSource(noise_set, count, role)
    if isinstance(noise_set, DivergenceBall) and offers(noise_set, "divergence"):
        return SpectralSource(noise_set, count, role)
    return Source(noise_set, count, role)


def _joined(members: Sequence[tuple[Array, bool]]) -> tuple[Array, bool]:
    return block_diagonal(*(sigma for sigma, _ in members)), all(ok for _, ok in members)
