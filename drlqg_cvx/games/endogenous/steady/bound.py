"""A true upper bound on the worst-case average cost of any time-invariant linear controller.

This is the steady state of the recursion in `upper.py`, in the notation of `loop.py`. At the
Lagrange multiplier `tau`, the cost-to-go `P` of the loop's state solves

    [[P, *], [*, F_v]] = stage' stage + tau z'z + F' tilt(P) F,

    bound = <F_v, V> + <P, W0> + logdet(P) + 2 tau rho + (the average cost of the known means).

`tilt` and `logdet` are those of `tilt.py`. `V` is the worst covariance of the measurement noise,
and `W0` that of the process noise in the other channels. The bound is convex in `tau`, and its
derivative is the slack of the budget, `2 rho + E |z|^2 - 2 E KL`, under the adversary's best
response.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.optimize

from ....errors import ProblemError
from ....linear.lyapunov import stationary_lyapunov
from ....linear.tilted import Inadmissible, tilted_lyapunov
from ....thresholds import SPENDING_ERROR, TINY_ROOT
from ....utils.linalg import EPS, Array, deviations, psd_factor
from ..loop import Loop
from ..matrices import stack_steps
from ..tilt import Modes, admissible_modes, log_det_term, modes, tilt, worst_variances
from ..upper import Bound
from .riccati import polished, with_constant

# Where the best `tau` is the smallest admissible one, it is raised by this share, so that rounding
# cannot make it inadmissible. That is a fifth of the gap that `solve` accepts by default.
EDGE_MARGIN = 2e-7

# The search for the best `tau` gives up when its logarithm is this far from the first guess's.
LOG_TAU_RANGE = 60.0


class SteadyBound:
    """The upper bound of a time-invariant loop at one `tau`, which must be admissible.

    It has the attributes of `upper.Bound` except `V_root`, with stacks of one step, so that the two
    can be used alike.

    Attributes:
        value: The bound on the average cost.
        variances: The adversary's variances, along `modes.directions`.
    """

    def __init__(self, loop: Loop, tau: float) -> None:
        plant, size, n = loop.plant, loop.size, loop.plant.n
        F = loop.F[0]
        H = loop.H[0]
        weight = loop.stage[0].T @ loop.stage[0] + tau * loop.z[0].T @ loop.z[0]

        # Solve the equation without the constant of the state, which is not stable, and add it.
        # `equation` is the `F, M, H, tau` of `riccati.py`.
        equation = F[loop.varying_block], weight[loop.varying_block], H[loop.varying], tau
        P = polished(tilted_lyapunov(*equation), *equation)
        P, cost_of_means = with_constant(P, F[:, :size], weight[:size, :size], H, tau, n)
        mode = admissible_modes(P, H, tau)
        tilted, mean = tilt(P, mode, tau)
        right_side = weight + F.T @ tilted @ F

        self.loop = loop
        self.tau = np.array([tau])
        self.modes = Modes(*stack_steps([mode]))
        self.means = mean[None]
        self.variances, self._divergence = worst_variances(self.modes.values, self.tau)
        F_x0 = np.zeros((n, n))  # an average cost does not depend on the initial state
        F_v = right_side[None, size:, size:]
        self.worst = plant.worst_covariances(F_x0, P[None], F_v)
        H0 = loop.lifted(self.worst.H0)[0]
        noise = np.vdot(F_v, self.worst.V) + self.worst.excess + np.vdot(P @ H0, H0)
        value = cost_of_means + noise + log_det_term(mode.values, tau) + 2 * tau * plant.rho[0]
        self.value = max(value, 0.0)

        # The loop under the adversary's best response, and a factor of its process noise.
        self._closed = F + mode.directions @ mean @ F
        self._noise_root = np.hstack([mode.directions * np.sqrt(self.variances), H0])

        # For `rounding`: the equation's residual, and the size of its terms before they cancel.
        # The constant's own entry is no residual, but the cost of the means. `deviations` gives the
        # square roots of a diagonal, so that `|right_side[i, j]| <= _terms[i] _terms[j]`.
        self._residual = right_side[:size, :size] - P
        self._residual[n, n] = 0.0
        self._terms = deviations(tilted) @ abs(F) + deviations(weight)

    @cached_property
    def state_root(self) -> Array:
        """A square factor of the loop state's steady second moment, under the best response."""
        if not self.loop.is_stable(self._closed):
            raise Inadmissible("tau is not admissible: the adversary makes the loop unstable")
        W = self._noise_root @ self._noise_root.T
        return self.loop.stationary_root(self._closed, self.worst.V[0], W)

    @cached_property
    def budget(self) -> float:
        """The budget `2 rho + E |z|^2`, under the adversary's best response."""
        z_root = self.loop.z[0] @ self._zeta_root
        return float(2 * self.loop.plant.rho[0] + np.square(z_root).sum())

    @property
    def spent(self) -> float:
        """What the adversary's best response spends, `2 E KL`."""
        mean_root = self.means[0] @ self.loop.F[0] @ self._zeta_root
        return float(self._divergence[0] + np.square(mean_root).sum())

    @property
    def rounding(self) -> float:
        """An estimate of the rounding error in `value`.

        An error in the equation acts like a change of the stage weight, so it enters the average
        cost through the second moment of the state.
        """
        from_residual = abs(np.vdot(self._residual @ self.state_root, self.state_root))
        mean_squares = np.square(self._zeta_root).sum(axis=1)
        return float(2 * from_residual + EPS * self._terms**2 @ mean_squares)

    @cached_property
    def _zeta_root(self) -> Array:
        """A factor of the steady second moment of the loop's state with the measurement noise."""
        return self.loop.with_noise(self.state_root, psd_factor(self.worst.V[0]))


