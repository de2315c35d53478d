"""`verify`: recompute a solution's bracket, trusting none of its figures."""

from __future__ import annotations

from dataclasses import dataclass

from ..bracket import allowance, judge, relative_gap
from ..design.results import Solution, unverified
from ..games import game_of
from ..games.base import Claim, Recomputed
from ..games.checks import Check, check_table, judged
from ..utils.display import Report, Table, figure, lower_figure, upper_figure
from ..utils.input import require_type
from ..utils.runtime import quiet
from ..utils.types import Record
from .running import running_checks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification(Report):
    """A bracket computed afresh, and whether it bears out the stored one.

    Attributes:
        lower: The optimal cost against the stored noise, once that is inside the sets.
        upper: The worst case of the stored controller.
        verified: As in `Solution`.
        reason: As in `Solution`.
        checks: Each comparison with what was stored.
    """

    lower: float
    upper: float
    verified: bool
    reason: str = ""
    checks: tuple[Check, ...]

    @property
    def holds(self) -> bool:
        """Whether every check that ran passed."""
        return all(check.passed for check in self.checks if check.ran)

    def to_dict(self) -> Record:
        """The scalar fields under their own names, and the checks."""
        names = "holds", "lower", "upper", "verified", "reason"
        scalars = {name: getattr(self, name) for name in names}
        return {**scalars, "checks": [check.to_dict() for check in self.checks]}

    def _tables(self) -> list[Table]:
        ends = {"lower": lower_figure(self.lower), "upper": upper_figure(self.upper)}
        rows = [(name, text, "recomputed") for name, text in ends.items()]
        title = "Verification: " + ("holds" if self.holds else "DOES NOT HOLD")
        notes = unverified(self.verified, self.reason)
        return [Table(title, rows), check_table("", self.checks, notes)]


@quiet
def verify(solution: Solution) -> Verification:
    """Recompute the bracket from the problem, the controller and the noise alone.

    It holds if the noise is in the sets, both stored bounds equal the recomputed ones, and all
    else that `step` or an export uses agrees with the controller that was bounded: its gains, its
    names and a servo's reference gains. The arithmetic is floating point; `prove` is rigorous.
    """
    hint = "pass the result of solve, or read a file with load_solution"
    require_type("solution", solution, Solution, hint)
    return verification_of(solution, game_of(solution.problem).recompute(claim_of(solution)))


def claim_of(solution: Solution) -> Claim:
    """What a game may read of a solution."""
    return Claim(*(getattr(solution, name) for name in Claim._fields))


def verification_of(solution: Solution, recomputed: Recomputed) -> Verification:
    """A solution's stored ends against recomputed ones."""
    game, (bracket, checks, tol) = game_of(solution.problem), recomputed
    verdict, tol = judge(bracket), max(tol, allowance(bracket.lower), allowance(bracket.upper))
    checks += running_checks(solution.problem, solution.controller)
    below = relative_gap(verdict.lower, solution.lower)
    above = relative_gap(solution.upper, verdict.upper)
    if not game.closes and solution.status == "time limit":
        below, above = max(below, 0.0), max(above, 0.0)  # a search that was cut short claims less
    for name, miss in (("lower", below), ("upper", above)):
        stored, fresh = (figure(getattr(each, name)) for each in (solution, verdict))
        note = f"the solution says {stored}, but its points give {fresh}. Solve the problem again"
        checks += (judged(f"stored {name} = recomputed", abs(miss), tol, note),)
    fields = {name: getattr(verdict, name) for name in ("lower", "upper", "verified", "reason")}
    return Verification(**fields, checks=checks)
