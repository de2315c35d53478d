"""A limit on the root mean square of a signal, and what a result says of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from ..errors import ProblemError
from ..utils.input import as_array, as_positive, frozen, require_shape, require_type, set_fields
from ..utils.labels import Labels, Names, arranged, labelled, names_or_numbers
from ..utils.linalg import Array
from ..utils.types import Matrix, Record
from .system import System

_MOST_SHOWN = 4  # terms of a printed signal, which has to fit in a line of a table

# The range of a limit, of its weights, and of their ratio. The search for the Lagrange multiplier
# starts by adding `cost (weight / at_most)^2` to `Q` and `R`. In this range each square stays well
# inside float64, with room for the cost and for the search.
_SMALLEST = 1e-120
_LARGEST = 1e120


@dataclass(frozen=True, eq=False, init=False)
class RMSLimit:
    """Keeps the root mean square (RMS) of `z = x @ state + u @ input` under a limit.

    The mean is over the noise and over the steps `0 .. T - 1`, and the limit holds for every noise
    in the sets. It does not bound a single step. A problem may have several limits, and each then
    holds under the noise that is worst for its own signal.

    Args:
        at_most: The limit, in the units of `z`.
        x: A weight for each state; none by default. With a row for each entry of `z`, the limit is
            on the length of `z`. A number is that multiple of the identity.
        u: A weight for each input, in the same forms. A flat list is one row, and not a diagonal
            as in `Cost`: so `u=[1, 1]` limits the sum of two inputs, and `u=1` the length of the
            pair.

    Examples:
        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example1").replace(limits=[dr.RMSLimit(0.2, u=1)])
        >>> dr.worst_case(problem, dr.lqg(problem.replace(limits=[]))).limits[0].kept
        True
    """

    at_most: float
    x: Array | None
    u: Array | None
    _labels: ClassVar[dict[str, Labels]] = {}  # of the weights, for matching to a system's names

    def __init__(self, at_most: float, x: Matrix | None = None, u: Matrix | None = None) -> None:
        weights: dict[str, Array | None] = {"x": None, "u": None}
        labels: dict[str, Labels] = {}
        for name, value in (("x", x), ("u", u)):
            if value is not None:
                value, labels[name] = labelled(f"RMSLimit {name}", value)
                weights[name] = as_array(f"RMSLimit {name}", value)
        if not any(X is not None and X.any() for X in weights.values()):
            raise ProblemError(
                "an RMSLimit needs a signal: give weights x, u or both, not all zero"
            )
        at_most = as_positive("at_most", at_most)
        _require_moderate("at_most", at_most)
        largest_weight = max(np.abs(X).max(initial=0) for X in weights.values() if X is not None)
        _require_moderate("the largest weight in x and u", largest_weight)
        _require_moderate("at_most divided by the largest weight", at_most / largest_weight)
        set_fields(self, **weights, at_most=at_most, _labels=labels)


@dataclass(frozen=True)
class LimitResult:
    """Whether a controller keeps one `RMSLimit`, and by how much.

    Attributes:
        at_most: The limit.
        worst: A true bound on the signal's root mean square, over all noise in the sets.
        price: Only in a solution: the limit's Lagrange multiplier. The controller is the best for
            the cost plus each limit's `price` times its signal's mean square. So one more unit of
            `at_most ** 2` saves about this much. It is zero for a limit with room to spare.
        lower_price: Only in a solution: the multiplier that gave the solution's lower bound.
        signal: What is limited, as a formula in the system's names, such as `"u[0] + u[1]"`.
    """

    at_most: float
    worst: float
    price: float | None = None
    lower_price: float | None = None
    signal: str = field(default="", kw_only=True, compare=False)

    @property
    def kept(self) -> bool:
        """Whether `worst <= at_most`."""
        return self.worst <= self.at_most

    def to_dict(self) -> Record:
        """The fields under their own names, and `kept`."""
        return {**vars(self), "kept": self.kept}


def conformed_limits(limits: Sequence[RMSLimit], system: System) -> tuple[RMSLimit, ...]:
    """The limits with matrices for their weights, in the system's sizes and order."""
    listed = tuple(limits) if isinstance(limits, list | tuple) else (limits,)
    for limit in listed:
        require_type("each of limits", limit, RMSLimit, "write limits=[RMSLimit(0.5, u=[1])]")
    return tuple(_conformed(limit, system) for limit in listed)


def signal_of(limit: RMSLimit, system: System) -> Array:
    """The matrix `[limit.x, limit.u]`, which maps the state and the input to the signal `z`.

    The limit must be a result of `conformed_limits`. A weight that it lacks is filled with zeros.
    """
    rows = len(next(X for X in (limit.x, limit.u) if X is not None))
    parts = (limit.x, system.n), (limit.u, system.m)
    return np.hstack([np.zeros((rows, size)) if X is None else X for X, size in parts])


def formula_of(limit: RMSLimit, system: System) -> str:
    """A limit's signal in words, such as `2 position - force` or `the length of (u[0], u[1])`."""
    states = names_or_numbers(system.states, "x", system.n)
    inputs = names_or_numbers(system.inputs, "u", system.m)
    rows = [row for row in signal_of(limit, system) if row.any()]
    sums = [_weighted_sum(row, [*states, *inputs]) for row in rows]
    return sums[0] if len(sums) == 1 else f"the length of ({', '.join(_first_few(sums))})"


def _weighted_sum(weights: Array, names: Sequence[str]) -> str:
    terms = []
    for weight, name in zip(weights, names, strict=True):
        if weight:
            factor = "" if abs(weight) == 1 else f"{abs(weight):.4g} "
            terms.append(f"{'-' if weight < 0 else '+'} {factor}{name}")
    return " ".join(_first_few(terms)).removeprefix("+ ")


def _first_few(items: list[str]) -> list[str]:
    return items if len(items) <= _MOST_SHOWN else [*items[:_MOST_SHOWN], "..."]


def _require_moderate(name: str, size: float) -> None:
    if not _SMALLEST <= size <= _LARGEST:
        raise ProblemError(
            f"RMSLimit: {name} is {size:g}, but must be from {_SMALLEST:g} to {_LARGEST:g}, since "
            "its square must be computed in float64. For no limit, leave the RMSLimit out"
        )


def _conformed(limit: RMSLimit, system: System) -> RMSLimit:
    x = _weights(limit, "x", system.n, system.states, "state")
    u = _weights(limit, "u", system.m, system.inputs, "input")
    if x is not None and u is not None and len(x) != len(u):
        raise ProblemError(
            f"RMSLimit x and u must have a row for each entry of the signal, but have {len(x)} "
            f"and {len(u)}"
        )
    return RMSLimit(limit.at_most, x, u)


def _weights(limit: RMSLimit, name: str, size: int, names: Names, kind: str) -> Array | None:
    """The limit's `x` or `u` with a row for each entry of the signal; `None` if it is zero."""
    X = getattr(limit, name)
    if X is None or not X.any():
        return None
    labels = limit._labels.get(name, ())
    name = f"RMSLimit {name}"
    X = np.atleast_2d(X) if X.ndim else X * np.eye(size)
    require_shape(name, X, (len(X), size), None, f"a weight for each {kind}")
    return frozen(arranged(name, X, labels, names)[0].copy())
