"""The game with a limit on a signal's root mean square."""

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
from ..base import Case, Claim, Design, Evidence, Game, Recomputed, Shape
from ..budget import Budget
from ..checks import SOLVE_AGAIN, Check, Comparison, Finding, compared, difference, judged
from .feedback import feedback_error
from .search import bounding_price, keeping_price, too_tight

# Riccati's equation is solved to about 1e-13 in the cost, which is quadratic in the gain's error.
_SAME_FEEDBACK = 1e-6


class LimitedGame(Game):
    """A controller that keeps the limit costs at least the priced game's value, at any price.

    `ordinary` is the kind of game that the problem would be without its limit.
    """

    closes = False
    remark = "The limit and the cost each have their own worst noise, so the gap need not close."

    def __init__(self, problem: Problem, ordinary: type[Game]) -> None:
        super().__init__(problem)
        (self.limit,) = problem.limits
        self.at_most = self.limit.at_most
        self._ordinary = ordinary
        self._Z = signal_matrix(problem, self.limit)

    @cached_property
    def cost(self) -> Game:
        """The game without the limit."""
        return self._priced(0.0)[0]

    @cached_property
    def signal(self) -> Game:
        """The game whose cost is the signal's square."""
        return self._ordinary(self.problem, signal_form(self.reduction.form, self._Z))

    @property
    def multiplier_shapes(self) -> Blocks[Shape] | Shape:
        return self.cost.multiplier_shapes

    def nominal_controller(self) -> Controller:
        sets = stated_sets(self.problem).items()
        nominal = self.problem.replace(**{key: known(x.covariance, x.mean) for key, x in sets})
        return LimitedGame(nominal, self._ordinary).settled("auto", None, Solver(), {}).controller

    def designs(
        self, method: str, tol: float | None, solver: Solver, options: Record
    ) -> Iterator[Design]:
        @cache
        def design(price: float) -> Design:
            game, offset = self._priced(price)
            found = game.settled(method, tol, solver, options)
            lower = _shifted(found.bracket.lower, offset)
            bracket = Bracket(lower, found.bracket.upper, stop=found.claim.status)
            return replace(found, bracket=bracket)

        def worst(price: float) -> float:
            return self._limit(design(price).controller, "auto", solver)[0]

        def late() -> bool:
            return solver.limits.seconds_left <= 0

        price = lower_price = 0.0
        free, guess = math.inf, 1.0
        with suppress(ProblemError):  # the cost alone may have no design, as where `R` is zero
            free = worst(0.0)
            guess = design(0.0).bracket.upper.value / self.at_most**2 or 1.0
        if free > self.at_most:
            self._require_room(method, tol, solver)
            price = keeping_price(worst, self.at_most, guess, late)
            lower_price = bounding_price(lambda x: design(x).bracket.lower.value, price, late)
        above, below = design(price), design(lower_price)
        controller = above.controller
        found = self.worst_case(controller, "auto", solver, None)
        stops = ["time limit"] * (price > 0 and late()) + [x.bracket.stop for x in (above, below)]
        stop = next((stop for stop in stops if stop != "converged"), "converged")
        bracket = found.bracket._replace(lower=below.bracket.lower, stop=stop)
        limit = replace(found.limits[0], price=price, lower_price=lower_price)
        points = below.noise, found.multipliers, controller, above.iterations
        must = above.must_converge and below.must_converge
        yield Design(bracket, above.method, *points, must_converge=must, limits=(limit,))

    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        found = self.cost.worst_case(controller, method, solver, tau)
        worst, doubt = self._limit(controller, method, solver)
        upper = found.bracket.upper._replace(doubt=found.bracket.upper.doubt or doubt)
        limits = (LimitResult(self.at_most, worst, signal=signal_name(self.problem, self.limit)),)
        return replace(found, bracket=found.bracket._replace(upper=upper), limits=limits)

    def recompute(self, claim: Claim) -> Recomputed:
        """The priced cost against the stored noise, and the stored controller's two worst cases."""
        game, offset = self._priced(self._lower_price(claim))
        (lower, *_), checks, tol = game.recompute(claim)
        found = self.worst_case(claim.controller, "auto", Solver(), None)
        worst, stored = found.limits[0].worst, claim.limits[0].worst
        errors = {
            "the limit is kept": max(relative_gap(self.at_most, worst), 0.0),
            "stored worst RMS = recomputed": difference(stored, worst),
        }
        note = f"the signal's root mean square can be {figure(worst)}. {SOLVE_AGAIN}"
        checks += tuple(judged(name, error, tol, note) for name, error in errors.items())
        checks += self._multiplier_checks(claim)
        return Recomputed(found.bracket._replace(lower=_shifted(lower, offset)), checks, tol)

    def case(self, budget: Budget, tol: float, given: Claim | None) -> Case:
        """The certificate of the priced game behind `lower`, and the controller's own checks."""
        design = None
        if given is None:
            design = self.settled("auto", None, budget.solver, {})
        claim = given or design.claim  # type: ignore[union-attr]
        (game, offset), again = self._priced(self._lower_price(claim)), self.recompute(claim)
        priced = game.case(budget, tol, None)
        assert priced.design is not None
        value = priced.design.claim.upper + offset
        best = compared("lower", claim.lower, "the priced game", value)
        best = best._replace(error=max(relative_gap(value, claim.lower), 0.0))
        comparisons = [x._replace(name=f"priced game, {x.name}") for x in priced.comparisons]
        comparisons.append(
            Comparison("lower <= priced game", lambda: best, tol, advice=SOLVE_AGAIN)
        )
        if given is None:
            upper = compared(
                "the controller's worst case", again.bracket.upper.value, "upper", claim.upper
            )
            comparisons.append(Comparison("closed loop = upper", lambda: upper, tol))
            comparisons += [
                Comparison(x.name, partial(Finding, x.error, fault=x.note), x.tolerance)
                for x in again.checks
                if x.error is not None
            ]
        values = (None if x is None else x + offset for x in priced[1:4])
        return Case(comparisons, *values, priced.evaluated, design, again)  # type: ignore[call-arg,arg-type,misc]

    def _priced(self, price: float) -> tuple[Game, float]:
        form, offset = lagrangian_form(self.reduction.form, self._Z, self.at_most, price)
        return self._ordinary(self.problem, form), offset

    def _limit(self, controller: ControllerLike, method: str, solver: Solver) -> tuple[float, str]:
        """A bound on the signal's root mean square, and what is in doubt about it."""
        verdict = judge(self.signal.worst_case(controller, method, solver, None).bracket)
        return self._rms(verdict.upper), verdict.reason and f"for the limit, {verdict.reason}"

    def _rms(self, squares: float) -> float:
        return math.sqrt(squares / self.problem.steps)

    def _require_room(self, method: str, tol: float | None, solver: Solver) -> None:
        """Refuse a limit below the value of the signal's own game, where that game has one."""
        least = None
        with suppress(ProblemError, SolverError):
            least = judge(self.signal.settled(method, tol, solver, {}).bracket)
        if least and least.verified and self._rms(least.lower) > self.at_most:
            raise too_tight(self.at_most, self._rms(least.upper), "that a controller can guarantee")

    def _multiplier_checks(self, claim: Claim) -> tuple[Check, ...]:
        """Whether the controller was designed at the stored multiplier, if one is stored."""
        multiplier = claim.limits[0].price
        if multiplier is None:
            return ()
        error = math.inf
        if 0 <= multiplier < math.inf:
            game, _ = self._priced(multiplier)
            error = feedback_error(game.reduction, realisation(self.problem, claim.controller))
        fault = f"the controller's feedback is not the best one at the price {multiplier:g}"
        note = f"{fault}. {SOLVE_AGAIN}"
        return (judged("stored price gives the feedback", error, _SAME_FEEDBACK, note),)

    def _lower_price(self, claim: Claim) -> float:
        price = claim.limits[0].lower_price if len(claim.limits) == 1 else None
        if price is None or not 0 <= price < math.inf:
            raise ProblemError(f"the solution's limit needs a lower_price from 0 up. {SOLVE_AGAIN}")
        return price


def _shifted(end: Endpoint, offset: float) -> Endpoint:
    return end._replace(value=end.value + offset)
