"""What `solve`, `worst_case` and `certify` return."""

from dataclasses import dataclass
from typing import Any

from .._display import Report, Table, counted, figure, lower_figure, upper_figure
from .._linalg import Array
from ..bracket import Verdict, relative_gap
from ..linear.controller import Controller
from ..model.noise import Noise
from ..model.problem import Problem

_OPEN = "With a decision-dependent set both ends are valid, but the bracket need not close."


def unverified(verified: bool, reason: str) -> list[str]:
    """The note under a result that is not verified. An older file holds no reason."""
    why = reason or "the points behind this could not be checked"
    return [] if verified else [f"NOT VERIFIED: {why}. Take it as an estimate."]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Report):
    """A controller, with a bracket `lower <= value of the game <= upper`.

    Attributes:
        problem: What was solved.
        lower: The cost of the best controller against a feasible adversary.
        upper: A true bound on the worst-case cost of `controller`.
        verified: Whether the toolkit itself checked the points behind both ends, and rounding
            has left them at least six digits. If not, they are estimates.
        reason: Why the solution is not verified; empty if it is.
        method: The method that gave the result.
        status: `"converged"`, `"stalled"`, `"iteration limit"` or `"time limit"`.
        iterations: Of the method; for `"conic"`, the solver's, over both programs.
        controller: The robust controller.
        noise: The least favourable noise that was found.
        multipliers: The Lagrange multipliers at which `upper` holds: `.initial`, `.process` and
            `.measurement`, NaN where a set has none. For a decision-dependent set, the `T`
            values of `tau`.
        estimate: Only from `"linearized"`: the paper's dual value, which is not a bound.
    """

    problem: Problem
    lower: float
    upper: float
    verified: bool
    reason: str = ""
    method: str
    status: str
    iterations: int
    controller: Controller
    noise: Noise
    multipliers: Any
    estimate: float | None = None

    @property
    def value(self) -> float:
        """The guaranteed cost: `upper`."""
        return self.upper

    @property
    def gap(self) -> float:
        """`(upper - lower) / upper`."""
        return relative_gap(self.lower, self.upper)

    @property
    def feedback_gain(self) -> Array | None:
        """`K` of `u = -K x_hat`, where the controller has that form."""
        return self.controller.feedback_gain

    @property
    def filter_gain(self) -> Array | None:
        """`L` of `x_hat = s + L (y - C s)`, where the controller has that form."""
        return self.controller.filter_gain

    @property
    def predictor_gain(self) -> Array | None:
        """`A L`, which is what python-control's `dlqe` returns."""
        return self.controller.predictor_gain

    def to_dict(self) -> dict[str, Any]:
        """The scalar fields, under their own names."""
        names = "value", "lower", "upper", "gap", "verified", "method", "status", "iterations"
        return {name: getattr(self, name) for name in (*names, "estimate", "reason")}

    def _tables(self) -> list[Table]:
        cost = "average cost per step" if self.problem.stationary else "cost"
        rows = [
            ("lower", lower_figure(self.lower), "no controller can guarantee less"),
            ("upper", upper_figure(self.upper), f"this controller's {cost} is at most this"),
            ("gap", figure(self.gap, 2), ""),
        ]
        if self.estimate is not None:
            rows.append(("estimate", figure(self.estimate), "the paper's value; not a bound"))
        notes = [_OPEN] * self.problem.endogenous + unverified(self.verified, self.reason)
        title = f"Solution ({self.method}: {self.status}, {counted(self.iterations, 'iteration')})"
        return [Table(title, rows, notes=notes)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorstCase(Report):
    """The most that one controller can cost.

    Attributes:
        value: A true upper bound on the mean cost; infinite for an unstable stationary loop.
        noise: The noise that comes closest to it.
        multipliers: As in `Solution`.
        verified: As in `Solution`.
        reason: As in `Solution`.
        method: `"fast"` for closed forms, or `"conic"`.
    """

    value: float
    noise: Noise
    multipliers: Any
    verified: bool
    reason: str = ""
    method: str

    @classmethod
    def of(cls, verdict: Verdict, noise: Noise, multipliers: Any, method: str) -> "WorstCase":
        """The upper end of a bracket that has been judged."""
        _, value, _, verified, reason = verdict
        return cls(
            value=value,
            noise=noise,
            multipliers=multipliers,
            verified=verified,
            reason=reason,
            method=method,
        )

    def to_dict(self) -> dict[str, Any]:
        """The scalar fields, under their own names."""
        return {name: getattr(self, name) for name in ("value", "verified", "method", "reason")}

    def _tables(self) -> list[Table]:
        rows = [("value", upper_figure(self.value))]
        return [
            Table(f"Worst case ({self.method})", rows, notes=unverified(self.verified, self.reason))
        ]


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

    def to_dict(self) -> dict[str, Any]:
        """The fields, with `ran` and `passed`."""
        return {**vars(self), "ran": self.ran, "passed": self.passed}


def check_table(title: str, checks: tuple[Check, ...], notes: list[str]) -> Table:
    """Checks as a table, with their own notes ahead of `notes`."""
    verdicts = {True: "pass", False: "FAIL", None: "not run"}
    rows = [
        (
            check.name,
            verdicts[check.passed],
            figure(check.error, 2),
            figure(check.tolerance, 2),
            f"{check.solver} {check.status}".strip(),
        )
        for check in checks
    ]
    by_note: dict[str, list[str]] = {}
    for check in checks:
        by_note.setdefault(check.note, []).append(check.name)
    own = [f"{'; '.join(names)}: {note}" for note, names in by_note.items() if note]
    return Table(title, rows, ("check", "result", "error", "tolerance", "solver"), own + notes)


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

    def to_dict(self) -> dict[str, Any]:
        """The scalar fields under their own names, and the checks."""
        names = "holds", "lower", "upper", "verified", "lower_conic", "upper_conic", "fast"
        scalars = {name: getattr(self, name) for name in (*names, "reason")}
        return {**scalars, "checks": [check.to_dict() for check in self.checks]}

    def _tables(self) -> list[Table]:
        endogenous = self.solution.problem.endogenous
        objective = "the solver's objective"
        between = [
            ("(L)", self.lower_conic, objective),
            ("fast", self.fast, "by recursion" if endogenous else "closed form"),
            ("SDP" if endogenous else "(U)", self.upper_conic, objective),
        ]
        bound = "valid bound" if self.verified else "not verified"
        shown = [
            ("lower", lower_figure(self.lower), bound),
            *((name, figure(value), what) for name, value, what in between if value is not None),
            ("upper", upper_figure(self.upper), bound),
        ]
        skipped = sum(not check.ran for check in self.checks)
        failed = any(check.passed is False for check in self.checks)
        verdict = "DOES NOT HOLD" + ", as no conic check could run" * (not failed)
        title = "Certificate: " + ("holds" if self.holds else verdict)
        title += f" ({skipped} of {len(self.checks)} checks not run)" if skipped else ""
        notes = [f"{_OPEN} Here 'holds' means that the cross-checks agree."] * endogenous
        notes += unverified(self.verified, self.reason)
        return [Table(title, shown), check_table("", self.checks, notes)]
