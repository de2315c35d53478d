"""`method="conic"`: solve (L) and (U), and turn their points into checked ends."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import TypeVar

from ..bracket import relative_gap
from ..errors import ProblemError, SolverError
from ..linear.estimation import Estimation
from ..linear.incumbent import Incumbent, Lower
from ..model.problem import Blocks
from ..utils.linalg import Array
from .bounds import Bounds
from .programs.lower import lower_problem, require_room_for_sandwich
from .programs.program import Program
from .programs.scaling import Scaling
from .programs.upper import upper_problem
from .solvers.solver import Outcome, Solver
from .source import Source
from .sources import typical_of

Reader = TypeVar("Reader")


class Sandwich:
    """The two programs of one problem, solved in turn.

    A native status is no evidence, so each attempt is judged by the checked bounds, and another
    is made while the solver's objective is further from them than the tolerance allows. The
    objectives leave out the estimation's `constant`.

    Attributes:
        found: The best checked ends so far, which may start as another method's.
    """

    def __init__(
        self, bounds: Bounds, solver: Solver, tol: float, found: Incumbent | None = None
    ) -> None:
        require_room_for_sandwich(bounds.estimation, bounds.sources)
        self.bounds, self.solver, self.tol, self.found = bounds, solver, tol, found

    @property
    def best(self) -> Incumbent:
        """`found`; where no program gave a point, the ends at members near the typical ones."""
        if self.found is None:
            lower, gains = self.bounds.lower_near(typical_of(self.bounds.sources))
            self.found = Incumbent(lower, self.bounds.upper(gains))
        return self.found

    def solve_lower(self) -> Outcome:
        """Solve (L). Its covariances give a lower end, and their Kalman gains an upper end."""
        tried = []
        for outcome, readers in self._attempts(lower_problem, "the lower problem (L)"):
            miss = math.inf
            with suppress(ProblemError):  # a solver's rough point may have no stable filter
                end, gains = self.bounds.lower(Blocks(*(read() for read in readers)))
                self._improve(gains, end)
                miss = abs(relative_gap(end.value, outcome.objective))
            tried.append((miss, outcome))
            if miss <= self.tol / 4 and (outcome.clean or self.best.gap <= self.tol):
                break
        return self._closest(tried)

    def solve_upper(self) -> Outcome:
        """Solve (U), whose gains give an upper end."""
        tried = []
        for outcome, gains in self._attempts(upper_problem, "the upper problem (U)"):
            with suppress(ProblemError):
                self._improve(gains(), self.best.lower)
            miss = max(abs(relative_gap(outcome.objective, self.best.upper.value)), self.best.gap)
            tried.append((miss, outcome))
            if miss <= self.tol / 2:
                break
        return self._closest(tried)

    def _attempts(
        self,
        build: Callable[[Estimation, Blocks[Source], Scaling], tuple[Program, Reader]],
        what: str,
    ) -> Iterator[tuple[Outcome, Reader]]:
        """Each of the solver's attempts; then again, rescaled at the best covariances so far."""
        (estimation, sources, _), reference, answered = self.bounds, None, False
        typical = typical_of(sources)
        for _ in range(2):
            latest = self.found.lower.covariances if self.found else typical
            if latest is reference:
                break
            reference = latest
            mean = Blocks(*((S + N) / 2 for S, N in zip(reference, typical, strict=True)))
            try:
                scaling = Scaling(estimation, mean)
            except ProblemError:  # that noise is too extreme to filter
                scaling = Scaling(estimation, typical)
            program, read = build(estimation, sources, scaling)
            try:
                for outcome in self.solver.attempts(program, what):
                    answered = True
                    yield outcome.in_units(program.unit), read
                    if outcome.limit:
                        return
            except SolverError:
                if not answered:
                    raise
                return

    def _improve(self, gains: Array, lower: Lower) -> None:
        upper = self.bounds.upper(gains)
        self.found = self.found or Incumbent(lower, upper)
        self.found.improve(lower, upper)

    def _closest(self, tried: list[tuple[float, Outcome]]) -> Outcome:
        self.best.iterations += sum(outcome.iterations for _, outcome in tried)
        self.best.stop = tried[-1][1].limit or "stalled"
        return min(tried, key=lambda pair: pair[0])[1]
