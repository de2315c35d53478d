"""A `cvxpy.Problem` that knows what its parts mean."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import cvxpy as cp

from ..._input import require_type
from ...errors import ProblemError
from ...model.problem import Problem
from ..solvers.chain import ConicProblem
from ..solvers.solver import RETRIES


class Program(ConicProblem):
    """An unsolved `cvxpy.Problem`, with its quantities by name.

    The objective and the variables are scaled for the solver. After `solve()`, read
    `cost.value`, not `value`. It is a solver's objective, so it is not a bound.

    Attributes:
        named: The program's quantities in the problem's own units, as CVXPY expressions.
        cost: The objective in the problem's own units: `offset + unit * objective`.
        unit: The scale of the objective.
        offset: The cost of the known means, which no variable changes.
    """

    def __init__(
        self,
        objective: cp.Minimize | cp.Maximize,
        constraints: list[cp.Constraint],
        named: Mapping[str, cp.Expression],
        unit: float = 1.0,
        offset: float = 0.0,
    ) -> None:
        super().__init__(objective, constraints)
        self.named, self.unit, self.offset = dict(named), unit, offset
        self.cost = offset + unit * objective.expr

    def subject_to(self, *constraints: cp.Constraint) -> Program:
        """The same program with more constraints."""
        extended = [*self.constraints, *constraints]
        return Program(self.objective, extended, self.named, self.unit, self.offset)

    def solve(self, solver: str = "CLARABEL", **options: object) -> float:
        """CVXPY's `solve`, with Clarabel and a backend that compiles stacks by default.

        Where the solver fails, the other settings that `certify` would try are tried too.
        """
        options = {"solver": solver, "canon_backend": "SCIPY", **options}
        retries = [{"warm_start": False, **extra, **options} for extra in RETRIES.get(solver, [])]
        attempts = [options, *retries]
        for settings in attempts[:-1]:
            with suppress(cp.SolverError):
                return super().solve(**settings)
        return super().solve(**attempts[-1])


def require_exogenous(problem: Problem, what: str) -> None:
    """Refuse a decision-dependent set, whose game is not the convex-concave one."""
    require_type("problem", problem, Problem)
    if problem.endogenous:
        raise ProblemError(f"{what} does not apply to an EndogenousKLBall; use solve or certify")
