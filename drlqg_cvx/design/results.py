"""What `solve` and `worst_case` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..bracket import judge, relative_gap
from ..controllers.controller import Controller
from ..games import game_of
from ..games.base import Evidence
from ..model.blocks import Blocks
from ..model.features import FILTER
from ..model.joint import split
from ..model.limit import LimitResult
from ..model.noise import Multipliers, Noise
from ..model.problem import Problem, has
from ..utils.display import Report, Table, counted, figure, lower_figure, upper_figure
from ..utils.linalg import Array
from ..utils.types import Record


def unverified(verified: bool, reason: str) -> list[str]:
    """The note under a result that is not verified. An older file holds no reason."""
    why = reason or "the points behind this could not be checked"
    return [] if verified else [f"NOT VERIFIED: {why}. Take it as an estimate."]


class Words(NamedTuple):
    """What a result calls its design, what that minimises, and whom the lower end covers."""

    design: str
    objective: str
    rivals: str


def words_for(problem: Problem) -> Words:
    """The words for this kind of problem."""
    filtering = has(problem, FILTER)
    who, cost = ("filter", "squared error") if filtering else ("controller", "cost")
    cost = "regret" if problem.objective == "regret" else cost
    cost = f"average {cost} per step" if problem.stationary else cost
    return Words(who, cost, who + " that keeps the limit" * bool(problem.limits))


def objective_field(objective: str) -> Record:
    """The part of a `to_dict` that says that its figures are not costs."""
    return {} if objective == "cost" else {"objective": objective}


def limit_fields(limits: tuple[LimitResult, ...]) -> Record:
    """The part of a `to_dict` that only a problem with limits has."""
    return {"limits": [limit.to_dict() for limit in limits]} if limits else {}


def limit_rows(limits: tuple[LimitResult, ...]) -> list[tuple[str, str, str]]:
    """Each limit's worst value, and its price where it has one."""
    rows = []
    for limit in limits:
        verdict = f"the limit of {figure(limit.at_most)} is {'kept' if limit.kept else 'BROKEN'}"
        signal = limit.signal or "the limited signal"
        rows.append(("worst RMS", upper_figure(limit.worst, 5), f"of {signal}; {verdict}"))
        if limit.price is not None:
            rows.append(("price", figure(limit.price, 4), "the multiplier of its mean square"))
    return rows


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
            values of `tau`. For a joint set, its one multiplier.
        estimate: Only from `"linearized"`: the paper's dual value, which is not a bound.
        limits: A `LimitResult` for each of the problem's limits.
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
    multipliers: Multipliers
    estimate: float | None = None
    limits: tuple[LimitResult, ...] = ()

    @property
    def value(self) -> float:
        """The guaranteed cost: `upper`."""
        return self.upper

    @property
    def gap(self) -> float:
        """`(upper - lower) / upper`."""
        return relative_gap(self.lower, self.upper)

    @property
    def bias(self) -> Blocks[Array] | None:
        """For a joint set: how far the least favourable noise has moved the nominal means.

        It has `.initial`, and `.process` and `.measurement` with a row for each step.
        """
        if self.problem.joint is None or self.noise.joint is None:
            return None
        x0, w, v = split(self.problem.system, self.noise.joint.mean - self.problem.joint.mean)
        return Blocks(x0[0], w, v)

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

    def to_dict(self) -> Record:
        """The scalar fields, under their own names."""
        names = "value", "lower", "upper", "gap", "verified", "method", "status", "iterations"
        scalars = {name: getattr(self, name) for name in (*names, "estimate", "reason")}
        return scalars | objective_field(self.problem.objective) | limit_fields(self.limits)

    def _tables(self) -> list[Table]:
        who, cost, rivals = words_for(self.problem)
        rows = [
            ("lower", lower_figure(self.lower), f"no {rivals} can guarantee less"),
            ("upper", upper_figure(self.upper), f"this {who}'s {cost} is at most this"),
            ("gap", figure(self.gap, 2), ""),
        ]
        if self.estimate is not None:
            rows.append(("estimate", figure(self.estimate), "the paper's value; not a bound"))
        rows += limit_rows(self.limits)
        remark = game_of(self.problem).remark
        notes = [remark] * bool(remark) + unverified(self.verified, self.reason)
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
        limits: A `LimitResult` for each of the problem's limits, under its own worst noise.
        objective: What `value` bounds: `"cost"` or `"regret"`.
    """

    value: float
    noise: Noise
    multipliers: Multipliers
    verified: bool
    reason: str = ""
    method: str
    limits: tuple[LimitResult, ...] = ()
    objective: str = "cost"

    def to_dict(self) -> Record:
        """The scalar fields, under their own names."""
        scalars = {name: getattr(self, name) for name in ("value", "verified", "method", "reason")}
        return scalars | objective_field(self.objective) | limit_fields(self.limits)

    def _tables(self) -> list[Table]:
        name = "value" if self.objective == "cost" else self.objective
        rows = [(name, upper_figure(self.value), ""), *limit_rows(self.limits)]
        notes = unverified(self.verified, self.reason)
        return [Table(f"Worst case ({self.method})", rows, notes=notes)]


def worst_case_of(problem: Problem, found: Evidence) -> WorstCase:
    """A controller's worst case as the user sees it, once it has been judged."""
    verdict = judge(found.bracket)
    rest = {name: getattr(found, name) for name in ("noise", "multipliers", "method", "limits")}
    rest["objective"] = problem.objective
    return WorstCase(value=verdict.upper, verified=verdict.verified, reason=verdict.reason, **rest)
