"""The game against an `EndogenousKLBall`. An infinite horizon has a subclass in `steady/`."""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...bracket import CONTRADICTED, Bracket, End, relative_gap
from ...conic.cross_check import require_sound_closed_forms
from ...conic.solvers.solver import Outcome, Solver
from ...controllers.controller import Controller, ControllerLike
from ...errors import ProblemError
from ...model.noise import Noise, as_noise, moments_of
from ...model.problem import Problem
from ...model.system import System
from ...thresholds import DESCENT_PROGRESS, SOLVER_AGREEMENT
from ...utils.input import as_positive, frozen, one_of
from ...utils.linalg import Array
from ...utils.runtime import Limits
from ...utils.types import Numbers, Record
from ..base import Case, Claim, Design, Evidence, Game, Recomputed, Shape
from ..budget import Budget
from ..checks import SOLVED, SOLVER_ADVICE, Answer, Check, Comparison, Finding, closest
from . import linearized, program
from .augmented import Augmented, augmented_endogenous
from .budget import budget_violation
from .descent import Descent
from .lower import best_lower_bound
from .plants import costliest_errors, plant_with, with_fixed_mean
from .sdp_bound import conic_multipliers
from .steady.bound import AnyBound, Unbounded
from .synthesis import synthesise
from .tilt import at_least, given
from .upper import Bound, Loop, first_bound, least_bound, sigma_limit
from .worst_noise import worst_noise

