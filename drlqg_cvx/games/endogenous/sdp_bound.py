"""The worst-case SDP at work: as a program for the user, and as a source of multipliers."""

from __future__ import annotations

import numpy as np

from ..._runtime import Limits, quiet
from ...conic.programs.program import Program
from ...conic.solvers.solver import Solver
from ...errors import SolverError
from ...linear.controller import ControllerLike
from ...model.problem import Problem
from ...thresholds import CONIC_GAP
from ..checks import difference
from . import program
from .augmented import augmented_endogenous
from .descent import attempt
from .tilt import at_least
from .upper import Bound, Loop, first_bound, least_bound, sigma_limit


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
    return program.build(_reference(Loop(plant, *plant.policy_of(controller))))[0]


def conic_bound(loop: Loop, solver: Solver) -> Bound:
    """The recursion at the SDP's multipliers."""
    (sdp, multipliers), bounds = program.build(_reference(loop)), []
    most = sigma_limit(loop.plant)
    for outcome in solver.attempts(sdp, program.NAME):
        # Next to a threshold, a solver's error on the low side costs far more than on the high.
        for margin in (0.0, *np.logspace(-8, -1, 8)):
            tau = (1 + margin) * multipliers()
            if bound := attempt(lambda tau: Bound(loop, at_least(tau, most)), tau):
                bounds.append(bound)
        objective = sdp.unit * outcome.objective
        if any(difference(objective, bound.value) <= CONIC_GAP for bound in bounds):
            break
    if not bounds:
        message = f'{solver.name} gave multipliers at which the cost overflows; use method="fast"'
        raise SolverError(message, solver.name, outcome.status)
    return min(bounds, key=lambda bound: bound.value)


def _reference(loop: Loop) -> Bound:
    """The bound whose adversary scales the program."""
    program.require_fit(loop)
    return least_bound(first_bound(loop), Limits()).point
