"""`verify`: recompute a solution's bracket, trusting none of its figures."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._display import Report, Table, lower_figure, upper_figure
from .._input import require_type
from .._linalg import reciprocal, stack
from .._runtime import quiet
from ..bracket import AGREEMENT, End, allowance, judge, relative_gap
from ..conic.sandwich import bound_all, lower_near, nominal_cost
from ..conic.source import Source, sources_of
from ..design.results import Check, Solution, check_table, unverified
from ..games.endogenous.game import recompute_bracket
from ..linear.closed_loop import ClosedLoop
from ..linear.controller import Controller, observer_controller
from ..linear.regulator import Regulator
from ..linear.rounding import design_rounding
from ..model.noise import as_noise, moments_of
from ..model.problem import Blocks, Problem
from ..sets.forms import checks_itself

_SOLVER = 1e-6
"""What two computations may differ by, where a conic solver finds the points that are checked."""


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

    def to_dict(self) -> dict[str, Any]:
        """The scalar fields under their own names, and the checks."""
        scalars = {
            name: getattr(self, name) for name in ("holds", "lower", "upper", "verified", "reason")
        }
        return {**scalars, "checks": [check.to_dict() for check in self.checks]}

    def _tables(self) -> list[Table]:
        ends = {"lower": lower_figure(self.lower), "upper": upper_figure(self.upper)}
        rows = [(name, text, "recomputed") for name, text in ends.items()]
        title = "Verification: " + ("holds" if self.holds else "DOES NOT HOLD")
        return [
            Table(title, rows),
            check_table("", self.checks, unverified(self.verified, self.reason)),
        ]


@quiet
def verify(solution: Solution) -> Verification:
    """Recompute the bracket from the problem, the controller and the noise alone.

    It holds if the noise is in the sets, both stored ends equal the recomputed ones, and the
    stored gains are the controller's. The arithmetic is floating point; `prove` is rigorous.
    """
    require_type("solution", solution, Solution, "read a file with load_solution")
    problem, tol = solution.problem, _SOLVER
    if problem.endogenous:
        lower, upper, nominal, checks = recompute_bracket(solution)
    else:
        sources = sources_of(problem)
        tol = max(AGREEMENT if checks_itself(s.set) else s.resolvable(_SOLVER) for s in sources)
        lower, upper, nominal, checks = _exogenous(solution, sources, tol)
    verdict, tol = judge(lower, upper, nominal), max(tol, allowance(lower), allowance(upper))
    excess = [
        relative_gap(verdict.lower, solution.lower),
        relative_gap(solution.upper, upper.value),
    ]
    if problem.endogenous and solution.status == "time limit":
        excess = [max(x, 0.0) for x in excess]  # a search that was cut short claims less
    return Verification(
        lower=verdict.lower,
        upper=verdict.upper,
        verified=verdict.verified,
        reason=verdict.reason,
        checks=(
            *checks,
            Check("stored lower = recomputed", abs(excess[0]), tol),
            Check("stored upper = recomputed", abs(excess[1]), tol),
        ),
    )


def _exogenous(
    solution: Solution, sources: Blocks[Source], tol: float
) -> tuple[End, End, float, tuple[Check, ...]]:
    problem, controller = solution.problem, solution.controller
    regulator, noise = Regulator(problem), as_noise(problem, solution.noise)
    covariances, means = moments_of(problem, noise)
    if problem.stationary:
        covariances = covariances._replace(initial=problem.nominal.initial)
    played = zip(sources, covariances, strict=True)
    outside = max(float(source.distance(sigma).max()) for source, sigma in played)
    if noise.feedback is not None or not all(map(np.array_equal, means, problem.means)):
        outside = math.inf
    gains = Check("gains are the controller's", _gain_error(problem, controller), AGREEMENT)
    checks = Check("noise is in the sets", outside, tol), gains

    end, _ = lower_near(regulator, sources, covariances)
    lower = End(regulator.mean_cost + end.value, end.rounding, end.doubt)
    loop = ClosedLoop(problem, controller)
    if loop.diverges:
        return lower, End(math.inf), 0.0, checks
    F, offset = loop.sensitivities(), loop.mean_cost(problem.means)
    value, answers, doubt = bound_all(sources, F)
    if gains.passed:  # the stored ends came from the recursions, which round in their own way
        L = stack(np.asarray(controller.filter_gain), problem.steps)
        own = regulator.sensitivities(L)
        if abs(relative_gap(offset + value, solution.upper)) > tol > AGREEMENT:
            # A solver's checked bound is tight by chance, so it gets the stored one's chance too.
            again = bound_all(sources, own)
            value, answers, doubt = min(
                (value, answers, doubt), again, key=lambda x: abs(offset + x[0] - solution.upper)
            )
        worst = Blocks(*(answer.covariance for answer in answers))
        lost = design_rounding(regulator, L, own, end.covariances, worst)
    else:
        lost = loop.rounding(end.covariances, problem.means)
    nominal = offset + nominal_cost(problem, F, value)
    return (
        lower._replace(rounding=max(lost, lower.rounding)),
        End(offset + value, lost, doubt),
        nominal,
        checks,
    )


def _gain_error(problem: Problem, controller: Controller) -> float | None:
    """How far the controller is from the observer that its own `K` and `L` describe."""
    K, L, (steps, n, m) = controller.feedback_gain, controller.filter_gain, problem.stages.B.shape
    if K is None or L is None:
        return None
    lead = () if problem.stationary else (steps,)
    if K.shape != (*lead, m, n) or L.shape != (*lead, n, problem.system.p):
        return math.inf
    K, L = K.reshape(steps, m, n), L.reshape(steps, n, -1)
    built = observer_controller(problem, K, L, np.zeros((steps, m)))
    A, B, C = (np.abs(X) for X in problem.stages[:3])
    closed, passed = A + B @ abs(K), np.eye(n) + abs(L) @ C
    terms = {
        "A": closed @ passed,
        "B": closed @ abs(L),
        "C": abs(K) @ passed,
        "D": abs(K) @ abs(L),
        "predictor_gain": A @ abs(L),
    }
    errors = []
    for name, size in terms.items():
        stored, expected = getattr(controller, name), getattr(built, name)
        if np.shape(stored) != expected.shape:
            return math.inf
        # Each entry is measured against its own terms, since it has a unit of its own.
        errors.append((np.abs(stored - expected) * reciprocal(size + abs(stored))).max())
    return float(max(errors))
