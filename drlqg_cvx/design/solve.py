"""`solve`: run a method of the problem's game, and keep the promise of a bracket."""

from __future__ import annotations

from ..bracket import judge
from ..conic.solvers.solver import Solver
from ..errors import ConvergenceError
from ..games import game_of
from ..games.base import Design
from ..model.noise import Noise
from ..model.problem import Problem
from ..utils.display import counted, lower_figure, upper_figure
from ..utils.input import as_positive
from ..utils.runtime import Limits, quiet
from ..utils.types import SolverOptions
from .estimator import solution_for
from .results import Solution


@quiet
def solve(
    problem: Problem,
    method: str = "auto",
    tol: float | None = None,
    *,
    solver: str = "CLARABEL",
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: SolverOptions | None = None,
    progress: bool = False,
    start: Noise | None = None,
    **options: object,
) -> Solution:
    """The robust controller, with a bracket on the value of the game.

    Args:
        problem: The game.
        method: `"fast"` (closed forms), `"conic"` (CVXPY programs), or `"auto"`, which takes the
            conic programs where the fast path does not apply or stalls. For an
            `EndogenousKLBall`: `"guaranteed"` (what `"auto"` picks) or `"linearized"`.
        tol: The relative gap to reach: by default 1e-9 for `"fast"` and 1e-5 for `"conic"`.
        solver: The conic solver, by its CVXPY name.
        time_limit: In seconds. It is tested between iterations.
        max_iterations: A cap on the method's iterations, or on the conic solver's.
        solver_options: Passed to the conic solver.
        progress: Show a progress bar.
        start: A guess at the least favourable noise, such as a nearby problem's, for `"fast"`.
        **options: Only for `"linearized"`; see the page on decision-dependent sets.

    Raises:
        ConvergenceError: The gap was not reached. Its `solution` has the best valid bracket.
    """
    game, tol = game_of(problem), None if tol is None else as_positive("tol", tol)
    backend = Solver.named(solver, solver_options, Limits(time_limit, max_iterations, progress))
    options |= {} if start is None else {"start": start}
    design = game.settled(method, tol, backend, options)
    solution = solution_of(problem, design)
    if solution.status == "converged" or not design.must_converge:
        return solution
    message = _shortfall(solution, design.bracket.tol if game.closes else None, backend)
    raise ConvergenceError(message, solution)


def solution_of(problem: Problem, design: Design) -> Solution:
    """A design as the user sees it, once it has been judged."""
    names = "method", "iterations", "controller", "noise", "multipliers", "estimate", "limits"
    fields = {name: getattr(design, name) for name in names}
    return solution_for(problem, **judge(design.bracket)._asdict(), **fields)


def _remedies(solution: Solution, tol: float | None, solver: Solver) -> list[str]:
    """What would let a run finish. `tol` is `None` if the game's bracket need not close."""
    if solution.status == "stalled":
        others = {"fast": ['try method="conic"'], "conic": ["try another solver"]}
        return [*others.get(solution.method, []), "accept a larger tol"]
    setting = "time_limit" if solution.status == "time limit" else "max_iterations"
    if solution.method == "conic":
        setting = solver.setting_of(solution.status)
    if tol is None:  # such a search is cut short by a limit, however large `tol` is
        return [f"raise {setting}"]
    return [f"raise {setting}", "accept a larger tol"]


def _shortfall(solution: Solution, tol: float | None, solver: Solver) -> str:
    remedies = _remedies(solution, tol, solver)
    gap = "" if tol is None else f" at a relative gap of {solution.gap:.2g}, short of {tol:g}"
    doubt = "" if solution.verified else f", which is not verified: {solution.reason}"
    return (
        f"the {solution.method} method stopped ({solution.status}) after "
        f"{counted(solution.iterations, 'iteration')}{gap}; {', or '.join(remedies)}. The error's "
        f"solution holds the bracket [{lower_figure(solution.lower)}, "
        f"{upper_figure(solution.upper)}]{doubt}"
    )
