"""Any linear controller as stacks of matrices, and the one that is a filter and a feedback."""

from typing import NamedTuple

import numpy as np

from ..utils.labels import Names
from ..utils.linalg import Array, matvec
from .form import StandardForm
from .regulator import Regulator


class Realisation(NamedTuple):
    """The controller `u = C s + D y + c`, `s+ = A s + B y + a`, which starts at `initial_state`.

    The fields are those of the public `Controller`, which says what the optional ones mean.
    Here each array but `initial_state` is a stack, with the signals in the plant's order.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    a: Array
    c: Array
    initial_state: Array
    feedback_gain: Array | None = None
    filter_gain: Array | None = None
    predictor_gain: Array | None = None
    sensor: Array | None = None
    B_r: Array | None = None
    D_r: Array | None = None
    references: Names = None
    B_u: Array | None = None


def observer_controller(form: StandardForm, regulator: Regulator, L: Array) -> Realisation:
    """The filter with the gains `L`, followed by the regulator. Its state `s` predicts `x`:

        x_hat = s + L (y - mean(v) - C s)
        u = -K x_hat - k
        s+ = A x_hat + B u + G mean(w)

    Substituting the first line into the other two gives the matrices.
    """
    A, B, K, k = form.A, form.B, regulator.K, regulator.k
    closed = A - B @ K
    passed = np.eye(form.system.n) - L @ form.C  # the part of `s` that passes into `x_hat`
    correction = matvec(L, form.means.measurement)  # what the sensor's known mean would add to it
    return Realisation(
        A=closed @ passed,
        B=closed @ L,
        C=-K @ passed,
        D=-K @ L,
        a=form.drift - matvec(B, k) - matvec(closed, correction),
        c=matvec(K, correction) - k,
        initial_state=form.means.initial[0],
        feedback_gain=K,
        filter_gain=L,
        predictor_gain=A @ L,
        sensor=sensor_of(form),
        B_u=actuator_of(form),
    )


def sensor_of(form: StandardForm, extra: int = 0) -> Array:
    """The stack `[C, mean(v)]`, which maps `(x, 1)` to the expected measurement.

    For a controller with `extra` states after its prediction of `x`, it has zeros for those.
    """
    unread = np.zeros((*form.C.shape[:2], extra))
    return np.concatenate([form.C, unread, form.means.measurement[..., None]], axis=-1)


def actuator_of(form: StandardForm, extra: int = 0) -> Array:
    """The stack `B_u`, by which an input moves an observer's prediction: the plant's `B`.

    For a controller with `extra` states after its prediction of `x`, it has zeros for those.
    """
    return np.pad(form.B, ((0, 0), (0, extra), (0, 0)))
