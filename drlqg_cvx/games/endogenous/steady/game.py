"""The game against an `EndogenousKLBall` on an infinite horizon."""

import math

from ....bracket import Bracket, End
from ....conic.solvers.solver import Solver
from ....controllers.controller import ControllerLike
from ....errors import ProblemError
from ....model.noise import noise_of
from ....thresholds import DESCENT_PROGRESS
from ....utils.linalg import Array
from ....utils.runtime import Limits
from ....utils.types import Numbers, Record
from ...base import Claim, Design, Evidence, Shape
from ...checks import STOPPED_ADVICE, Comparison, compared
from ..game import EndogenousGame
from ..upper import Loop
from ..worst_noise import worst_noise
from .bound import SteadyBound, Unbounded, least_steady_bound
from .search import search

# The default on an infinite horizon, where the bracket closes.
STEADY_GAP = 1e-6


class SteadyGame(EndogenousGame):
    """The lower end covers every stabilising time-invariant linear controller."""

    closes = True
    remark = ""

    @property
    def multiplier_shapes(self) -> Shape:
        return ()

    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        try:
            return super().worst_case(controller, method, solver, tau)
        except Unbounded:
            nominal = noise_of(self.problem, self.problem.nominal)
            return Evidence(Bracket(End(0.0), End(math.inf)), "fast", nominal, None)

    def _design(self, method: str, tol: float | None, limits: Limits, options: Record) -> Design:
        if method == "linearized":
            self.plant.finite('method "linearized"')
        found = search(self.plant, tol or DESCENT_PROGRESS, limits)
        controller = found.design.controller()
        try:
            bound = least_steady_bound(self._loop(controller), found.design.tau)
        except Unbounded:
            raise ProblemError(
                "the set is too large for floating point: the best design would cost about "
                f"{found.design.value:.1e}, with gains so high that rounding them leaves no finite "
                "bound. Shrink E1 and E2, or use a finite horizon"
            ) from None
        bracket = self._bracket(controller, found.lower, bound)
        bracket = bracket._replace(tol=tol or STEADY_GAP, stop=found.stop)
        noise, tau = worst_noise(bound), self._multipliers(bound)
        return Design(bracket, "guaranteed", noise, tau, controller, found.iterations)

    def _bound_at(self, loop: Loop, tau: Numbers) -> SteadyBound:
        return SteadyBound(loop, float(self.plant.as_tau(tau)[0]))

    def _least_bound(self, loop: Loop, start: SteadyBound | None, limits: Limits) -> SteadyBound:
        return least_steady_bound(loop, start.tau[0] if start else None)

    def _bound_near(self, loop: Loop, tau: Array) -> SteadyBound:
        return SteadyBound(loop, float(tau[0]))

    def _lower(self, claim: Claim) -> float:
        """A search that was asked for less has claimed less, which is true as well."""
        try:
            return min(search(self.plant, DESCENT_PROGRESS, Limits()).lower, claim.lower)
        except ProblemError:
            return 0.0

    def _rounding(self, bound: SteadyBound) -> float:
        return bound.rounding

    def _closing(self, claim: Claim, tol: float) -> list[Comparison]:
        gap = compared("lower", claim.lower, "upper", claim.upper)
        advice = "A huge set or a very slow mode can stall it: shrink E1 and E2, or raise tol"
        advice = STOPPED_ADVICE.get(claim.status, advice)
        return [Comparison("lower = upper", lambda: gap, tol, advice=advice)]
