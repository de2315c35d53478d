"""One class for every linear policy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..errors import ProblemError
from ..model.problem import FILTER, Problem, has, refuse
from ..model.statespace import Period, library_of
from ..model.system import signal_names
from ..thresholds import SAME_PERIOD
from ..utils.input import (
    as_matrix,
    as_period,
    as_vector,
    frozen,
    require_shape,
    require_type,
    shaped,
)
from ..utils.labels import (
    OFFSET,
    REFERENCE,
    Names,
    arranged,
    labelled,
    names_in,
    names_or_numbers,
    picked,
    portable,
)
from ..utils.linalg import Array, stack
from ..utils.runtime import import_extra, quiet
from ..utils.types import Matrix, Model, Record, Vector
from . import purified
from .controller_input import read_controller, read_matrices, read_reference_gains, reference_labels
from .purified import Realisation

GAINS = "feedback_gain", "filter_gain", "predictor_gain"
_RANKS = {"A": 2, "B": 2, "C": 2, "D": 2, "a": 1, "c": 1}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller:
    """The policy `u = C s + D y + c`, `s+ = A s + B y + a`, from `initial_state`.

    If any argument is a stack over time, all become stacks. If none is, the controller is
    time-invariant and serves every horizon. Its names, which data frames also give, are matched
    to those of the plant and to the labels of a measurement. A servo also takes a reference `r`,
    which adds `D_r r` to `u` and `B_r r` to `s+`.

    Args:
        A: `(k, k)`, where `k` is the size of the controller's state, and may be zero.
        B: `(k, p)`.
        C: `(m, k)`.
        D: `(m, p)`.
        a: `(k,)`; zero by default.
        c: `(m,)`; zero by default.
        initial_state: `(k,)`; zero by default.
        feedback_gain: `K` of `u = -K x_hat`, where the controller has that form.
        filter_gain: `L` of `x_hat = s + L (y - C s)`, with the plant's `C`.
        predictor_gain: The plant's `A` times `L`: what python-control's `dlqe` returns.
        dt: The sampling period, for `to_control`.
        inputs: The names of the plant's outputs `y`, which are the controller's inputs.
        outputs: The names of the plant's inputs `u`.
        B_r: `(k, len(r))`, where there is a reference.
        D_r: `(m, len(r))`, likewise.
        sensor: `(p, k + 1)`: the map from `(s, 1)` to the measurement that a filter expects, which
            is the plant's `C` beside the mean of `v`. `Run.skip` needs it.
        references: The names of the entries of `r`.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    a: Array
    c: Array
    initial_state: Array
    feedback_gain: Array | None
    filter_gain: Array | None
    predictor_gain: Array | None
    dt: float | None
    inputs: tuple[str, ...] | None
    outputs: tuple[str, ...] | None
    B_r: Array | None = None
    D_r: Array | None = None
    sensor: Array | None = None
    references: tuple[str, ...] | None = None

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        D: Matrix,
        a: Vector | None = None,
        c: Vector | None = None,
        initial_state: Vector | None = None,
        *,
        feedback_gain: Matrix | None = None,
        filter_gain: Matrix | None = None,
        predictor_gain: Matrix | None = None,
        dt: Period | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        B_r: Matrix | None = None,
        D_r: Matrix | None = None,
        sensor: Matrix | None = None,
        references: Sequence[str] | None = None,
    ) -> None:
        data, labels = read_matrices(A, B, C, D)
        k, (m, p) = data["A"].shape[-1], data["D"].shape[-2:]
        for name, x, size in (("a", a, k), ("c", c, m), ("initial_state", initial_state, k)):
            value, labels[name] = labelled(f"controller {name}", np.zeros(size) if x is None else x)
            data[name] = shaped(as_vector(f"controller {name}", value), (size,))
        y = signal_names("inputs", inputs, p) or names_in(labels["D"][1], labels["B"][1])
        u = signal_names("outputs", outputs, m) or names_in(labels["D"][0], labels["C"][0])
        s = names_in(labels["A"][1])
        axes = {"A": (s, s), "B": (s, y), "C": (u, s), "D": (u, y), "c": (u,)}
        for name, X in data.items():
            data[name], _ = arranged(f"controller {name}", X, labels[name], *axes.get(name, (s,)))

        steps = next((len(data[x]) for x, rank in _RANKS.items() if data[x].ndim > rank), None)
        why = f"A has {k} state(s) and D is {m} x {p}"
        require_shape("controller initial_state", data["initial_state"], (k,), None, why)
        shapes = {"A": (k, k), "B": (k, p), "C": (m, k), "D": (m, p), "a": (k,), "c": (m,)}
        for name, shape in shapes.items():
            require_shape(f"controller {name}", data[name], shape, steps, why)
            if steps is not None:
                data[name] = stack(data[name], steps, len(shape))
        data |= read_reference_gains(B_r, D_r, k, m, steps)
        if references is not None:
            entries = data["D_r"].shape[-1] if "D_r" in data else 0
            vars(self)["references"] = signal_names("references", references, entries)
        if sensor is not None:
            data["sensor"] = as_matrix("controller sensor", sensor, "row")
            require_shape("controller sensor", data["sensor"], (p, k + 1), steps, why)
        for name, K in zip(GAINS, (feedback_gain, filter_gain, predictor_gain), strict=True):
            vars(self)[name] = None if K is None else as_matrix(name, K)
        vars(self).update(data, dt=None if dt is None else as_period(dt), inputs=y, outputs=u)

    @property
    def horizon(self) -> float:
        """The number of steps that the controller covers; infinite if it is time-invariant."""
        return len(self.D) if self.D.ndim == 3 else math.inf

    def start(self) -> Run:
        """Begin a run from `initial_state`; feed it measurements with `Run.step`."""
        return Run(self)

    @quiet
    def to_purified(self, problem: Problem) -> tuple[Array, Array]:
        """The paper's `U, q` of `u = U eta + q`, where `eta` is `y` less the inputs' effect.

        `U` is `(m T, p T)` and block lower triangular; `q` is `(m T,)`.
        """
        return purified.dense_policy(realisation(problem, self), problem, purified=True)

    @classmethod
    def from_purified(cls, problem: Problem, U: Matrix, q: Vector | None = None) -> Controller:
        """The controller that plays `u = U eta + q`. Its state holds every past `eta`."""
        return cls(*purified.realise(problem, U, q, purified=True), **labels_of(problem))

    @quiet
    def to_output_feedback(self, problem: Problem) -> tuple[Array, Array]:
        """`U, q` of `u = U y + q`, over the measurements themselves."""
        return purified.dense_policy(realisation(problem, self), problem, purified=False)

    @classmethod
    def from_output_feedback(
        cls, problem: Problem, U: Matrix, q: Vector | None = None
    ) -> Controller:
        """The controller that plays `u = U y + q`. Its state holds every past `y`."""
        return cls(*purified.realise(problem, U, q, purified=False), **labels_of(problem))

    @quiet
    def to_control(self) -> Model:
        """A discrete python-control `StateSpace` from `y` to `u`, sign included.

        Close the loop with `control.feedback(plant, controller, sign=+1)`. A `StateSpace` has
        no constant terms, so where known means give `a` or `c`, the model has one more input,
        the last, named `offset`, which must be held at 1. python-control allows no dot in a name,
        so `cart.x` becomes `cart_x`, and a measurement that would be taken for an extra input gains
        a `_`. Both still match the plant's names. A servo's references follow the measurements, as
        `reference[level]` if they have names and as `reference[0]`, ... if not. With either kind of
        extra input, close the loop by `control.interconnect`.
        """
        if self.horizon != math.inf:
            raise ProblemError(
                f"this controller is for a horizon of {self.horizon}, and a StateSpace is "
                "time-invariant; for constant gains, solve problem.replace(horizon=math.inf), with "
                "a set for each noise in place of any joint set"
            )
        control = import_extra("control", "control")
        B, D, (m, p) = self.B, self.D, self.D.shape
        extras = []
        if self.B_r is not None and self.D_r is not None:
            B, D = np.hstack([B, self.B_r]), np.hstack([D, self.D_r])
            extras += reference_labels(self.D_r.shape[1], self.references)
        if self.a.any() or self.c.any():
            B, D = np.column_stack([B, self.a]), np.column_stack([D, self.c])
            extras.append(OFFSET)

        measurements = names_or_numbers(self.inputs, "y", p)
        reserved = list(extras)
        if p > 1 and measurements[-1] == OFFSET:  # `from_control` would take it for the constant
            reserved.append(OFFSET)
        if self.D_r is not None:  # and any of these for one more reference
            reserved += filter(REFERENCE.fullmatch, measurements)
        inputs = portable(measurements, reserved) + extras
        outputs = portable(names_or_numbers(self.outputs, "u", m))
        # Every state is kept, whatever python-control's global default says.
        options = {"dt": self.dt or True, "remove_useless_states": False}
        return control.ss(self.A, B, self.C, D, inputs=inputs, outputs=outputs, **options)

    @classmethod
    def from_control(cls, model: Model, dt: Period | None = None) -> Controller:
        """The controller of a python-control or SciPy model from `y` to `u`, sign included.

        Args:
            model: For a design `K` that assumes negative feedback, pass `-K`. A last input
                named `offset` is taken as held at 1, and each `reference[...]` as a servo's
                reference, as in `to_control`.
            dt: The step at which a continuous model is sampled, by zero-order hold.
        """
        return cls(**read_controller(model, dt))

    def __repr__(self) -> str:
        k, (m, p) = self.A.shape[-1], self.D.shape[-2:]
        sizes = f"{p} measurement(s) to {m} input(s), {k} state(s)"
        return f"Controller({sizes}, horizon={self.horizon})"


