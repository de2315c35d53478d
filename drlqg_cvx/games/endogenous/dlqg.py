"""D-LQG, the minimax LQG controller of Petersen, James and Dupuis (2000).

Its adversary has one Kullback-Leibler budget for the whole horizon, and may spend it on `x_0` and
`v` as well as on the process noise. One budget has one Lagrange multiplier `tau`, at which the game
is a risk-sensitive LQG problem. That adversary can do all that a decision-dependent set allows with
nominal `x_0` and `v`, so D-LQG's value is a true upper bound against such a set.

The weights `Q`, `R` and `N` include the term `tau |z|^2`. `W` is the nominal covariance of the
whole process noise, with the known part `w0`, and `V` is that of `v`. `tilt` is as in `tilt.py`,
with `H H' = W`. The control Riccati equation runs backward:

    K = (R + B' tilt(P+) B)^-1 (B' tilt(P+) A + N'),        P = Q + A' tilt(P+) (A - B K) - N K.

The filter runs forward. `S` and `E` take the place of the error's covariances before and after the
measurement, so `E` has nothing to do with `E1` and `E2`. The prediction is `s`:

    L = S C' (C S C' + V)^-1,        E = (I - L C) S,        G = (I - E Q / tau)^-1,
    x_hat = s + L (y - C s),         u = -K (I - E P / tau)^-1 x_hat,
    s+ = A G (x_hat + E N u / tau) + B u,                    S+ = A G E A' + W.

With `logdet(S, P) = -tau log det(I - S P / tau)`, and the mean `x0` of the initial state,

    value = x0' P_0 (I - S_0 P_0 / tau)^-1 x0 + logdet(S_T, P_T)
            + sum_t [logdet(S, P) - logdet(E, P) + logdet(E, Q) + 2 tau rho].
"""

from __future__ import annotations

import math

import numpy as np

from ...controllers.controller import Controller, controller_of
from ...errors import ProblemError
from ...linear.costs import payoff
from ...linear.kalman import filter_gain
from ...model.features import DELAY, ENDOGENOUS, JOINT, SERVO, SPECTRAL, TARGET
from ...model.noise import is_white
from ...model.problem import Problem, has, require_inputs, require_supported
from ...reductions import reduce
from ...sets.endogenous_kl import EndogenousKLBall
from ...sets.forms import inherits
from ...sets.kl import KLBall
from ...thresholds import FINE_SEARCH
from ...utils.linalg import block, psd_factor
from ...utils.runtime import Limits, quiet
from ..spectral.closed_form import closed_form_design
from ..spectral.game import SpectralGame
from .augmented import Augmented, augmented_endogenous
from .descent import search
from .matrices import compressed, stack_steps
from .observer import riccati_step
from .tilt import admissible_modes, log_det_term, overflow, tilt


@quiet
def dlqg(problem: Problem) -> Controller:
    """Design the D-LQG controller of Petersen, James and Dupuis (2000).

    It pools the budgets of all steps, and lets the adversary spend them on any noise at any time.
    Fochesato et al. (2025) use it as a baseline. It does not exist if `E1` or `E2` is too large.
    It is the risk-sensitive controller of Whittle (1981), at the best Lagrange multiplier.

    Args:
        problem: A problem on a finite horizon whose process noise is an `EndogenousKLBall`. Of the
            sets of `x_0` and `v`, only the nominal is used. The problem may instead have a joint
            `KLBall`: on an infinite horizon, or about a white nominal on a finite one. The
            controller is then that of `solve`, with only as many states as the plant.

    Examples:
        On a plant with an uncertain `A`, D-LQG has a smaller worst-case cost than LQG.

        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example2").replace(horizon=10)
        >>> round(dr.worst_case(problem, dr.dlqg(problem)).value, 1)
        6.4
        >>> round(dr.worst_case(problem, dr.lqg(problem)).value, 1)
        7.0
    """
    if isinstance(problem, Problem) and has(problem, SPECTRAL):
        return _steady_dlqg(problem)
    require_supported(problem, "dlqg", {ENDOGENOUS, JOINT, TARGET, DELAY})
    if problem.joint is not None:
        if not (inherits(problem.joint, KLBall) and is_white(problem)):
            raise ProblemError(
                "dlqg takes a joint set only if it is a KLBall about a white nominal"
            )
        # D-LQG uses only the sum of the radii, so the joint radius can be spread over the steps.
        white = problem.marginal
        radius = problem.joint.radius / problem.steps
        process = EndogenousKLBall(white.process.covariance, radius, mean=white.process.mean)
        problem = white.replace(process=process)
    plant = augmented_endogenous(problem)
    plant.require_finite_horizon("D-LQG")
    return best_dlqg(plant).controller()


