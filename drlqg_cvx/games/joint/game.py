"""The game against a joint set. Its stacks have one block, which is the whole noise."""

import math
from functools import cached_property

import numpy as np

from ...bracket import NO_INTERIOR, TOO_LARGE, Bracket, Endpoint
from ...conic.bounds import nominal_cost
from ...conic.cross_check import Soundness, require_sound_closed_forms
from ...conic.joint_set import JointSet
from ...conic.programs.joint import joint_cones, joint_lower, joint_upper
from ...conic.solvers.size import cone_seconds
from ...conic.solvers.solver import Outcome, Solver
from ...conic.source import Source
from ...controllers.controller import Controller, ControllerLike, controller_of, realisation
from ...errors import ProblemError, SolverError
from ...fast.barrier import MOST_GAINS, finish
from ...fast.saddle import saddle_point
from ...linear.costs import Stacks
from ...linear.dense_loop import DenseLoop
from ...linear.incumbent import Incumbent, Lower, Upper
from ...linear.youla import Youla
from ...model.features import JOINT, LIMIT, REGRET, TARGET
from ...model.noise import Noise, as_noise, is_white
from ...sets.base import Response
from ...sets.forms import checks_itself, respond
from ...sets.gaussian import Gaussian
from ...sets.moving_mean import MovingWasserstein
from ...utils.linalg import EPS, Array
from ...utils.runtime import Limits, progress_bar
from ...utils.types import Numbers, Record
from ..base import Case, Claim, Design, Evidence, Recomputed, Shape
from ..budget import BLOCK_EFFORT, DEFAULT_SECONDS, PATIENCE_SECONDS, Budget
from ..checks import judged
from ..convex import OUTSIDE, ConvexGame, parts_shape, refuse_tau
from . import certificate

_PROGRAMS: Record = {"the lower problem (L)": joint_lower, "the upper problem (U)": joint_upper}


