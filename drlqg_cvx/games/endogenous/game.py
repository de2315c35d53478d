"""The game against an `EndogenousKLBall`."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

from ..._input import as_positive, frozen, one_of
from ..._runtime import Limits
from ..._types import Numbers, Record
from ...bracket import Bracket, End, relative_gap
from ...conic.solvers.solver import Outcome, Solver
from ...errors import ProblemError
from ...linear.controller import Controller, ControllerLike
from ...model.noise import Noise, as_noise, moments_of
from ...thresholds import DESCENT_AGREEMENT, DESCENT_PROGRESS, SOLVER_AGREEMENT
from ..base import Case, Claim, Design, Evidence, Game, Recomputed, Shape
from ..budget import Budget
from ..checks import SOLVED, SOLVER_ADVICE, Answer, Check, Comparison, Finding, closest
from . import linearized, program
from .augmented import Augmented, augmented_endogenous
from .budget import budget_violation
from .descent import Descent
from .lower import best_lower_bound
from .sdp_bound import conic_bound
from .synthesis import synthesise
from .tilt import given
from .upper import Bound, Loop, first_bound, least_bound
from .worst_noise import worst_noise

_CHOICES = {
    "timing": ("filter", "predictor"),
    "linearization": ("nominal", "crude"),
    "descent": ("gradient", "coordinate"),
}


class EndogenousGame(Game):
    """Both ends are valid, but the design is a local one, and `tol` is on its progress."""

    closes = False
    remark = "With a decision-dependent set both ends are valid, but the bracket need not close."
    upper_program = "SDP"

    @cached_property
    def plant(self) -> Augmented:
        """The data, with the means as linear terms."""
        return augmented_endogenous(self.problem)

    @property
    def multiplier_shapes(self) -> Shape:
        return (self.problem.steps,)

    def designs(
        self, method: str, tol: float | None, solver: Solver, options: Record
    ) -> Iterator[Design]:
        plant, limits = self.plant, solver.limits
        if "start" in options:
            raise ProblemError("start does not apply to an EndogenousKLBall")
        if method in ("fast", "conic"):
            raise ProblemError(
                f'method "{method}" does not apply to an EndogenousKLBall; '
                'use "guaranteed" or "linearized"'
            )
        method = one_of("method", method, ("auto", "guaranteed", "linearized"))
        tol = DESCENT_PROGRESS if tol is None else as_positive("tol", tol, below=1.0)
        for name in options:
            one_of("option", name, (*_CHOICES, "tau"))
            if method != "linearized":
                raise ProblemError(f'the option {name} applies only to method="linearized"')

        if method == "linearized":
            point, stop, iterations = self._linearized(tol, limits, options)
            estimate, controller = point.value, point.controller()
            start = first_bound(self._loop(controller))
        else:
            start, stop, iterations = synthesise(plant, tol, limits)
            method, estimate = "guaranteed", None
            controller = plant.controller(start.loop.Theta, start.loop.s0)
        # The cap on iterations is the design's; tightening its two bounds shares only the clock.
        bound = least_bound(start, Limits.until(limits)).point
        lower = best_lower_bound(plant, Limits.until(limits)).value
        stop = "time limit" if limits.seconds_left <= 0 else stop
        cut_short = stop == "time limit" or (stop == "iteration limit" and limits.max_iterations)
        bracket = self._bracket(controller, lower, bound)._replace(stop=stop)
        noise, tau = worst_noise(bound), frozen(bound.tau)
        yield Design(bracket, method, noise, tau, controller, iterations, estimate, bool(cut_short))

    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        """The recursion's value, at `tau`, or at multipliers from a descent or from the SDP."""
        loop = self._loop(controller)
        conic = one_of("method", method, ("auto", "fast", "conic")) == "conic"
        if tau is not None and conic:
            raise ProblemError('give tau or method="conic", not both: the SDP chooses its own tau')
        if tau is not None:
            bound = Bound(loop, given(self.plant.as_tau(tau)))
        elif conic:
            bound = conic_bound(loop, solver)
        else:
            bound = least_bound(first_bound(loop), solver.limits).point
        bracket, name = self._bracket(controller, 0.0, bound), "conic" if conic else "fast"
        return Evidence(bracket, name, worst_noise(bound), frozen(bound.tau))

    def recompute(self, claim: Claim) -> Recomputed:
        """The lower end depends on the problem alone, and the stored `tau` is a point to try."""
        controller, tried = claim.controller, self._stored_bound(claim)
        bound = least_bound(tried, Limits()).point
        bracket = self._bracket(controller, best_lower_bound(self.plant, Limits()).value, bound)
        # A run that was cut short stored the noise of its own tau, which is not the best one.
        costs = [self._cost(controller, worst_noise(other)) for other in (tried, bound)]
        stored = self._cost(controller, claim.noise)
        miss = min(abs(relative_gap(stored, cost)) for cost in costs)
        checks = [each.run() for each in self._comparisons(claim, bracket)]
        worst = Check("noise is the worst case", miss, DESCENT_AGREEMENT)
        return Recomputed(bracket, (*checks, worst), SOLVER_AGREEMENT)

    def case(self, budget: Budget, tol: float, given: Claim | None) -> Case:
        """A solution, by default the `"guaranteed"` one, with its bound checked by the SDP."""
        solver, comparisons, design, recomputed = budget.solver, [], None, None
        if given is None:
            design = next(self.designs("guaranteed", None, solver, {}))
            stop = Finding(math.inf, fault=f"it reached its {design.bracket.stop}")
            unfinished = Comparison("the design finished", lambda: stop, 0.0, advice="Raise it")
            comparisons = [unfinished] * design.must_converge
            claim, rest = design.claim, self._comparisons(design.claim, design.bracket)
        else:
            claim, recomputed, rest = given, self.recompute(given), []

        def solve_sdp() -> tuple[Outcome, Finding]:
            bound = self._stored_bound(claim)
            budget.require(program.NAME, program.cones_of(bound.loop))
            return closest(program.build(bound)[0], program.NAME, "upper", claim.upper, solver, tol)

        sdp = Answer(solve_sdp)
        meets = Comparison("SDP = upper", lambda: sdp()[1], tol, solver.name, SOLVED, SOLVER_ADVICE)
        objective = sdp.result[0].objective if sdp.result else None
        return Case([*comparisons, meets, *rest], None, objective, None, (), design, recomputed)

    def _stored_bound(self, claim: Claim) -> Bound:
        """The bound at a solution's own `tau`, or at a first one if that is not admissible."""
        loop = self._loop(claim.controller)
        try:
            return Bound(loop, given(self.plant.as_tau(claim.multipliers)))
        except ProblemError:
            return first_bound(loop)

    def _comparisons(self, claim: Claim, bracket: Bracket) -> list[Comparison]:
        """Those that need no conic solver."""
        controller, noise = claim.controller, claim.noise

        def excess(cost: float) -> Finding:
            return Finding(max(relative_gap(bracket.upper.value, cost), 0.0))

        budget = partial(budget_violation, self.problem, controller, noise)
        compare = {
            "noise keeps the budget": lambda: Finding(budget()),
            "noise's cost <= upper": lambda: excess(self._cost(controller, noise)),
            "lower <= upper": lambda: excess(bracket.lower.value),
        }
        return [Comparison(name, each, DESCENT_AGREEMENT) for name, each in compare.items()]

    def _linearized(
        self, tol: float, limits: Limits, options: Record
    ) -> Descent[linearized.Estimate]:
        chosen = (one_of(name, options.get(name, x[0]), x) for name, x in _CHOICES.items())
        timing, linearization, descent = chosen
        scheme = linearized.Scheme(self.plant, timing == "predictor", linearization == "crude")
        if options.get("tau") is None:
            if descent == "coordinate":
                return linearized.coordinate_descent(scheme, tol, limits)
            return linearized.gradient_descent(scheme, tol, limits)
        if "descent" in options:
            raise ProblemError("give tau or descent, not both: a given tau is not optimised")
        tau = self.plant.as_tau(options["tau"])
        return Descent(linearized.Estimate(scheme, given(tau)), "converged", 0)

    def _bracket(self, controller: ControllerLike, lower: float, upper: Bound) -> Bracket:
        """Two bounds with the rounding of the loop behind them. `tau` costs half the digits."""
        loop, nominal = self.closed_loop(controller), (self.problem.nominal, self.problem.means)
        lost = loop.rounding(*nominal) + DESCENT_AGREEMENT * upper.value / 2
        return Bracket(End(lower, lost), End(upper.value, lost), loop.cost(*nominal))

    def _cost(self, controller: Controller, noise: Noise) -> float:
        noise = as_noise(self.problem, noise)
        return self.closed_loop(controller, noise.feedback).cost(*moments_of(self.problem, noise))

    def _loop(self, controller: ControllerLike) -> Loop:
        return Loop(self.plant, *self.plant.policy_of(controller))
