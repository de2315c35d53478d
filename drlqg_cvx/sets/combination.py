"""What a set that is made of other sets has in common."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

from ..errors import ProblemError
from ..utils.input import require_type
from ..utils.labels import Names
from ..utils.linalg import Array
from .base import AmbiguitySet


class Combination(AmbiguitySet):
    """Its covariance, radius and mean follow from its parts."""

    def __init__(self, *sets: AmbiguitySet) -> None:
        name = type(self).__name__
        if not sets:
            raise ProblemError(f"{name} needs at least one set")
        for part in sets:
            require_type(f"each part of {name}", part, AmbiguitySet, "pass the sets one by one")
        flat = (x for part in sets for x in (part._parts if type(part) is type(self) else [part]))
        self._assemble(tuple(flat))

    @property
    def parts(self) -> tuple[AmbiguitySet, ...]:
        """The sets that this one is made of."""
        return self._parts

    def at(self, step: int | slice | Sequence[int] | Array) -> Self:
        """The set at one step, or at an array of steps."""
        parts = tuple(part.at(step) for part in self._parts)
        same = all(new is old for new, old in zip(parts, self._parts, strict=True))
        return self if same else super().at(step)._with(_parts=parts)

    def _assemble(self, parts: tuple[AmbiguitySet, ...]) -> None:
        """Keep the parts, and what follows from them."""
        raise NotImplementedError

    def _fitted(self, role: str, horizon: float | None, size: int, names: Names, why: str) -> Self:
        """`fitted`, for this kind of set."""
        raise NotImplementedError

    def _of(self, parts: Sequence[AmbiguitySet]) -> Self:
        other = self._with()
        other._assemble(tuple(parts))
        return other
