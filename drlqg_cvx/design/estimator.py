"""The solution of a filter's problem, as an estimator to run and to export."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..controllers.controller import Controller, Run, controller_of, signal_at
from ..errors import ProblemError
from ..model.filtering import FilterProblem
from ..model.problem import Problem
from ..reductions import standard_form
from ..reductions.filtering import estimator_of
from ..utils.labels import names_or_numbers, portable
from ..utils.linalg import Array
from ..utils.runtime import import_extra
from ..utils.types import Model, Vector
from .results import Solution


class RobustFilter(Solution):
    """An estimator, with a bracket on the least worst-case mean of its squared error.

    It is the `Solution` of its own `problem`. So `certify`, `verify`, `prove` and `save` take it,
    and `worst_case`, `simulate` and `compare` take it with that problem, whose `lqg` stands for
    Kalman's filter. In those, the state is the error of the prediction, and the input is the
    correction to it. What runs on the plant itself is `estimator`.
    """

    problem: FilterProblem

    @property
    def estimator(self) -> Controller:
        """The filter as a linear system from `y` to the estimate, with `u` as its reference."""
        if self.filter_gain is None:
            raise ProblemError("this filter has no filter_gain; design it again")
        policy = estimator_of(self.problem, self.filter_gain)
        return controller_of(standard_form(self.problem), policy, outputs=None)

    def start(self) -> FilterRun:
        """Begin a run from the mean of the initial state."""
        return FilterRun(self)

    def to_control(self) -> Model:
        """A python-control `StateSpace` from `(y, u)` to the estimate, on an infinite horizon.

        Known means add an input `offset`, as in `Controller.to_control`.
        """
        if not self.problem.stationary:
            raise ProblemError(
                f"this filter is for a horizon of {self.problem.horizon}, and a StateSpace is "
                "time-invariant; for constant gains, call robust_filter with horizon=math.inf"
            )
        model, system = self.estimator.to_control(), self.problem.system
        measurements = model.input_labels[: system.p]
        offset = model.input_labels[system.p + system.m :]
        plant_inputs = names_or_numbers(system.inputs, "u", system.m)
        inputs = measurements + portable(plant_inputs, reserved=measurements + offset) + offset
        outputs = [f"estimate[{i}]" for i in range(model.noutputs)]
        control = import_extra("control", "control")
        return control.ss(model, inputs=inputs, outputs=outputs, remove_useless_states=False)


class FilterRun:
    """A filter at work."""

    def __init__(self, design: RobustFilter) -> None:
        self._run = Run(design.estimator, subject="filter")
        self._system = design.problem.system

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

    def _input(self, u: Vector | None) -> Array | None:
        """The plant's input, which the estimator takes as its reference."""
        m, names = self._system.m, self._system.inputs
        if m == 0:
            if u is not None and np.size(u) > 0:
                raise ProblemError("the plant has no inputs, so its filter takes no u")
            return None
        return np.zeros(m) if u is None else signal_at(self.time, "u", u, m, names)


def solution_for(problem: Problem, **fields: Any) -> Solution:
    """A solution, which for a filter's problem has the methods of a filter."""
    return (RobustFilter if isinstance(problem, FilterProblem) else Solution)(
        problem=problem, **fields
    )
