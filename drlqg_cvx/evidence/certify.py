"""`certify`: compute the game's value in independent ways, and compare them by name."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._input import as_positive, require_type
from .._linalg import Array
from .._runtime import Limits, progress_bar, quiet
from ..bracket import SAMPLED, relative_gap
from ..conic.cross_check import cross_check, spread
from ..conic.programs.builders import controller_program
from ..conic.programs.literal import literal_problem
from ..conic.programs.lower import sandwich_cones
from ..conic.programs.program import Program
from ..conic.sandwich import Sandwich, bound_all, rechecked
from ..conic.solvers.size import allowed_work, cone_work, why_left_out
from ..conic.solvers.solver import Outcome, Solver
from ..conic.source import Source, sources_of
from ..design.results import Certificate, Check, Solution
from ..design.solve import CONIC_TOLERANCE, FAST_TOLERANCE, as_solution
from ..errors import ProblemError, SolverError
from ..fast.method import solve_fast
from ..games.endogenous.game import certify_endogenous
from ..linear.closed_loop import ClosedLoop
from ..linear.incumbent import Incumbent
from ..linear.regulator import Regulator
from ..model.noise import noise_of
from ..model.problem import Problem
from ..sets.forms import checks_itself, has_closed_form

_LITERAL_SIZE = 1500
"""The literal (U) runs while the states times the free entries of `U` are at most this."""


@quiet
def certify(
    problem: Problem,
    solver: str = "CLARABEL",
    tol: float = CONIC_TOLERANCE,
    *,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    progress: bool = False,
) -> Certificate:
    """Check that the lower problem, the upper problem and the closed form all meet.

    A disagreement, or a solver that fails or is stopped, is a failed check and not an error. A
    check that is too large to run is left out, and says so.

    Args:
        problem: The game.
        solver: The conic solver, by its CVXPY name.
        tol: The relative difference that passes.
        time_limit: In seconds, for all checks together. With one, programs that would take more
            than a few minutes are tried too, if they fit in memory.
        max_iterations: A cap on the conic solver's iterations.
        solver_options: Passed to the conic solver.
        progress: Show a progress bar.
    """
    require_type("problem", problem, Problem)
    tol = as_positive("tol", tol)
    backend = Solver.named(solver, solver_options, Limits(time_limit, max_iterations, progress))
    if problem.endogenous:
        return certify_endogenous(problem, backend, tol)
    with progress_bar(progress, "certify", total=5) as advance:
        return _Certification(problem, backend, tol).run(advance)


Side = Outcome | Exception
"""What a solver said of (L) or (U), or why there is no answer."""


class _NotRun(Exception):
    """A check does not apply, or is too large. The message is the reason."""


class _Certification:
    """The computations of one certificate. Values leave out the `mean_cost` that all share."""

    def __init__(self, problem: Problem, solver: Solver, tol: float) -> None:
        self.problem, self.solver, self.tol = problem, solver, tol
        self.regulator, self.sources = Regulator(problem), sources_of(problem)
        self.most_work = allowed_work(solver.limits)
        self.fast: Incumbent | None = None
        self.sandwich: Sandwich | None = None
        # A user's closed form is in doubt until it is confirmed; ours, once it is contradicted.
        self.doubted = {source.role for source in self.sources if not checks_itself(source.set)}

    def run(self, advance: Callable[[str], None]) -> Certificate:
        responses = self._closed_forms()
        advance("(L)")
        lower = self._conic_side("lower")
        advance("(U)")
        upper = self._conic_side("upper")
        bracket, method = self._bracket()
        if self.fast is None:
            responses = self._responses(bracket)
            if self._contradicted:
                bracket = self._from_constraints(bracket)
        advance("the controller's response")
        controller = self._check("controller: SDP = Kalman", lambda: self._controller(bracket))
        advance("the literal (U)")
        literal = self._check("literal (U) = upper", lambda: self._literal(bracket))
        advance("")

        solution = as_solution(self.regulator, bracket, method, self.tol)
        checks = (
            self._check("(L) = (U)", lambda: self._between(lower, upper, bracket)),
            self._check("(L) = fast", lambda: self._against_fast(lower)),
            self._check("(U) = fast", lambda: self._against_fast(upper)),
            literal,
            *responses,
            controller,
            Check("closed loop = upper", self._closed_loop(solution), self.tol),
            Check("lower = upper", abs(bracket.gap), self.tol),
        )
        offset = self.regulator.mean_cost
        lower_conic, upper_conic = (
            side.objective + offset if isinstance(side, Outcome) else None
            for side in (lower, upper)
        )
        return Certificate(
            lower_conic=lower_conic,
            upper_conic=upper_conic,
            fast=None if self.fast is None else self.fast.upper.value + offset,
            checks=checks,
            solution=solution,
        )

    @property
    def _contradicted(self) -> bool:
        """Whether a closed form that bounds would otherwise rest on has failed its check."""
        return any(checks_itself(s.set) and s.role in self.doubted for s in self.sources)

    def _check(self, name: str, compare: Callable[[], tuple[float, str, str]]) -> Check:
        """Run a comparison, which gives its error, the native status and a note."""
        try:
            error, status, note = compare()
        except _NotRun as reason:
            return Check(name, None, self.tol, note=str(reason))
        except SolverError as failure:
            return Check(name, math.inf, self.tol, self.solver.name, failure.status, str(failure))
        return Check(name, error, self.tol, self.solver.name, status, note)

    def _require_small(self, what: str, cones: list[tuple[int, int]], ease: float = 1.0) -> None:
        if reason := why_left_out(what, cones, ease * self.most_work):
            raise _NotRun(reason)

    def _closed_forms(self) -> list[Check]:
        """Run the fast path if there is one, and test the closed forms at its answer."""
        if not all(map(has_closed_form, self.problem.sets)):
            return []
        seconds = self.solver.limits.seconds_left
        limits = Limits(None if seconds == math.inf else max(seconds, 1e-3))
        self.fast = solve_fast(self.regulator, min(FAST_TOLERANCE, self.tol / 10), limits)
        return self._responses(self.fast)

    def _responses(self, bracket: Incumbent) -> list[Check]:
        return [
            self._check(f"{source.role}: conic = closed form", partial(self._response, source, F))
            for source, F in zip(self.sources, bracket.upper.F, strict=True)
        ]

    def _response(self, source: Source, F: Array) -> tuple[float, str, str]:
        if not has_closed_form(source.set):
            raise _NotRun("the set has no closed form")
        if not len(source.free):
            raise _NotRun("the set has one member, so there is nothing to optimise")
        one_step = [(1, side) for _, side in source.cone_sizes]
        # A block is coupled to no other, so its cones cost a solver several times less.
        self._require_small("one block's conic program", one_step, ease=2)
        affordable = min(source.count, self.most_work / cone_work(one_step))
        steps = spread(source.count, max(int(affordable), 1))
        error, finding, outcome, refuted = cross_check(source, F, self.solver, steps)
        notes = []
        if error <= self.tol and refuted:
            notes.append("it is a little off, so the bracket comes from the constraints")
        elif error <= self.tol:
            self.doubted.discard(source.role)
        elif outcome is None or not outcome.limit:
            self.doubted.add(source.role)
            notes.append(finding)
        if len(steps) < source.count:
            notes.append(f"{len(steps)} of {source.count} steps were checked")
            if self.fast is not None and not checks_itself(source.set):
                self.fast.doubt(SAMPLED)
        return error, outcome.status if outcome else "", "; ".join(notes)

    def _conic_side(self, side: str) -> Side:
        """Solve (L) or (U), neither of which sees the fast answer."""
        try:
            cones = sandwich_cones(self.problem, self.sources)
            if self.fast is not None:
                self._require_small("each of (L) and (U)", cones)
            self.sandwich = self.sandwich or Sandwich(
                self.regulator, self.sources, self.solver, self.tol, not self._contradicted
            )
            getattr(self.sandwich, f"solve_{side}")()
        except (_NotRun, SolverError) as reason:
            return reason
        return getattr(self.sandwich, side)

    def _bracket(self) -> tuple[Incumbent, str]:
        """The best ends that rest on no closed form that is in doubt, and their method."""
        if self.fast is None:
            assert self.sandwich is not None
            self.sandwich.fall_back("stalled")
            return self.sandwich.bracket, "conic"
        fast = self._from_constraints(self.fast) if self.doubted else self.fast
        conic = None if self.sandwich is None else self.sandwich.bracket
        if conic is None or (not self.doubted and fast.status == "converged"):
            return fast, "fast"
        for end in (fast.lower, fast.upper):
            conic.improve(end)
        conic.status = "converged" if conic.gap <= self.tol else conic.status
        return conic, "conic"

    def _from_constraints(self, bracket: Incumbent) -> Incumbent:
        """The same gains and noise, bounded again without any closed-form best response."""
        return rechecked(self.regulator, self.sources, bracket, self.tol, closed_form=False)

    def _between(self, first: Side, second: Side, bracket: Incumbent) -> tuple[float, str, str]:
        lower, upper = _outcome(first), _outcome(second)
        status = lower.status if lower.status == upper.status else f"{lower.status}, {upper.status}"
        if bracket.upper.value == 0:
            return _difference(upper.objective - lower.objective, 0.0), status, ""
        return _difference(lower.objective, upper.objective), status, ""

    def _against_fast(self, side: Side) -> tuple[float, str, str]:
        if self.fast is None:
            raise _NotRun("a set has no closed form")
        outcome = _outcome(side)
        if self.fast.gap > self.tol:
            # A stalled iteration has a bracket but no value, so the objective must lie within.
            ends = self.fast.lower.value, self.fast.upper.value
            nearest = float(np.clip(outcome.objective, *ends))
            note = (
                f"the fast path stopped at a gap of {self.fast.gap:.2g}; compared with its bracket"
            )
            return _difference(outcome.objective, nearest), outcome.status, note
        return _difference(outcome.objective, self.fast.upper.value), outcome.status, ""

    def _controller(self, bracket: Incumbent) -> tuple[float, str, str]:
        problem, what = self.problem, "the controller's SDP"
        self._require_small(what, [(problem.steps, problem.system.n + problem.system.p)])
        program = controller_program(problem, noise_of(problem, bracket.lower.covariances))
        return self._objective(program, what, bracket.lower.value)

    def _literal(self, bracket: Incumbent) -> tuple[float, str, str]:
        problem, system = self.problem, self.problem.system
        if problem.stationary:
            raise _NotRun("it needs a finite horizon")
        T = problem.steps
        if system.m * system.p * T * (T + 1) / 2 * system.n > _LITERAL_SIZE or system.n > 6:
            raise _NotRun("it is dense, and runs only for a few states and steps")
        try:
            program = literal_problem(problem, self.sources)
        except ProblemError as refusal:
            raise _NotRun(str(refusal)) from None
        shift = program.offset - self.regulator.mean_cost
        return self._objective(program, "the literal (U)", bracket.upper.value - shift)

    def _objective(self, program: Program, what: str, expected: float) -> tuple[float, str, str]:
        best = None
        for outcome in self.solver.attempts(program, what):
            error = _difference(program.unit * outcome.objective, expected, program.unit)
            best = min(best or (error, outcome.status), (error, outcome.status))
            if error <= self.tol:
                break
        assert best is not None
        return *best, ""

    def _closed_loop(self, solution: Solution) -> float:
        """The returned controller, taken as a black box, must have the worst case `upper`."""
        loop = ClosedLoop(self.problem, solution.controller)
        if loop.diverges:
            return math.inf
        value, _, _ = bound_all(self.sources, loop.sensitivities(), not self._contradicted)
        return _difference(loop.mean_cost(self.problem.means) + value, solution.upper)


def _outcome(side: Side) -> Outcome:
    if isinstance(side, Exception):
        raise side
    return side


def _difference(first: float, second: float, unit: float = 1.0) -> float:
    """The relative difference. Against a value of exactly zero, it is measured in `unit`."""
    if second == 0:
        return abs(first) / unit
    return abs(relative_gap(first, second))