AnyBound = Bound | SteadyBound
"""The upper bound of a loop on either horizon."""


class Unbounded(ProblemError):
    """The adversary can raise the average cost of a loop without limit, at every `tau`."""

    def __init__(self) -> None:
        super().__init__(
            "this controller has no finite bound: it does not stabilise the plant, or the gain "
            "from the whitened noise to E1 x + E2 u is 1 or more"
        )


def least_steady_bound(loop: Loop, guess: float | None = None) -> SteadyBound:
    """Minimise a loop's bound over `tau`, by finding where the adversary just spends its budget.

    Args:
        loop: The closed loop.
        guess: The `tau` to start from. The default is twice the threshold of the nominal loop.

    Raises:
        Unbounded: If no `tau` is admissible.
    """
    if not loop.is_stable(loop.F[0]):
        raise Unbounded
    if guess is None:
        stage = loop.stage[0][:, loop.varying]
        nominal = stationary_lyapunov(loop.F[0][loop.varying_block], stage.T @ stage)
        guess = 2 * modes(nominal, loop.plant.plain.H).threshold
    found: dict[float, SteadyBound] = {}  # every admissible bound so far, by its `log tau`

    def relative_slack(log_tau: float) -> float:
        """Scale the slack to lie between -1 and 1. An inadmissible `tau` counts as -1."""
        try:
            bound = SteadyBound(loop, math.exp(log_tau))
            slack = (bound.budget - bound.spent) / (bound.budget + bound.spent + TINY_ROOT**2)
        except (ProblemError, np.linalg.LinAlgError):
            return -1.0
        found[log_tau] = bound
        return slack

    # The root itself may be on the wrong side by rounding. So the result is the smallest `tau` that
    # was tried on the way and whose adversary keeps the budget.
    _approach_root(relative_slack, math.log(guess))
    if not found:
        raise Unbounded
    within_budget = [log_tau for log_tau, bound in found.items() if bound.spent <= bound.budget]
    if not within_budget:
        return found[max(found)]  # without any budget, the best `tau` is infinite
    best = min(within_budget)

    # If much of the budget is left, the slack has no root but jumps, at the smallest admissible
    # `tau`. Rounding decides where that is, so move a little above it.
    if found[best].spent < found[best].budget / 2:
        for log_tau in best + EDGE_MARGIN * np.arange(1, 5):
            if relative_slack(log_tau) >= 0:
                return found[log_tau]
    return found[best]


def _approach_root(f: Callable[[float], float], start: float) -> None:
    """Call a rising function at points ever nearer to its root; the caller records the calls."""
    # Walk toward the root in growing steps until the sign changes, and then use Brent's method.
    root_is_above = f(start) < 0
    step = 0.1 if root_is_above else -0.1
    near = start
    while abs(near - start) < LOG_TAU_RANGE:
        far = near + step
        if (f(far) < 0) != root_is_above:
            scipy.optimize.brentq(f, near, far, xtol=SPENDING_ERROR, disp=False)
            return
        near = far
        step = math.copysign(min(3 * abs(step), 6.0), step)
