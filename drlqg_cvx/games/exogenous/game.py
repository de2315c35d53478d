"""The game against a set of covariances for each noise."""

import math
from functools import cached_property

import numpy as np

from ...bracket import Bracket, Endpoint
from ...conic.bounds import Bounds, nominal_cost, support
from ...conic.cross_check import require_sound_closed_forms
from ...conic.sandwich import Sandwich
from ...conic.solvers.solver import Solver
from ...conic.source import Source
from ...conic.sources import sources_of
from ...controllers.controller import ControllerLike
from ...controllers.gains import is_observer
from ...fast.saddle import solve_fast
from ...linear.costs import payoff, total
from ...linear.incumbent import Incumbent
from ...model.blocks import Blocks
from ...model.features import FILTER, LIMIT, REGRET, SERVO, TARGET
from ...model.noise import Noise, as_noise, moments_of, noise_of, without_time
from ...thresholds import AGREEMENT
from ...utils.linalg import Array, stack
from ...utils.runtime import Limits, progress_bar
from ...utils.types import Numbers
from ..base import Case, Claim, Design, Evidence, Recomputed, Shape
from ..budget import Budget
from ..checks import Answer, difference, judged
from ..convex import OUTSIDE, ConvexGame, parts_shape, refuse_tau
from . import certificate
from .rounding import design_rounding


