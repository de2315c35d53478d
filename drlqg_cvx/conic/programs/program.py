"""A `cvxpy.Problem` that knows what its parts mean."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Self, TypeVar

import cvxpy as cp

from ...controllers.controller import Controller
from ...errors import ProblemError
from ...model.blocks import Blocks
from ...model.noise import Noise
from ...utils.input import require_type
from ...utils.runtime import quiet
from ...utils.types import Vector
from ..solvers.conic_problem import ConicProblem
from ..solvers.solver import RETRIES
from .signal import Signal
from .steps import Matrices, stacked

Found = TypeVar("Found")


class Program(ConicProblem):
    """An unsolved `cvxpy.Problem`, with its quantities by name.

    After `solve()`, read `cost.value`. It is a solver's objective, so it is not a bound. CVXPY's
    own `value` is the same number only for a program that was built with `scaled=False`.

    Attributes:
        named: The program's quantities in the problem's own units, as CVXPY expressions.
        cost: The objective in the problem's own units: `offset + unit * objective`.
        unit: The scale of the objective.
        offset: The cost of the known means, where the objective leaves that out.
    """

    _controller: Callable[[], Controller] | None = None
    _noise: Callable[[], Noise] | None = None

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

    def subject_to(self, *constraints: cp.Constraint) -> Self:
        """The same program with more constraints."""
        for number, constraint in enumerate(constraints, 1):
            hint = "pass them one by one, as in subject_to(*constraints)"
            require_type(f"constraint {number}", constraint, cp.Constraint, hint)
            if not constraint.is_dcp():
                raise ProblemError(
                    f"constraint {number} is not convex by CVXPY's rules. A signal's variance and "
                    "deviation may only be bounded from above"
                )
        return self._with(self.objective, [*self.constraints, *constraints], self.offset)

    def controller(self) -> Controller:
        """The controller that a solved upper problem found. `worst_case` bounds its cost."""
        return self._found(self._controller, "controller", "upper_program")

    def noise(self) -> Noise:
        """The noise that a solved lower problem found, moved just inside the sets."""
        return self._found(self._noise, "noise", "lower_program")

    def signal(self, x: Vector | None = None, u: Vector | None = None) -> Signal:
        """A signal's mean and spread, which only `literal_upper_program` can give."""
        raise ProblemError("this program's variables are no policy; use literal_upper_program")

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

    def _with(
        self, objective: cp.Minimize | cp.Maximize, constraints: list[cp.Constraint], offset: float
    ) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = dict(self.__dict__)
        Program.__init__(other, objective, constraints, self.named, self.unit, offset)
        return other

    @quiet
    def _found(self, read: Callable[[], Found] | None, what: str, builder: str) -> Found:
        if read is None:
            raise ProblemError(f"this program does not choose the {what}; use {builder} for that")
        if self.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
            state = f"its status is {self.status}" if self.status else "call its solve() first"
            raise ProblemError(f"the program has found no {what}: {state}")
        self.unpack(self.solution)  # a program from `subject_to` shares these variables
        return read()


def by_name(names: Blocks[str], parts: Blocks[Matrices], unit: float = 1.0) -> dict[str, Matrices]:
    """One matrix for the initial state, and a stack for each of the other sources."""
    initial, process, measurement = (unit * stacked(part) for part in parts)
    return dict(zip(names, (initial[0], process, measurement), strict=True))
