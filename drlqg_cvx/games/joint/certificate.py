"""A certificate's comparisons for a joint set: both programs at the solution, and then afresh."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ...conic.cross_check import MEND, cross_check
from ...conic.programs.joint import evaluate_joint_lower, joint_cones, joint_lower, joint_upper
from ...conic.solvers.solver import Outcome, Solver
from ...errors import ProblemError
from ...sets.forms import has_closed_form, is_trusted
from ...utils.runtime import Limits
from ..base import Case, Claim
from ..budget import BLOCK_EFFORT, Budget
from ..checks import (
    EVALUATED,
    SOLVED,
    SOLVER_ADVICE,
    Answer,
    Comparison,
    DoesNotApply,
    Finding,
    closest,
    compared,
    feasibility,
)

if TYPE_CHECKING:
    from .game import JointGame

_AFRESH = "Solve the problem again; if that changes nothing, run check_set on its set"


def case(game: JointGame, budget: Budget, tol: float, given: Claim | None) -> Case:
    """The comparisons that would certify a given solution, or the one that `solve` finds."""
    design, solver, source, youla = None, budget.solver, game.set.source, game.youla
    if given is None:
        fast = Solver(solver.name, solver.options, Limits.until(solver.limits))
        design = game.settled("auto", None, fast if has_closed_form(source.set) else solver, {})
        given = design.claim
    claim, M = given, game.set.moment_of(game.law_of(given.noise))
    constant, F = game.set.sensitivity(game.dense_loop(claim.controller))
    at_noise = Answer(partial(evaluate_joint_lower, youla, source, M), ProblemError)

    def dual() -> float:
        """(U) at the controller's own `F`, which is feasible as it stands, and its multiplier."""
        tau = (
            np.full(game.multiplier_shapes, np.nan)
            if claim.multipliers is None
            else claim.multipliers
        )
        bound = source.dual_bound(F[None], np.asarray(tau)[None]) or game.bound(F)[0]
        return constant + float(bound.value[0])

    at_controller = Answer(dual, ProblemError)

    def solved(name: str, end: str, solver: Solver) -> tuple[Outcome, Finding]:
        program, _ = (joint_lower if end == "lower" else joint_upper)(youla, source)
        return closest(program, name, end, getattr(claim, end) - program.offset, solver, tol)

    def closed_form(solver: Solver) -> Finding:
        found = cross_check(source, F[None], solver)
        return Finding(
            found.error, found.outcome.status if found.outcome else "", "", found.finding
        )

    def block() -> Finding:
        if not (has_closed_form(source.set) and len(source.free)):
            raise DoesNotApply("the set has no closed form, or only one member")
        what = "the set's conic program"
        return budget.try_to(closed_form, what, source.response_cones, BLOCK_EFFORT)

    cones = joint_cones(youla, source)
    L, U = (
        Answer(partial(budget.try_to, partial(solved, name, end), name, cones, effort))
        for name, end, effort in (("(L)", "lower", 2), ("(U)", "upper", 1))
    )
    evaluations = {
        "(L) evaluated: feasible": lambda: feasibility(at_noise()),
        "(L) evaluated = lower": lambda: compared(
            "(L)", youla.constant + at_noise().objective, "lower", claim.lower
        ),
        "(U) evaluated = upper": lambda: compared("(U)", at_controller(), "upper", claim.upper),
    }
    gap = compared("lower", claim.lower, "upper", claim.upper)
    block_advice = SOLVER_ADVICE if is_trusted(source.set) else MEND
    comparisons = [
        *(Comparison(*named, tol, "", EVALUATED, _AFRESH) for named in evaluations.items()),
        Comparison("(L) = lower", lambda: L()[1], tol, solver.name, SOLVED, SOLVER_ADVICE),
        Comparison("(U) = upper", lambda: U()[1], tol, solver.name, SOLVED, SOLVER_ADVICE),
        Comparison("joint: conic = closed form", block, tol, solver.name, SOLVED, block_advice),
        Comparison(
            "lower = upper", lambda: gap, tol, advice="Solve with a smaller tol, or raise tol"
        ),
    ]
    points = at_noise.result and youla.constant + at_noise.result.objective, at_controller.result
    lower, upper = (
        youla.constant + x.result[0].objective if x.result else point
        for x, point in zip((L, U), points, strict=True)
    )
    unsolved = tuple(name for name, x in (("(L)", L), ("(U)", U)) if not x.result)
    fast_value = design.claim.upper if design and design.method == "fast" else None
    recomputed = None if design else game.recompute(claim)
    return Case(comparisons, lower, upper, fast_value, unsolved, design, recomputed)
