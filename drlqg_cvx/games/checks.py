"""Named comparisons, each of which passes, fails or does not run, whatever the others do."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from .._display import Table, figure
from .._types import Record
from ..bracket import relative_gap
from ..conic.programs.program import Program
from ..conic.solvers.size import allowed_work, why_left_out
from ..conic.solvers.solver import Outcome, Solver
from ..errors import ProblemError, SolverError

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
        note: Why the check did not run, or what went wrong.
    """

    name: str
    error: float | None
    tolerance: float
    solver: str = ""
    status: str = ""
    note: str = ""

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


def check_table(title: str, checks: tuple[Check, ...], notes: list[str]) -> Table:
    """Checks as a table, with their own notes ahead of `notes`."""
    by_note: dict[str, list[str]] = {}
    for check in checks:
        by_note.setdefault(check.note, []).append(check.name)
    own = [f"{'; '.join(names)}: {note}" for note, names in by_note.items() if note]
    header = "check", "result", "error", "tolerance", "solver"
    return Table(title, list(map(_row, checks)), header, own + notes)


def _row(check: Check) -> tuple[str, ...]:
    verdict = {True: "pass", False: "FAIL", None: "not run"}[check.passed]
    solver = f"{check.solver} {check.status}".strip()
    return check.name, verdict, figure(check.error, 2), figure(check.tolerance, 2), solver


class NotRun(Exception):
    """A check does not apply, or is too large. The message is the reason."""


class Finding(NamedTuple):
    """A relative difference, with the native status of the solver behind it, and a note."""

    error: float
    status: str = ""
    note: str = ""


class Comparison(NamedTuple):
    """A check that is yet to run. `solver` names the conic solver behind it, if there is one."""

    name: str
    compare: Callable[[], Finding]
    tolerance: float
    solver: str = ""

    def run(self) -> Check:
        """A solver that fails, or a cost that overflows, is a failed check, and not an error."""
        try:
            error, status, note = self.compare()
        except NotRun as reason:
            return Check(self.name, None, self.tolerance, note=str(reason))
        except (SolverError, ProblemError) as failure:
            error, status, note = math.inf, getattr(failure, "status", ""), str(failure)
        return Check(self.name, error, self.tolerance, self.solver, status, note)


class Answer(Generic[Result]):
    """Work that is done once and that several comparisons read. If it failed, so does each."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self.result: Result | None = None
        try:
            self.result = work()
        except (NotRun, SolverError) as failure:
            self._failure = failure

    def __call__(self) -> Result:
        if self.result is None:
            raise self._failure
        return self.result


def require_small(
    what: str, cones: Sequence[tuple[int, int]], solver: Solver, ease: float = 1
) -> None:
    """Leave out a check whose cones are more than `ease` times what the solver's limits allow."""
    if reason := why_left_out(what, cones, ease * allowed_work(solver.limits)):
        raise NotRun(reason)


def closest(
    program: Program, what: str, expected: float, solver: Solver, tol: float
) -> tuple[Outcome, Finding]:
    """The solver's attempt whose objective is nearest to `expected`, and how near that is."""
    tried = []
    for outcome in solver.attempts(program, what):
        outcome = outcome.in_units(program.unit)
        error = difference(outcome.objective, expected, program.unit)
        tried.append((outcome, Finding(error, outcome.status)))
        if error <= tol:
            break
    return min(tried, key=lambda pair: pair[1])


def difference(first: float, second: float, unit: float = 1.0) -> float:
    """The relative difference. Against a value of exactly zero, it is measured in `unit`."""
    return abs(first) / unit if second == 0 else abs(relative_gap(first, second))