def _steady_dlqg(problem: Problem) -> Controller:
    """D-LQG on an infinite horizon, which is the closed form of that game against a KL ball."""
    require_supported(problem, "dlqg", {SPECTRAL, TARGET, SERVO, DELAY})
    require_inputs(problem)
    game = SpectralGame(problem)
    if not game.has_closed_form:
        raise ProblemError("dlqg takes a joint set only if it is a KLBall")
    return controller_of(
        game.reduction.form, closed_form_design(game.bounds, Limits()).upper.policy
    )


def best_dlqg(plant: Augmented, tol: float = FINE_SEARCH) -> RiskSensitiveLQG:
    """Find the multiplier of the smallest value, to the tolerance `tol` on `log tau`."""
    # `tau` has the units of a cost, so the search starts at LQG's nominal cost.
    problem = plant.problem
    estimation = reduce(problem).estimation
    _, sensitivities = estimation.respond(problem.nominal)
    nominal_cost = payoff(sensitivities, problem.nominal) + estimation.constant
    tau = search(lambda tau: RiskSensitiveLQG(plant, tau).value, nominal_cost or 1.0, tol=tol)
    if tau is None:
        raise ProblemError(
            "D-LQG does not exist for this problem: at every tau, its adversary earns budget "
            "through E1 and E2 faster than it spends it. solve(problem) has no such limit"
        )
    return RiskSensitiveLQG(plant, tau)


class RiskSensitiveLQG:
    """The solution of D-LQG's two Riccati equations at one `tau`, which must be admissible.

    Attributes:
        value: `2 tau (sum rho + log E exp((J + tau sum |z|^2) / (2 tau)))`, where `J` is the cost
            and the mean is over the nominal noise. The controller minimises it.
        observer_gains: The gains `(I - E P / tau)^-1 L` of the estimate that `K` acts on.
    """

    def __init__(self, plant: Augmented, tau: float) -> None:
        A, B, C, V, T = plant.A, plant.B, plant.C, plant.V, plant.T
        self.plant, self.tau = plant, tau
        identity = np.eye(plant.n + 1)
        H = block([[plant.H, plant.H0]])  # this adversary may perturb the known channels too
        V_root = psd_factor(V)
        weights = [plant.penalised(t, tau) for t in range(T)]

        P = np.empty((T + 1, *identity.shape))
        K = np.empty(B.mT.shape)
        P[T] = plant.terminal
        for t in reversed(range(T)):
            tilted, _ = tilt(P[t + 1], admissible_modes(P[t + 1], H[t], tau), tau)
            P[t], K[t] = riccati_step(A[t], B[t], weights[t], tilted)

        # The filter carries factors of `S` and `E`. Each inverse and each log-determinant term is
        # then a step of `tilt.py`, with such a factor in the place of `H`.
        S_root = psd_factor(plant.X0)
        tilted, _ = tilt(P[0], admissible_modes(P[0], S_root, tau), tau)
        value = plant.x0 @ tilted @ plant.x0
        steps = []
        for t, (Q, _, N) in enumerate(weights):
            value += log_det_term(admissible_modes(P[t], S_root, tau).values, tau)
            L = filter_gain(C[t], V[t], S_root @ S_root.T)
            E_root = compressed(S_root - L @ C[t] @ S_root, L @ V_root[t])
            EP_modes = admissible_modes(P[t], E_root, tau)
            EQ_modes = admissible_modes(Q, E_root, tau)
            value += log_det_term(EQ_modes.values, tau) - log_det_term(EP_modes.values, tau)

            _, mean = tilt(P[t], EP_modes, tau)
            pessimism = identity + EP_modes.directions @ mean  # (I - E P / tau)^-1
            # `G E` is the worst covariance of `tilt.py` for the weight `Q`, and this is its factor.
            GE_root = EQ_modes.directions * np.sqrt(tau / (tau - EQ_modes.values))
            # The maps from `x_hat` to `u` and to `s+`. The second uses `G = I + G E Q / tau`.
            to_input = -K[t] @ pessimism
            correction = GE_root @ (GE_root.T @ (Q + N @ to_input)) / tau
            to_state = A[t] @ (identity + correction) + B[t] @ to_input
            steps.append((L, pessimism @ L, to_input, to_state))
            S_root = compressed(A[t] @ GE_root, H[t])
        self._L, self.observer_gains, self._to_input, self._to_state = stack_steps(steps)

        terminal = log_det_term(admissible_modes(P[T], S_root, tau).values, tau)
        self.value = float(value + (terminal + 2 * tau * plant.rho.sum()))
        if not math.isfinite(self.value):
            raise overflow(0)

    def controller(self) -> Controller:
        """Build the controller, whose state is the prediction `s`."""
        x_hat = self.plant.filtered(self._L)
        return self.plant.controller(self._to_input @ x_hat, self._to_state @ x_hat)
