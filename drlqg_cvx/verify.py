"""`verify`: recompute a solution's bracket, trusting none of its figures."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._display import Report, Table, lower_figure, upper_figure
from ._input import require_type
from ._runtime import quiet
from .conic.members import Source, sources_of
from .conic.method import bound_all, lower_near
from .endogenous.methods import recompute_bracket
from .linear.bracket import relative_gap
from .linear.closed_loop import ClosedLoop
from .linear.controller import Controller, observer_controller
from .linear.regulator import Regulator
from .model.noise import as_noise, moments_of
from .model.problem import Blocks, Problem
from .results import UNVERIFIED, Check, Solution, check_table
from .sets.forms import checks_itself

_ROUNDING = 1e-9
"""What two closed-form computations of one figure may differ by."""

_SOLVER = 1e-6
"""Likewise, where a conic solver finds the points that are checked; more for a thin set."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Verification(Report):
    """A bracket computed afresh, and whether it bears out the stored one.

    Attributes:
        lower: The optimal cost against the stored noise, once that is inside the sets.
        upper: The worst case of the stored controller.
        verified: As in `Solution`.
        checks: Each comparison with what was stored.
    """

    lower: float
    upper: float
    verified: bool
    checks: tuple[Check, ...]

    @property
    def holds(self) -> bool:
        """Whether every check that ran passed."""
        return all(check.passed for check in self.checks if check.ran)

    def to_dict(self) -> dict[str, Any]:
        """The scalar fields under their own names, and the checks."""
        scalars = {name: getattr(self, name) for name in ("holds", "lower", "upper", "verified")}
        return {**scalars, "checks": [check.to_dict() for check in self.checks]}

    def _tables(self) -> list[Table]:
        ends = {"lower": lower_figure(self.lower), "upper": upper_figure(self.upper)}
        rows = [(name, text, "recomputed") for name, text in ends.items()]
        title = "Verification: " + ("holds" if self.holds else "DOES NOT HOLD")
        return [
            Table(title, rows),
            check_table("", self.checks, [UNVERIFIED] * (not self.verified)),
        ]


@quiet
def verify(solution: Solution) -> Verification:
    """Recompute the bracket from the problem, the controller and the noise alone.

    It holds if the noise is in the sets, both stored ends equal the recomputed ones, and the
    stored gains are the controller's. The arithmetic is floating point; `prove` is rigorous.
    """
    require_type("solution", solution, Solution, "read a file with load_solution")
    problem, tol, verified = solution.problem, _SOLVER, True
    if problem.endogenous:
        lower, upper, checks = recompute_bracket(solution)
    else:
        sources = sources_of(problem)
        tol = max(_ROUNDING if checks_itself(s.set) else s.resolvable(_SOLVER) for s in sources)
        lower, upper, verified, checks = _exogenous(solution, sources, tol)
    excess = [relative_gap(lower, solution.lower), relative_gap(solution.upper, upper)]
    if problem.endogenous and solution.status == "time limit":
        excess = [max(x, 0.0) for x in excess]  # a search that was cut short claims less
    return Verification(
        lower=lower,
        upper=upper,
        verified=verified,
        checks=(
            *checks,
            Check("stored lower = recomputed", abs(excess[0]), tol),
            Check("stored upper = recomputed", abs(excess[1]), tol),
        ),
    )


def _exogenous(
    solution: Solution, sources: Blocks[Source], tol: float
) -> tuple[float, float, bool, tuple[Check, ...]]:
    problem = solution.problem
    regulator, noise = Regulator(problem), as_noise(problem, solution.noise)
    covariances, means = moments_of(problem, noise)
    if problem.stationary:
        covariances = covariances._replace(initial=problem.nominal.initial)
    played = zip(sources, covariances, strict=True)
    outside = max(float(source.distance(sigma).max()) for source, sigma in played)
    if noise.feedback is not None or not all(map(np.array_equal, means, problem.means)):
        outside = math.inf
    lower, _ = lower_near(regulator, sources, covariances)

    loop, upper, verified = ClosedLoop(problem, solution.controller), math.inf, lower.verified
    if not loop.diverges:
        value, _, checked = bound_all(sources, loop.sensitivities())
        upper, verified = loop.mean_cost(problem.means) + value, verified and checked
    checks = (
        Check("noise is in the sets", outside, tol),
        Check("gains are the controller's", _gain_error(problem, solution.controller), _ROUNDING),
    )
    return min(lower.value + regulator.mean_cost, upper), upper, verified, checks


def _gain_error(problem: Problem, controller: Controller) -> float | None:
    """How far the controller is from the observer that its own `K` and `L` describe."""
    K, L, (steps, n, m) = controller.feedback_gain, controller.filter_gain, problem.stages.B.shape
    if K is None or L is None:
        return None
    lead = () if problem.stationary else (steps,)
    if K.shape != (*lead, m, n) or L.shape != (*lead, n, problem.system.p):
        return math.inf
    built = observer_controller(
        problem, K.reshape(steps, m, n), L.reshape(steps, n, -1), np.zeros((steps, m))
    )
    errors = []
    for name in ("A", "B", "C", "D", "predictor_gain"):
        stored, expected = getattr(controller, name), getattr(built, name)
        if np.shape(stored) != expected.shape:
            return math.inf
        errors.append(np.abs(stored - expected).max() / (np.abs(expected).max() or 1.0))
    return float(max(errors))
