"""`method="fast"`: the saddle-point iteration between the closed forms."""

import numpy as np

from .._linalg import Array, inner, stack
from .._runtime import Limits
from ..linear.incumbent import Incumbent, Upper
from ..linear.regulator import Regulator
from ..model.problem import Blocks, Problem
from ..sets.base import Response
from ..sets.forms import can_smooth, respond, respond_smoothly
from .saddle import find_saddle


def solve_fast(
    regulator: Regulator, tol: float, limits: Limits, start: Blocks[Array] | None = None
) -> Incumbent:
    """The bracket of the game without its `mean_cost`. `start` need not be feasible."""
    return find_saddle(_ClosedForms(regulator), start or _start(regulator.problem), tol, limits)


class _ClosedForms:
    """The `Players`: the Kalman filter, and the sets' own best responses."""

    def __init__(self, regulator: Regulator) -> None:
        self.regulator, self.sets = regulator, regulator.problem.sets

    def controller(self, covariances: Blocks[Array]) -> tuple[Array, Blocks[Array]]:
        return self.regulator.respond(covariances)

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


def _start(problem: Problem) -> Blocks[Array]:
    """The nominal noise, unless it is singular and may have no stable filter, as others do."""
    definite = problem.measurement.factor[..., 0].any(axis=-1).all()  # no zero first column
    if definite and not problem.stationary:
        return problem.nominal
    pairs = zip(problem.sets, problem.nominal, strict=True)
    return Blocks(*(stack(noise_set.typical(), len(nominal)) for noise_set, nominal in pairs))
