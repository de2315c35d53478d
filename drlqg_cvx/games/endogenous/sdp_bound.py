"""Two uses of the worst-case semidefinite program (SDP) that `program.py` builds.

`worst_case_sdp` hands the program to the user. `conic_bound` solves it for the Lagrange multipliers
`tau` of the budgets, which is how `worst_case(method="conic")` finds its bound.
"""

from __future__ import annotations

from collections.abc import Callable
from operator import attrgetter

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
from .loop import Loop
from .steady.bound import AnyBound, least_steady_bound
from .upper import first_bound, least_bound

# The shares by which a solver's multipliers are raised before the bound is evaluated at them. Next
# to a threshold, a multiplier that is slightly too low costs far more than one that is too high.
TAU_MARGINS = 0.0, *np.logspace(-8, -1, 8)


@quiet
def worst_case_sdp(problem: Problem, controller: ControllerLike) -> Program:
    """Build the log-det SDP of a controller's worst-case cost over a decision-dependent set.

    The program is scaled, and not yet solved. Once it is, its `cost` has the value that
    `worst_case` finds by a recursion. Its `named` expressions are stacks over time: `moments` has
    the second moments of `(x, u)`, and `W` the covariance of the process noise about its mean.

    Args:
        problem: A problem whose process noise is an `EndogenousKLBall`.
        controller: Any linear controller.

    Examples:
        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example2").replace(horizon=3)
        >>> controller = dr.lqg(problem)
        >>> sdp = dr.worst_case_sdp(problem, controller)
        >>> _ = sdp.solve()
        >>> print(f"{sdp.cost.value:.3f} {dr.worst_case(problem, controller).value:.3f}")
        0.094 0.094
    """
    loop = Loop(augmented_endogenous(problem), controller)
    program.require_fit(loop)
    if problem.stationary:
        reference: AnyBound = least_steady_bound(loop)
    else:
        reference = least_bound(first_bound(loop), Limits())
    sdp, _ = program.build(reference)
    return sdp


def conic_bound(reference: AnyBound, bound_at: Callable[[Array], Point], solver: Solver) -> Point:
    """Solve the SDP, and evaluate the recursion at its multipliers.

    A solver's objective is only nearly right, whereas the recursion gives a true bound at any
    admissible multipliers.

    Args:
        reference: A bound of the loop, whose adversary scales the program.
        bound_at: Evaluates the bound at given multipliers, or raises `Inadmissible`.
        solver: The conic solver.
    """
    sdp, multipliers = program.build(reference)
    bounds = []
    for outcome in solver.attempts(sdp, program.NAME):
        duals = multipliers()
        for margin in TAU_MARGINS:
            # A step without any budget has no finite multiplier, and keeps the reference's.
            tau = np.where(np.isinf(duals), reference.tau, (1 + margin) * duals)
            if bound := attempt(bound_at, np.maximum(tau, TINY)):
                bounds.append(bound)
        # A bound that meets the solver's objective leaves nothing for another attempt to gain.
        objective = sdp.unit * outcome.objective
        if any(difference(objective, bound.value) <= CONIC_GAP for bound in bounds):
            break
    if not bounds:
        message = f'{solver.name} gave multipliers at which the cost overflows; use method="fast"'
        raise SolverError(message, solver.name, outcome.status)
    return min(bounds, key=attrgetter("value"))
