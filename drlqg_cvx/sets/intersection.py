"""The noises that lie in several sets at once."""

from __future__ import annotations

from functools import reduce
from typing import Self

import cvxpy as cp
import numpy as np

from ..errors import ProblemError
from ..utils.labels import Names
from .base import AmbiguitySet, fitted, leaves, steps_of
from .combination import Combination
from .endogenous_kl import EndogenousKLBall


class Intersection(Combination):
    """`first & second`: the noises that lie in both. It is solved by the conic programs.

    The nominal is the first set's, and need not be a member. The means must agree.

    Args:
        *sets: Sets of one size, none of them decision-dependent.
    """

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """Those of all the parts."""
        given = (part.constraints(sigma) for part in self._parts)
        return [c for own in given for c in ([own] if isinstance(own, cp.Constraint) else own)]

    def replace(self, **changes: object) -> Self:
        """Refused: each part has its own data, and its own kind of radius."""
        raise ProblemError(
            f"an intersection has no one {next(iter(changes), 'radius')} to change, as each part "
            "has its own; build it again from changed parts"
        )

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._parts))

    def _assemble(self, parts: tuple[AmbiguitySet, ...]) -> None:
        if any(isinstance(x, EndogenousKLBall) for part in parts for x in leaves(part)):
            raise ProblemError("an intersection cannot have an EndogenousKLBall as a part")
        if len(lengths := set(map(steps_of, parts)) - {1}) > 1:
            raise ProblemError(f"the parts of an intersection have {sorted(lengths)} steps")
        first, radius = parts[0], reduce(np.minimum, (part.radius for part in parts))
        covariance, mean = first.covariance, getattr(first, "mean", None)
        vars(self).update(_parts=parts, covariance=covariance, radius=radius, mean=mean)
        vars(self).pop("factor", None)

    def _fitted(self, role: str, horizon: float | None, size: int, names: Names, why: str) -> Self:
        parts = [fitted(part, role, horizon, size, names, why) for part in self._parts]
        if any((part.mean != parts[0].mean).any() for part in parts):
            raise ProblemError(f"{role}: the parts of an intersection must have the same mean")
        return self._of(parts)
