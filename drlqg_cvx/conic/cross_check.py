"""Test a set's closed form against its constraints.

Both give the adversary's best response: the member `Sigma` that maximises `<F, Sigma>`. The closed
form is *plain* if it is `best_response`, for one step. It is *batched* if it is `best_responses`
with `divergence`, for all steps at once, which is what `checks_itself` asks. The outcomes are:

    they differ by more than a solver's error       an error that names the step
    by less, but a checked point proves a fault     `refuted`: bounds come from the constraints
    the test was not complete                       a doubt, so the result is not verified
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..bracket import NO_CONSTRAINTS, SAMPLED, TOO_LARGE, first_doubt
from ..errors import ProblemError
from ..sets.forms import checks_itself, is_trusted, offers, respond
from ..thresholds import CONIC_GAP, NEGLIGIBLE_COST
from ..utils.linalg import Array, inner
from .solvers.size import cone_memory, cone_seconds, cone_work
from .solvers.solver import Outcome, Solver
from .source import Source

# Checked points that beat a closed form by more than rounding prove it wrong.
REFUTATION = 1e-10


MEND = (
    'Mend the closed form or the constraints. If you solve with method="conic", that uses the '
    "constraints alone, unless the problem has an RMSLimit or an EndogenousKLBall"
)

_MOST_STEPS, _MOST_WORK, _SAMPLED_STEPS = 2000, 2 * 10**9, 50
"""Beyond so many steps, or so much `cone_work`, `solve` tests a closed form at only a sample."""

# A batched closed form is there for speed, so its test has limits, in a solver's estimated seconds.
_BATCHED_SECONDS = 2.0  # it is tested at as many of the sampled steps as fit in this, or at one
_LONGEST_STEP_SECONDS = 60.0  # and not at all if one step would take longer than this

_BATCH_MEMORY = 4 * 10**8
"""Steps are independent, so they are solved in batches of about this many bytes."""


class Discrepancy(NamedTuple):
    """The largest relative fault that was found, where it is, and the solver's word.

    Attributes:
        refuted: Whether checked points prove the closed form wrong, by however little. It is
            asked only of one that a user wrote.
        sampled: The number of steps that were tested, if those were not all; otherwise zero.
    """

    error: float
    finding: str
    outcome: Outcome | None
    refuted: bool = False
    sampled: int = 0

    @property
    def stopped(self) -> bool:
        """Whether a limit stopped the solver, so that the error says nothing of the closed form."""
        return bool(self.outcome and self.outcome.limit)


def cross_check(
    source: Source, F: Array, solver: Solver, steps: np.ndarray | None = None
) -> Discrepancy:
    """Is the closed-form response to each `F` in the set, and as costly as the solver's?"""
    steps = np.arange(source.count) if steps is None else steps
    closed = respond(source.set, F)
    is_finite = np.isfinite(closed.value) & np.isfinite(closed.covariance).all(axis=(1, 2))
    if not is_finite.all():  # no comparison below would notice a NaN
        fault = f"is not finite at step {np.argmin(is_finite)}"
        return Discrepancy(math.inf, f"the closed form of {source.name} {fault}", None)
    # A step that costs next to nothing is compared at the scale of the others, and of its terms.
    terms = inner(np.abs(F), np.abs(closed.covariance))
    size = np.abs(closed.value)
    scale = np.maximum(size, NEGLIGIBLE_COST * np.maximum(size.max(), terms))
    batches = cone_memory(source.response_cones) * len(steps) / _BATCH_MEMORY
    worst, proven = Discrepancy(0.0, "", None), 0.0
    for batch in np.array_split(steps, min(int(batches) + 1, len(steps))):
        part = source.part(batch)
        members, conic, outcome = part.maximise(F[batch], solver)
        if not is_trusted(source.set):
            proven += _proven_error(part, F[batch], closed.value[batch], members)
        size = np.maximum(scale[batch], np.abs(conic))
        attained = (F[batch] * closed.covariance[batch]).sum(axis=(1, 2))
        misses = np.maximum(np.abs(closed.value[batch] - conic), np.abs(attained - conic))
        misses /= np.where(size > 0, size, 1.0)
        outside = part.distance(closed.covariance[batch])
        i = int(np.argmax(np.maximum(misses, outside)))
        where = f" at step {batch[i]}" if source.count > 1 and source.role else ""
        claimed = closed.value[batch[i]]
        if outside[i] > misses[i] / 2:  # a point outside also costs too much, so blame the cause
            fault = f"lies outside the set, by {outside[i]:.2g} of its size"
        elif abs(claimed - conic[i]) > 2 * abs(attained[i] - conic[i]):
            fault = f"claims the value {claimed:.8g}, where the conic maximum is {conic[i]:.8g}"
        else:
            fault = f"costs {attained[i]:.8g}, where the conic maximum is {conic[i]:.8g}"
        finding = f"the closed form of {source.name}{where} {fault}"
        found = Discrepancy(float(max(misses[i], outside[i])), finding, outcome)
        worst = found if found.error >= worst.error else worst
    refuted = bool(proven > REFUTATION * scale[steps].sum())
    return worst._replace(refuted=refuted, sampled=len(steps) * (len(steps) < source.count))


