"""`worst_case`: the most that any linear controller can cost."""

from __future__ import annotations

from ..conic.solvers.solver import Solver
from ..controllers.controller import ControllerLike
from ..games import game_of
from ..model.problem import Problem
from ..utils.runtime import quiet
from ..utils.types import Numbers, SolverOptions
from .results import WorstCase, worst_case_of


@quiet
def worst_case(
    problem: Problem,
    controller: ControllerLike,
    method: str = "auto",
    *,
    solver: str = "CLARABEL",
    solver_options: SolverOptions | None = None,
    tau: Numbers | None = None,
) -> WorstCase:
    """A true bound on a controller's mean cost over the problem's sets, and the worst noise.

    Args:
        problem: The game.
        controller: A `Controller`, or a discrete python-control model from `y` to `u`.
        method: `"fast"` (closed forms), `"conic"`, or `"auto"`, which takes closed forms where
            it can. `"conic"` bounds each block by a checked dual point from the set's
            constraints; by its closed form only where the solver finds no tight one.
        solver: The conic solver that finds the worst noise, by its CVXPY name.
        solver_options: Passed to that solver.
        tau: Only for an `EndogenousKLBall`: the multipliers to use, instead of the best.
    """
    game, backend = game_of(problem), Solver.named(solver, solver_options)
    return worst_case_of(problem, game.worst_case(controller, method, backend, tau))
