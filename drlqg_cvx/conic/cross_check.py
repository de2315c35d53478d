"""Hold a set's closed form against its constraints."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._linalg import Array, inner
from ..errors import ProblemError
from ..sets.forms import checks_itself, respond
from ..thresholds import CONIC_GAP, NEGLIGIBLE_COST, REFUTATION
from .solvers.size import cone_memory, cone_work
from .solvers.solver import Outcome, Solver
from .source import Source

MEND = 'Mend the closed form or the constraints; method="conic" uses the constraints alone'

_MOST_STEPS, _MOST_WORK, _SAMPLED_STEPS = 2000, 2 * 10**9, 50
"""Beyond so many steps, or so much `cone_work`, `solve` tests a closed form at only a sample."""

_BATCH_MEMORY = 4 * 10**8
"""Steps are independent, so they are solved in batches of about this many bytes."""


class Discrepancy(NamedTuple):
    """The largest relative fault that was found, where it is, and the solver's word.

    Attributes:
        refuted: Whether checked points prove the closed form wrong, by however little. It is
            asked only of one that cannot check itself.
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
    """Is the closed-form answer to each `F` in the set, and as costly as the conic answer?"""
    steps = np.arange(source.count) if steps is None else steps
    closed = respond(source.set, F)
    # A step that costs next to nothing is compared at the scale of the others, and of its terms.
    terms = inner(np.abs(F), np.abs(closed.covariance))
    size = np.abs(closed.value)
    scale = np.maximum(size, NEGLIGIBLE_COST * np.maximum(size.max(), terms))
    batches = cone_memory(source.response_cones) * len(steps) / _BATCH_MEMORY
    worst, proven = Discrepancy(0.0, "", None), 0.0
    for batch in np.array_split(steps, min(int(batches) + 1, len(steps))):
        part = source.part(batch)
        members, conic, outcome = part.maximise(F[batch], solver)
        if not checks_itself(source.set):
            proven += _proven_error(part, F[batch], closed.value[batch], members)
        size = np.maximum(scale[batch], np.abs(conic))
        attained = (F[batch] * closed.covariance[batch]).sum(axis=(1, 2))
        misses = np.maximum(np.abs(closed.value[batch] - conic), np.abs(attained - conic))
        misses /= np.where(size > 0, size, 1.0)
        outside = part.distance(closed.covariance[batch])
        i = int(np.argmax(np.maximum(misses, outside)))
        where = f" at step {batch[i]}" if source.count > 1 and source.role else ""
        if outside[i] > misses[i] / 2:
            fault = f"lies outside the set, by {outside[i]:.2g} of its size"
        else:
            fault = f"costs {attained[i]:.8g}, where the conic maximum is {conic[i]:.8g}"
        finding = f"the closed form of {source.name}{where} {fault}"
        found = Discrepancy(float(max(misses[i], outside[i])), finding, outcome)
        worst = found if found.error >= worst.error else worst
    refuted = bool(proven > REFUTATION * scale[steps].sum())
    return worst._replace(refuted=refuted, sampled=len(steps) * (len(steps) < source.count))


def require_sound_closed_forms(
    sources: Sequence[Source], F: Sequence[Array], played: Sequence[Array]
) -> tuple[bool, bool]:
    """Raise unless closed forms that cannot check themselves agree with the constraints.

    The bracket rests on the answers to `F`, and on `played` being in the sets. The result says
    whether every step was tested, and whether a closed form is a little off.
    """
    complete, refuted = True, False
    for source, part, sigma in zip(sources, F, played, strict=True):
        if not checks_itself(source.set):
            work = source.count * cone_work(source.response_cones)
            affordable = source.count <= _MOST_STEPS and work <= _MOST_WORK
            steps = spread(source.count, source.count if affordable else _SAMPLED_STEPS)
            found, sample = cross_check(source, part, Solver(), steps), source.part(steps)
            tol = sample.resolvable(CONIC_GAP) if sample.needs_solver else CONIC_GAP
            if not found.error <= tol:
                raise ProblemError(f"{found.finding}. {MEND}")
            if sample.distance(sigma[steps]).max() > tol:
                raise ProblemError(f"the closed form of {source.name} leaves the set. {MEND}")
            complete, refuted = complete and not found.sampled, refuted or found.refuted
    return complete, refuted


def _proven_error(source: Source, F: Array, claimed: Array, members: Array) -> float:
    """By how much the claimed maxima are below a member's cost, or above a checked dual bound."""
    if not len(source.free) or (source.needs_solver and not source.has_interior):
        return 0.0
    bound, checked = source.bound(F, closed_form=False)
    nearest = np.clip(claimed, inner(F, members), bound.value if checked else np.inf)
    return float(np.abs(claimed - nearest).sum())


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` steps, evenly spaced, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
