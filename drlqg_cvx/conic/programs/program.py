"""`Program`: a `cvxpy.Problem` whose solution can be read in the terms of the control problem.

A solver needs scaled variables and an objective of moderate size, while a user wants covariances,
controllers and costs. A `Program` has the expressions and the functions that lead from the former
to the latter.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Self, TypeAlias, TypeVar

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

Objective: TypeAlias = cp.Minimize | cp.Maximize
Play = TypeVar("Play")  # what a player chooses: a controller or a noise


class Program(ConicProblem):
    """A convex program of the game: a `cvxpy.Problem`, with its quantities by name.

    The builders, such as `lower_program`, return it unsolved. After `solve()`, read `cost.value`.
    That is a solver's objective, and so not a checked bound. CVXPY's own `value` is the same number
    only for a program that was built with `scaled=False`.

    The builders also pass the keyword arguments, which are the functions behind the methods
    `controller`, `noise` and `signal`. A method whose function is missing raises a `ProblemError`.

    Attributes:
        named: The program's quantities in the problem's own units, as CVXPY expressions.
        cost: The objective in the problem's own units: `offset + unit * objective`.
        unit: The cost that an objective of 1 stands for.
        offset: The cost of the known means, where the objective leaves that out.
    """

    def __init__(
        self,
        objective: Objective,
        constraints: list[cp.Constraint],
        named: Mapping[str, cp.Expression],
        unit: float = 1.0,
        offset: float = 0.0,
        *,
        read_controller: Callable[[], Controller] | None = None,
        read_noise: Callable[[], Noise] | None = None,
        make_signal: Callable[..., Signal] | None = None,
    ) -> None:
        super().__init__(objective, constraints)
        self.named = dict(named)
        self.unit = unit
        self.offset = offset
        self.cost = offset + unit * objective.expr
        self._read_controller = read_controller
        self._read_noise = read_noise
        self._make_signal = make_signal

    def solve(self, solver: str = "CLARABEL", **options: object) -> float:
        """Solve the program as CVXPY's `solve` does, but with Clarabel as the default solver.

        If the solver fails, it is run again with the other settings that `certify` would try. The
        given `options` take precedence in every run.
        """
        # CVXPY's default backend cannot compile a stack, which has three axes. It would fall back
        # on this one, but with a warning.
        options = {"solver": solver, "canon_backend": "SCIPY", **options}
        # A warm start would carry the state of the solver that has just failed into the next run.
        retries = [{"warm_start": False, **extra, **options} for extra in RETRIES.get(solver, [])]
        attempts = [options, *retries]
        for settings in attempts[:-1]:
            with suppress(cp.SolverError):
                return super().solve(**settings)
        return super().solve(**attempts[-1])

    def subject_to(self, *constraints: cp.Constraint) -> Self:
        """Return an unsolved program with the same variables, and with these constraints added.

        Write the constraints in the expressions of `named`, or in those of a `signal`.
        """
        for number, constraint in enumerate(constraints, 1):
            hint = "pass them one by one, as in subject_to(*constraints)"
            require_type(f"constraint {number}", constraint, cp.Constraint, hint)
            if not constraint.is_dcp():
                raise ProblemError(
                    f"constraint {number} is not convex by CVXPY's rules. A signal's variance and "
                    "deviation may only be bounded from above"
                )
        return type(self)(
            self.objective,
            [*self.constraints, *constraints],
            self.named,
            self.unit,
            self.offset,
            read_controller=self._read_controller,
            read_noise=self._read_noise,
            make_signal=self._make_signal,
        )

    def controller(self) -> Controller:
        """Return the controller that a solved upper problem found. `worst_case` bounds its cost."""
        return self._found(self._read_controller, "controller", "upper_program")

    def noise(self) -> Noise:
        """Return the noise that a solved lower problem found, moved just inside the sets."""
        return self._found(self._read_noise, "noise", "lower_program")

    def signal(self, x: Vector | None = None, u: Vector | None = None) -> Signal:
        """Describe the scalar `z_t = x @ x_t + u @ u_t`, for constraints on its mean and variance.

        Only a program from `literal_upper_program` has signals.

        Args:
            x: A weight for each state; zero by default.
            u: A weight for each input. Without it the signal also has a last step, `t = T`.
        """
        if self._make_signal is None:
            raise ProblemError("this program's variables are no policy; use literal_upper_program")
        return self._make_signal(x, u)

    @quiet
    def _found(self, read: Callable[[], Play] | None, what: str, builder: str) -> Play:
        """Call `read` at this program's solution. The two names are for the error messages."""
        if read is None:
            raise ProblemError(f"this program does not choose the {what}; use {builder} for that")
        if self.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
            state = f"its status is {self.status}" if self.status else "call its solve() first"
            raise ProblemError(f"the program has found no {what}: {state}")
        # A program from `subject_to` shares these variables, and may have overwritten their values.
        self.unpack(self.solution)
        return read()


def by_name(names: Blocks[str], parts: Blocks[Matrices], unit: float = 1.0) -> dict[str, Matrices]:
    """Make the entries of `Program.named` for one quantity of each source, multiplied by `unit`.

    The entry for the initial state is one matrix, and the other two are stacks.
    """
    initial, process, measurement = (unit * stacked(part) for part in parts)
    return dict(zip(names, (initial[0], process, measurement), strict=True))


def place_offset(objective: Objective, offset: float, scaled: bool) -> tuple[Objective, float]:
    """Put the cost of the known means where it belongs, and return the objective and the offset.

    A scaled program leaves that cost out of its objective. An unscaled program is for reading, so
    its objective is the whole cost, and no offset is left.
    """
    if scaled or not offset:
        return objective, offset
    return type(objective)(objective.expr + cp.Constant(offset, name="cost_of_means")), 0.0
