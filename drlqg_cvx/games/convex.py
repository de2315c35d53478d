"""What the convex-concave games share: the fast path first, and then the conic programs."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ..bracket import NO_INTERIOR, first_doubt
from ..conic.solvers.solver import Solver
from ..conic.source import Source
from ..errors import ProblemError, SolverError
from ..linear.incumbent import Incumbent
from ..model.noise import Noise
from ..sets.base import Response
from ..sets.forms import checks_itself, has_closed_form, is_trusted, respond
from ..sets.product import Product
from ..thresholds import AGREEMENT, CONIC_GAP, FAST_GAP, SOLVER_AGREEMENT
from ..utils.input import one_of
from ..utils.linalg import Array
from ..utils.runtime import Limits
from ..utils.types import Numbers, Record
from .base import Design, Game, Shape

OUTSIDE = "a covariance is outside its set, or a mean is not the problem's. Solve the problem again"


class ConvexGame(Game):
    """The cost is convex in the policy and linear in the noise's moments, so the two ends meet."""

    @property
    @abstractmethod
    def sources(self) -> Sequence[Source]:
        """The sets, as the conic programs see them."""

    @property
    def agreement(self) -> float:
        """The share by which two sound computations may differ; more where a solver has a part."""
        solved = [source for source in self.sources if source.needs_solver]
        return max([AGREEMENT, *(source.resolvable(SOLVER_AGREEMENT) for source in solved)])

    def takes_closed_forms(self, method: str) -> bool:
        """Whether `method` goes by closed forms; `"fast"` is refused where a set has none."""
        one_of("method", method, ("auto", "fast", "conic"))
        whole = (source.set for source in self.sources)
        sets = (x for s in whole for x in (s.parts if isinstance(s, Product) else [s]))
        lacking = [type(s).__name__ for s in sets if not has_closed_form(s)]
        if method == "fast" and lacking:
            raise ProblemError(
                f'method "fast" needs a closed form, and {lacking[0]} has no best_response(F) '
                'that goes with its constraints; write one, or use method="conic"'
            )
        return method != "conic" and not lacking

    def designs(
        self, method: str, tol: float | None, solver: Solver, options: Record
    ) -> Iterator[Design]:
        if method in ("guaranteed", "linearized"):
            raise ProblemError(f"method {method!r} needs an EndogenousKLBall as the process noise")
        for name in options.keys() - {"start"}:
            raise ProblemError(f"solve takes no argument {name!r} for this problem")
        found, limits = None, solver.limits
        if self.takes_closed_forms(method):
            found = self._fast(tol or FAST_GAP, limits, options.get("start"))
            yield (fast := self.design(found, "fast", tol or FAST_GAP))
            capped = found.stop == "iteration limit" and limits.max_iterations
            if method == "fast" or capped or found.stop == "time limit":
                return
        tol = tol or CONIC_GAP
        try:
            found = self._conic(solver, tol, found)
        except (ProblemError, SolverError):
            if found is None:
                raise
            # No more was asked of the conic programs than the stalled iteration may have reached.
            yield replace(fast, must_converge=found.gap > tol)
        else:
            yield self.design(found, "conic", tol)

    @abstractmethod
    def design(self, found: Incumbent, method: str, tol: float) -> Design:
        """A method's best ends, in the problem's own terms."""

    @abstractmethod
    def _fast(self, tol: float, limits: Limits, start: Noise | None) -> Incumbent:
        """The ends of the saddle-point iteration."""

    @abstractmethod
    def _conic(self, solver: Solver, tol: float, known: Incumbent | None) -> Incumbent:
        """The conic ends, which improve on `known` ones."""

    def _responses(
        self, F: Sequence[Array], method: str, solver: Solver
    ) -> tuple[tuple[Response, ...], str]:
        """Each set's worst member with a bound, and what is in doubt about the bounds.

        Where all sets go by closed forms, the caller has yet to test those that a user wrote.
        """
        fast, answers = self.takes_closed_forms(method), []
        for source, part in zip(self.sources, F, strict=True):
            closed = fast or (method == "auto" and is_trusted(source.set))
            answer = (respond(source.set, part), "") if closed else None
            answers.append(answer or _conic_response(source, part, solver))
        responses, doubts = zip(*answers, strict=True)
        return responses, first_doubt(doubts)


def parts_shape(source: Source) -> Shape:
    """The last axis of a set's multipliers: a product has one for each part."""
    return (len(source.set.parts),) if isinstance(source.set, Product) else ()


def refuse_tau(tau: Numbers | None) -> None:
    """Only a decision-dependent set takes its multipliers from the user."""
    if tau is not None:
        raise ProblemError("tau needs an EndogenousKLBall as the process noise")


def _conic_response(source: Source, F: Array, solver: Solver) -> tuple[Response, str]:
    """A solver's member with a checked dual bound; the closed form's bound if that is not tight."""
    bound, checked = source.conic_bound(F)
    sigma = source.maximise(F, solver)[0]
    tight = bound.value.sum() <= (1 + SOLVER_AGREEMENT) * np.vdot(F, sigma)
    doubt = "" if checked else NO_INTERIOR
    if checks_itself(source.set) and not (checked and tight):
        bound, doubt = source.bound(F)
    return bound._replace(covariance=sigma), doubt
