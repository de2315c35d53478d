"""The value of the game in independent ways, and the comparisons between them.

The values here leave out the `constant` that all of them share.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..._linalg import Array
from ..._runtime import Limits
from ...bracket import CONTRADICTED, SAMPLED
from ...conic.bounds import Bounds, support
from ...conic.cross_check import Discrepancy, cross_check, spread
from ...conic.programs.builders import controller_program
from ...conic.programs.literal import literal_problem
from ...conic.programs.lower import sandwich_cones
from ...conic.sandwich import Sandwich
from ...conic.solvers.size import allowed_work, cone_work
from ...conic.solvers.solver import Outcome, Solver
from ...conic.source import Source
from ...errors import ProblemError, SolverError
from ...fast.saddle import solve_fast
from ...linear.incumbent import Incumbent
from ...sets.forms import checks_itself, has_closed_form
from ...thresholds import FAST_GAP
from ..base import Case
from ..checks import Answer, Comparison, Finding, NotRun, closest, difference, require_small

if TYPE_CHECKING:
    from .game import ExogenousGame

_LITERAL_STATES, _LITERAL_SIZE = 6, 1500
"""The literal (U) runs up to so many states, and states times free entries of `U`."""


def case(game: ExogenousGame, solver: Solver, tol: float) -> Case:
    """The comparisons of a certificate, by name."""
    work = _Solved(game, solver, tol)
    blocks = zip(game.sources, work.blocks, strict=True)
    by_solver: dict[str, Callable[[], Finding]] = {
        "(L) = (U)": work.between_programs,
        "(L) = fast": partial(work.against_fast, work.lower),
        "(U) = fast": partial(work.against_fast, work.upper),
        "literal (U) = upper": work.literal,
        **{f"{s.role}: conic = closed form": partial(work.closed_form, s, b) for s, b in blocks},
        "controller: SDP = Kalman": work.controller,
    }
    comparisons = [
        *(Comparison(name, compare, tol, solver.name) for name, compare in by_solver.items()),
        Comparison("closed loop = upper", work.closed_loop, tol),
        Comparison("lower = upper", lambda: Finding(abs(work.found.gap)), tol),
    ]
    constant, programs = work.bounds.estimation.constant, (work.lower.result, work.upper.result)
    lower, upper = (outcome.objective + constant if outcome else None for outcome in programs)
    fast = work.fast.upper.value + constant if work.fast else None
    return Case(work.design, comparisons, lower, upper, fast)


class _Solved:
    """The game, solved by the fast path, by (L) and by (U). Neither program sees the fast answer.

    The comparisons only read this, so none depends on another.
    """

    def __init__(self, game: ExogenousGame, solver: Solver, tol: float) -> None:
        self.game, self.solver, self.tol, self.bounds = game, solver, tol, game.bounds
        (estimation, sources, _), self.fast = self.bounds, None
        if game.takes_closed_forms("auto"):
            gap, clock = min(FAST_GAP, tol / 10), Limits.until(solver.limits)
            self.fast = solve_fast(estimation, game.problem.sets, gap, clock)

        def programs() -> Sandwich:
            if self.fast:
                require_small("each of (L) and (U)", sandwich_cones(estimation, sources), solver)
            return Sandwich(self.bounds, solver, tol)

        def block_checks(found: Incumbent) -> list[Answer[Discrepancy]]:
            pairs = zip(sources, found.upper.F, strict=True)
            return [Answer(partial(self._cross_check, source, F)) for source, F in pairs]

        blocks, sandwich = block_checks(self.fast) if self.fast else [], Answer(programs)
        self.lower = Answer(lambda: sandwich().solve_lower())
        self.upper = Answer(lambda: sandwich().solve_upper())
        conic = sandwich().best if not self.fast or self.lower.result or self.upper.result else None
        self.blocks = blocks or block_checks(sandwich().best)
        self.bounds, self.found, method = self._trusted(self.fast, conic)
        self.design = game.design(self.found, method, tol)

    def between_programs(self) -> Finding:
        lower, upper = self.lower(), self.upper()
        status = ", ".join(dict.fromkeys([lower.status, upper.status]))
        if self.found.upper.value == 0:
            return Finding(abs(upper.objective - lower.objective), status)
        return Finding(difference(lower.objective, upper.objective), status)

    def against_fast(self, program: Answer[Outcome]) -> Finding:
        if (fast := self.fast) is None:
            raise NotRun("a set has no closed form")
        outcome, value, note = program(), fast.upper.value, ""
        if fast.gap > self.tol:  # a stalled iteration has a bracket but no value
            value = float(np.clip(outcome.objective, fast.lower.value, fast.upper.value))
            note = f"the fast path stopped at a gap of {fast.gap:.2g}; compared with its bracket"
        return Finding(difference(outcome.objective, value), outcome.status, note)

    def literal(self) -> Finding:
        problem, (T, n, m) = self.game.problem, self.game.problem.stages.B.shape
        if problem.stationary:
            raise NotRun("it needs a finite horizon")
        if n > _LITERAL_STATES or n * m * problem.system.p * T * (T + 1) / 2 > _LITERAL_SIZE:
            raise NotRun("it is dense, and runs only for a few states and steps")
        try:
            program = literal_problem(problem, self.game.sources)
        except ProblemError as refusal:
            raise NotRun(str(refusal)) from None
        expected = self.design.bracket.upper.value - program.offset
        return closest(program, "the literal (U)", expected, self.solver, self.tol)[1]

    def closed_form(self, source: Source, block: Answer[Discrepancy]) -> Finding:
        found, notes = block(), []
        if found.error > self.tol and not found.stopped:
            notes.append(found.finding)
        elif found.error <= self.tol and found.refuted:
            notes.append("it is a little off, so the bracket comes from the constraints")
        if found.sampled:
            notes.append(f"{found.sampled} of {source.count} steps were checked")
        return Finding(found.error, found.outcome.status if found.outcome else "", "; ".join(notes))

    def controller(self) -> Finding:
        problem, what = self.game.problem, "the controller's SDP"
        require_small(what, [(problem.steps, problem.system.n + problem.system.p)], self.solver)
        program = controller_program(problem, self.design.noise)
        return closest(program, what, self.found.lower.value, self.solver, self.tol)[1]

    def closed_loop(self) -> Finding:
        """The returned controller, taken as a black box, must have the worst case `upper`."""
        loop = self.game.closed_loop(self.design.controller)
        if loop.diverges:
            return Finding(math.inf)
        value, _, _ = support(self.bounds.sources, loop.sensitivities(), self.bounds.closed_form)
        value += loop.mean_cost(self.game.problem.means)
        return Finding(difference(value, self.design.bracket.upper.value))

    def _cross_check(self, source: Source, F: Array) -> Discrepancy:
        if not has_closed_form(source.set):
            raise NotRun("the set has no closed form")
        if not len(source.free):
            raise NotRun("the set has one member, so there is nothing to optimise")
        one_step = [(1, side) for _, side in source.cone_sizes]
        # A block is coupled to no other, so its cones cost a solver several times less.
        require_small("one block's conic program", one_step, self.solver, ease=2)
        affordable = min(source.count, allowed_work(self.solver.limits) / cone_work(one_step))
        return cross_check(source, F, self.solver, spread(source.count, max(int(affordable), 1)))

    def _trusted(
        self, fast: Incumbent | None, conic: Incumbent | None
    ) -> tuple[Bounds, Incumbent, str]:
        """The best ends that rest on no closed form that is in doubt, and their method.

        A user's closed form is in doubt until it is confirmed; ours, once it is contradicted.
        """
        pairs = list(zip(self.bounds.sources, (block.result for block in self.blocks), strict=True))
        ours = [b for s, b in pairs if b and checks_itself(s.set)]
        users = [b for s, b in pairs if len(s.free) and not checks_itself(s.set)]
        sound = all(b.error <= self.tol or b.stopped for b in ours)
        confirmed = sound and all(b and b.error <= self.tol and not b.refuted for b in users)
        bounds = self.bounds._replace(closed_form=sound)

        def again(found: Incumbent) -> Incumbent:
            try:
                return bounds.again(found)
            except (ProblemError, SolverError):
                return found.doubted(CONTRADICTED)

        if fast and not confirmed:
            fast = again(fast)
        elif fast and any(block and block.sampled for block in users):
            fast = fast.doubted(SAMPLED)
        if fast and (not conic or (confirmed and fast.stop == "converged")):
            return bounds, fast, "fast"
        assert conic is not None
        conic = conic if sound else again(conic)
        if fast:
            conic.improve(fast.lower, fast.upper)
        return bounds, conic, "conic"
