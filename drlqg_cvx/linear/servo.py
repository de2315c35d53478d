"""A servo's prices, the gains of its reference, and its loop without the drifting bias."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..errors import ProblemError
from ..model.problem import Problem
from ..model.servo import ServoProblem
from ..thresholds import HIDDEN_MODE
from ..utils.linalg import (
    Array,
    block,
    block_diagonal,
    psd_factor,
    reciprocal,
    spectral_radius,
    sym,
)
from .closed_loop import ClosedLoop
from .controller import Controller, ControllerLike
from .lyapunov import equilibrium, rough_lyapunov
from .modes import Plant
from .regulator import Regulator
from .stationary import balancing

# A servo's steady cost, beside its transient's, that is only squared rounding.
NO_OFFSET = 1e-16


class ServoRegulator(Regulator):
    """`u + b - u_s = -K (x - x_s)`, with the plant's own `K`, so no equation meets the bias's mode.

    On `(x, b)` the prices are `diag(P, 0)` and `[K, I]' (R + B' P B) [K, I]`.
    """

    problem: ServoProblem

    def __init__(self, problem: ServoProblem) -> None:
        plant = Regulator(problem.regulation)
        (A, _, C, _, R, _), B, m = problem.stages, problem.regulation.stages.B, problem.system.m
        self.problem, self.k, self.mean_rounding = problem, plant.k, plant.mean_rounding
        self.K = block([[plant.K, np.eye(m)]])
        self.P = block_diagonal(plant.P, np.zeros((m, m)))
        error_weight = self.K.mT @ (R + B.mT @ plant.P[1:] @ B) @ self.K
        self.estimation = plant.estimation._replace(
            A=A,
            C=C,
            noise_weight=self.P,
            error_weight=error_weight,
            channel=problem.channel,
            plant=Plant.of(problem)._replace(biases=m) if problem.stationary else None,
        )
        self.steady = steady_state_map(problem)

    def controller(self, L: Array) -> Controller:
        """The observer with these filter gains, and with the gains of the reference."""
        return with_reference(super().controller(L), self.problem, self.steady)


def with_reference(observer: Controller, problem: ServoProblem, steady: Array) -> Controller:
    """A servo's observer, with the gains that take it to the `steady` state of a reference.

    The feedback acts on the distance from `(x_s, u_s)`. So a reference adds `[K, I] (x_s, u_s)` to
    the input, and the observer predicts with that input too.
    """
    assert observer.feedback_gain is not None
    D_r = observer.feedback_gain @ steady
    B = problem.stages.B[0]  # which a servo has once for all steps
    return replace(observer, D_r=D_r, B_r=B @ D_r, references=problem.references)


def steady_state_map(problem: ServoProblem) -> Array:
    """The map from `r` to the `(x_s, u_s)` of least cost with `[[A - I, B], [Z, 0]] . = (0, r)`.

    It refuses a reference that cannot be reached, and a bias that cannot be detected.
    """
    (A, B, C, *_), Z = problem.regulation.stages, problem.track
    A, B, (n, m) = A[0], B[0], B.shape[1:]
    if len(Z) > m:
        raise ProblemError(
            f"the plant cannot reach every set point: track has {len(Z)} rows, and {m} input(s) "
            f"can hold at most {m} signal(s) at values of your choice. Track fewer signals, or add "
            "an input"
        )
    M, rows, columns = _at_rest(A, B, Z)
    if np.linalg.svdvals(M)[-1] < HIDDEN_MODE:
        raise ProblemError(
            "the plant cannot reach every set point: no constant input holds track @ x at every "
            "value, as [[A - I, B], [track, 0]] has dependent rows. The plant has a zero at z = 1, "
            "as when a speed is tracked and its position is a state. Drop such a position from the "
            "model. Otherwise track a signal that can rest at any value, such as a position that "
            "is measured and weighted"
        )
    sensors = np.unique(C.reshape(-1, n), axis=0)
    if len(sensors) < m or np.linalg.svdvals(_at_rest(A, B, sensors)[0])[-1] < HIDDEN_MODE:
        raise ProblemError(
            "the bias cannot be detected: at rest, the measurements do not tell it from the state, "
            "as [[A - I, B], [C, 0]] has dependent columns. It takes at least as many independent "
            "measurements as inputs, and no zero at z = 1. Add a sensor, such as one for a "
            "position of which only the speed is measured; or drop such a position from the "
            "model, if it is not tracked"
        )
    unit = np.eye(len(M))[:, n:] * rows[n:]
    if len(Z) == m:
        return columns[:, None] * np.linalg.solve(M, unit)
    steady, free = np.linalg.lstsq(M, unit, rcond=0)[0], scipy.linalg.null_space(M, rcond=0)
    root = psd_factor(problem.stages.Q.mean(axis=0)).T * columns  # the weight on (x, u + b)
    return columns[:, None] * (steady - free @ np.linalg.lstsq(root @ free, root @ steady)[0])


def steady_state_units(problem: ServoProblem) -> Array:
    """A natural unit for each entry of `(x_s, u_s)`. In these, their rounding errors are alike."""
    A, B, *_ = problem.regulation.stages
    return _at_rest(A[0], B[0], problem.track)[2]


def _at_rest(A: Array, B: Array, Z: Array) -> tuple[Array, Array, Array]:
    """`[[A - I, B], [Z, 0]]` in balanced units, and the factors on its rows and its columns."""
    n, m = B.shape
    sizes = reciprocal(np.abs(Z @ _reach(A, B)).max(axis=1))[:, None]
    x, _ = balancing(A, B, (sizes * Z).T @ (sizes * Z), np.zeros((m, m)))
    rows = np.append(1 / x, reciprocal(np.linalg.norm(Z * x, axis=1)))
    columns = np.append(x, reciprocal(np.linalg.norm(B / x[:, None], axis=0)))
    M = block([[A - np.eye(n), B], [Z, np.zeros((len(Z), m))]])
    return rows[:, None] * M * columns, rows, columns


def _reach(A: Array, B: Array) -> Array:
    """How far the inputs move each state within `n` steps, which gives the outputs their units."""
    moved, spread = np.abs(B), np.abs(A) / (spectral_radius(np.abs(A)) or 1.0)
    for _ in A:
        moved = np.maximum(moved, spread @ moved)
    return moved


class ServoLoop(ClosedLoop):
    """A stationary servo's loop, less what the bias of the step before would leave at rest.

    That is `S b`, so the new state `z - S b` holds only the bias's latest step, and is stationary.
    If `S b` has a cost, the controller lacks integral action, and the average cost is infinite.
    """

    def __init__(
        self, problem: Problem, controller: ControllerLike, feedback: Array | None = None
    ) -> None:
        super().__init__(problem, controller, feedback)
        n, A = problem.system.n - problem.system.m, self.A[0]
        self._bias = d = slice(n, problem.system.n)
        A[d, d] = 0.0
        self._S = np.zeros(A[:, d].shape)
        if spectral_radius(A) < 1:
            self._S = equilibrium(A, np.eye(len(A))[:, d])
            A[:, d] -= self._S
            A[d, d] = 0.0

    @cached_property
    def diverges(self) -> bool:  # type: ignore[override]
        if not spectral_radius(self.A[0]) < 1:
            return True
        d, n = self._bias, self._bias.start
        signals = np.eye(self.problem.system.n, len(self._S))  # x and u + b
        signals[n:] += self.C[0]
        root = psd_factor(self.problem.stages.Q[0]).T @ signals
        transient = rough_lyapunov(self.A[0], sym(root.T @ root)).diagonal()[d]
        return not (np.square(root @ self._S).sum(axis=0) <= NO_OFFSET * transient).all()
