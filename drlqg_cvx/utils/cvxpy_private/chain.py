"""CVXPY's chain of reductions, with two more that mend its faults on stacks of cones.

Only `require_private_parts` imports this module, when the first conic program is compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from ..types import Record
from .guard import UnsupportedCVXPY, private_parts

_Parts = dict[int, tuple[tuple[int, ...], list[int]]]
"""For the `id` of a semidefinite constraint: its shape, and the `id` of each of its matrices."""


class MendedChain(SolvingChain):
    """A chain that leaves the run of its solver to `run_solver`."""

    run_solver: Callable[..., Any]
    solver_name: str

    def solve_via_data(
        self,
        problem: cp.Problem,
        data: Record,
        warm_start: bool = False,
        verbose: bool = False,
        solver_opts: Record | None = None,
    ) -> Any:
        run = partial(super().solve_via_data, problem, data, warm_start, verbose)
        return self.run_solver(self.solver_name, run, dict(solver_opts or {}), verbose)


@private_parts()
def mended(chain: SolvingChain, run_solver: Callable[..., Any]) -> MendedChain:
    """CVXPY's own chain, with each of our reductions ahead of the step that needs it."""
    steps = []
    for step in chain.reductions:
        if isinstance(step, ExactCone2Cone) and cp.SOC in step.canon_methods:
            steps.append(_ByColumns())
        if isinstance(step, ConeMatrixStuffing):
            steps.append(_Unstack())
        steps.append(step)
    try:
        result = MendedChain(reductions=steps, solver_context=chain.solver_context)
    except TypeError as error:  # the constructor takes other arguments
        raise UnsupportedCVXPY(str(error)) from error
    result.run_solver = run_solver
    result.solver_name = chain.solver.name()
    return result


class _ByColumns(Reduction):
    """Put second-order cones in columns: CVXPY fails to make one row a matrix inequality."""

    @private_parts()
    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, None]:
        constraints = [
            cp.SOC(c.args[0], c.args[1].T, 0, c.id) if isinstance(c, cp.SOC) and c.axis == 1 else c
            for c in problem.constraints
        ]
        return cp.Problem(problem.objective, constraints), None

    def invert(self, solution: Solution, _: None) -> Solution:
        return solution


class _Unstack(Reduction):
    """Give a solver that takes full matrices one symmetric matrix in each constraint.

    CVXPY would interleave the entries of a stack. For a solver that takes triangles it has by now
    packed every such constraint, correctly and in one piece, and nothing is left to do.
    """

    @private_parts()
    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, _Parts]:
        constraints, parts = [], {}
        for constraint in problem.constraints:
            if not isinstance(constraint, cp.PSD):
                constraints.append(constraint)
                continue
            X = constraint.expr
            matrices = [X[t] for t in np.ndindex(X.shape[:-2])] if X.ndim > 2 else [X]
            each = [(M + M.T) / 2 >> 0 for M in matrices]
            constraints += each
            parts[constraint.id] = X.shape, [part.id for part in each]
        return (cp.Problem(problem.objective, constraints) if parts else problem), parts

    def invert(self, solution: Solution, parts: _Parts) -> Solution:
        duals = solution.dual_vars or {}
        for key, (shape, keys) in parts.items():
            if keys[0] in duals:
                duals[key] = np.reshape([duals.pop(part) for part in keys], shape)
        return solution