class ExogenousGame(ConvexGame):
    """The game of Fochesato et al. (2025), Theorem 1: each noise has a set of its own.

    The sets are *exogenous*: they do not depend on what the controller does. A target, a servo, a
    filter and regret are this game too, as their reductions change only its data.
    """

    name = "a set for each noise"
    supports = frozenset({TARGET, LIMIT, SERVO, FILTER, REGRET})

    @cached_property
    def sources(self) -> Blocks[Source]:
        """The sets, as the conic programs see them."""
        return sources_of(self.reduction.form)

    @property
    def bounds(self) -> Bounds:
        """Checks either end of a bracket."""
        return Bounds(self.reduction.estimation, self.sources)

    @property
    def multiplier_shapes(self) -> Blocks[Shape]:
        steps = () if self.problem.stationary else (self.problem.steps,)
        each = map(parts_shape, self.sources)
        return Blocks(*(lead + last for lead, last in zip(((), steps, steps), each, strict=True)))

    def covariances_of(self, noise: Noise) -> Blocks[Array]:
        """A noise's covariances, as stacks. An average cost forgets the initial state."""
        problem = self.problem
        covariances = moments_of(problem, as_noise(problem, noise))[0]
        forgotten = covariances._replace(initial=problem.nominal.initial)
        return forgotten if problem.stationary else covariances

    def design(self, found: Incumbent, method: str, tol: float) -> Design:
        """A method's best ends, in the problem's own terms."""
        problem, lower, upper = self.problem, found.lower, found.upper
        covariances, _, multipliers = (Blocks(*x) for x in zip(*upper.worst, strict=True))
        F, played = Blocks(*upper.F), Blocks(*lower.covariances)
        lost = design_rounding(self.reduction, upper.gains, F, played, covariances)
        constant = self.reduction.estimation.constant
        below = Endpoint(constant + lower.value, max(lost, lower.rounding), lower.doubt)
        above = Endpoint(constant + upper.value, lost, upper.doubt)
        nominal = constant + nominal_cost(self.sources, upper.F, upper.value)
        bracket = Bracket(below, above, nominal, tol, found.stop)
        noise, tau = noise_of(problem, lower.covariances), without_time(problem, multipliers)
        controller = self.controller(upper.gains)
        return Design(bracket, method, noise, tau, controller, found.iterations)

    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        refuse_tau(tau)
        problem, fast = self.problem, self.takes_closed_forms(method)
        loop, name = self.loop_cost(controller), "fast" if fast else "conic"
        if loop.loop.diverges:
            unbounded = Bracket(Endpoint(0.0), Endpoint(math.inf))
            return Evidence(unbounded, name, noise_of(problem, problem.nominal), None)

        F = loop.sensitivities()
        responses, doubt = self._responses(F, method, solver)
        covariances, values, multipliers = (Blocks(*x) for x in zip(*responses, strict=True))
        if fast:
            doubt, refuted = require_sound_closed_forms(self.sources, F, covariances)
            if refuted and not doubt:
                return self.worst_case(controller, "conic", solver, None)
        constant, lost = loop.mean_cost(problem.means), loop.rounding(covariances, problem.means)
        below = Endpoint(constant + payoff(F, covariances), lost)
        above = Endpoint(constant + total(values), lost, doubt)
        bracket = Bracket(below, above, constant + nominal_cost(self.sources, F, total(values)))
        noise = noise_of(problem, covariances)
        return Evidence(bracket, name, noise, without_time(problem, multipliers))

    def recompute(self, claim: Claim, closed_form: bool = True) -> Recomputed:
        """The optimal cost against the stored noise, and the stored controller's worst case."""
        problem, sources, estimation = self.problem, self.sources, self.reduction.estimation
        controller, noise, tol = claim.controller, as_noise(problem, claim.noise), self.agreement
        covariances, means = self.covariances_of(noise), moments_of(problem, noise)[1]
        outside = max(float(s.distance(S).max()) for s, S in zip(sources, covariances, strict=True))
        if noise.feedback is not None or not all(map(np.array_equal, means, problem.means)):
            outside = math.inf
        checks = (judged("noise is in the sets", outside, tol, OUTSIDE),)

        end, _ = self.bounds.lower_near(covariances)
        lower = Endpoint(estimation.constant + end.value, end.rounding, end.doubt)
        loop, played = self.loop_cost(controller), Blocks(*end.covariances)
        if loop.loop.diverges:
            return Recomputed(Bracket(lower, Endpoint(math.inf)), checks, tol)
        F, constant = loop.sensitivities(), loop.mean_cost(problem.means)
        value, answers, doubt = support(sources, F, closed_form)
        tol = self.agreement  # which is a solver's, if a closed form has just failed its test
        if is_observer(problem, controller):
            # The stored ends came from the recursions, which round in their own way.
            L = stack(np.asarray(controller.filter_gain), problem.steps)
            own = estimation.sensitivities(L)
            if difference(constant + value, claim.upper) > tol > AGREEMENT:
                # A solver's checked bound is tight by chance, so the stored one's is tried too.
                both = (value, answers, doubt), support(sources, own, closed_form)
                value, answers, doubt = min(both, key=lambda x: abs(constant + x[0] - claim.upper))
            worst = Blocks(*(answer.covariance for answer in answers))
            lost = design_rounding(self.reduction, L, own, played, worst)
        else:
            lost = loop.rounding(played, problem.means)
        lower = lower._replace(rounding=max(lost, end.rounding))
        upper = Endpoint(constant + value, lost, doubt)
        nominal = constant + nominal_cost(sources, F, value)
        return Recomputed(Bracket(lower, upper, nominal), checks, tol)

    def case(self, budget: Budget, tol: float, given: Claim | None) -> Case:
        return certificate.case(self, budget, tol, given)

    def _fast(self, tol: float, limits: Limits, start: Noise | None) -> Incumbent:
        problem = self.problem
        guess = None if start is None else moments_of(problem, as_noise(problem, start))[0]
        found = solve_fast(self.reduction.estimation, problem.sets, tol, limits, guess)
        F, sigma = found.upper.F, found.lower.covariances
        doubt, refuted = require_sound_closed_forms(self.sources, F, sigma)
        if doubt:
            return found.doubted(doubt)
        return self.bounds.again(found) if refuted else found

    def _conic(self, solver: Solver, tol: float, known: Incumbent | None) -> Incumbent:
        """The conic ends, which improve on `known` ones. (U) runs only if it is needed."""
        sandwich, answers = Sandwich(self.bounds, solver, tol, known), []
        with progress_bar(solver.limits.progress, "conic programs", total=2) as advance:
            for program in (sandwich.solve_lower, sandwich.solve_upper):
                answers.append(Answer(program))
                advance("")
                if answers[-1].result and sandwich.best.gap <= tol:
                    return sandwich.best
        if solver.limits.seconds_left <= 0:
            sandwich.best.stop = "time limit"
        elif not any(answer.result for answer in answers):
            answers[0]()  # which raises what the solver said
        return sandwich.best
