"""The decision-dependent Kullback-Leibler ball."""

from collections.abc import Mapping
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from .._input import as_matrix
from .base import AmbiguitySet


class EndogenousKLBall(AmbiguitySet):
    """Process noise whose KL budget is `radius + |E1 x + E2 u|^2 / 2`; its mean may move.

    Args:
        covariance: The nominal covariance, as for every set.
        radius: The part of the budget that does not depend on `x` and `u`.
        E1: `(q, n)` or `(T, q, n)`; zero by default. A flat list is a row.
        E2: `(q, m)` or `(T, q, m)`; zero by default. A flat list is a row.
        mean: The nominal mean.
    """

    E1: Any
    E2: Any
    per_step: ClassVar[Mapping[str, int]] = {"E1": 2, "E2": 2}

    def __init__(
        self,
        covariance: ArrayLike,
        radius: ArrayLike,
        E1: ArrayLike | None = None,
        E2: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        self._store(covariance=covariance, radius=radius, mean=mean, E1=E1, E2=E2)

    def _store(self, **data: Any) -> None:
        super()._store(**data)
        for name in self.per_step.keys() & data.keys():
            E = data[name]
            vars(self)[name] = None if E is None else as_matrix(name, E, flat="row")
