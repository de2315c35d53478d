"""W-DRC, the Wasserstein distributionally robust controller of Hakobyan and Yang (2024).

It is a baseline for a finite horizon. Its adversary has no constraint, but pays a penalty: `lambda`
times the squared 2-Wasserstein distance of each `w_t` from its nominal. The noise enters the state
as `G w`, the stage cost is `x' Q x + 2 x' N u + u' R u`, and `+` marks the next step. With
`tilt(P) = P (I - G G' P / lambda)^-1`, the backward pass is

    K = (R + B' tilt(P+) B)^-1 (B' tilt(P+) A + N'),        P = Q + A' tilt(P+) (A - B K) - N K,
    S = Q + A' P+ A - P,

where `P` is the cost-to-go of the state, and `S` the further weight of the estimation error. Going
forward, the adversary chooses a factor `Z` of each covariance. With the nominal `W_nom`,

    z = max over Z of  <P+, G Z Z' G'> + <S+, E+> - lambda |Z - W_nom^(1/2)|^2.

`E+` is the covariance of the Kalman filter's error after it has measured a state whose prediction
error has the covariance `A E A' + G Z Z' G'`. For the radius `theta`, and for the mean `x0` and the
covariance `X0` of the initial state, `lambda` minimises

    value = x0' P_0 x0 + <P_0, X0> + <S_0, E_0> + sum_t z_t + lambda T theta^2.

The adversary looks only at the estimation error of the next step, so this value is not a bound.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.optimize

from ..controllers.controller import Controller
from ..errors import ProblemError
from ..games.endogenous.augmented import Augmented
from ..games.endogenous.descent import search
from ..games.endogenous.matrices import padded
from ..games.endogenous.observer import certainty_equivalent, riccati_step
from ..games.endogenous.tilt import admissible_modes, tilt
from ..linear.kalman import measurement_update
from ..model.features import DELAY, ENDOGENOUS, REGRET, TARGET
from ..model.problem import Problem, require_supported
from ..thresholds import COARSE_SEARCH, LARGEST_SQUARED
from ..utils.input import as_array, require_at_most
from ..utils.linalg import Array, inner, stack
from ..utils.runtime import quiet
from .lqg import lqg

# The gradient in a zero column of the factor `Z` is zero, so a search could never leave it. Where
# the nominal's factor has such a column, the search starts this far away, in its scaled variables.
OFF_SINGULAR = 1e-3

# The search for `Z` stops when a step gains less than this share of its objective. It must go on to
# the level of rounding, because the outer search over the penalty compares the resulting values.
WDRC_VALUE = 1e-15

# The search for `Z` also stops at a gradient this small. The remaining gain is about its square,
# which is below rounding.
WDRC_GRADIENT = 1e-9


@quiet
def wdrc(problem: Problem, theta: float) -> Controller:
    """Design the W-DRC controller of Hakobyan and Yang (2024).

    It guards against a process noise near the nominal in the Wasserstein distance, through a
    penalty on that distance. Fochesato et al. (2025) use it as a baseline. It comes with no bound
    of its own; `worst_case` evaluates it on the problem's sets.

    Args:
        problem: A problem with a finite horizon. Only the nominal noise of its sets is used.
        theta: The 2-Wasserstein radius of the process noise, the same at every step. At zero
            the controller is LQG.

    Examples:
        Under the nominal noise, W-DRC costs a little more than LQG.

        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example1").replace(horizon=3)
        >>> round(dr.expected_cost(problem, dr.wdrc(problem, theta=0.01)), 3)
        0.069
        >>> round(dr.expected_cost(problem, dr.lqg(problem)), 3)
        0.068
    """
    require_supported(problem, "W-DRC", {TARGET, REGRET, ENDOGENOUS, DELAY})
    plant = Augmented(problem)
    plant.require_finite_horizon("W-DRC")
    radius = as_array("theta", theta)
    if radius.ndim or radius < 0:
        raise ProblemError(f"theta must be one number from 0 up, got {radius.tolist()}")
    require_at_most("theta", radius, LARGEST_SQUARED)
    if radius == 0:
        return lqg(problem)
    theta = float(radius)
    return WassersteinPenaltyLQG(plant, theta, best_penalty(plant, theta)).controller()


def best_penalty(plant: Augmented, theta: float) -> float:
    """Find the penalty `lambda` that minimises W-DRC's value for the radius `theta`."""
    # The penalty competes with the cost-to-go, so the largest weight gives its rough size.
    start = float(max(np.abs(plant.weight).max(), np.abs(plant.terminal).max())) or 1.0
    penalty = search(
        lambda penalty: WassersteinPenaltyLQG(plant, theta, penalty).value, start, tol=COARSE_SEARCH
    )
    if penalty is None:
        raise ProblemError("W-DRC's cost-to-go is unbounded at every penalty; shorten the horizon")
    return penalty


