"""One class for every linear policy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._input import as_matrix, as_period, as_vector, frozen, require_shape, require_type, shaped
from .._labels import OFFSET, arranged, labelled, names_in, picked, portable
from .._linalg import Array, matvec, reciprocal, stack
from .._runtime import import_extra, quiet
from .._types import Matrix, Model, Record, Vector
from ..errors import ProblemError
from ..model.problem import Problem
from ..model.statespace import Period, library_of
from ..model.system import signal_names
from ..thresholds import SAME_PERIOD
from . import purified
from .controller_input import read_controller, read_matrices
from .purified import Realisation

_GAINS = "feedback_gain", "filter_gain", "predictor_gain"
_RANKS = {"A": 2, "B": 2, "C": 2, "D": 2, "a": 1, "c": 1}


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Controller:
    """The policy `u = C s + D y + c`, `s+ = A s + B y + a`, from `initial_state`.

    If any argument is a stack over time, all become stacks. If none is, the controller is
    time-invariant and serves every horizon. Its names, which data frames also give, are matched
    to those of the plant and to the labels of a measurement.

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
        for name, K in zip(_GAINS, (feedback_gain, filter_gain, predictor_gain), strict=True):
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
        so `cart.x` becomes `cart_x`, and a measurement that would be taken for `offset` becomes
        `offset_`. Both still match the plant's names.
        """
        if self.horizon != math.inf:
            raise ProblemError(
                f"this controller is for a horizon of {self.horizon}, and a StateSpace is "
                "time-invariant; solve with horizon=math.inf for constant gains"
            )
        control = import_extra("control", "control")
        B, D, (m, p) = self.B, self.D, self.D.shape
        names, affine = self.inputs or [f"y[{i}]" for i in range(p)], self.a.any() or self.c.any()
        inputs = portable(names, OFFSET if affine or (p > 1 and names[-1] == OFFSET) else None)
        outputs = portable(self.outputs or [f"u[{i}]" for i in range(m)])
        if affine:
            B, D = np.column_stack([B, self.a]), np.column_stack([D, self.c])
            inputs.append(OFFSET)
        return control.ss(self.A, B, self.C, D, dt=self.dt or True, inputs=inputs, outputs=outputs)

    @classmethod
    def from_control(cls, model: Model, dt: Period | None = None) -> Controller:
        """The controller of a python-control or SciPy model from `y` to `u`, sign included.

        Args:
            model: For a design `K` that assumes negative feedback, pass `-K`. A last input
                named `offset` is taken as held at 1, as in `to_control`.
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
    """

    def __init__(self, controller: Controller) -> None:
        self.controller = controller
        self.time = 0
        self.state = controller.initial_state

    def step(self, y: Vector | None = None) -> Array:
        """Take the measurement `y_t` and return the input `u_t`. An error changes nothing.

        From a series, the entries that the controller names are taken.
        """
        controller, t = self.controller, self.time
        if t >= controller.horizon:
            raise ProblemError(f"step {t} is past the horizon of {controller.horizon} steps")
        if y is None:
            raise ProblemError(f"y at step {t} is missing; every step needs its measurement")
        name, shape = f"y at step {t}", controller.D.shape[-1:]
        y = as_vector(name, picked(name, y, controller.inputs))
        y = shaped(y, shape) if y.size == shape[0] else y
        require_shape(name, y, shape, None)
        now = () if controller.horizon == math.inf else t
        A, B, C, D, a, c = (getattr(controller, name)[now] for name in _RANKS)
        with np.errstate(all="ignore"):
            u, state = C @ self.state + D @ y + c, A @ self.state + B @ y + a
        if not (np.isfinite(u).all() and np.isfinite(state).all()):
            raise ProblemError(f"the controller's state overflows at step {t}")
        self.state, self.time = frozen(state), t + 1
        return u


def labels_of(problem: Problem) -> Record:
    """The period and the signal names that a controller takes from its plant."""
    system = problem.system
    return {"dt": system.dt, "inputs": system.outputs, "outputs": system.inputs}


def observer_controller(problem: Problem, K: Array, L: Array, k: Array) -> Controller:
    """The controller whose state `s` predicts `x`, with the known means `w` and `v`:

    x_hat = s + L (y - v - C s)      u = -K x_hat - k      s+ = A x_hat + B u + G w
    """
    (A, B, C, *_), w, v = problem.stages, problem.drift, problem.means.measurement
    closed, passed, bias = A - B @ K, np.eye(A.shape[-1]) - L @ C, matvec(L, v)
    data = {
        "A": closed @ passed,
        "B": closed @ L,
        "C": -K @ passed,
        "D": -K @ L,
        "a": w - matvec(B, k) - matvec(closed, bias),
        "c": matvec(K, bias) - k,
        **dict(zip(_GAINS, (K, L, A @ L), strict=True)),
    }
    # These arrays fit by construction, so the checks on a user's input are skipped.
    controller = Controller.__new__(Controller)
    data = {name: frozen(X[0] if problem.stationary else X) for name, X in data.items()}
    vars(controller).update(data, initial_state=problem.initial.mean, **labels_of(problem))
    return controller


def gain_error(problem: Problem, controller: Controller) -> float | None:
    """How far the controller is from the observer that its own `K` and `L` describe."""
    K, L, (steps, n, m) = controller.feedback_gain, controller.filter_gain, problem.stages.B.shape
    if K is None or L is None:
        return None
    lead = () if problem.stationary else (steps,)
    if K.shape != (*lead, m, n) or L.shape != (*lead, n, problem.system.p):
        return math.inf
    K, L = K.reshape(steps, m, n), L.reshape(steps, n, -1)
    built = observer_controller(problem, K, L, np.zeros((steps, m)))
    A, B, C = (np.abs(X) for X in problem.stages[:3])
    closed, passed = A + B @ abs(K), np.eye(n) + abs(L) @ C
    terms = {
        "A": closed @ passed,
        "B": closed @ abs(L),
        "C": abs(K) @ passed,
        "D": abs(K) @ abs(L),
        "predictor_gain": A @ abs(L),
    }
    errors = []
    for name, size in terms.items():
        stored, expected = getattr(controller, name), getattr(built, name)
        if np.shape(stored) != expected.shape:
            return math.inf
        # Each entry is measured against its own terms, since it has a unit of its own.
        errors.append((np.abs(stored - expected) * reciprocal(size + abs(stored))).max())
    return float(max(errors))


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
    controller, system = as_controller(controller, problem.system.p), problem.system
    if controller.D.shape[-2:] != (system.m, system.p):
        m, p = controller.D.shape[-2:]
        raise ProblemError(
            f"the controller maps {p} measurement(s) to {m} input(s), but the system has "
            f"{system.p} output(s) and {system.m} input(s)"
        )
    if controller.horizon not in (math.inf, problem.horizon):
        raise ProblemError(
            f"the controller covers {controller.horizon} steps, "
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
