"""`certify`: compute the game's value in independent ways, and compare them by name."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from ..bracket import judge
from ..conic.solvers.solver import Solver
from ..design.results import Solution, unverified, words_for
from ..design.solve import solution_of
from ..games import game_of
from ..games.budget import Budget
from ..games.checks import Check, check_table
from ..model.problem import Problem
from ..thresholds import CONIC_GAP
from ..utils.display import Report, Table, figure, lower_figure, upper_figure
from ..utils.input import as_positive
from ..utils.runtime import Limits, progress_bar, quiet
from ..utils.types import Record, SolverOptions
from .running import reference_checks
from .verify import claim_of, verification_of


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate(Report):
    """Independent computations of the game's value, and whether they agree.

    Attributes:
        lower_conic: The objective of the lower problem (L): the solver's, if it was solved, and
            otherwise that at the solution's own points. It is not a bound.
        upper_conic: The same for the upper problem (U).
        fast: The closed-form value, or `None` where a set has no closed form.
        checks: Every comparison, also those that did not run.
        solution: The solution whose bracket is certified. If the bracket of a given solution
            is refuted, this is its controller and noise with the recomputed one.
        evaluated: Those of `"(L)"` and `"(U)"` whose objective was evaluated, and is no solver's.
    """

    lower_conic: float | None
    upper_conic: float | None
    fast: float | None
    checks: tuple[Check, ...]
    solution: Solution
    evaluated: tuple[str, ...] = ()

    @property
    def lower(self) -> float:
        """The lower end of the valid bracket."""
        return self.solution.lower

    @property
    def upper(self) -> float:
        """The upper end of the valid bracket."""
        return self.solution.upper

    @property
    def verified(self) -> bool:
        """Whether the toolkit itself checked the points behind the bracket."""
        return self.solution.verified

    @property
    def reason(self) -> str:
        """Why the bracket is not verified; empty if it is."""
        return self.solution.reason

    @property
    def holds(self) -> bool:
        """Whether every check that ran passed, and a program was behind at least one."""
        ran = [check for check in self.checks if check.ran]
        return all(check.passed for check in ran) and any(
            check.kind or check.solver for check in ran
        )

    def to_dict(self) -> Record:
        """The scalar fields under their own names, and the checks."""
        names = "holds", "lower", "upper", "verified", "lower_conic", "upper_conic", "fast"
        scalars = {name: getattr(self, name) for name in (*names, "reason")}
        scalars["evaluated"] = list(self.evaluated)
        return {**scalars, "checks": [check.to_dict() for check in self.checks]}

    def _tables(self) -> list[Table]:
        game = game_of(self.solution.problem)

        def objective(program: str) -> str:
            evaluated = program in self.evaluated
            return "its objective at the solution" if evaluated else "the solver's objective"

        bound = "valid bound" if self.verified else "not verified"
        rows = [
            ("lower", lower_figure(self.lower), bound),
            ("(L)", figure(self.lower_conic), objective("(L)")),
            ("fast", figure(self.fast), "closed form"),
            (game.upper_program, figure(self.upper_conic), objective("(U)")),
            ("upper", upper_figure(self.upper), bound),
        ]
        shown = [row for row in rows if row[1] != figure(None)]
        meaning = "Here 'holds' means that the cross-checks agree."
        notes = [] if game.closes else [f"{game.remark} {meaning}"]
        notes += unverified(self.verified, self.reason)
        return [Table(self._summary(), shown), check_table("", self.checks, notes)]

    def _summary(self) -> str:
        """What was shown, in words."""
        ran = sum(check.ran for check in self.checks)
        if failed := [check.name for check in self.checks if check.passed is False]:
            which = "; ".join(failed)
            return f"Certificate: DOES NOT HOLD. {len(failed)} of {ran} checks failed: {which}."
        if not self.holds:
            return "Certificate: DOES NOT HOLD, as no conic check could run."
        who, cost, rivals = words_for(self.solution.problem)
        cost = cost if self.solution.problem.stationary else f"mean {cost}"
        shown = (
            f"This {who}'s {cost} is at most {upper_figure(self.upper)}\nfor every noise in "
            f"the sets, and no {rivals} can guarantee less than {lower_figure(self.lower)}."
        )
        if not self.verified:
            shown = f"The checks agree on a value near {figure(self.upper, 6)}, NOT VERIFIED."
        left = sum(check.applies for check in self.checks) - ran
        rest = f"; {left} more did not fit in the time or the memory" * bool(left)
        how = ""
        if sum(c.ran and c.name.endswith("evaluated: feasible") for c in self.checks) == 2:
            afresh = "but not solved" if self.evaluated else "and solved"
            how = f"(L) and (U) were evaluated at the solution, {afresh} afresh. "
        return f"Certificate: holds. {shown}\n{how}All {ran} checks agree{rest}."


@quiet
def certify(
    problem: Problem | Solution,
    solver: str = "CLARABEL",
    tol: float = CONIC_GAP,
    *,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: SolverOptions | None = None,
    progress: bool = False,
) -> Certificate:
    """Check that the lower problem, the upper problem and the closed form all meet.

    Both programs are evaluated at the solution's own points, at any size. They are also solved
    afresh, as are the other programs, where there is time. A disagreement, or a solver that fails,
    is a failed check and not an error.

    Args:
        problem: The game, which is then solved; or a `Solution`, to certify that very one.
        solver: The conic solver, by its CVXPY name.
        tol: The relative difference that passes.
        time_limit: In seconds, for all checks together; `math.inf` solves every program that fits
            in memory. By default the programs that the certificate can do without get 30 s.
        max_iterations: A cap on the conic solver's iterations.
        solver_options: Passed to the conic solver.
        progress: Show a progress bar.
    """
    given = problem if isinstance(problem, Solution) else None
    problem = problem.problem if isinstance(problem, Solution) else problem
    game, tol = game_of(problem), as_positive("tol", tol)
    backend = Solver.named(solver, solver_options, Limits(time_limit, max_iterations, progress))
    with progress_bar(progress, "certify") as advance:
        case = game.case(Budget(backend, time_limit), tol, claim_of(given) if given else None)
        checks = []
        for comparison in case.comparisons:
            advance(comparison.name)
            checks.append(comparison.run())
    if given is None:
        assert case.design is not None
        solution = solution_of(problem, case.design)
        checks += reference_checks(problem, solution.controller)  # no program sees a reference
    else:
        assert case.recomputed is not None
        solution, verification = given, verification_of(given, case.recomputed)
        checks += verification.checks
        if not verification.holds or given.verified > verification.verified:
            gap = tol if game.closes else math.inf
            verdict = judge(case.recomputed.bracket._replace(tol=gap, stop=given.status))
            solution = replace(given, **verdict._asdict())
    values = {
        name: getattr(case, name) for name in ("lower_conic", "upper_conic", "fast", "evaluated")
    }
    return Certificate(**values, checks=tuple(checks), solution=solution)
