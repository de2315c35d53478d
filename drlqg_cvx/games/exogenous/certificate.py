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
from ..base import Case, Design
from ..checks import Answer, Comparison, Finding, NotRun, closest, difference, require_small

if TYPE_CHECKING:
    from .game import ExogenousGame

_LITERAL_STATES, _LITERAL_SIZE = 6, 1500
"""The literal (U) runs up to so many states, and states times free entries of `U`."""


def case(game: ExogenousGame, solver: Solver, tol: float) -> Case:
    """Solve by the fast path, by (L) and by (U). Neither program sees the fast answer."""
    bounds, fast = game.bounds, None
    if game.takes_closed_forms("auto"):
        fast = solve_fast(
            bounds.estimation,
            game.problem.sets,
            min(FAST_GAP, tol / 10),
            Limits.until(solver.limits),
        )

    def programs() -> Sandwich:
        if fast is not None:
            require_small("each of (L) and (U)", sandwich_cones(*bounds[:2]), solver)
        return Sandwich(bounds, solver, tol)

    def block_checks(found: Incumbent) -> list[Answer[Discrepancy]]:
        pairs = zip(bounds.sources, found.upper.F, strict=True)
        return [Answer(partial(_cross_check, source, F, solver)) for source, F in pairs]

    blocks, sandwich = block_checks(fast) if fast else [], Answer(programs)
    lower, upper = (
        Answer(lambda: sandwich().solve_lower()),
        Answer(lambda: sandwich().solve_upper()),
    )
    conic = sandwich().best if fast is None or lower.result or upper.result else None
    blocks = blocks or block_checks(sandwich().best)
    trusted, found, method = _trusted(bounds, fast, conic, [block.result for block in blocks], tol)
    design = game.design(found, method, tol)

    by_solver: dict[str, Callable[[], Finding]] = {
        "(L) = (U)": lambda: _between(lower(), upper(), found),
        "(L) = fast": partial(_against_fast, fast, lower, tol),
        "(U) = fast": partial(_against_fast, fast, upper, tol),
        "literal (U) = upper": partial(_literal, game, design, solver, tol),
        **{
            f"{source.role}: conic = closed form": partial(_closed_form, source, block, tol)
            for source, block in zip(bounds.sources, blocks, strict=True)
        },
        "controller: SDP = Kalman": partial(_controller, game, design, found, solver, tol),
    }
    comparisons = [
        *(Comparison(name, compare, tol, solver.name) for name, compare in by_solver.items()),
        Comparison("closed loop = upper", partial(_closed_loop, game, design, trusted), tol),
        Comparison("lower = upper", lambda: Finding(abs(found.gap)), tol),
    ]
    constant = bounds.estimation.constant
    L, U = (x.result.objective + constant if x.result else None for x in (lower, upper))
    return Case(design, comparisons, L, U, fast.upper.value + constant if fast else None)


def _trusted(
    bounds: Bounds,
    fast: Incumbent | None,
    conic: Incumbent | None,
    blocks: list[Discrepancy | None],
    tol: float,
) -> tuple[Bounds, Incumbent, str]:
    """The best ends that rest on no closed form that is in doubt, and the method behind them.

    A user's closed form is in doubt until it is confirmed; ours, once it is contradicted.
    """
    pairs = [(s, block) for s, block in zip(bounds.sources, blocks, strict=True) if len(s.free)]
    users = [block for s, block in pairs if not checks_itself(s.set)]
    contradicted = any(
        b and b.error > tol and not b.stopped for s, b in pairs if checks_itself(s.set)
    )
    confirmed = not contradicted and all(b and b.error <= tol and not b.refuted for b in users)
    bounds = bounds._replace(closed_form=not contradicted)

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
    conic = again(conic) if contradicted else conic
    if fast:
        conic.improve(fast.lower, fast.upper)
    return bounds, conic, "conic"


def _cross_check(source: Source, F: Array, solver: Solver) -> Discrepancy:
    if not has_closed_form(source.set):
        raise NotRun("the set has no closed form")
    if not len(source.free):
        raise NotRun("the set has one member, so there is nothing to optimise")
    one_step = [(1, side) for _, side in source.cone_sizes]
    # A block is coupled to no other, so its cones cost a solver several times less.
    require_small("one block's conic program", one_step, solver, ease=2)
    affordable = min(source.count, allowed_work(solver.limits) / cone_work(one_step))
    return cross_check(source, F, solver, spread(source.count, max(int(affordable), 1)))


def _closed_form(source: Source, block: Answer[Discrepancy], tol: float) -> Finding:
    found = block()
    notes = {
        found.finding: found.error > tol and not found.stopped,
        "it is a little off, so the bracket comes from the constraints": found.error <= tol
        and found.refuted,
        f"{found.sampled} of {source.count} steps were checked": found.sampled,
    }
    status = found.outcome.status if found.outcome else ""
    return Finding(
        found.error, status, "; ".join(note for note, applies in notes.items() if applies)
    )


def _between(lower: Outcome, upper: Outcome, found: Incumbent) -> Finding:
    status = ", ".join(dict.fromkeys([lower.status, upper.status]))
    if found.upper.value == 0:
        return Finding(abs(upper.objective - lower.objective), status)
    return Finding(difference(lower.objective, upper.objective), status)


def _against_fast(fast: Incumbent | None, program: Answer[Outcome], tol: float) -> Finding:
    if fast is None:
        raise NotRun("a set has no closed form")
    outcome, value, note = program(), fast.upper.value, ""
    if fast.gap > tol:  # a stalled iteration has a bracket but no value
        value = float(np.clip(outcome.objective, fast.lower.value, fast.upper.value))
        note = f"the fast path stopped at a gap of {fast.gap:.2g}; compared with its bracket"
    return Finding(difference(outcome.objective, value), outcome.status, note)


def _literal(game: ExogenousGame, design: Design, solver: Solver, tol: float) -> Finding:
    problem, system, T = game.problem, game.problem.system, game.problem.steps
    if problem.stationary:
        raise NotRun("it needs a finite horizon")
    if (
        system.m * system.p * T * (T + 1) / 2 * system.n > _LITERAL_SIZE
        or system.n > _LITERAL_STATES
    ):
        raise NotRun("it is dense, and runs only for a few states and steps")
    try:
        program = literal_problem(problem, game.sources)
    except ProblemError as refusal:
        raise NotRun(str(refusal)) from None
    return closest(
        program, "the literal (U)", design.bracket.upper.value - program.offset, solver, tol
    )[1]


def _controller(
    game: ExogenousGame, design: Design, found: Incumbent, solver: Solver, tol: float
) -> Finding:
    problem, what = game.problem, "the controller's SDP"
    require_small(what, [(problem.steps, problem.system.n + problem.system.p)], solver)
    return closest(controller_program(problem, design.noise), what, found.lower.value, solver, tol)[
        1
    ]


def _closed_loop(game: ExogenousGame, design: Design, bounds: Bounds) -> Finding:
    """The returned controller, taken as a black box, must have the worst case `upper`."""
    try:
        loop = game.closed_loop(design.controller)
        if loop.diverges:
            return Finding(math.inf)
        value, _, _ = support(bounds.sources, loop.sensitivities(), bounds.closed_form)
    except ProblemError as refusal:
        return Finding(math.inf, note=str(refusal))
    return Finding(
        difference(loop.mean_cost(game.problem.means) + value, design.bracket.upper.value)
    )
