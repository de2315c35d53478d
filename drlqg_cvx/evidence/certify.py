"""`certify`: compute the game's value in independent ways, and compare them by name."""

from __future__ import annotations

from dataclasses import dataclass

from .._display import Report, Table, figure, lower_figure, upper_figure
from .._input import as_positive
from .._runtime import Limits, progress_bar, quiet
from .._types import Record, SolverOptions
from ..conic.solvers.solver import Solver
from ..design.results import Solution, solution_of, unverified
from ..games import game_of
from ..games.checks import Check, check_table
from ..model.problem import Problem
from ..thresholds import CONIC_GAP


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Certificate(Report):
    """Independent computations of the game's value, and whether they agree.

    Attributes:
        lower_conic: The solver's own objective for the lower problem (L); not a bound.
        upper_conic: The solver's own objective for the upper problem (U); not a bound.
        fast: The closed-form value, or `None` where a set has no closed form.
        checks: Every comparison, also those that did not run.
        solution: The solution whose bracket is certified.
    """

    lower_conic: float | None
    upper_conic: float | None
    fast: float | None
    checks: tuple[Check, ...]
    solution: Solution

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
        """Whether every check that ran passed, and a conic solver was behind at least one."""
        ran = [check for check in self.checks if check.ran]
        return all(check.passed for check in ran) and any(check.solver for check in ran)

    def to_dict(self) -> Record:
        """The scalar fields under their own names, and the checks."""
        names = "holds", "lower", "upper", "verified", "lower_conic", "upper_conic", "fast"
        scalars = {name: getattr(self, name) for name in (*names, "reason")}
        return {**scalars, "checks": [check.to_dict() for check in self.checks]}

    def _tables(self) -> list[Table]:
        game, objective = game_of(self.solution.problem), "the solver's objective"
        bound = "valid bound" if self.verified else "not verified"
        rows = [
            ("lower", lower_figure(self.lower), bound),
            ("(L)", figure(self.lower_conic), objective),
            ("fast", figure(self.fast), "closed form"),
            (game.upper_program, figure(self.upper_conic), objective),
            ("upper", upper_figure(self.upper), bound),
        ]
        shown = [row for row in rows if row[1] != figure(None)]
        skipped = sum(not check.ran for check in self.checks)
        failed = any(check.passed is False for check in self.checks)
        verdict = "DOES NOT HOLD" + ", as no conic check could run" * (not failed)
        title = "Certificate: " + ("holds" if self.holds else verdict)
        title += f" ({skipped} of {len(self.checks)} checks not run)" if skipped else ""
        meaning = "Here 'holds' means that the cross-checks agree."
        notes = [] if game.closes else [f"{game.remark} {meaning}"]
        notes += unverified(self.verified, self.reason)
        return [Table(title, shown), check_table("", self.checks, notes)]


@quiet
def certify(
    problem: Problem,
    solver: str = "CLARABEL",
    tol: float = CONIC_GAP,
    *,
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: SolverOptions | None = None,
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
    game, tol = game_of(problem), as_positive("tol", tol)
    backend = Solver.named(solver, solver_options, Limits(time_limit, max_iterations, progress))
    with progress_bar(progress, "certify") as advance:
        design, comparisons, lower_conic, upper_conic, fast = game.case(backend, tol)
        checks = []
        for comparison in comparisons:
            advance(comparison.name)
            checks.append(comparison.run())
    values = {"lower_conic": lower_conic, "upper_conic": upper_conic, "fast": fast}
    return Certificate(**values, checks=tuple(checks), solution=solution_of(problem, design))