class JointGame(ConvexGame):
    """The upper end is always that of the stored controller, from its own closed loop."""

    name = "a joint set"
    supports = frozenset({JOINT, TARGET, LIMIT, REGRET})

    _refuted = False  # whether the iteration found the set's closed form to be a little off

    @cached_property
    def set(self) -> JointSet:
        """The adversary's side."""
        return JointSet(self.problem.joint)

    @cached_property
    def youla(self) -> Youla:
        """The controller's side."""
        return self.set.youla(self.reduction)

    @property
    def sources(self) -> tuple[Source]:
        return (self.set.source,)

    @property
    def multiplier_shapes(self) -> Shape:
        return parts_shape(self.set.source)

    def nominal_controller(self) -> Controller:
        if is_white(self.problem):
            return super().nominal_controller()
        return self._controller(self.youla.respond(self.set.source.nominal[0]))

    def dense_loop(self, controller: ControllerLike) -> DenseLoop:
        """The objective of any controller, as a function of correlated noise."""
        return self.reduction.dense_loop(realisation(self.problem, controller))

    def _controller(self, Y: Array) -> Controller:
        """The controller with the Youla parameter `Y`."""
        return controller_of(self.reduction.form, self.youla.realise(Y))

    def law_of(self, noise: Noise | None) -> Gaussian:
        """A noise as the law of the whole vector."""
        law = as_noise(self.problem, noise).joint
        assert law is not None
        return law

    def design(self, found: Incumbent, method: str, tol: float) -> Design:
        youla, (M,) = self.youla, found.lower.covariances
        controller = self._controller(found.upper.gains)
        loop, noise = self.dense_loop(controller), self.set.noise_of(M[0])
        constant, F = self.set.sensitivity(loop)
        if method == "fast" and not self._refuted:
            bound, doubt = respond(self.set.source.set, F[None]), ""
        else:
            bound, doubt = self.bound(F)
        lost = self.rounding(loop, F, noise)
        # The loop and the iteration share no step, so what parts them is rounding too.
        lost += abs(constant - youla.constant) + abs(np.vdot(F - found.upper.F[0], M))
        lower = Endpoint(
            youla.constant + found.lower.value, max(lost, found.lower.rounding), found.lower.doubt
        )
        upper = Endpoint(constant + bound.value[0], lost, doubt or found.upper.doubt)
        bracket = Bracket(lower, upper, self._nominal_cost(constant, F, upper), tol, found.stop)
        return Design(bracket, method, noise, bound.multiplier[0], controller, found.iterations)

    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        refuse_tau(tau)
        fast, loop = self.takes_closed_forms(method), self.dense_loop(controller)
        constant, F = self.set.sensitivity(loop)
        ((M, value, multiplier),), doubt = self._responses([F[None]], method, solver)
        doubt, refuted = self._soundness(F, M) if fast else (doubt, False)
        if refuted:
            return self.worst_case(controller, "conic", solver, None)
        noise = self.set.noise_of(M[0])
        lost = self.rounding(loop, F, noise)
        upper = Endpoint(constant + value[0], lost, doubt)
        lower = Endpoint(constant + float(np.vdot(F, M)), lost)
        bracket = Bracket(lower, upper, self._nominal_cost(constant, F, upper))
        return Evidence(bracket, "fast" if fast else "conic", noise, multiplier[0])

    def recompute(self, claim: Claim) -> Recomputed:
        """The optimal cost against the stored noise, and the stored controller's worst case."""
        source, law = self.set.source, self.law_of(claim.noise)
        M, loop = self.set.moment_of(law), self.dense_loop(claim.controller)
        constant, F = self.set.sensitivity(loop)
        if source.needs_solver and not self._can_cross_check:
            raise ProblemError(f"this solution cannot be verified: {TOO_LARGE}")
        tol, outside = self.agreement, float(source.distance(M[None])[0])
        if not (self.set.mean_moves or np.array_equal(law.mean, self.set.mean)):
            outside = math.inf
        check = judged("noise is in the sets", outside, tol, OUTSIDE)
        (end, _), (bound, doubt) = self.lower(*source.feasible(M[None])), self.bound(F)
        lost = max(self.rounding(loop, F, claim.noise), end.rounding)
        upper = Endpoint(constant + bound.value[0], lost, doubt)
        lower = Endpoint(self.youla.constant + end.value, lost, end.doubt)
        bracket = Bracket(lower, upper, self._nominal_cost(constant, F, upper))
        tol = self.agreement  # which is a solver's, if a closed form has just failed its test
        return Recomputed(bracket, (check,), tol)

    def case(self, budget: Budget, tol: float, given: Claim | None) -> Case:
        return certificate.case(self, budget, tol, given)

    def lower(self, M: Array, checked: bool) -> tuple[Lower, Array]:
        """The optimal cost against a member, given as a stack of one, and the best `Y`."""
        member = (self.set.normalised(M[0])[None],)
        Y, F = self._respond(member)
        return Lower.of(F, member, NO_INTERIOR * (not checked)), Y

    def bound(self, F: Array) -> tuple[Response, str]:
        """A checked bound on `max <F, M>`, and what is in doubt about it."""
        return self.set.source.bound(F[None])

    def rounding(self, loop: DenseLoop, F: Array, noise: Noise) -> float:
        """Of the loop, and of the sum `<F, M>`, whose terms may cancel."""
        law = self.law_of(noise)
        return loop.rounding(law) + 4 * EPS * float(
            F.diagonal() @ self.set.moment_of(law).diagonal()
        )

    def _respond(self, moments: Stacks) -> tuple[Array, tuple[Array]]:
        Y = self.youla.respond(moments[0][0])
        return Y, (self.youla.sensitivity(Y)[None],)

    def _upper(self, Y: Array) -> Upper:
        F = self.youla.sensitivity(Y)
        bound, doubt = self.bound(F)
        return Upper(float(bound.value[0]), Y, (F[None],), (bound,), doubt)

    def _fast(self, tol: float, limits: Limits, start: Noise | None) -> Incumbent:
        ball = self.set.source.set
        guess = ball.typical() if start is None else self.set.moment_of(self.law_of(start))
        newton = isinstance(ball, MovingWasserstein) and self.youla.causal.sum() <= MOST_GAINS
        found = saddle_point(self._respond, (ball,), tol, limits, (guess[None],), not newton)
        if isinstance(ball, MovingWasserstein) and newton and found.stop != "converged":
            found = finish(self.youla, ball, found, tol, limits)
        doubt, self._refuted = self._soundness(found.upper.F[0][0], found.lower.covariances[0])
        if self._refuted:
            lower, _ = self.lower(*self.set.source.feasible(found.lower.covariances[0]))
            return Incumbent(lower, self._upper(found.upper.gains), found.iterations, found.stop)
        return found.doubted(doubt) if doubt else found

    def _conic(self, solver: Solver, tol: float, known: Incumbent | None) -> Incumbent:
        """(U) runs only if (L) leaves a gap. After a stall, both run only if they can help."""
        source = self.set.source
        slow = cone_seconds(joint_cones(self.youla, source)) > DEFAULT_SECONDS
        if known and (slow or known.gap <= tol):
            raise ProblemError("the conic programs would not be worth their time")
        if known is None:
            lower, Y = self.lower(*source.feasible(source.typical))
            known = Incumbent(lower, self._upper(Y))
        outcomes: list[Outcome] = []
        with progress_bar(solver.limits.progress, "conic programs", total=2) as advance:
            for name, build in _PROGRAMS.items():
                (program, read), is_lower = build(self.youla, source), build is joint_lower
                try:
                    for outcome in solver.attempts(program, name):
                        outcomes.append(outcome)
                        lower, Y = self.lower(*read()) if is_lower else (known.lower, read())
                        known.improve(lower, self._upper(Y))
                        if known.gap <= tol or (is_lower and outcome.clean):
                            break
                except SolverError:
                    if not (is_lower or outcomes or solver.limits.seconds_left <= 0):
                        raise
                advance("")
                if outcomes and known.gap <= tol:
                    break
        known.iterations += sum(outcome.iterations for outcome in outcomes)
        known.stop = (outcomes[-1].limit or "stalled") if outcomes else "time limit"
        return known

    @property
    def _can_cross_check(self) -> bool:
        seconds = BLOCK_EFFORT * cone_seconds(self.set.source.response_cones)
        return seconds <= PATIENCE_SECONDS

    def _soundness(self, F: Array, M: Array) -> Soundness:
        """What a test of a user's closed form leaves in doubt, and whether the form is off."""
        if not checks_itself(self.set.source.set) and not self._can_cross_check:
            return Soundness(TOO_LARGE)
        return require_sound_closed_forms(self.sources, [F[None]], [M])

    def _nominal_cost(self, constant: float, F: Array, worst: Endpoint) -> float:
        """What no worst case is below."""
        return constant + nominal_cost(self.sources, [F[None]], worst.value - constant)
