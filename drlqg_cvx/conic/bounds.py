"""Ends of a bracket that rest on the toolkit's own tests, and on no solver's word."""

from collections.abc import Sequence
from typing import NamedTuple

from ..bracket import NO_INTERIOR, first_doubt
from ..linear.costs import Stacks, payoff, total
from ..linear.estimation import Estimation
from ..linear.incumbent import Incumbent, Lower, Upper
from ..model.problem import Blocks
from ..sets.base import Response
from ..thresholds import NOISE
from ..utils.linalg import Array
from .source import Source


class Bounds(NamedTuple):
    """Bounds on one game. `closed_form` says whether the sets' closed forms may give them."""

    estimation: Estimation
    sources: Blocks[Source]
    closed_form: bool = True

    def lower(self, members: Blocks[tuple[Array, bool]]) -> tuple[Lower, Array]:
        """The optimal cost against members, each with whether it was checked, and its gains."""
        covariances = Blocks(*(sigma for sigma, _ in members))
        gains, F = self.estimation.respond(covariances)
        return Lower.of(F, covariances, NO_INTERIOR * (not all(ok for _, ok in members))), gains

    def lower_near(self, covariances: Stacks) -> tuple[Lower, Array]:
        """`lower` at members of the sets that are at or near any covariances."""
        pairs = zip(self.sources, covariances, strict=True)
        return self.lower(Blocks(*(source.feasible(sigma) for source, sigma in pairs)))

    def upper(self, gains: Array) -> Upper:
        """A true bound on the worst case of filter gains."""
        F = self.estimation.sensitivities(gains)
        value, worst, doubt = support(self.sources, F, self.closed_form)
        return Upper(value, gains, F, worst, doubt)

    def again(self, found: Incumbent) -> Incumbent:
        """The same gains and noise, bounded anew."""
        lower, _ = self.lower_near(found.lower.covariances)
        return Incumbent(lower, self.upper(found.upper.gains), found.iterations, found.stop)


def support(
    sources: Blocks[Source], F: Blocks[Array], closed_form: bool = True
) -> tuple[float, Blocks[Response], str]:
    """A bound on `max sum <F_i, Sigma_i>`, its terms, and what is in doubt about them."""
    bounds = [source.bound(part, closed_form) for source, part in zip(sources, F, strict=True)]
    worst = Blocks(*(response for response, _ in bounds))
    value = total(Blocks(*(response.value for response in worst)))
    return value, worst, first_doubt(doubt for _, doubt in bounds)


def nominal_cost(sources: Sequence[Source], F: Stacks, worst: float) -> float:
    """`<F, nominal>`, which no worst case is below; zero if a set leaves out its nominal.

    Finding that out may take a solver, so it is asked only where the `worst` case is lower.
    """
    cost = payoff(F, [source.nominal for source in sources])
    if cost > worst and any(s.distance(s.nominal).max() > NOISE for s in sources):
        return 0.0
    return cost
