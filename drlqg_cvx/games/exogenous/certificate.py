"""A certificate's comparisons: a solution against (L) and (U), and those against each other."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...conic.bounds import support
from ...conic.cross_check import MEND, Discrepancy
from ...conic.evaluation import Evaluation, evaluate_lower, evaluate_upper
from ...conic.programs.builders import best_response_program
from ...conic.programs.literal import literal_cones, literal_problem
from ...conic.solvers.solver import Outcome, Solver
from ...conic.source import Source
from ...errors import ProblemError
from ...model.blocks import Blocks
from ...sets.forms import is_trusted
from ...utils.linalg import stack
from ..base import Case, Claim
from ..budget import Budget
from ..checks import (
    EVALUATED,
    SOLVED,
    SOLVER_ADVICE,
    STOPPED_ADVICE,
    Answer,
    Comparison,
    DoesNotApply,
    Finding,
    NotRun,
    closest,
    compared,
    feasibility,
)
from .solved import Solved

if TYPE_CHECKING:
    from .game import ExogenousGame

_LITERAL_STATES, _LITERAL_SIZE = 6, 1500
"""The literal (U) runs up to so many states, and states times free entries of `U`."""

_AFRESH = "Solve the problem again; if that changes nothing, run check_set on its sets"
_CLOSED_FORM = "A closed form may be wrong: run check_set on each set"


def case(game: ExogenousGame, budget: Budget, tol: float, given: Claim | None) -> Case:
    """The comparisons that would certify a given solution, or the best one that is found."""
    solved = Solved(game, budget, tol, given and game.covariances_of(given.noise))
    if given is None:
        design = game.design(*solved.best(), tol)
        return _Comparisons(game, solved, design.claim).case()._replace(design=design)
    recomputed = game.recompute(given, solved.bounds.closed_form)
    return _Comparisons(game, solved, given).case()._replace(recomputed=recomputed)


class _Objective(NamedTuple):
    """A program's objective: the solver's where there was time for one, or else the evaluated."""

    name: str
    solved: Answer[Outcome]
    evaluated: Answer[Evaluation]

    @property
    def kind(self) -> str:
        return EVALUATED if isinstance(self.solved.failure, NotRun) else SOLVED

    def __call__(self) -> float:
        return (self.solved() if self.kind == SOLVED else self.evaluated()).objective


class _Comparisons:
    """They only read what was solved and evaluated, so none depends on another."""

    def __init__(self, game: ExogenousGame, solved: Solved, claim: Claim) -> None:
        self.game, self.problem, self.solved, self.claim = game, game.problem, solved, claim
        self.tol, self.constant = solved.tol, solved.bounds.estimation.constant
        self.covariances = game.covariances_of(claim.noise)
        at_noise = partial(evaluate_lower, *solved.bounds[:2], self.covariances)
        self.lower = _Objective("(L)", solved.lower, Answer(at_noise, ProblemError))
        self.upper = _Objective("(U)", solved.upper, Answer(self._at_gains, ProblemError))

    def case(self) -> Case:
        tol, solver = self.tol, self.solved.budget.solver.name
        L, U, claim = self.lower, self.upper, self.claim

        def evaluated(program: _Objective, name: str, end: float) -> list[Comparison]:
            feasible = partial(self.feasible, program), max(tol, self.game.agreement)
            meets = partial(self.meets, program, name, end), tol
            return [
                Comparison(f"{program.name} evaluated{label}", *test, "", EVALUATED, _AFRESH)
                for label, test in ((": feasible", feasible), (f" = {name}", meets))
            ]

        def either(name: str, compare: Callable[..., Finding], *some: _Objective) -> Comparison:
            kinds = dict.fromkeys(program.kind for program in some)
            by, advice = (solver, SOLVER_ADVICE) if SOLVED in kinds else ("", _AFRESH)
            return Comparison(name, partial(compare, *some), tol, by, ", ".join(kinds), advice)

        def afresh(name: str, compare: Callable[[], Finding], advice: str) -> Comparison:
            return Comparison(name, compare, tol, solver, SOLVED, advice)

        blocks = zip(self.game.sources, self.solved.blocks, strict=True)
        comparisons = [
            *evaluated(L, "lower", claim.lower),
            *evaluated(U, "upper", claim.upper),
            either("(L) = (U)", self.between_programs, L, U),
            either("(L) = fast", self.against_fast, L),
            either("(U) = fast", self.against_fast, U),
            afresh("literal (U) = upper", self.literal, SOLVER_ADVICE),
            *(
                afresh(
                    f"{source.role}: conic = closed form",
                    partial(self.closed_form, source, block),
                    SOLVER_ADVICE if is_trusted(source.set) else MEND,
                )
                for source, block in blocks
            ),
            afresh("controller: SDP = Kalman", self.controller, SOLVER_ADVICE),
            Comparison("closed loop = upper", self.closed_loop, tol, advice=_AFRESH),
            Comparison("lower = upper", self.gap, tol, advice=_open_advice(claim.status)),
        ]
        found = (program.solved.result or program.evaluated.result for program in (L, U))
        lower, upper = (each and self.constant + each.objective for each in found)
        ends = self.solved.fast
        fast = self.constant + ends.upper.value if ends and ends.stop != "time limit" else None
        unsolved = tuple(x.name for x in (L, U) if x.evaluated.result and not x.solved.result)
        return Case(comparisons, lower, upper, fast, unsolved)

    def feasible(self, program: _Objective) -> Finding:
        return feasibility(program.evaluated())

    def meets(self, program: _Objective, name: str, end: float) -> Finding:
        return compared(program.name, self.constant + program.evaluated().objective, name, end)

    def between_programs(self, lower: _Objective, upper: _Objective) -> Finding:
        finding = self._compared("(L)", lower(), "(U)", upper())
        if self.claim.upper == self.constant:  # two solvers' zeros have no relative difference
            finding = finding._replace(error=abs(upper() - lower()))
        return _with_origin(finding, lower, upper)

    def against_fast(self, program: _Objective) -> Finding:
        if (fast := self.solved.fast) is None:
            raise DoesNotApply("a set has no closed form")
        if fast.stop == "time limit":
            raise NotRun("the time ran out on the fast path; raise time_limit")
        objective, value, note = program(), fast.upper.value, ""
        if fast.gap > self.tol:  # a stalled iteration has a bracket but no value
            value = float(np.clip(objective, fast.lower.value, fast.upper.value))
            note = f"the fast path stopped at a gap of {fast.gap:.2g}; compared with its bracket"
        finding = self._compared(program.name, objective, "the fast path", value)
        built_in = all(is_trusted(source.set) for source in self.game.sources)
        advice = "" if built_in or self.solved.bounds.closed_form else _CLOSED_FORM
        return _with_origin(finding._replace(note=note, advice=advice), program)

    def literal(self) -> Finding:
        problem, (T, n, m), what = self.problem, self.game.reduction.form.B.shape, "the literal (U)"
        if problem.stationary:
            raise DoesNotApply("it needs a finite horizon")
        if n > _LITERAL_STATES or n * m * problem.system.p * T * (T + 1) / 2 > _LITERAL_SIZE:
            raise DoesNotApply("it is dense, and is meant for a few states and steps")

        def work(solver: Solver) -> Finding:
            try:
                program = literal_problem(self.game.reduction, self.game.sources)
            except ProblemError as refusal:
                raise DoesNotApply(str(refusal)) from None
            expected = self.claim.upper - program.offset
            return closest(program, what, "upper", expected, solver, self.tol)[1]

        return self.solved.budget.try_to(
            work, what, literal_cones(self.game.reduction.form), effort=0.5
        )

    def closed_form(self, source: Source, block: Answer[Discrepancy]) -> Finding:
        found, notes = block(), []
        if found.error <= self.tol and found.refuted:
            notes.append("it is a little off, so the bracket comes from the constraints")
        if found.sampled:
            notes.append(f"{found.sampled} of {source.count} steps were checked")
        status = found.outcome.status if found.outcome else ""
        if found.stopped:
            return Finding(found.error, status, "; ".join(notes), "", "Raise max_iterations")
        return Finding(found.error, status, "; ".join(notes), found.finding)

    def controller(self) -> Finding:
        problem, what = self.problem, "the controller's SDP"

        def work(solver: Solver) -> Finding:
            program = best_response_program(problem, self.game.reduction.form, self.claim.noise)
            expected = self.lower.evaluated().objective
            return closest(program, what, "the Kalman filter", expected, solver, self.tol)[1]

        cones = [(problem.steps, problem.system.n + problem.system.p)]
        return self.solved.budget.try_to(work, what, cones)

    def closed_loop(self) -> Finding:
        """The controller, taken as a black box, must have the worst case `upper`."""
        loop, bounds = self.game.loop_cost(self.claim.controller), self.solved.bounds
        if loop.loop.diverges:
            return Finding(math.inf, fault="the controller does not stabilise the plant")
        try:
            self.solved.require_bounds()
        except NotRun as reason:  # without it nothing bears out `upper`
            return Finding(math.inf, fault=str(reason), advice="Or give the set a dual_function")
        value, _, _ = support(bounds.sources, loop.sensitivities(), bounds.closed_form)
        value += loop.mean_cost(self.problem.means)
        return compared("the controller's worst case", value, "upper", self.claim.upper)

    def gap(self) -> Finding:
        lower, upper, status = self.claim.lower, self.claim.upper, self.claim.status
        finding = compared("lower", lower, "upper", upper)
        return finding._replace(status=status * (status != "converged"))

    def _at_gains(self) -> Evaluation:
        L, (T, p, n) = self.claim.controller.filter_gain, self.problem.stages.C.shape
        if L is None or L.shape not in ((n, p), (T, n, p)):
            raise DoesNotApply("the controller has no filter gain, from which Y is made")
        self.solved.require_bounds()
        stored, multipliers = self.claim.multipliers, Blocks(*map(np.full, (1, T, T), [np.nan] * 3))
        if isinstance(stored, Blocks):  # which have no time axis where there is only one step
            timed = False, not self.problem.stationary, not self.problem.stationary
            pairs = zip(map(np.asarray, stored), timed, strict=True)
            multipliers = Blocks(*(tau if has_time else tau[None] for tau, has_time in pairs))
        estimation, sources, closed_form = self.solved.bounds
        return evaluate_upper(estimation, sources, stack(L, T), multipliers, closed_form)

    def _compared(self, first: str, x: float, second: str, y: float) -> Finding:
        return compared(first, x, second, y, offset=self.constant)


def _with_origin(finding: Finding, *programs: _Objective) -> Finding:
    """The finding with the solver's statuses, and with why a program was not solved."""
    statuses = dict.fromkeys(x.solved.result.status for x in programs if x.solved.result)
    reasons = dict.fromkeys(str(x.solved.failure) for x in programs if x.kind == EVALUATED)
    note = "; ".join(filter(None, [finding.note, *(f"not solved afresh, as {x}" for x in reasons)]))
    return finding._replace(status=", ".join(statuses), note=note)


def _open_advice(status: str) -> str:
    otherwise = 'Solve with a smaller tol or with method="conic", or raise tol'
    return STOPPED_ADVICE.get(status, otherwise)
