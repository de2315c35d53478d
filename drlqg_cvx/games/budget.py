"""Which conic programs a certificate has the time to solve."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

from ..conic.solvers.size import cone_seconds, require_room
from ..conic.solvers.solver import Solver
from ..errors import ProblemError, SolverError
from ..utils.runtime import Limits
from .checks import NotRun

Cones = Sequence[tuple[int, int]]
Result = TypeVar("Result")

BLOCK_EFFORT = 0.25  # a block is coupled to no other, so its cones cost a solver so much less

DEFAULT_SECONDS = 30.0
"""For all the programs that a certificate can do without."""

PATIENCE_SECONDS = 300.0
"""The longest estimate for one that it needs, unless the user has set a time limit."""


class Budget:
    """A solver with the user's limits, and a clock for what is optional. Both start now."""

    def __init__(self, solver: Solver, time_limit: float | None) -> None:
        self.solver, self._given = solver, time_limit is not None
        self.seconds = DEFAULT_SECONDS if time_limit is None else time_limit
        self._spare = replace(solver, limits=Limits(self.seconds, solver.limits.max_iterations))

    def require(self, what: str, cones: Cones, effort: float = 1.0) -> None:
        """Leave out a program that is needed only if it is far too large."""
        seconds = effort * cone_seconds(cones)
        _require(what, cones, seconds, math.inf if self._given else PATIENCE_SECONDS)

    def try_to(
        self, work: Callable[[Solver], Result], what: str, cones: Cones, effort: float = 1.0
    ) -> Result:
        """Do optional work, which takes `effort` times what its cones do, if there is time.

        Running out of time says nothing against a solution, so it counts as not having run.
        """
        limits, late = self._spare.limits, NotRun(f"the time ran out on {what}; raise time_limit")
        _require(what, cones, effort * cone_seconds(cones), limits.seconds_left)
        try:
            result = work(self._spare)
        except SolverError:
            if limits.seconds_left > 0:
                raise
            raise late from None
        if limits.seconds_left <= 0:
            raise late
        return result


def _require(what: str, cones: Cones, seconds: float, allowed: float) -> None:
    try:
        require_room(what, cones, "left out")
    except ProblemError as refusal:
        raise NotRun(str(refusal)) from None
    if seconds > allowed:
        about = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} minutes"
        takes = (
            f"take about {about}, more than is left" if seconds >= 1 else "not fit in the time left"
        )
        raise NotRun(f"{what} would {takes}; give a larger time_limit to try it")
