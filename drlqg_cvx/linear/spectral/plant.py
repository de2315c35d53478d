"""A plant on an infinite horizon, as seen from its optimal state feedback.

With the noise `xi = (w, v)`, the plant is `x+ = A x + B u + Gw xi` and `y = C x + Gv xi`. Let `P`
and `K` solve Riccati's equation, and let `Delta' Delta = R + B' P B`. Any input can be written as

    u = -K x + lift c,        which gives        x+ = Ac x + Bc c + Gw xi,

where `lift` inverts `Delta`, `Ac = A - B K` and `Bc = B lift`. By `linear/hindsight.py`, the mean
cost is that of the *clairvoyant* controller, which knows all the noise in advance, plus the mean of
`|c + pull|^2`. The signal `pull` depends on the present and the future noise:

    pull_t = Bc' sum_{j >= 0} Ac'^j P Gw xi_{t+j}
"""

from typing import NamedTuple

import numpy as np

from ...utils.linalg import Array, adjoint, block
from ...utils.lti import StableSystem
from ..hindsight import Hindsight
from ..realisation import Realisation, actuator_of, sensor_of


class InnovationForm(NamedTuple):
    """A controller that acts on its innovation `nu = y - C s`, for noise with zero means:

        state+ = A state + B nu        u = C state + D nu

    The first entries of its state are `s`, its prediction of the plant's state.
    """

    A: Array
    B: Array
    C: Array
    D: Array


class SteadyPlant:
    """The matrices of this file's formulas, as attributes under the same names.

    Args:
        hindsight: Gives the standard form and its regulator.
        regret: Whether the objective leaves out the clairvoyant controller's cost.

    Attributes:
        Gamma: The Gramian `sum_j Ac^j Bc Bc' Ac'^j`. It is not the `Gamma` of `tilt.py`.
    """

    def __init__(self, hindsight: Hindsight, regret: bool) -> None:
        self.form = form = hindsight.form
        self.regret = regret
        self.A, self.B, self.C = form.A[0], form.B[0], form.C[0]
        n, q, p = form.system.n, form.system.q, form.system.p
        self.Gw = np.hstack([form.channel.stacked(1, n)[0], np.zeros((n, p))])
        self.Gv = np.eye(p, q + p, q)
        self.P = hindsight.regulator.P[1]
        self.K = hindsight.regulator.K[0]

        # An input that changes no cost has a row of zeros in `Delta`, and `c` has no entry for it.
        matters = hindsight.Delta[0].any(axis=1)
        self.Delta = hindsight.Delta[0, matters]
        self.lift = hindsight.inverse[0, matters].T
        self.Bc = self.B @ self.lift
        self.Ac = hindsight.closed[0]  # it is stable even for a servo, whose bias is cut out of it
        self.Gamma = hindsight.Gamma

    def pull(self, omega: Array, drive: Array) -> Array:
        """The transfer matrix to `pull`, from a signal that enters the state through `drive`."""
        # It is `Bc' (I - z Ac')^-1 P drive`: the adjoint of a causal system, with one step's delay.
        no_direct_term = np.zeros((drive.shape[1], len(self.Delta)))
        causal = StableSystem(self.Ac, self.Bc, drive.T @ self.P, no_direct_term)
        return np.exp(-1j * omega)[:, None, None] * adjoint(causal.at(omega))

    def clairvoyant_run(self, omega: Array, drive: Array) -> Array:
        """The transfer matrix from that signal to `(x, u)`, under the clairvoyant `c = -pull`."""
        n = len(self.A)
        c = -self.pull(omega, drive)
        resolvent = StableSystem(self.Ac, np.eye(n), np.eye(n), np.zeros((n, n))).at(omega)
        x = resolvent @ (drive + self.Bc @ c)
        return block([[x], [self.lift @ c - self.K @ x]])

    def unavoidable(self, omega: Array, drive: Array) -> Array:
        """`F*`: the sensitivity to that signal which no controller can go below.

        It is the clairvoyant controller's. Regret leaves that cost out, so there it is zero.
        """
        if self.regret:
            return np.zeros((len(omega), drive.shape[1], drive.shape[1]), complex)
        root = self.form.cost.factor[0] @ self.clairvoyant_run(omega, drive)
        return adjoint(root) @ root

    def bias_weight(self) -> Array:
        """The matrix `F0` for which the means and a bias cost at least `(1, bias)' F0 (1, bias)`.

        A controller can learn a constant bias, and so do as well as the clairvoyant one.
        """
        # This constant enters the state's distance from its target at every step.
        known = self.form.drift[0] + self.form.target_motion[0]
        return self.unavoidable(np.zeros(1), np.column_stack([known, self.Gw]))[0].real

    def realise(self, controller: InnovationForm, bias: Array) -> Realisation:
        """The controller as a map from `y` to `u`, with the best constant terms for this bias.

        Those terms move the loop to where the clairvoyant controller would rest, under the known
        means and the bias. The innovation there is zero.
        """
        form = self.form
        extra = len(controller.A) - len(self.A)  # the number of states beyond the prediction
        # Substitute `nu = y - expected state`, so that the controller's input is `y`.
        expected = np.pad(self.C, ((0, 0), (0, extra)))
        A = controller.A - controller.B @ expected
        C = controller.C - controller.D @ expected

        drift = form.drift[0] + self.Gw @ bias
        drive = (drift + form.target_motion[0])[:, None]
        rest = np.append(form.cost.x_target[0], form.cost.u_target[0])
        if drive.any():
            rest = rest + self.clairvoyant_run(np.zeros(1), drive)[0, :, 0].real
        x, u = np.split(rest, [len(self.A)])
        y = self.C @ x + form.means.measurement[0] + self.Gv @ bias
        # Choose `a` and `c` so that, at rest, the controller predicts the next `x` and plays `u`.
        state = np.pad(x, (0, extra))
        next_state = np.pad(self.A @ x + self.B @ u + drift, (0, extra))
        return Realisation(
            A[None],
            controller.B[None],
            C[None],
            controller.D[None],
            a=(next_state - A @ state - controller.B @ y)[None],
            c=(u - C @ state - controller.D @ y)[None],
            initial_state=np.pad(form.means.initial[0], (0, extra)),
            sensor=sensor_of(form, extra),
            B_u=actuator_of(form, extra),
        )
