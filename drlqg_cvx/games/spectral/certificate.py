"""The checks of a certificate, for the game against a ball of spectra.

The controller's worst case is computed in three ways:

1. by the Riccati equation of `upper.py`, which needs no grid. That is the solution's `upper`;
2. by the ball's closed form at each frequency, and a quadrature;
3. by the adversary's convex program on a grid of frequencies, which a conic solver solves.

They share the closed loop, and what a bias earns in it. Beyond that, the first only tells the other
two where to put their nodes, and the second only sets the scales of the third's variables.

The lower bound is checked by the cost of the solution's own controller under its own noise, which
must lie between the two bounds.
"""

from functools import partial

import numpy as np

from ...bracket import relative_gap
from ...conic.programs.spectral import adversary_on_grid
from ...conic.solvers.solver import Outcome, Solver
from ...errors import ProblemError
from ...linear.spectral.basis import graded
from ...linear.spectral.quadrature import Grid, grid_for, settled_average
from ...sets.shared_radius import SharedPhi
from ...utils.display import figure
from ..base import CertificateDraft, Design
from ..checks import (
    SOLVE_AGAIN,
    SOLVED,
    SOLVER_ADVICE,
    DoesNotApply,
    Finding,
    PendingCheck,
    SharedResult,
    compared,
    solve_and_compare,
)
from ..time_budget import TimeBudget
from .bounds import ORDER_LIMIT, Guarantee, SpectralBounds
from .lower import Move

_PROGRAM = "the adversary's program"


def spectral_checks(
    bounds: SpectralBounds,
    claim: Design,
    guarantee: Guarantee | None,
    move: Move,
    budget: TimeBudget,
    tol: float,
) -> CertificateDraft:
    """Solve the adversary's program, and list the checks that compare a solution with it.

    Args:
        bounds: The plant and the ball.
        claim: The solution, with the figures that the user sees.
        guarantee: Its controller's loop and worst case, or `None` if that loop is unstable.
        move: Its noise.
        budget: The solver, and the time that it may take.
        tol: The relative difference with which a check passes.
    """
    if guarantee is None:
        unstable = Finding(np.inf, fault="the closed loop has no finite average cost")
        return CertificateDraft(
            [PendingCheck("loop is stable", lambda: unstable, tol, advice=SOLVE_AGAIN)]
        )
    ball = bounds.ball
    _, loop, bias, bound = guarantee
    poles = graded(np.append(loop.poles, bound.peaks), bound.peaks)

    def quadrature() -> Finding:
        if isinstance(ball, SharedPhi):
            raise DoesNotApply("a DivergenceBall has no Riccati bound")

        def worst_case_on(grid: Grid) -> float:
            return ball.respond(loop.sensitivity(grid.omega), grid.weights, bias).value

        return compared(
            "quadrature", settled_average(poles, worst_case_on).value, "upper", claim.upper
        )

    def solve_program(solver: Solver) -> tuple[Outcome, Finding]:
        omega, weights = grid_for(poles)
        program = adversary_on_grid(loop.sensitivity(omega), weights, bias, ball)
        return solve_and_compare(
            program, _PROGRAM, "upper", claim.upper - program.offset, solver, tol
        )

    def own_cost() -> Finding:
        cost = bounds.cost(loop, move).value
        outside = max(relative_gap(cost, claim.lower), relative_gap(claim.upper, cost), 0.0)
        return Finding(outside, fault=f"under its own noise, the controller costs {figure(cost)}")

    def bounds_meet() -> Finding:
        if claim.bracket.stop == ORDER_LIMIT:
            raise DoesNotApply("the controller's order was limited, so the bounds need not meet")
        return compared("lower", claim.lower, "upper", claim.upper)

    # The program has about one small cone for each node and each entry of the noise.
    cones = [(len(grid_for(poles).omega) * ball.coordinates.shape[1], 2)]
    solved = SharedResult(partial(budget.try_to, solve_program, _PROGRAM, cones), ProblemError)

    def program_finding() -> Finding:
        _, finding = solved.get()
        return finding

    checks = [
        PendingCheck("quadrature = Riccati bound", quadrature, tol, advice=SOLVE_AGAIN),
        PendingCheck(
            "adversary's program = upper",
            program_finding,
            tol,
            budget.solver.name,
            SOLVED,
            SOLVER_ADVICE,
        ),
        PendingCheck("lower <= cost under the noise <= upper", own_cost, tol, advice=SOLVE_AGAIN),
        PendingCheck(
            "lower = upper", bounds_meet, tol, advice="Solve with a smaller tol, or raise tol"
        ),
    ]
    objective = None
    if solved.result:
        outcome, _ = solved.result
        objective = bias.constant + outcome.objective
    return CertificateDraft(checks, upper_conic=objective)