ControllerLike: TypeAlias = Controller | Model
"""A `Controller`, a `Solution`, or a discrete python-control or SciPy model from `y` to `u`."""


class Run:
    """A controller at work.

    Attributes:
        time: The number of steps taken.
        state: The controller's state `s`.
        reference: A servo's latest reference, which is zero at first.
    """

    _subject = "controller"  # what a refusal calls the thing that runs

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self.time = 0
        self.state = controller.initial_state
        self.reference = np.zeros(0 if controller.D_r is None else controller.D_r.shape[-1])

    def step(self, y: Vector | None = None, *, reference: Vector | None = None) -> Array:
        """Take the measurement `y_t` and return the input `u_t`. An error changes nothing.

        Args:
            y: The measurement. From a series, the entries that the controller names are taken.
            reference: A servo's new set point, which holds until another is given. A series goes
                by the names in the controller's `references`.
        """
        controller, t = self.controller, self._next_step()
        if y is None:
            remedy = "for a lost sample, call skip()"
            if controller.sensor is None:
                remedy = "this controller is a general linear policy, which needs every sample"
            raise ProblemError(f"y at step {t} is missing; {remedy}")
        y = signal_at(t, "y", y, controller.D.shape[-1], controller.inputs)
        if reference is not None and controller.D_r is None:
            raise ProblemError("this controller takes no reference; design one with servo")
        r = self.reference
        if reference is not None:
            r = signal_at(t, "reference", reference, len(r), controller.references)
        now = () if controller.horizon == math.inf else t
        A, B, C, D, a, c = (getattr(controller, name)[now] for name in _RANKS)
        with np.errstate(all="ignore"):
            if controller.B_r is not None and controller.D_r is not None:
                a, c = a + controller.B_r[now] @ r, c + controller.D_r[now] @ r
            u, state = C @ self.state + D @ y + c, A @ self.state + B @ y + a
        if not (np.isfinite(u).all() and np.isfinite(state).all()):
            raise ProblemError(f"the {self._subject}'s state overflows at step {t}")
        self.state, self.time, self.reference = frozen(state), t + 1, r
        return u

    def skip(self, *, reference: Vector | None = None) -> Array:
        """Return `u_t` although the sample `y_t` is lost. The guarantee does not cover that.

        The filter takes the measurement to be the one that it predicted, and keeps its gains.
        """
        t, sensor = self._next_step(), self.controller.sensor
        if sensor is None:
            raise ProblemError(
                "skip needs a controller that is a filter followed by a feedback, with its "
                "filter_gain and its sensor, and this one is a general linear policy"
            )
        expected = (sensor[t] if sensor.ndim == 3 else sensor) @ np.append(self.state, 1.0)
        return self.step(expected, reference=reference)

    def _next_step(self) -> int:
        if self.time >= (horizon := self.controller.horizon):
            raise ProblemError(f"step {self.time} is past the horizon of {horizon} steps")
        return self.time