class WassersteinPenaltyLQG:
    """W-DRC's controller and adversary at one penalty. Too small a penalty raises `Inadmissible`.

    `plant` has the problem's matrices for the state `(x, 1)`, whose constant last entry carries the
    known means and the target. The attributes other than `value` are stacks over time.

    Attributes:
        value: The penalised cost, plus `lambda T theta^2`.
        K: The feedback gains, on `(x_hat, 1)`.
        shift: The maps from `(x_hat, 1)` to the adversary's change of the mean of `G w`.
        W: The adversary's covariances `G Z Z' G'`.
        L: The Kalman gains for these covariances.
    """

    def __init__(self, plant: Augmented, theta: float, penalty: float) -> None:
        T, n, V = plant.T, plant.n, plant.V
        C = plant.C[..., :n]
        G = plant.problem.channel.stacked(T, n)
        self.plant = plant
        # The step of the next measurement. None follows the last step, but there `S+` is zero, so
        # that any will do.
        following = np.minimum(np.arange(T) + 1, T - 1)

        # The backward pass, for the state `(x, 1)`. The adversary's mean pays `lambda` times its
        # squared length. So its best response is that of `games/endogenous/tilt.py`, with `G` for
        # `H` and `lambda` for `tau`. `admissible_modes` decomposes `G' P+ G = U diag(l) U'`, and
        # raises `Inadmissible` unless `lambda > max(l)`.
        P, S = np.zeros((2, T + 1, n + 1, n + 1))
        P[T] = plant.terminal
        self.K = np.empty(plant.B.mT.shape)
        self.shift = np.empty(plant.A.shape)
        for t in reversed(range(T)):
            A = plant.A[t]
            B = plant.B[t]
            weights = plant.split(plant.weight[t])
            mode = admissible_modes(P[t + 1], padded(G[t], 1, 0), penalty)
            tilted, to_mean = tilt(P[t + 1], mode, penalty)
            P[t], self.K[t] = riccati_step(A, B, weights, tilted)
            S[t] = weights.Q + A.T @ P[t + 1] @ A - P[t]
            # `to_mean` maps the undisturbed next state to the change of the mean of `U' w`, and
            # the `directions` are `G U`.
            self.shift[t] = mode.directions @ to_mean @ (A - B @ self.K[t])
            # Noise in a direction that no output sees goes into the error undiminished. There the
            # penalty must outweigh `P+ + S+`, or the maximum over `Z` is infinite.
            unseen = scipy.linalg.null_space(C[following[t]] @ G[t])
            if unseen.size:
                admissible_modes(P[t + 1] + S[t + 1], G[t] @ unseen, penalty)
        value = plant.x0 @ P[0] @ plant.x0 + inner(P[0], plant.X0) + penalty * T * theta**2

        # The forward pass concerns only covariances, so it leaves out the constant.
        A = plant.A[:, :n, :n]
        P = P[:, :n, :n]
        S = S[:, :n, :n]
        self.L = np.empty(C.mT.shape)
        self.W = np.empty(A.shape)
        predicted = plant.X0[:n, :n]
        for t, root in enumerate(stack(plant.problem.process.factor, T)):
            self.L[t], E = measurement_update(C[t], V[t], predicted)
            if t == 0:
                value += inner(S[0], E)
            prior = A[t] @ E @ A[t].T
            z, GZ = _worst_factor(
                P[t + 1], S[t + 1], C[following[t]], V[following[t]], prior, G[t], root, penalty
            )
            self.W[t] = GZ @ GZ.T
            value += z
            predicted = prior + self.W[t]
        self.value = float(value)

    def controller(self) -> Controller:
        """Build the state feedback, with the Kalman filter of the adversary's noise."""
        return certainty_equivalent(self.plant, self.K, self.shift, padded(self.L, 1, 0))


def _worst_factor(
    P: Array, S: Array, C: Array, V: Array, prior: Array, G: Array, root: Array, penalty: float
) -> tuple[float, Array]:
    """Maximise one step's objective over the factor `Z` of the covariance, by L-BFGS.

    The gradient is `2 F Z - 2 lambda (Z - root)`, with `F = G' (P + (I - L C)' S (I - L C)) G`.
    Here `L` is the Kalman gain for `Z`. It minimises the error, so its own change adds no term.

    Args:
        P: The next cost-to-go.
        S: The next weight of the estimation error.
        C: The output matrix of the next measurement.
        V: The covariance of the next measurement's noise.
        prior: `A E A'`, the covariance of the prediction error before the noise is added.
        G: The map from the noise to the state.
        root: Any square factor of the nominal covariance. Rotating it only rotates the best `Z`.
        penalty: `lambda`.

    Returns:
        The maximum `z`, and the maximiser as it enters the state, `G Z`.
    """
    identity = np.eye(len(root))
    P_noise = G.T @ P @ G
    # Scale the variable and the objective so that, without the term in `S`, the Hessian is a
    # multiple of the identity and the problem has a size of about 1. The variable `x` has the
    # entries of a matrix `X`, and `Z = root + stretch X`.
    unit = float(np.linalg.norm(root) or np.sqrt(np.trace(prior)) or 1.0)
    values, U = np.linalg.eigh(identity - P_noise / penalty)
    stretch = unit * U / np.sqrt(values)
    scale = penalty * unit**2

    def loss(x: Array) -> tuple[float, Array]:
        """Compute the negative of the scaled objective, and its gradient."""
        move = stretch @ x.reshape(identity.shape)
        Z = root + move
        L, E = measurement_update(C, V, prior + G @ Z @ Z.T @ G.T)
        to_error = G - L @ C @ G
        F = P_noise + to_error.T @ S @ to_error
        objective = np.vdot(P_noise @ Z, Z) + np.vdot(S, E) - penalty * np.vdot(move, move)
        gradient_of_loss = -2 * (stretch.T @ (F @ Z - penalty * move)).ravel() / scale
        return -objective / scale, gradient_of_loss

    zero_columns = ~root.any(axis=0)
    start = OFF_SINGULAR * np.diag(zero_columns).ravel()
    options = {"ftol": WDRC_VALUE, "gtol": WDRC_GRADIENT}
    found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return -found.fun * scale, G @ (root + stretch @ found.x.reshape(identity.shape))
