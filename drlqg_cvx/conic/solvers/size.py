"""What a program will cost, from its semidefinite cones `(count, side)`, before it is built."""

from collections.abc import Iterable

from ...utils.memory import require_memory

_BYTES_PER_ENTRY = 160
"""Clarabel's measured memory for each entry of a semidefinite cone's dense Hessian.

CVXPY adds about as much as 100 entries for each cone, however small.
"""

_SECONDS = {0: 300 / 10**6, 2: 3 / 10**6, 3: 1 / 10**9}
"""Clarabel's measured time on (L), for these powers of a cone's entries; good to a factor of 3."""

SET_TOO_LARGE = (
    'reduce the model, or do without a solver: that takes method="auto" or "fast", and a built-in '
    "ball or a set with best_responses and divergence"
)
"""The remedy where a single set will not fit. A plain `best_response` is checked by a solver."""


def cone_memory(cones: Iterable[tuple[int, int]]) -> float:
    """Bytes for semidefinite cones `(count, side)`; they grow as the side's fourth power."""
    entries = sum(count * (100 + (side * (side + 1) / 2) ** 2) for count, side in cones)
    return _BYTES_PER_ENTRY * entries


def cone_work(cones: Iterable[tuple[int, int]]) -> float:
    """Operations to factor the cones' Hessians once; they grow as the side's sixth power."""
    return sum(count * (side * (side + 1) / 2) ** 3 for count, side in cones)


def cone_seconds(cones: Iterable[tuple[int, int]]) -> float:
    """About how long one core takes to solve a program with these cones."""
    sizes = [(count, side * (side + 1) / 2) for count, side in cones]
    return sum(count * t * size**power for count, size in sizes for power, t in _SECONDS.items())


def require_room(what: str, cones: Iterable[tuple[int, int]], remedy: str) -> None:
    """Refuse, before it is built, a program whose cones will not fit in memory."""
    require_memory(what, cone_memory(cones), remedy)
