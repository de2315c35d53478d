"""A servo: a plant with a drifting bias `b` at its input, and a reference.

    x+ = A x + B (u + b) + G w        b+ = b + omega

Its standard form has the state `(x, b)`. No input reaches the bias, which never decays, so the
algebraic Riccati equation of that form has no stabilising solution. But the cost weighs only `x`
and `u + b`, so the best input cancels the bias, and otherwise is the plant's own feedback:

    u + b - u_s = -K (x - x_s)

Here `(x_s, u_s)` is the steady state of the reference, from `steady_state.py`. The game is played
at the reference zero, and the way back adds the gains for any other.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..linear.closed_loop import ClosedLoop
from ..linear.estimation import Estimation
from ..linear.form import StageCost, StandardForm
from ..linear.lyapunov import equilibrium, rough_lyapunov
from ..linear.realisation import Realisation
from ..linear.regulator import Regulator, optimal_regulator
from ..model.servo import ServoProblem
from ..utils.linalg import Array, block, block_diagonal, psd_factor, spectral_radius, sym
from .base import Reduction, plain_form
from .steady_state import steady_state_map

# A controller has integral action if a constant bias leaves no cost at rest. Rounding leaves about
# `EPS^2` of the transient's cost, magnified by the loop, so up to this share counts as none.
NO_OFFSET = 1e-16


class ServoReduction(Reduction):
    """The reduction of a servo, whose `form` has the state `(x, b)`."""

    def __init__(self, form: StandardForm, problem: ServoProblem) -> None:
        super().__init__(form)
        self._problem = problem

    @cached_property
    def regulator(self) -> Regulator:
        """The plant's own regulator, as one of `(x, b)`: `[K, I]`, with the cost `diag(P, 0)`."""
        plant = optimal_regulator(self._without_bias())
        m = self.form.system.m
        return plant._replace(
            P=block_diagonal(plant.P, np.zeros((m, m))), K=block([[plant.K, np.eye(m)]])
        )

    @cached_property
    def steady_state(self) -> Array:
        """The matrix that maps a reference to its `(x_s, u_s)`."""
        return steady_state_map(self._problem)

    @cached_property
    def estimation(self) -> Estimation:
        estimation = super().estimation
        _ = self.steady_state  # which refuses a reference out of reach, before any game starts
        if estimation.plant is None:
            return estimation
        # If there is no steady filter, the message must be able to blame the bias.
        return estimation._replace(plant=estimation.plant._replace(biases=self.form.system.m))

    def realise(self, L: Array) -> Realisation:
        """The way back: the controller with the filter gains `L`, and with the reference's gains.

        The feedback acts on the distance from `(x_s, u_s)`. So a reference adds `[K, I] (x_s, u_s)`
        to the input, and the observer predicts with that input too.
        """
        controller = super().realise(L)
        D_r = self.regulator.K @ self.steady_state
        return controller._replace(
            D_r=D_r, B_r=self.form.B @ D_r, references=self._problem.references
        )

    def closed_loop(self, policy: Realisation, feedback: Array | None = None) -> ClosedLoop:
        kind = SteadyServoLoop if self.form.stationary else ClosedLoop
        return kind(self.form, policy, feedback)

    def _without_bias(self) -> StandardForm:
        """The plant's own form. Its cost and means are cut from `form`, where a limit may act."""
        plant = plain_form(self._problem.regulation)
        n, q = plant.system.n, plant.system.q
        cost, means = self.form.cost, self.form.means
        weights = cost.Q[:, :n, :n], cost.R, cost.N[:, :n], cost.terminal[:n, :n]
        return replace(
            plant,
            cost=StageCost(*weights, cost.x_target[:, :n], cost.u_target),
            means=means._replace(initial=means.initial[:, :n], process=means.process[:, :q]),
        )


class SteadyServoLoop(ClosedLoop):
    """A servo's closed loop on an infinite horizon, in coordinates in which it is stable.

    The bias is a random walk, so the loop's state `z` has no steady distribution. Let `S b` be
    where `z` would come to rest under a constant bias `b`. The new state is `z - S b`, with the
    bias of the step before. In the bias's own entries that leaves only its latest step `omega`.

    This drops the cost of `S b` itself. If that is not zero, the controller lacks integral action,
    and its average cost is infinite.
    """

    def __init__(
        self, form: StandardForm, policy: Realisation, feedback: Array | None = None
    ) -> None:
        super().__init__(form, policy, feedback)
        self._bias = bias = slice(form.system.n - form.system.m, form.system.n)
        A = self.A[0]  # a view, so the changes below are changes to the loop
        A[bias, bias] = 0.0
        self._stable = spectral_radius(A) < 1  # apart from the bias's own modes
        if self._stable:
            self._S = equilibrium(A, np.eye(len(A))[:, bias])
            A[:, bias] -= self._S
            A[bias, bias] = 0.0

    @cached_property
    def diverges(self) -> bool:  # type: ignore[override]
        if not self._stable:
            return True
        # The cost's root, as a map of `z`. The form's `Q` weighs `(x, b)` as it does `(x, u + b)`.
        signals = np.eye(self.form.system.n, len(self._S))
        signals[self._bias] += self.C[0]
        root = psd_factor(self.form.cost.Q[0]).T @ signals
        at_rest = np.square(root @ self._S).sum(axis=0)
        transient = rough_lyapunov(self.A[0], sym(root.T @ root)).diagonal()[self._bias]
        return not (at_rest <= NO_OFFSET * transient).all()
