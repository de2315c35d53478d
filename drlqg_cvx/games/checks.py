"""Named comparisons, each of which passes, fails or does not run, whatever the others do."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from ..bracket import relative_gap
from ..conic.evaluation import Evaluation
from ..conic.programs.program import Program
from ..conic.solvers.solver import Outcome, Solver
from ..errors import ProblemError, SolverError
from ..utils.display import Table, figure
from ..utils.types import Record

EVALUATED, SOLVED = "evaluated", "solved"

SOLVE_AGAIN = "Solve the problem again"

SOLVER_ADVICE = (
    "If the solver stopped short, raise max_iterations or time_limit, or try another solver; if it "
    "is only a little off, raise tol"
)

STOPPED_ADVICE = {
    "time limit": "Solve or certify the problem again with a larger time_limit, or raise tol",
    "iteration limit": (
        "Solve or certify the problem again with a larger max_iterations, or raise tol"
    ),
}
"""For a bracket that a limit left open, by its status. Certifying a solution never narrows it."""

Result = TypeVar("Result")


@dataclass(frozen=True)
class Check:
    """One named comparison of a certificate.

    Attributes:
        name: What is compared.
        error: The relative difference: infinite if the solver gave no answer, and `None` if
            the check did not run.
        tolerance: The largest error that passes.
        solver: The conic solver behind the check, if there is one.
        status: That solver's native status.
        note: Why the check did not run, or what disagreed and what to try.
        kind: `"solved"` if a solver found a program's optimum afresh; `"evaluated"` if the program
            was only evaluated at the solution's own points; empty if there is no program.
        applies: False if this problem has no such check. It then did not run, and is not missed.
    """

    name: str
    error: float | None
    tolerance: float
    solver: str = ""
    status: str = ""
    note: str = ""
    kind: str = ""
    applies: bool = True

    @property
    def ran(self) -> bool:
        """Whether the comparison was tried."""
        return self.error is not None

    @property
    def passed(self) -> bool | None:
        """Whether the error is within the tolerance; `None` if the check did not run."""
        return None if self.error is None else bool(self.error <= self.tolerance)

    def to_dict(self) -> Record:
        """The fields, with `ran` and `passed`."""
        return {**vars(self), "ran": self.ran, "passed": self.passed}


def judged(name: str, error: float, tolerance: float, fault: str) -> Check:
    """A check that has run. It has the note `fault` only if it failed."""
    return Check(name, error, tolerance, note="" if error <= tolerance else fault)


def check_table(title: str, checks: tuple[Check, ...], notes: list[str]) -> Table:
    """The checks that apply as a table, with their own notes ahead of `notes`."""
    shown = [check for check in checks if check.applies]
    by_note: dict[str, list[str]] = {}
    for check in shown:
        by_note.setdefault(check.note, []).append(check.name)
    own = [f"{'; '.join(names)}: {note}" for note, names in by_note.items() if note]
    header = "check", "result", "error", "tolerance", "how"
    return Table(title, list(map(_row, shown)), header, own + notes)


def _row(check: Check) -> tuple[str, ...]:
    verdict = {True: "pass", False: "FAIL", None: "not run"}[check.passed]
    how = ": ".join(filter(None, [check.kind, f"{check.solver} {check.status}".strip()]))
    return check.name, verdict, figure(check.error, 2), figure(check.tolerance, 2), how


class NotRun(Exception):
    """A check is too large, or there is no time left for it. The message is the reason."""


class DoesNotApply(NotRun):
    """This problem has no such check."""


class Finding(NamedTuple):
    """A relative difference, with the native status of the solver behind it, and a note.

    `fault` says what disagreed, and `advice` what to try. They are shown only if the check fails.
    """

    error: float
    status: str = ""
    note: str = ""
    fault: str = ""
    advice: str = ""


class Comparison(NamedTuple):
    """A check that is yet to run. `advice` serves where its finding has none."""

    name: str
    compare: Callable[[], Finding]
    tolerance: float
    solver: str = ""
    kind: str = ""
    advice: str = ""

    def run(self) -> Check:
        """A solver that fails, or a cost that overflows, is a failed check, and not an error."""
        try:
            error, status, note, fault, advice = self.compare()
        except NotRun as reason:
            applies = not isinstance(reason, DoesNotApply)
            return Check(self.name, None, self.tolerance, note=str(reason), applies=applies)
        except (SolverError, ProblemError) as failure:
            error, status, note = math.inf, getattr(failure, "status", ""), str(failure)
        else:
            if not error <= self.tolerance:
                note = ". ".join(filter(None, [fault, advice or self.advice, note]))
        return Check(self.name, error, self.tolerance, self.solver, status, note, self.kind)


class Answer(Generic[Result]):
    """Work that is done once and that several comparisons read. If it failed, so does each."""

    def __init__(self, work: Callable[[], Result], *also: type[Exception]) -> None:
        caught: tuple[type[Exception], ...] = (NotRun, SolverError, *also)
        self.result: Result | None = None
        self.failure: Exception | None = None
        try:
            self.result = work()
        except caught as failure:
            self.failure = failure

    def __call__(self) -> Result:
        if self.result is None:
            raise self.failure or AssertionError
        return self.result


def closest(
    program: Program, what: str, name: str, expected: float, solver: Solver, tol: float
) -> tuple[Outcome, Finding]:
    """The solver's attempt whose objective is nearest to `expected`, and how near that is."""
    tried, offset = [], program.offset
    for outcome in solver.attempts(program, what):
        outcome = outcome.in_units(program.unit)
        finding = compared(what, outcome.objective, name, expected, program.unit, offset)
        tried.append((outcome, finding._replace(status=outcome.status)))
        if finding.error <= tol:
            break
    return min(tried, key=lambda pair: pair[1].error)


def feasibility(evaluation: Evaluation) -> Finding:
    """How far a program's point is from keeping its constraints."""
    _, violation, constraint = evaluation
    return Finding(violation, fault=f"it breaks {constraint}, by {violation:.2g} of its size")


def compared(
    first: str, x: float, second: str, y: float, unit: float = 1.0, offset: float = 0.0
) -> Finding:
    """The `difference` of two named values, which leave out a common `offset`."""
    fault = f"{first} gives {figure(x + offset)}, but {second} gives {figure(y + offset)}"
    return Finding(difference(x, y, unit), fault=fault)


def difference(first: float, second: float, unit: float = 1.0) -> float:
    """The relative difference. Against a value of exactly zero, it is measured in `unit`."""
    return abs(first) / unit if second == 0 else abs(relative_gap(first, second))
