"""A filter, written as the control of its own error.

Let `s` be a prediction of the state `x`, and let the filter correct it by `c`, to `x_hat = s + c`.
It then predicts `s+ = A x_hat + B u`. The known input `u` cancels in the error `e = x - s`:

    e+ = A e - A c + G w        innovation = y - C s = C e + v

That is a control problem with the state `e`, the input `c` and the measurement `innovation`. Its
state stays small even where the plant is unstable. Its cost is the squared error of the estimate:

    filtering:  |Z (e - c)|^2            predicting:  |Z (e+ - G mean(w))|^2

The prediction `s` above leaves out the known means, so the noises in this problem keep theirs.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..linear.form import StageCost, StandardForm
from ..linear.realisation import Realisation, sensor_of
from ..linear.regulator import Regulator
from ..model.cost import joint_weight
from ..model.filtering import FilterProblem
from ..utils.linalg import Array, block, block_diagonal, matvec, stack
from .base import Reduction, plain_form
from .target import with_target


def error_form(plant: StandardForm, Z: Array, predict: bool) -> StandardForm:
    """The way there: the control problem of the error in estimating `Z x`."""
    system, steps = plant.system, plant.steps
    errors = replace(system, B=-system.A, inputs=system.states)
    weight = Z.mT @ Z
    zero = np.zeros((system.n, system.n))
    if not predict:  # in the notation of the standard form, `Cz = Z` and `Dz = -Z`
        cost = StageCost.of_weight(joint_weight(weight, weight, -weight), zero, steps)
        return replace(plant, system=errors, cost=cost)

    # The error of the prediction that step `t` makes is the next state, so step `t + 1` pays for
    # it. That state's target is the `drift`, `G mean(w_t)`, and the correction `c` costs nothing.
    if plant.stationary:
        Q, terminal = weight, zero
        target = stack(plant.drift[0], 2, ndim=1)
    else:
        weights = stack(weight, steps)
        Q = np.concatenate([zero[None], weights[:-1]])
        terminal = weights[-1]
        target = np.pad(plant.drift, ((1, 0), (0, 0)))
    cost = StageCost.of_weight(block_diagonal(Q, zero), terminal, steps)
    return with_target(replace(plant, system=errors, cost=cost), target)


class FilterReduction(Reduction):
    """The reduction of a filter's problem, whose regulator needs no Riccati equation."""

    def __init__(self, form: StandardForm, problem: FilterProblem) -> None:
        super().__init__(form)
        self._problem = problem

    @cached_property
    def regulator(self) -> Regulator:
        """The best correction is the expected error, `c = e_hat`. So `K = -I`.

        With an exact measurement that would leave no error. A filter then pays nothing, `P = 0`,
        and a predictor pays only for the next noise, `P+ = Z' Z`. The expected error includes the
        known means, so these cost nothing and need no offset.
        """
        steps, n = self.form.steps, self.form.system.n
        P = np.zeros((steps + 1, n, n))
        if self._problem.predict:
            P[1:] = self._problem.Z.mT @ self._problem.Z
        return Regulator(P, K=stack(-np.eye(n), steps), k=np.zeros((steps, n)))


def estimator_of(problem: FilterProblem, corrector: Realisation) -> Realisation:
    """The way back: from a controller of the error to the filter from `y` to the estimate.

    The controller's state is its prediction of the error, followed by any further states `q`. That
    prediction and the filter's own add up to one prediction `s` of `x`, and only their sum matters.
    So with the controller's matrices, and the innovation `nu = y - C s`,

        x_hat = s + C_c[q] q + D_c nu + c
        (s, q)+ = (A x_hat + B u, 0) + A_c[q] q + B_c nu + a

    where `[q]` picks the columns for `q`. For Kalman's gains `L`, there is no `q`, and this is

        x_hat = s + L (y - mean(v) - C s)        s+ = A x_hat + B u + G mean(w).

    The estimate is `Z x_hat`, or `Z (A x_hat + B u + G mean(w))` for a predictor. The plant's input
    `u` takes the place of a servo's reference, so it enters by `B_r` and `D_r`.
    """
    plant = plain_form(problem)
    A, B, C = plant.A, plant.B, plant.C
    n = plant.system.n
    extra = len(corrector.initial_state) - n
    into_s = np.eye(n + extra, n)

    # Each of these is the coefficients of `(s, q)`, of `y`, of the constant, and of `u`.
    from_state = block([[np.eye(n) - corrector.D @ C, corrector.C[..., n:]]])
    x_hat = from_state, corrector.D, corrector.c, np.zeros(B.shape)
    x_next = A @ from_state, A @ corrector.D, matvec(A, corrector.c) + plant.drift, B
    on_state, on_y, constant, on_u = x_next if problem.predict else x_hat

    Z = problem.Z
    L = corrector.filter_gain
    estimator = Realisation(
        A=into_s @ A @ from_state + block([[-corrector.B @ C, corrector.A[..., n:]]]),
        B=into_s @ A @ corrector.D + corrector.B,
        C=Z @ on_state,
        D=Z @ on_y,
        a=matvec(into_s @ A, corrector.c) + corrector.a,
        c=matvec(Z, constant),
        initial_state=corrector.initial_state,
        filter_gain=L,
        predictor_gain=None if L is None else A @ L,
        sensor=sensor_of(plant, extra),
    )
    return estimator._replace(B_r=into_s @ B, D_r=Z @ on_u) if plant.system.m else estimator
