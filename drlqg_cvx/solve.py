"""`solve`: choose a method, run it, and keep the promise of a bracket."""

import importlib
from collections.abc import Mapping
from typing import Any

from ._runtime import Limits, quiet
from .errors import ConvergenceError
from .fast.method import solve_fast
from .linear.regulator import Regulator
from .model.noise import noise_of, without_time
from .model.problem import Blocks, Problem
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
    solver_options: Mapping[str, Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Solution:
    """The robust controller, with a bracket on the value of the game."""
    limits = Limits(time_limit, max_iterations, progress)
    if problem.endogenous:
        methods = importlib.import_module("drlqg_cvx.endogenous.methods")
        return methods.solve_endogenous(problem, method, tol, limits, **options)
    regulator = Regulator(problem)
    saddle = solve_fast(regulator, tol or 1e-9, limits)
    solution = Solution(
        problem=problem,
        lower=min(saddle.lower, saddle.upper) + regulator.mean_cost,
        upper=saddle.upper + regulator.mean_cost,
        verified=True,
        method="fast",
        status=saddle.status,
        iterations=saddle.iterations,
        controller=regulator.controller(saddle.gains),
        noise=noise_of(problem, saddle.covariances),
        multipliers=without_time(problem, Blocks(*(part.multiplier for part in saddle.worst))),
    )
    if saddle.status != "converged":
        raise ConvergenceError(f"stopped at a gap of {solution.gap:.2g}", solution)
    return solution
