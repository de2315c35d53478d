"""Two extra reductions for CVXPY, and the hook that puts them into its solving chain.

CVXPY compiles a problem by a *chain* of *reductions*. Each reduction rewrites the problem in a
simpler form (`apply`), and later maps the solution back (`invert`). What `apply` returns for the
way back is its *inverse data*. The last reduction is the interface to the solver. In every tested
version, that chain has two faults:

- For a solver that takes full matrices, such as CVXOPT, a stack of matrix inequalities or a
  matrix that is not symmetric is compiled to the wrong constraint, without a warning.
- For a solver without second-order cones, such as SDPA, a cone that is given as a single row
  raises an error.

This module imports CVXPY's private modules. So only `require_private_parts` imports it, when the
first conic program is compiled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import Cache
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from ..types import Record
from .guard import UnsupportedCVXPY, private_parts


class MendingCache(Cache):
    """A problem's compilation cache, which adds our reductions to each chain that is stored in it.

    `Problem.get_problem_data` builds a chain, stores it in the problem's cache, and then applies
    it. How it builds the chain differs between versions, so the hook is the moment of storing.
    """

    @private_parts()
    def __setattr__(self, name: str, value: object) -> None:
        super().__setattr__(name, value)
        if isinstance(value, SolvingChain):
            # CVXPY goes on with its own reference to the chain, so that object has to change.
            value.reductions = _with_our_reductions(value.reductions)


def _with_our_reductions(reductions: list[Reduction]) -> list[Reduction]:
    """Return CVXPY's reductions, with each of ours just ahead of the one whose fault it avoids."""
    steps = []
    for step in reductions:
        # `ExactCone2Cone` rewrites the kinds of cone that are keys of its `canon_methods`.
        if isinstance(step, ExactCone2Cone) and cp.SOC in step.canon_methods:
            steps.append(_ConesInColumns())
        # `ConeMatrixStuffing` lays out all constraints as the rows of one matrix.
        if isinstance(step, ConeMatrixStuffing):
            steps.append(_Unstack())
        steps.append(step)
    return steps


def was_mended(inverse_data: list) -> bool:
    """Tell whether our reductions took part in the compilation that left this inverse data."""
    return any(isinstance(item, _Unstacked) for item in inverse_data)


class DelegatingChain(SolvingChain):
    """A chain with the reductions of `chain`, which leaves the call of its solver to `run_solver`.

    See `StackedProblem._run_solver` for the arguments of that function.
    """

    @private_parts()
    def __init__(self, chain: SolvingChain, run_solver: Callable[..., Any]) -> None:
        try:
            super().__init__(reductions=chain.reductions, solver_context=chain.solver_context)
        except TypeError as error:  # CVXPY's constructor takes other arguments
            raise UnsupportedCVXPY(str(error)) from error
        self.run_solver = run_solver
        self.solver_name = chain.solver.name()

    def solve_via_data(
        self,
        problem: cp.Problem,
        data: Record,
        warm_start: bool = False,
        verbose: bool = False,
        solver_opts: Record | None = None,
    ) -> Any:
        """Solve a compiled problem through `run_solver`, and return the solver's native result."""
        run = partial(super().solve_via_data, problem, data, warm_start, verbose)
        return self.run_solver(self.solver_name, run, dict(solver_opts or {}), verbose)


class _ConesInColumns(Reduction):
    """Transpose the second-order cone constraints that have one cone in each row.

    CVXPY's next step rewrites each cone as a matrix inequality, and fails on a single row.
    """

    @private_parts()
    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, None]:
        constraints = []
        for constraint in problem.constraints:
            if isinstance(constraint, cp.SOC) and constraint.axis == 1:
                bounds, rows = constraint.args
                # With the same id, CVXPY finds the dual value for the original constraint.
                constraint = cp.SOC(bounds, rows.T, axis=0, constr_id=constraint.id)
            constraints.append(constraint)
        return cp.Problem(problem.objective, constraints), None

    def invert(self, solution: Solution, _: None) -> Solution:
        return solution


class _Unstacked(NamedTuple):
    """What `_Unstack` must remember to reassemble the dual values.

    Attributes:
        replacements: Each original constraint, with the constraints that replaced it.
    """

    replacements: list[tuple[cp.Constraint, list[cp.Constraint]]]


class _Unstack(Reduction):
    """Split each stack of matrix inequalities into constraints on one symmetric matrix each.

    This matters for a solver that takes full matrices: CVXPY would interleave the entries of a
    stack, and would not take the symmetric part. For a solver that takes triangles, an earlier
    reduction has already packed these constraints correctly, and nothing is left to do.
    """

    @private_parts()
    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, _Unstacked]:
        constraints = []
        replacements = []
        for constraint in problem.constraints:
            if not isinstance(constraint, cp.PSD):
                constraints.append(constraint)
                continue
            X = constraint.expr
            matrices = [X[t] for t in np.ndindex(X.shape[:-2])] if X.ndim > 2 else [X]
            parts = [(M + M.T) / 2 >> 0 for M in matrices]
            constraints += parts
            replacements.append((constraint, parts))
        if replacements:
            problem = cp.Problem(problem.objective, constraints)
        return problem, _Unstacked(replacements)

    def invert(self, solution: Solution, unstacked: _Unstacked) -> Solution:
        duals = solution.dual_vars or {}
        for original, parts in unstacked.replacements:
            if parts[0].id in duals:  # a solver that failed may give no dual values
                matrices = [duals.pop(part.id) for part in parts]
                duals[original.id] = np.reshape(matrices, original.expr.shape)
        return solution
