"""The controller that is a filter followed by a feedback."""

import numpy as np

from ..model.problem import Problem
from ..utils.input import frozen
from ..utils.linalg import Array, matvec, pieces
from .controller import GAINS, Controller, labels_of, with_sensor


def observer_controller(problem: Problem, K: Array, L: Array, k: Array) -> Controller:
    """The controller whose state `s` predicts `x`, with the known means `w` and `v`:

    x_hat = s + L (y - v - C s)      u = -K x_hat - k      s+ = A x_hat + B u + G w
    """
    (A, B, C, *_), w, v = problem.stages, problem.drift, problem.means.measurement
    (steps, m, n), p, bias = K.shape, L.shape[-1], matvec(L, v)
    shapes = {"A": (n, n), "B": (n, p), "C": (m, n), "D": (m, p), "a": (n,)}
    data = {name: np.empty((steps, *shape)) for name, shape in shapes.items()}
    for t in pieces(data["A"]):
        closed, passed, gain = A[t] - B[t] @ K[t], np.eye(n) - L[t] @ C[t], -K[t]
        np.matmul(closed, passed, out=data["A"][t])
        np.matmul(closed, L[t], out=data["B"][t])
        np.matmul(gain, passed, out=data["C"][t])
        np.matmul(gain, L[t], out=data["D"][t])
        data["a"][t] = w[t] - matvec(B[t], k[t]) - matvec(closed, bias[t])
    data |= {"c": matvec(K, bias) - k, **dict(zip(GAINS, (K, L, A @ L), strict=True))}
    # These arrays fit by construction, so the checks on a user's input are skipped.
    controller = Controller.__new__(Controller)
    data = {name: frozen(X[0] if problem.stationary else X) for name, X in data.items()}
    vars(controller).update(data, initial_state=problem.initial.mean, **labels_of(problem))
    return with_sensor(controller, problem)
