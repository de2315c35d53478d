"""Hold a set's closed form against its constraints."""

from typing import NamedTuple

import numpy as np

from .._linalg import Array, inner
from ..sets.forms import checks_itself, respond
from .solvers.size import cone_memory
from .solvers.solver import Outcome, Solver
from .source import Source

_ROUNDING = 1e-10

_BATCH_MEMORY = 4e8
"""Steps are independent, so they are solved in batches of about this many bytes."""


class Discrepancy(NamedTuple):
    """The largest relative fault that was found, where it is, and the solver's word.

    Attributes:
        refuted: Whether checked points prove the closed form wrong, by however little. It is
            asked only of one that cannot check itself.
    """

    error: float
    finding: str
    outcome: Outcome | None
    refuted: bool = False


def cross_check(
    source: Source, F: Array, solver: Solver, steps: np.ndarray | None = None
) -> Discrepancy:
    """Is the closed-form answer to each `F` in the set, and as costly as the conic answer?"""
    steps = np.arange(source.count) if steps is None else steps
    closed = respond(source.set, F)
    # A step that costs next to nothing is compared at the scale of the others, and of its terms.
    terms = inner(np.abs(F), np.abs(closed.covariance))
    scale = np.maximum(np.abs(closed.value), 1e-6 * np.maximum(np.abs(closed.value).max(), terms))
    batches = cone_memory(source.cone_sizes) * len(steps) / source.count / _BATCH_MEMORY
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
    return worst._replace(refuted=bool(proven > _ROUNDING * scale[steps].sum()))


def _proven_error(source: Source, F: Array, claimed: Array, members: Array) -> float:
    """By how much the claimed maxima are below a member's cost, or above a checked dual bound."""
    if not len(source.free) or not source.compiled.has_interior:
        return 0.0
    bound, checked = source.bound(F, closed_form=False)
    nearest = np.clip(claimed, inner(F, members), bound.value if checked else np.inf)
    return float(np.abs(claimed - nearest).sum())


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` steps, evenly spaced, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
