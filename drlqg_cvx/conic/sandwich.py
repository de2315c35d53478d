"""`method="conic"`: solve (L) and (U), and turn their points into a checked bracket."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from .._linalg import Array
from ..bracket import NO_INTERIOR, relative_gap
from ..errors import ProblemError, SolverError
from ..linear.costs import payoff, total
from ..linear.incumbent import Incumbent, Lower, Upper
from ..linear.regulator import Regulator
from ..model.problem import Blocks, Problem
from ..sets.base import Response
from ..sets.gaussian import known
from .compiled.interior import NOISE
from .programs.lower import lower_problem, require_room_for_sandwich, upper_problem
from .programs.scaling import Scaling
from .solvers.solver import Outcome, Solver
from .source import Source, sources_of


@dataclass
class Sandwich:
    """The two programs of one problem, solved in turn.

    A native status is no evidence, so each attempt is judged by the checked bounds, and another
    is made while the solver's objective is further from them than the tolerance allows.

    Attributes:
        closed_form: Whether a set's own closed form may give the upper bound.
        bracket: The best checked ends so far.
        lower: What the solver said of (L), in the units of the cost, without `mean_cost`.
        upper: Likewise for (U).
    """

    regulator: Regulator
    sources: Blocks[Source]
    solver: Solver
    tol: float
    closed_form: bool = True
    bracket: Any = None
    lower: Outcome | None = None
    upper: Outcome | None = None

    def __post_init__(self) -> None:
        require_room_for_sandwich(self.regulator.problem, self.sources)

    def solve_lower(self) -> None:
        """Solve (L). Its covariances give a lower end, and their Kalman gains an upper end."""
        best = None
        for outcome, recover in self._attempts(lower_problem, "the lower problem (L)"):
            covariances, verified = zip(*(source() for source in recover), strict=True)
            end = self._record(outcome, Blocks(*covariances), all(verified))
            miss = abs(relative_gap(end.value, outcome.objective))
            if best is None or miss < best:
                best, self.lower = miss, outcome
            if miss <= self.tol / 4 and (outcome.clean or self.bracket.gap <= self.tol):
                break

    def solve_upper(self) -> None:
        """Solve (U), whose gains give an upper end."""
        best = None
        for outcome, gains in self._attempts(upper_problem, "the upper problem (U)"):
            self._record(outcome, gains=gains())
            miss = max(
                abs(relative_gap(outcome.objective, self.bracket.upper.value)), self.bracket.gap
            )
            if best is None or miss < best:
                best, self.upper = miss, outcome
            if miss <= self.tol / 2:
                break

    def _attempts(self, build: Any, what: str) -> Iterator[tuple[Outcome, Any]]:
        """Each of the solver's attempts; then again, rescaled at the best covariances so far."""
        reference, answered = None, False
        for _ in range(2):
            found = self.bracket and self.bracket.lower.covariances
            if reference is not None and found is reference:
                break
            reference = found or Blocks(*(source.typical for source in self.sources))
            mean = Blocks(
                *((s.typical + S) / 2 for s, S in zip(self.sources, reference, strict=True))
            )
            program, read = build(self.regulator, self.sources, Scaling(self.regulator, mean))
            try:
                for outcome in self.solver.attempts(program, what):
                    answered = True
                    yield outcome.in_units(program.unit), read
                    if outcome.limit:
                        return
            except SolverError:
                if not answered:
                    raise
                return

    def fall_back(self, status: str) -> None:
        """Where no program gave a point, bracket the game from members near the typical."""
        if self.bracket is None:
            typical = Blocks(*(source.typical for source in self.sources))
            lower, gains = lower_near(self.regulator, self.sources, typical)
            self.bracket = Incumbent(lower, self._checked(gains), status=status)

    def _record(
        self,
        outcome: Outcome,
        covariances: Blocks[Array] | None = None,
        checked: bool = True,
        gains: Any = None,
    ) -> Lower:
        """Improve the bracket by a solver's covariances or gains, and return their lower end."""
        lower = None
        with suppress(ProblemError):  # a solver's rough point may leave the filter unstable
            if covariances is not None:
                lower, gains = checked_lower(self.regulator, covariances, checked)
            upper = self._checked(gains)
            if lower is not None:
                self.bracket = self.bracket or Incumbent(lower, upper)
                self.bracket.improve(lower)
            self.fall_back("stalled")
            self.bracket.improve(upper)
        self.fall_back("stalled")
        self.bracket.iterations += outcome.iterations
        closed = abs(self.bracket.gap) <= self.tol
        self.bracket.status = "converged" if closed else outcome.limit or "stalled"
        return lower or self.bracket.lower

    def _checked(self, gains: Array) -> Upper:
        return checked_upper(self.regulator, self.sources, gains, self.closed_form)


