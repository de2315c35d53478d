"""The worst-case SDP at work: as a program for the user, and as a source of multipliers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...conic.programs.program import Program
from ...conic.solvers.solver import Solver
from ...controllers.controller import ControllerLike
from ...errors import SolverError
from ...model.problem import Problem
from ...thresholds import CONIC_GAP, TINY
from ...utils.linalg import Array
from ...utils.runtime import Limits, quiet
from ..checks import difference
from . import program
from .augmented import augmented_endogenous
from .descent import Point, attempt
from .steady.bound import AnyBound, least_steady_bound
from .upper import Loop, first_bound, least_bound


@quiet
def worst_case_sdp(problem: Problem, controller: ControllerLike) -> Program:
    """The log-det SDP whose `cost` is a controller's worst mean cost, scaled and not yet solved.

    Its `named` are stacks: `moments`, the second moments of `(x, u)`, and `W`, the covariance of
    the process noise around its moving mean.

    Args:
        problem: A problem whose process noise is an `EndogenousKLBall`.
        controller: Any linear controller.
    """
    plant = augmented_endogenous(problem)
    loop = Loop(plant, *plant.policy_of(controller))
    program.require_fit(loop)
    if problem.stationary:
        return program.build(least_steady_bound(loop))[0]
    return program.build(least_bound(first_bound(loop), Limits()).point)[0]


def conic_multipliers(
    reference: AnyBound, bound_at: Callable[[Array], Point], solver: Solver
) -> Point:
    """The bound at the multipliers of the SDP, which the adversary of `reference` scales."""
    (sdp, multipliers), bounds = program.build(reference), []
    for outcome in solver.attempts(sdp, program.NAME):
        duals = multipliers()
        # Next to a threshold, a solver's error on the low side costs far more than on the high.
        for margin in (0.0, *np.logspace(-8, -1, 8)):
            tau = np.where(np.isinf(duals), reference.tau, (1 + margin) * duals)
            if bound := attempt(bound_at, np.maximum(tau, TINY)):
                bounds.append(bound)
        objective = sdp.unit * outcome.objective
        if any(difference(objective, bound.value) <= CONIC_GAP for bound in bounds):
            break
    if not bounds:
        message = f'{solver.name} gave multipliers at which the cost overflows; use method="fast"'
        raise SolverError(message, solver.name, outcome.status)
    return min(bounds, key=lambda bound: bound.value)