def signal_at(t: int, name: str, value: object, size: int, names: Names = None) -> Array:
    """One step's value of a signal, as a user gave it."""
    name = f"{name} at step {t}"
    vector = as_vector(name, picked(name, value, names))
    vector = shaped(vector, (size,)) if vector.size == size else vector
    require_shape(name, vector, (size,), None)
    return vector


def labels_of(problem: Problem) -> Record:
    """The period and the signal names that a controller takes from its plant."""
    system = problem.system
    return {"dt": system.dt, "inputs": system.outputs, "outputs": system.inputs}


def sensor_of(problem: Problem) -> Array:
    """The map from `(x, 1)` to the expected measurement, as a stack."""
    return np.concatenate([problem.stages.C, problem.means.measurement[..., None]], axis=-1)


def with_sensor(controller: Controller, problem: Problem) -> Controller:
    """A new controller with the `sensor` of this plant, if it is a filter of it."""
    system, L = problem.system, controller.filter_gain
    same = controller.inputs == system.outputs and controller.horizon == problem.horizon
    if same and L is not None and L.shape[-2:] == controller.B.shape[-2:] == (system.n, system.p):
        sensor = sensor_of(problem)
        vars(controller)["sensor"] = frozen(sensor[0] if problem.stationary else sensor)
    return controller


