"""What a program will cost, from its semidefinite cones `(count, side)`, before it is built."""

import math
from collections.abc import Iterable, Sequence

from ..._memory import GB, require_memory
from ..._runtime import Limits
from ...errors import ProblemError

_BYTES_PER_ENTRY = 160
"""Clarabel's measured memory for each entry of a semidefinite cone's dense Hessian.

CVXPY adds about as much as 100 entries for each cone, however small.
"""

_MOST_WORK = 13 * 10**9  # the default `cone_work` for a certificate's check: a few minutes


def cone_memory(cones: Iterable[tuple[int, int]]) -> float:
    """Bytes for semidefinite cones `(count, side)`; they grow as the side's fourth power."""
    entries = sum(count * (100 + (side * (side + 1) / 2) ** 2) for count, side in cones)
    return _BYTES_PER_ENTRY * entries


def cone_work(cones: Iterable[tuple[int, int]]) -> float:
    """Operations to factor the cones' Hessians once; they grow as the side's sixth power."""
    return sum(count * (side * (side + 1) / 2) ** 3 for count, side in cones)


def require_room(what: str, cones: Iterable[tuple[int, int]], remedy: str) -> None:
    """Refuse, before it is built, a program whose cones will not fit in memory."""
    require_memory(what, cone_memory(cones), remedy)


def allowed_work(limits: Limits) -> float:
    """The `cone_work` for one check. A time limit replaces the default."""
    return _MOST_WORK if limits.seconds_left == math.inf else math.inf


def why_left_out(what: str, cones: Sequence[tuple[int, int]], work: float) -> str | None:
    """Why a certificate should do without this program, if it should."""
    try:
        require_room(what, cones, "left out")
    except ProblemError as refusal:
        return str(refusal)
    if cone_work(cones) <= work:
        return None
    return (
        f"{what} would take many minutes and about {cone_memory(cones) / GB:.1f} GB; "
        "left out. Give a time_limit to try it"
    )