class Soundness(NamedTuple):
    """What a test of users' closed forms has left.

    Attributes:
        doubt: Why the test was not complete; empty if it was.
        refuted: Whether a closed form is a little off, so that bounds must come from constraints.
    """

    doubt: str = ""
    refuted: bool = False


def require_sound_closed_forms(
    sources: Sequence[Source], F: Sequence[Array], played: Sequence[Array]
) -> Soundness:
    """Raise unless each closed form that a user wrote agrees with its set's constraints.

    The upper bound rests on the best responses to `F`. The lower bound rests on the covariances
    that the adversary has `played` being in the sets.
    """
    results = []
    for whole, weights, covariances in zip(sources, F, played, strict=True):
        blocks = zip(whole.split(weights), whole.split(covariances), strict=True)
        for (source, weight), (_, sigma) in blocks:
            if not is_trusted(source.set):
                results.append(_require_sound(source, weight, sigma))
    doubt = first_doubt(result.doubt for result in results)
    return Soundness(doubt, any(result.refuted for result in results))


def _require_sound(source: Source, F: Array, played: Array) -> Soundness:
    batched = checks_itself(source.set)
    if batched and (doubt := why_untestable(source)):
        return Soundness(doubt)
    steps = steps_to_test(source)
    found, sample = cross_check(source, F, Solver(), steps), source.part(steps)
    tol = tolerance_of(sample)
    if not found.error <= tol:
        raise ProblemError(f"{found.finding}. {MEND}")
    if sample.distance(played[steps]).max() > tol:
        raise ProblemError(f"the closed form of {source.name} leaves the set. {MEND}")
    # A batched form is one formula for all steps, so a sample of them is taken to test it.
    complete = batched or not found.sampled
    return Soundness("" if complete else SAMPLED, found.refuted)


def steps_to_test(source: Source) -> np.ndarray:
    """The steps at which a user's closed form is compared with the constraints."""
    if checks_itself(source.set):
        seconds = cone_seconds(source.response_cones)
        affordable = int(_BATCHED_SECONDS / seconds) if seconds else _SAMPLED_STEPS
        return spread(source.count, min(max(affordable, 1), _SAMPLED_STEPS))
    work = source.count * cone_work(source.response_cones)
    can_test_all = source.count <= _MOST_STEPS and work <= _MOST_WORK
    return spread(source.count, source.count if can_test_all else _SAMPLED_STEPS)


def why_untestable(source: Source) -> str:
    """Why a batched closed form cannot be tested at even one step; empty if it can."""
    if not offers(source.set, "constraints"):
        return NO_CONSTRAINTS
    return TOO_LARGE if cone_seconds(source.response_cones) > _LONGEST_STEP_SECONDS else ""


def tolerance_of(source: Source) -> float:
    """The share by which a sound closed form may differ from a solver's answer."""
    return source.resolvable(CONIC_GAP) if _goes_by_constraints(source) else CONIC_GAP


def _goes_by_constraints(source: Source) -> bool:
    """Whether a solver's points are checked by the set's `constraints`, which may be thin."""
    return source.needs_solver or not offers(source.set, "conic_form")


def _proven_error(source: Source, F: Array, claimed: Array, members: Array) -> float:
    """By how much the claimed maxima are below a member's cost, or above a checked dual bound."""
    if not len(source.free) or (_goes_by_constraints(source) and not source.has_interior):
        return 0.0
    bound, doubt = source.bound(F, closed_form=False)
    nearest = np.clip(claimed, inner(F, members), np.inf if doubt else bound.value)
    return float(np.abs(claimed - nearest).sum())


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` steps, evenly spaced, from the first to the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
