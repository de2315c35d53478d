"""The controller that is a filter followed by a feedback."""

import math

import numpy as np

from .._input import frozen
from .._linalg import Array, matvec, reciprocal
from ..model.problem import Problem
from .controller import GAINS, Controller, labels_of, with_sensor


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
        **dict(zip(GAINS, (K, L, A @ L), strict=True)),
    }
    # These arrays fit by construction, so the checks on a user's input are skipped.
    controller = Controller.__new__(Controller)
    data = {name: frozen(X[0] if problem.stationary else X) for name, X in data.items()}
    vars(controller).update(data, initial_state=problem.initial.mean, **labels_of(problem))
    return with_sensor(controller, problem)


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
