"""Hold a set's closed form against its constraints."""

from typing import NamedTuple

import numpy as np

from .._linalg import Array
from ..sets.base import respond
from .backend import Outcome, Solver
from .members import Source
from .size import cone_memory

_BATCH_MEMORY = 4e8
"""Steps are independent, so they are solved in batches of about this many bytes."""


class Audit(NamedTuple):
    """The largest relative fault that was found, where it is, and the solver's word."""

    error: float
    finding: str
    outcome: Outcome | None


def audit(source: Source, F: Array, solver: Solver, steps: np.ndarray | None = None) -> Audit:
    """Is the closed-form answer to each `F` in the set, and as costly as the conic answer?"""
    steps = np.arange(source.count) if steps is None else steps
    closed = respond(source.set, F)
    # A step that costs next to nothing is compared at the scale of the others.
    scale = np.maximum(np.abs(closed.value), 1e-6 * np.abs(closed.value).max())
    batches = cone_memory(source.cone_sizes) * len(steps) / source.count / _BATCH_MEMORY
    worst = Audit(0.0, "", None)
    for batch in np.array_split(steps, min(int(batches) + 1, len(steps))):
        part = source.part(batch)
        _, conic, outcome = part.maximise(F[batch], solver)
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
        found = Audit(float(max(misses[i], outside[i])), finding, outcome)
        worst = found if found.error >= worst.error else worst
    return worst


def spread(count: int, most: int) -> np.ndarray:
    """At most `most` of `count` steps, evenly spaced, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