def as_controller(controller: ControllerLike, measurements: int | None = None) -> Controller:
    """A `Controller`, also from a `Solution` or a discrete python-control or SciPy model."""
    if library_of(controller) is not None:
        return Controller(**read_controller(controller, None, measurements))
    controller = getattr(controller, "controller", controller)
    require_type("controller", controller, Controller, "pass solution.controller or lqg(problem)")
    return controller


def realisation(problem: Problem, controller: ControllerLike) -> Realisation:
    """A controller's matrices as stacks, checked against the problem."""
    require_type("problem", problem, Problem)
    if hasattr(controller, "problem") and not has(problem, FILTER):
        refuse(controller.problem, "a control problem", FILTER, remedy="pass its own .problem")
    controller, system = as_controller(controller, problem.system.p), problem.system
    if controller.D.shape[-2:] != (system.m, system.p):
        m, p = controller.D.shape[-2:]
        raise ProblemError(
            f"the controller maps {p} measurement(s) to {m} input(s), but the system has "
            f"{system.p} output(s) and {system.m} input(s)"
        )
    if controller.horizon not in (math.inf, problem.horizon):
        subject = "filter" if has(problem, FILTER) else "controller"
        raise ProblemError(
            f"the {subject} covers {controller.horizon} steps, "
            f"but the problem's horizon is {problem.horizon}"
        )
    dt = controller.dt
    if dt and system.dt and not math.isclose(dt, system.dt, rel_tol=SAME_PERIOD):
        raise ProblemError(f"the controller's sampling period is {dt:g}, the plant's {system.dt:g}")
    data = {name: getattr(controller, name) for name in _RANKS}
    if (controller.inputs, controller.outputs) != (system.outputs, system.inputs):
        y, u, name = controller.inputs or (), controller.outputs or (), "the controller"
        data["B"], _ = arranged(name, data["B"], (y,), system.outputs)
        data["C"], _ = arranged(name, data["C"], (u, ()), system.inputs, None)
        data["D"], _ = arranged(name, data["D"], (y,), system.outputs)
        data["D"], _ = arranged(name, data["D"], (u, ()), system.inputs, None)
        data["c"], _ = arranged(name, data["c"], (u,), system.inputs)
    stacks = {name: stack(data[name], problem.steps, rank) for name, rank in _RANKS.items()}
    return Realisation(**stacks, initial_state=controller.initial_state)