def rechecked(
    regulator: Regulator,
    sources: Blocks[Source],
    bracket: Incumbent,
    tol: float,
    closed_form: bool = True,
) -> Incumbent:
    """The same gains and noise, bounded again without any closed form that cannot check itself."""
    lower, _ = lower_near(regulator, sources, bracket.lower.covariances)
    upper = checked_upper(regulator, sources, bracket.upper.gains, closed_form)
    rebuilt = Incumbent(lower, upper, bracket.iterations)
    rebuilt.status = "converged" if rebuilt.gap <= tol else "stalled"
    return rebuilt


def lower_near(
    regulator: Regulator, sources: Blocks[Source], covariances: Blocks[Array]
) -> tuple[Lower, Array]:
    """`checked_lower` at members of the sets that are at or near any covariances."""
    pairs = zip(sources, covariances, strict=True)
    members, verified = zip(*(source.feasible(sigma) for source, sigma in pairs), strict=True)
    return checked_lower(regulator, Blocks(*members), all(verified))


def checked_lower(
    regulator: Regulator, covariances: Blocks[Array], verified: bool
) -> tuple[Lower, Array]:
    """The optimal cost against feasible covariances, and the gains that attain it."""
    gains, F = regulator.respond(covariances)
    return Lower.of(F, covariances, NO_INTERIOR * (not verified)), gains


def checked_upper(
    regulator: Regulator,
    sources: Blocks[Source],
    gains: Array,
    closed_form: bool = True,
) -> Upper:
    """A true bound on the worst case of filter gains."""
    F = regulator.sensitivities(gains)
    value, worst, doubt = bound_all(sources, F, closed_form)
    return Upper(value, gains, F, worst, doubt)


def bound_all(
    sources: Blocks[Source], F: Blocks[Array], closed_form: bool = True
) -> tuple[float, Blocks[Response], str]:
    """A bound on `max sum <F_i, Sigma_i>`, its terms, and what is in doubt about them."""
    bounds = [source.bound(part, closed_form) for source, part in zip(sources, F, strict=True)]
    worst = Blocks(*(response for response, _ in bounds))
    value = total(Blocks(*(response.value for response in worst)))
    return value, worst, NO_INTERIOR * (not all(checked for _, checked in bounds))


def nominal_cost(problem: Problem, F: Blocks[Array], worst: float) -> float:
    """`<F, nominal>`, which no worst case is below; zero if a set leaves out its nominal.

    Finding that out may take a solver, so it is asked only where the `worst` case is lower.
    """
    cost = payoff(F, problem.nominal)
    if cost > worst and any(s.distance(s.nominal).max() > NOISE for s in sources_of(problem)):
        return 0.0
    return cost


def conic_gains(regulator: Regulator, covariances: Blocks[Array], solver: Solver) -> Array:
    """The controller's best response to fixed covariances, read off the SDP."""
    problem = regulator.problem
    fixed = Blocks(*(Source(known(S, None), len(S)) for S in covariances))
    # Scaled at the covariances themselves, the SDP would only confirm their Kalman gains.
    reference = Blocks(*((S + N) / 2 for S, N in zip(covariances, problem.nominal, strict=True)))
    program, gains = upper_problem(regulator, fixed, Scaling(regulator, reference))
    solver.run(program, "the controller's best response")
    return gains()
