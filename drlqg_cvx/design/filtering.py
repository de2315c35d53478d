"""`robust_filter`: the minimax estimator alone."""

from __future__ import annotations

import numpy as np

from .._labels import portable
from .._linalg import Array
from .._runtime import import_extra, quiet
from .._types import Matrix, Model, Vector
from ..errors import ConvergenceError, ProblemError
from ..linear.controller import Controller, signal_at
from ..linear.filtering import estimator_of
from ..model.filtering import FilterProblem
from ..model.system import SystemLike
from ..sets.base import AmbiguitySet
from .results import Solution
from .solve import solve


class RobustFilter(Solution):
    """An estimator, with a bracket on the least worst-case mean of its squared error.

    It is the `Solution` of its own `problem`, whose state is the error of the prediction, and
    whose input is the correction to it. So `certify`, `verify`, `prove` and `save` take it, and
    `worst_case`, `simulate` and `compare` take it with that problem, whose `lqg` is Kalman's
    filter.
    """

    problem: FilterProblem

    @property
    def estimator(self) -> Controller:
        """The filter as a linear system from `y` to the estimate, with `u` as its reference."""
        if self.filter_gain is None:
            raise ProblemError("this filter has no filter_gain; design it again")
        return estimator_of(self.problem, self.filter_gain)

    def start(self) -> FilterRun:
        """Begin a run from the mean of the initial state."""
        return FilterRun(self)

    def to_control(self) -> Model:
        """A python-control `StateSpace` from `(y, u)` to the estimate, on an infinite horizon.

        Known means add an input `offset`, as in `Controller.to_control`.
        """
        model, system = self.estimator.to_control(), self.problem.plant.system
        inputs = list(model.input_labels)
        own = portable(system.inputs or [f"u[{i}]" for i in range(system.m)])
        inputs[system.p : system.p + system.m] = own
        outputs = [f"estimate[{i}]" for i in range(model.noutputs)]
        return import_extra("control", "control").ss(model, inputs=inputs, outputs=outputs)


class FilterRun:
    """A filter at work."""

    def __init__(self, design: RobustFilter) -> None:
        self._run, self._system = design.estimator.start(), design.problem.plant.system

    @property
    def time(self) -> int:
        """The number of steps taken."""
        return self._run.time

    @property
    def state(self) -> Array:
        """The prediction of the next state."""
        return self._run.state

    def step(self, y: Vector | None, u: Vector | None = None) -> Array:
        """Take `y_t` and the input `u_t` that follows it, by default zero, and give the estimate.

        That is of `Z x_t`, or for a predictor of `Z x_{t+1}`.
        """
        return self._run.step(y, reference=self._input(u))

    def skip(self, u: Vector | None = None) -> Array:
        """`step` for a lost sample. The guarantee does not cover that."""
        return self._run.skip(reference=self._input(u))

    def _input(self, u: Vector | None) -> Array:
        m, names = self._system.m, self._system.inputs
        return np.zeros(m) if u is None else signal_at(self.time, "u", u, m, names)


@quiet
def robust_filter(
    system: SystemLike,
    horizon: float,
    initial: AmbiguitySet | None = None,
    process: AmbiguitySet | None = None,
    measurement: AmbiguitySet | None = None,
    Z: Matrix | None = None,
    predict: bool = False,
    **options: object,
) -> RobustFilter:
    """The estimator of `Z x` whose mean squared error is least under the worst noise in the sets.

    The errors of all steps are added up; on an infinite horizon they are averaged. The plant may be
    unstable. Its inputs are taken as known, and its model as right.

    Args:
        system: As in `Problem`, like the next four. Without inputs, give a `B` of zeros.
        horizon: The number of measurements, or `math.inf`.
        initial: The set for `x_0`.
        process: The set for each `w_t`.
        measurement: The set for each `v_t`.
        Z: A row of weights on the state for each signal to estimate; by default the identity.
        predict: Whether to estimate `Z x_{t+1}` from `y_0 .. y_t`, and not `Z x_t`.
        **options: Passed to `solve`, such as `method` and `tol`.
    """
    problem = FilterProblem(system, horizon, initial, process, measurement, Z, predict)
    try:
        return as_filter(solve(problem, **options))  # type: ignore[arg-type]
    except ConvergenceError as error:
        error.solution = as_filter(error.solution)
        raise


def as_filter(solution: Solution) -> RobustFilter:
    """The solution of a filter's problem, with the methods of a filter."""
    return RobustFilter(**vars(solution))
