"""The game with a limit on the root mean square (RMS) of a signal `z`, over `T` steps:

    minimise    the worst case of  E cost
    subject to  the worst case of  E sum_t |z_t|^2 / T  <=  at_most^2

For a Lagrange multiplier `lambda >= 0`, the *Lagrangian game* is the ordinary game with the cost

    cost + lambda (sum_t |z_t|^2 / T - at_most^2).

**Lower bound.** If a controller keeps the limit, the mean of the added term is at most zero under
every noise in the sets. So its worst-case cost is at least the value of the Lagrangian game, for
any `lambda`. The lower bound is the greatest such value that is found, and its `lambda` is called
the *bounding* multiplier.

**Upper bound.** The controller is that of the Lagrangian game with the smallest `lambda` at which
it keeps the limit, the *feasible* multiplier. The upper bound is its worst-case cost.

The two need not meet. In the problem, the cost and the signal each have their own worst noise, but
in the Lagrangian game one noise must serve for both.

In what users see, the feasible multiplier is called `price`, the bounding one `lower_price`, and
the Lagrangian game the "priced game".
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial

from ...bracket import Bracket, Endpoint, judge, relative_gap
from ...conic.solvers.solver import Solver
from ...controllers.controller import Controller, ControllerLike, realisation
from ...errors import ProblemError, SolverError
from ...model.blocks import Blocks
from ...model.limit import LimitResult
from ...model.problem import Problem, stated_sets
from ...reductions.limit import lagrangian_form, signal_form, signal_matrix, signal_name
from ...sets.gaussian import known
from ...utils.display import figure
from ...utils.types import Numbers, Record
from ..base import CertificateDraft, Design, Evidence, Game, Recomputed, Shape
from ..checks import SOLVE_AGAIN, Check, Finding, PendingCheck, compared, difference, judged
from ..time_budget import TimeBudget
from .feedback import feedback_error
from .search import bounding_multiplier, feasible_multiplier, too_tight

# Two state feedbacks count as the same up to this relative error. Riccati's equation is solved to
# about 1e-13 in the cost, and the cost is quadratic in the error of the gain.
_SAME_FEEDBACK = 1e-6


class LimitedGame(Game):
    """The game with an `RMSLimit`, solved as a series of ordinary games.

    Args:
        problem: What the user stated.
        ordinary: The kind of game that the problem would be without its limit.
    """

    closes = False
    remark = "The limit and the cost each have their own worst noise, so the gap need not close."

    def __init__(self, problem: Problem, ordinary: type[Game]) -> None:
        super().__init__(problem)
        (self.limit,) = problem.limits
        self.at_most = self.limit.at_most
        self._ordinary = ordinary
        self._Z = signal_matrix(problem, self.limit)  # `z = Z (x, u)`

    def _lagrangian(self, multiplier: float) -> tuple[Game, float]:
        """Return an ordinary game, and the constant that makes its cost the Lagrangian."""
        form, offset = lagrangian_form(self.reduction.form, self._Z, self.at_most, multiplier)
        return self._ordinary(self.problem, form), offset

    @cached_property
    def cost_game(self) -> Game:
        """The ordinary game with the problem's cost, and without the limit."""
        game, _ = self._lagrangian(0.0)
        return game

    @cached_property
    def signal_game(self) -> Game:
        """The ordinary game whose only cost is `sum_t |z_t|^2`."""
        return self._ordinary(self.problem, signal_form(self.reduction.form, self._Z))

    @property
    def multiplier_shapes(self) -> Blocks[Shape] | Shape:
        """The shapes of the sets' multipliers. That of the limit is stored in its `LimitResult`."""
        return self.cost_game.multiplier_shapes

    # Solving the game

    def designs(
        self, method: str, tol: float | None, solver: Solver, options: Record
    ) -> Iterator[Design]:
        """Search for the two multipliers, and yield the one design that they give."""

        @cache
        def design_at(multiplier: float) -> Design:
            """Solve the Lagrangian game. The lower bound is one on the limited problem.

            The upper bound lacks the `offset`, and is read only at the multiplier zero.
            """
            game, offset = self._lagrangian(multiplier)
            found = game.settled(method, tol, solver, options)
            lower = _shifted(found.bracket.lower, offset)
            bracket = Bracket(lower, found.bracket.upper, stop=judge(found.bracket).status)
            return replace(found, bracket=bracket)

        def worst_rms_at(multiplier: float) -> float:
            rms, _ = self._worst_rms(design_at(multiplier).controller, "auto", solver)
            return rms

        def out_of_time() -> bool:
            return solver.limits.seconds_left <= 0

        # If the design without the limit keeps it anyway, both multipliers are zero.
        feasible = bounding = 0.0
        unlimited_rms, guess = math.inf, 1.0
        with suppress(ProblemError):  # the cost alone may have no design, as where `R` is zero
            unlimited_rms = worst_rms_at(0.0)
            # At this multiplier, the limit's term is about as large as the cost.
            guess = design_at(0.0).upper / self.at_most**2 or 1.0
        if unlimited_rms > self.at_most:
            self._require_attainable(method, tol, solver)
            feasible = feasible_multiplier(worst_rms_at, self.at_most, guess, out_of_time)
            bounding = bounding_multiplier(lambda x: design_at(x).lower, feasible, out_of_time)

        for_upper = design_at(feasible)
        for_lower = design_at(bounding)
        worst = self.worst_case(for_upper.controller, "auto", solver, None)
        # The result has converged only if the searches have finished, and both games converged.
        if feasible > 0 and out_of_time():
            stop = "time limit"
        elif for_upper.bracket.stop != "converged":
            stop = for_upper.bracket.stop
        else:
            stop = for_lower.bracket.stop
        yield Design(
            worst.bracket._replace(lower=for_lower.bracket.lower, stop=stop),
            for_upper.method,
            noise=for_lower.noise,
            multipliers=worst.multipliers,
            controller=for_upper.controller,
            iterations=for_upper.iterations,
            must_converge=for_upper.must_converge and for_lower.must_converge,
            limits=(replace(worst.limits[0], price=feasible, lower_price=bounding),),
        )

    def _require_attainable(self, method: str, tol: float | None, solver: Solver) -> None:
        """Refuse a limit that not even the controller that minimises the signal alone can keep."""
        try:
            best = judge(self.signal_game.settled(method, tol, solver, {}).bracket)
        except (ProblemError, SolverError):  # that game may have no design; then the search decides
            return
        if best.verified and self._rms(best.lower) > self.at_most:
            raise too_tight(self.at_most, self._rms(best.upper), "that a controller can guarantee")

    def nominal_controller(self) -> Controller:
        """Design the best controller that keeps the limit if the nominal noise is exact."""
        sets = stated_sets(self.problem).items()
        nominal = self.problem.replace(**{role: known(x.covariance, x.mean) for role, x in sets})
        return LimitedGame(nominal, self._ordinary).settled("auto", None, Solver(), {}).controller

    # The worst case of a given controller

    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        """Bound a controller's cost and its signal's RMS, each under its own worst noise."""
        found = self.cost_game.worst_case(controller, method, solver, tau)
        rms, doubt = self._worst_rms(controller, method, solver)
        # A result has one verdict, so a doubt about the RMS is attached to the bound on the cost.
        upper = found.bracket.upper._replace(doubt=found.bracket.upper.doubt or doubt)
        limits = (LimitResult(self.at_most, rms, signal=signal_name(self.problem, self.limit)),)
        return replace(found, bracket=found.bracket._replace(upper=upper), limits=limits)

    def _worst_rms(
        self, controller: ControllerLike, method: str, solver: Solver
    ) -> tuple[float, str]:
        """Return an upper bound on the signal's RMS, and a reason to doubt it, if there is one."""
        verdict = judge(self.signal_game.worst_case(controller, method, solver, None).bracket)
        doubt = f"for the limit, {verdict.reason}" if verdict.reason else ""
        return self._rms(verdict.upper), doubt

    def _rms(self, sum_of_squares: float) -> float:
        """Convert a cost of `signal_game` to the root mean square over the steps."""
        return math.sqrt(sum_of_squares / self.problem.steps)

    # Checking a solution

    def recompute(self, claim: Design) -> Recomputed:
        """Compute the optimal Lagrangian against the stored noise, and both worst cases again."""
        game, offset = self._lagrangian(_stored_bounding_multiplier(claim))
        # Only the lower bound of that game is used. The controller belongs to the other multiplier.
        lagrangian_bracket, checks, tol = game.recompute(claim)
        found = self.worst_case(claim.controller, "auto", Solver(), None)
        rms = found.limits[0].worst
        note = f"the signal's root mean square can be {figure(rms)}. {SOLVE_AGAIN}"
        stored_error = difference(claim.limits[0].worst, rms)
        checks += (
            judged("the limit is kept", max(relative_gap(self.at_most, rms), 0.0), tol, note),
            judged("stored worst RMS = recomputed", stored_error, tol, note),
            *self._multiplier_checks(claim),
        )
        bracket = found.bracket._replace(lower=_shifted(lagrangian_bracket.lower, offset))
        return Recomputed(bracket, checks, tol)

    def _multiplier_checks(self, claim: Design) -> tuple[Check, ...]:
        """Check that the controller was designed at the stored multiplier, if one is stored."""
        multiplier = claim.limits[0].price
        if multiplier is None:
            return ()
        error = math.inf
        if 0 <= multiplier < math.inf:
            game, _ = self._lagrangian(multiplier)
            error = feedback_error(game.reduction, realisation(self.problem, claim.controller))
        note = (
            f"the controller's feedback is not the best one at the price {multiplier:g}. "
            f"{SOLVE_AGAIN}"
        )
        return (judged("stored price gives the feedback", error, _SAME_FEEDBACK, note),)

    def draft_certificate(
        self, budget: TimeBudget, tol: float, given: Design | None
    ) -> CertificateDraft:
        """Certify the Lagrangian game behind the lower bound, and check the controller itself."""
        design = given or self.settled("auto", None, budget.solver, {})
        claim = given or design.as_reported()
        game, offset = self._lagrangian(_stored_bounding_multiplier(claim))
        recomputed = self.recompute(claim)

        # The claim's controller does not solve this game, so the game finds its own solution.
        lagrangian = game.draft_certificate(budget, tol, None)
        assert lagrangian.design is not None
        checks = [x._replace(name=f"priced game, {x.name}") for x in lagrangian.checks]
        # A lower bound below that game's value is still true, so only an excess is an error.
        value = lagrangian.design.as_reported().upper + offset
        excess = compared("lower", claim.lower, "the priced game", value)
        excess = excess._replace(error=max(relative_gap(value, claim.lower), 0.0))
        checks.append(PendingCheck("lower <= priced game", lambda: excess, tol, advice=SOLVE_AGAIN))

        if given is None:  # for a given solution, `certify` takes these checks from `recomputed`
            worst = recomputed.bracket.upper.value
            compare = partial(compared, "the controller's worst case", worst, "upper", claim.upper)
            checks.append(PendingCheck("closed loop = upper", compare, tol))
            checks += [
                PendingCheck(x.name, partial(Finding, x.error, fault=x.note), x.tolerance)
                for x in recomputed.checks
                if x.error is not None
            ]
        lower_conic, upper_conic, fast = (
            None if objective is None else objective + offset
            for objective in (lagrangian.lower_conic, lagrangian.upper_conic, lagrangian.fast)
        )
        return CertificateDraft(
            checks, lower_conic, upper_conic, fast, lagrangian.evaluated, design, recomputed
        )


def _stored_bounding_multiplier(claim: Design) -> float:
    """Return the multiplier behind a solution's lower bound, or refuse one that gives no bound."""
    multiplier = claim.limits[0].lower_price if len(claim.limits) == 1 else None
    if multiplier is None or not 0 <= multiplier < math.inf:
        raise ProblemError(f"the solution's limit needs a lower_price from 0 up. {SOLVE_AGAIN}")
    return multiplier


def _shifted(bound: Endpoint, offset: float) -> Endpoint:
    """Add a constant to a bound."""
    return bound._replace(value=bound.value + offset)
