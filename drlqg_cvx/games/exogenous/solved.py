"""The game, solved in every way that there is time for, and the bracket that this supports.

The values here leave out the `constant` that all of them share.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...bracket import CONTRADICTED, SAMPLED
from ...conic.cross_check import Discrepancy, cross_check, spread
from ...conic.programs.lower import sandwich_cones
from ...conic.sandwich import Sandwich
from ...conic.solvers.size import cone_seconds
from ...conic.solvers.solver import Outcome, Solver
from ...conic.source import Source
from ...errors import ProblemError, SolverError
from ...fast.saddle import solve_fast
from ...linear.incumbent import Incumbent
from ...model.blocks import Blocks
from ...sets.base import leaves
from ...sets.forms import checks_itself, has_closed_form, is_trusted, offers
from ...thresholds import AGREEMENT, FAST_GAP
from ...utils.linalg import Array
from ...utils.runtime import Limits
from ..budget import BLOCK_EFFORT, Budget
from ..checks import Answer, DoesNotApply, NotRun

if TYPE_CHECKING:
    from .game import ExogenousGame

_BLOCK_SHARE = 0.1  # of the budget, for each source, unless one step takes more


class Solved:
    """The fast path, each block's conic program, (L) and (U). No program sees the fast answer.

    Attributes:
        fast: The fast path's ends, where the sets have closed forms.
        blocks: Each source's closed form against its conic program.
        lower: What the solver said of (L).
        upper: Likewise, of (U).
        bounds: Checks an end, by the closed forms only if nothing has contradicted them.
    """

    def __init__(
        self, game: ExogenousGame, budget: Budget, tol: float, given: Blocks[Array] | None
    ) -> None:
        """`given` is the noise of a solution that exists already, and needs no other."""
        self.budget, self.tol, self.bounds = budget, tol, game.bounds
        self.fast: Incumbent | None = None
        self._sandwich: Sandwich | None = None
        if game.takes_closed_forms("auto"):
            gap, clock = min(FAST_GAP, tol / 10), Limits.until(budget.solver.limits)
            self.fast = solve_fast(self.bounds.estimation, game.problem.sets, gap, clock)
        self._needed = given is None and not (self.fast and self.fast.stop == "converged")

        first = self.fast
        if first is None and given is not None:
            end, gains = self.bounds.lower_near(given)
            first = Incumbent(end, self.bounds.upper(gains))
        blocks = first and self._cross_checks(first)
        self.lower = Answer(partial(self._solve, lower=True))
        self.upper = Answer(partial(self._solve, lower=False))
        first = first or self._programs(budget.solver).best
        self.blocks = blocks or self._cross_checks(first)
        self.bounds = self.bounds._replace(closed_form=not self._contradicted(first))

    def best(self) -> tuple[Incumbent, str]:
        """The best ends that rest on no closed form that is in doubt, and their method.

        A user's closed form is in doubt until it is confirmed at every step.
        """
        fast, sound = self.fast, self.bounds.closed_form
        pairs = zip(self.bounds.sources, (block.result for block in self.blocks), strict=True)
        own = [block for s, block in pairs if len(s.free) and not is_trusted(s.set)]
        agree = all(b.error <= self.tol and not b.refuted for b in own if b)
        confirmed = sound and agree and all(b and not b.sampled for b in own)
        if fast and not confirmed:
            fast = self._again(fast, SAMPLED if sound and agree else CONTRADICTED)
        answered = self.lower.result or self.upper.result
        if fast and (not answered or (confirmed and fast.stop == "converged")):
            return fast, "fast"
        conic = self._programs(self.budget.solver).best
        conic = conic if sound else self._again(conic, CONTRADICTED)
        if fast:
            conic.improve(fast.lower, fast.upper)
        return conic, "conic"

    def require_bounds(self) -> None:
        """Leave out a bound that needs a conic program at every step, if those are too large."""
        for source in self.bounds.sources:
            trusted = self.bounds.closed_form and checks_itself(source.set)
            dual = all(
                offers(x, "dual_function") or not np.any(x.radius) for x in leaves(source.set)
            )
            if self.fast and not (trusted or dual):
                self.budget.require(f"the dual of {source.name}", source.cone_sizes, BLOCK_EFFORT)

    def _programs(self, solver: Solver) -> Sandwich:
        self._sandwich = self._sandwich or Sandwich(self.bounds, solver, self.tol)
        return self._sandwich

    def _solve(self, lower: bool) -> Outcome:
        def work(solver: Solver) -> Outcome:
            programs = self._programs(solver)
            return programs.solve_lower() if lower else programs.solve_upper()

        what, cones = "solving (L) and (U)", sandwich_cones(*self.bounds[:2])
        if self._needed:
            if self.fast:
                self.budget.require(what, cones)
            return work(self.budget.solver)
        if not lower and isinstance(self.lower.failure, NotRun):
            raise self.lower.failure
        return self.budget.try_to(work, what, cones, effort=2 if lower else 1)

    def _cross_checks(self, found: Incumbent) -> list[Answer[Discrepancy]]:
        pairs = zip(self.bounds.sources, found.upper.F, strict=True)
        return [Answer(partial(self._cross_check, source, F)) for source, F in pairs]

    def _cross_check(self, source: Source, F: Array) -> Discrepancy:
        if not has_closed_form(source.set):
            raise DoesNotApply("the set has no closed form")
        if not len(source.free):
            raise DoesNotApply("the set has one member, so there is nothing to optimise")
        one_step = source.response_cones
        affordable = _BLOCK_SHARE * self.budget.seconds / (BLOCK_EFFORT * cone_seconds(one_step))
        steps = spread(source.count, max(int(min(source.count, affordable)), 1))
        work = partial(cross_check, source, F, steps=steps)
        what = "a block's conic program"
        if source.needs_solver:  # nothing else tests this closed form
            self.budget.require(what, one_step, BLOCK_EFFORT)
            return work(self.budget.solver)
        return self.budget.try_to(work, what, one_step, BLOCK_EFFORT * len(steps))

    def _contradicted(self, found: Incumbent) -> bool:
        """Whether a closed form that checks itself fails its conic program or its dual."""
        (_, _, F, answers, _), played = found.upper, found.lower.covariances
        for i, source in enumerate(self.bounds.sources):
            if not checks_itself(source.set):
                continue
            block, dual = self.blocks[i].result, source.dual_bound(F[i], answers[i].multiplier)
            if block and block.error > self.tol and not block.stopped:
                return True
            miss = abs((dual.value - answers[i].value).sum()) if dual else 0.0
            if miss > AGREEMENT * found.upper.value or source.distance(played[i]).max() > AGREEMENT:
                return True
        return False

    def _again(self, found: Incumbent, doubt: str) -> Incumbent:
        try:
            self.require_bounds()
            return self.bounds.again(found)
        except (NotRun, ProblemError, SolverError):
            return found.doubted(doubt)