# Likewise for a decision-dependent set, whose `tau` costs half the digits.
DESCENT_AGREEMENT = 1e-7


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
        if "start" in options:
            raise ProblemError("start does not apply to an EndogenousKLBall")
        finite = not self.problem.stationary
        if method in ("fast", "conic"):
            others = '"guaranteed" or "linearized"' if finite else '"guaranteed"'
            raise ProblemError(
                f'method "{method}" does not apply to an EndogenousKLBall; use {others}'
            )
        method = one_of("method", method, ("auto", "guaranteed", "linearized"))
        tol = None if tol is None else as_positive("tol", tol, below=1.0)
        for name in options:
            one_of("option", name, (*_CHOICES, "tau"))
            if method != "linearized":
                remedy = "" if finite else ", which needs a finite horizon; leave the option out"
                raise ProblemError(f'the option {name} applies only to method="linearized"{remedy}')
        yield self._design(method, tol, solver.limits, options)

    def _design(self, method: str, tol: float | None, limits: Limits, options: Record) -> Design:
        plant, estimate, tol = self.plant, None, tol or DESCENT_PROGRESS
        if method == "linearized":
            point, stop, iterations = self._linearized(tol, limits, options)
            estimate, controller = point.value, point.controller()
            start = first_bound(self._loop(controller))
        else:
            observer, stop, iterations = synthesise(plant, tol, limits)
            method, controller = "guaranteed", observer.controller()
            start = Bound(self._loop(controller), at_least(observer.tau, sigma_limit(plant)))
        # The cap on iterations is the design's; tightening its two bounds shares only the clock.
        bound = least_bound(start, Limits.until(limits)).point
        lower = best_lower_bound(plant, Limits.until(limits)).value
        stop = "time limit" if limits.seconds_left <= 0 else stop
        cut_short = stop == "time limit" or (stop == "iteration limit" and limits.max_iterations)
        bracket = self._bracket(controller, lower, bound)._replace(stop=stop)
        noise, tau = worst_noise(bound), self._multipliers(bound)
        return Design(
            bracket, method, noise, tau, controller, iterations, estimate, bool(cut_short)
        )

    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        """The recursion's value, at `tau`, or at multipliers from a descent or from the SDP."""
        loop = self._loop(controller)
        conic = one_of("method", method, ("auto", "fast", "conic")) == "conic"
        if tau is not None and conic:
            raise ProblemError('give tau or method="conic", not both: the SDP chooses its own tau')
        if tau is not None:
            bound = self._bound_at(loop, tau)
        elif conic:
            program.require_fit(loop)
            reference = self._least_bound(loop, None, Limits())
            bound = conic_multipliers(reference, partial(self._bound_near, loop), solver)
        else:
            bound = self._least_bound(loop, None, solver.limits)
        bracket, name = self._bracket(controller, 0.0, bound), "conic" if conic else "fast"
        return Evidence(bracket, name, worst_noise(bound), self._multipliers(bound))

    def random_plant(self, rng: np.random.Generator) -> System:
        Delta = rng.standard_normal((self.plant.q, self.plant.E.shape[1]))
        return plant_with(self.problem, Delta * rng.random() / np.linalg.norm(Delta, 2))

    def costliest_plant(self, controller: ControllerLike, rng: np.random.Generator) -> Problem:
        problem, Delta = self.problem, costliest_errors(self._loop(controller), rng)
        system = plant_with(problem, Delta[0] if problem.stationary else Delta)
        return problem.replace(system=system, process=with_fixed_mean(problem.process))

    def recompute(self, claim: Claim) -> Recomputed:
        """The lower end depends on the problem alone, and the stored `tau` is a point to try."""
        try:
            controller, tried = claim.controller, self._stored_bound(claim)
        except Unbounded:
            return Recomputed(Bracket(End(0.0), End(math.inf)), (), SOLVER_AGREEMENT)
        bound = self._least_bound(tried.loop, tried, Limits())
        bracket = self._bracket(controller, self._lower(claim), bound)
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
            if design.must_converge and not self.closes:
                stop = Finding(
                    math.inf, fault=f"it reached its {design.bracket.stop}", advice="Raise that"
                )
                comparisons.append(Comparison("the design finished", lambda: stop, 0.0))
            claim, rest = design.claim, self._comparisons(design.claim, design.bracket)
        else:
            claim, recomputed, rest = given, self.recompute(given), []

        def solve_sdp() -> tuple[Outcome, Finding]:
            bound = self._stored_bound(claim)
            budget.require(program.NAME, program.cones_of(bound.loop))
            return closest(program.build(bound)[0], program.NAME, "upper", claim.upper, solver, tol)

        sdp = Answer(solve_sdp, Unbounded)
        meets = Comparison("SDP = upper", lambda: sdp()[1], tol, solver.name, SOLVED, SOLVER_ADVICE)
        objective = sdp.result[0].objective if sdp.result else None
        comparisons += [meets, *rest, *self._closing(claim, tol)]
        return Case(comparisons, None, objective, None, (), design, recomputed)

    def _stored_bound(self, claim: Claim) -> AnyBound:
        """The bound at a solution's own `tau`, or at the best one if that is not admissible."""
        loop = self._loop(claim.controller)
        try:
            return self._bound_at(loop, claim.multipliers)
        except ProblemError:
            return self._least_bound(loop, None, Limits())

    def _bound_at(self, loop: Loop, tau: Any) -> AnyBound:
        return Bound(loop, given(self.plant.as_tau(tau)))

    def _least_bound(self, loop: Loop, start: Any, limits: Limits) -> AnyBound:
        """Never above `start`, whose `tau` the descent rounds by changing its variables."""
        start = start or first_bound(loop)
        return min(least_bound(start, limits).point, start, key=lambda bound: bound.value)

    def _bound_near(self, loop: Loop, tau: Array) -> AnyBound:
        """The bound at a solver's multipliers, which may be a little off."""
        return Bound(loop, at_least(tau, sigma_limit(self.plant)))

    def _lower(self, claim: Claim) -> float:
        return best_lower_bound(self.plant, Limits()).value

    def _rounding(self, bound: Any) -> float:
        """That of a bound itself. Here `tau` costs half the digits."""
        return DESCENT_AGREEMENT * bound.value / 2

    def _closing(self, claim: Claim, tol: float) -> list[Comparison]:
        """The comparison of the two ends, where they must meet."""
        return []

    def _multipliers(self, bound: AnyBound) -> Array:
        return frozen(bound.tau.reshape(self.multiplier_shapes))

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

    def _bracket(self, controller: ControllerLike, lower: float, upper: AnyBound) -> Bracket:
        """Two bounds, with the rounding of the loop behind them and with what is in doubt."""
        problem, (X0, V, _), (F_x0, F_v) = self.problem, upper.ordinary, upper.prices
        played = (X0[None], V)
        doubt, refuted = require_sound_closed_forms(self.plant.sources, (F_x0[None], F_v), played)
        doubt = CONTRADICTED if refuted else doubt
        loop = self.closed_loop(controller)
        mild = problem.nominal._replace(initial=played[0], measurement=V)
        lost = loop.rounding(mild, problem.means) + self._rounding(upper)
        lost += self.plant.target_rounding
        return Bracket(
            End(lower, lost), End(upper.value, lost, doubt), loop.cost(mild, problem.means)
        )

    def _cost(self, controller: Controller, noise: Noise) -> float:
        noise = as_noise(self.problem, noise)
        return self.closed_loop(controller, noise.feedback).cost(*moments_of(self.problem, noise))

    def _loop(self, controller: ControllerLike) -> Loop:
        return Loop(self.plant, *self.plant.policy_of(controller))
