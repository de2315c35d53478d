"""Independent groups of entries, each in a set of its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Self

import cvxpy as cp
import numpy as np

from ..errors import ProblemError
from ..utils.input import frozen
from ..utils.labels import Names
from ..utils.linalg import Array, block_diagonal, stack
from ..utils.memory import require_memory
from .base import AmbiguitySet, Response, fitted, steps_of
from .combination import Combination
from .forms import respond, respond_smoothly
from .gaussian import Gaussian

_BYTES_PER_NUMBER = 24
"""A double in each of the covariance, its factor, and the copy that a `Problem` makes."""


class Product(Combination):
    """Independent groups of entries, in order, each in its own set.

    The covariance is block diagonal. A product has a closed form if all its parts have one. Its
    `radius` is the largest of theirs, and its multipliers have a last axis with one for each part.

    Args:
        *sets: Each has the size of its covariance, and a bare number is one entry. The sizes must
            add up to that of the noise.
    """

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """Each part's constraints on its block, and zeros between the blocks."""
        groups = list(self.groups())
        own = [c for part, i in groups for c in part.constraints(sigma[i, i])]
        return own + [sigma[i, i.stop :] == 0 for _, i in groups[:-1]]

    def best_responses(self, F: Array) -> Response:
        """Each part's answer to its own block of `F`."""
        return side_by_side([respond(part, F[:, i, i]) for part, i in self.groups()])

    def typical(self) -> Array:
        """Each part's."""
        return block_diagonal(*(part.typical() for part in self._parts))

    def groups(self) -> Iterator[tuple[AmbiguitySet, slice]]:
        """Each part, with the entries that it covers."""
        start = 0
        for part in self._parts:
            yield part, slice(start, start := start + part.covariance.shape[-1])

    def replace(self, **changes: object) -> Self:
        """A copy in which every part but a `Gaussian` has another `radius`."""
        for name in changes.keys() - {"radius"}:
            raise ProblemError(f"a Product has no {name!r} to replace; replace it in a part")
        parts = self._parts
        return self._of([x if isinstance(x, Gaussian) else x.replace(**changes) for x in parts])

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self._parts))})"

    def _centre(self) -> Array:
        return block_diagonal(*(part._centre() for part in self._parts))

    def _smoothed(self, F: Array, weight: Array) -> tuple[Array, Array]:
        answers = [respond_smoothly(part, F[:, i, i], weight) for part, i in self.groups()]
        covariances, barriers = zip(*answers, strict=True)
        return block_diagonal(*covariances), np.sum(barriers, axis=0)

    def _assemble(self, parts: tuple[AmbiguitySet, ...]) -> None:
        sizes = [(np.shape(getattr(part, "covariance", 0)) or (1,))[-1] for part in parts]
        # A flat mean of one entry is one number for each step.
        means = (np.size(x.mean) for x, d in zip(parts, sizes, strict=True) if d == 1)
        steps = max([*map(steps_of, parts), *means])
        why = "a bare number is one entry of a Product"
        parts = tuple(
            fitted(part, f"part {i} of the Product", steps, size, why=why)
            for i, (part, size) in enumerate(zip(parts, sizes, strict=True))
        )
        _require_room(parts, steps)
        varying = any(part.mean.ndim > 1 for part in parts)
        each = [stack(part.mean, steps, rank=1) if varying else part.mean for part in parts]
        radius = reduce(np.maximum, (part.radius for part in parts))
        vars(self).update(
            _parts=parts,
            covariance=frozen(block_diagonal(*(part.covariance for part in parts))),
            radius=radius if np.ndim(radius) else float(radius),
            mean=frozen(np.concatenate(each, axis=-1)),
        )
        vars(self).pop("factor", None)

    def _fitted(self, role: str, horizon: float | None, size: int, names: Names, why: str) -> Self:
        sizes = [part.covariance.shape[-1] for part in self._parts]
        if sum(sizes) != size:
            raise ProblemError(
                f"{role} is a Product whose parts have {' + '.join(map(str, sizes))} entries, but "
                f"{why}; a bare number is one entry"
            )
        parts = [
            fitted(part, f"{role} part {k}", horizon, i.stop - i.start, names and names[i])
            for k, (part, i) in enumerate(self.groups())
        ]
        for k, (part, i) in enumerate(self.groups()):
            place, labels = (names or ())[i], part._labels.get("covariance") or ((),)
            for label in set(labels[0]) & set(names or ()) - set(place):
                raise ProblemError(
                    f"{role} part {k} has the label {label!r}, but its place is that of "
                    f"{list(place)}; the parts of a Product go in order"
                )
        return self._of(parts)


def _require_room(parts: Sequence[AmbiguitySet], steps: int) -> None:
    """Refuse fitted parts whose product would not fit in memory.

    Small parts can make a huge product: its covariance is stored with all its zeros, and at every
    step if any one part varies with time.
    """
    size = sum(part.covariance.shape[-1] for part in parts)
    covariances = steps if any(part.covariance.ndim > 2 for part in parts) else 1
    means = steps if any(part.mean.ndim > 1 for part in parts) else 1
    numbers = covariances * size**2 + means * size
    what = f"a Product of {size:,} entries"
    remedy = "use fewer or smaller parts"
    if max(covariances, means) > 1:
        what += f" over {steps:,} steps"
        remedy += ", or parts that do not vary with time"
    require_memory(what, _BYTES_PER_NUMBER * numbers, remedy)


def side_by_side(responses: Sequence[Response]) -> Response:
    """The response of a product, from those of its parts."""
    covariances, values, multipliers = zip(*responses, strict=True)
    total = np.sum(values, axis=0)
    return Response(block_diagonal(*covariances), total, np.stack(multipliers, axis=-1))
