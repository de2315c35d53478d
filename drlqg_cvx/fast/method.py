"""`method="fast"`: the saddle-point iteration between the closed forms."""

from typing import NamedTuple

import numpy as np

from .._linalg import Array, inner, stack
from .._runtime import Limits
from ..linear.estimation import Estimation
from ..linear.incumbent import Incumbent, Upper
from ..model.problem import Blocks
from ..sets.base import AmbiguitySet, Response
from ..sets.forms import can_smooth, respond, respond_smoothly
from .saddle import find_saddle


def solve_fast(
    estimation: Estimation,
    sets: Blocks[AmbiguitySet],
    tol: float,
    limits: Limits,
    start: Blocks[Array] | None = None,
) -> Incumbent:
    """The best ends, without the estimation's `constant`. `start` need not be feasible."""
    return find_saddle(
        _ClosedForms(estimation, sets), start or _start(estimation, sets), tol, limits
    )


class _ClosedForms(NamedTuple):
    """The `Players`: the Kalman filter, and the sets' own best responses."""

    estimation: Estimation
    sets: Blocks[AmbiguitySet]

    def controller(self, covariances: Blocks[Array]) -> tuple[Array, Blocks[Array]]:
        return self.estimation.respond(covariances)

    def adversary(self, F: Blocks[Array]) -> Blocks[Response]:
        return Blocks(*map(respond, self.sets, F))

    def smoothed(self, F: Blocks[Array], weights: Blocks[Array]) -> tuple[Blocks[Array], float]:
        covariances, barriers = zip(*map(respond_smoothly, self.sets, F, weights), strict=True)
        return Blocks(*covariances), float(sum(map(np.sum, barriers)))

    def barrier_weights(self, upper: Upper) -> Blocks[Array]:
        return Blocks(
            *(
                can_smooth(s) * np.maximum(worst.value - inner(F, s.covariance), 0.0) / F.shape[-1]
                for s, F, worst in zip(self.sets, upper.F, upper.worst, strict=True)
            )
        )


def _start(estimation: Estimation, sets: Blocks[AmbiguitySet]) -> Blocks[Array]:
    """The nominal noise, unless it is singular and may have no stable filter, as others do."""
    definite = sets.measurement.factor[..., 0].any(axis=-1).all()  # no zero first column
    plain, steps = definite and not estimation.stationary, len(estimation.A)
    return Blocks(
        *map(stack, (s.covariance if plain else s.typical() for s in sets), (1, steps, steps))
    )
