"""A true upper bound on the worst-case cost of any linear controller, on a finite horizon.

The adversary's budgets `2 E KL_t <= 2 rho_t + E |z_t|^2` are relaxed with Lagrange multipliers
`tau_t`, and dynamic programming solves the relaxed problem. In the notation of `loop.py`, where
`xi` is the state of the closed loop, the cost-to-go `P` of `xi` runs backward from the terminal
weight:

    [[P, *], [*, F_v]] = stage' stage + tau z'z + F' tilt(P+) F,

    bound = E xi_0' P_0 xi_0 + sum_t [<F_v, V> + <P+, W0> + logdet(P+) + 2 tau rho].

Here `stage`, `z` and `F` are the matrices of a `Loop`, which act on `zeta = (xi, v)`. The blocks
`*` do not matter, since `v` has mean zero and is independent of `xi`. `tilt` and `logdet` are those
of `tilt.py`, and `W0` is the covariance of the other process noise, `w0`. The covariances of `x_0`,
`w0` and `v` are the worst in their sets. The result is a bound at every admissible `tau`, and is
convex in `tau`. `program.py` has its dual.
"""

import math

import numpy as np

from ...utils.linalg import Array, inner, psd_factor
from ...utils.runtime import Limits
from .descent import Slope, minimise
from .loop import Loop
from .matrices import compressed, covariance_along, stack_steps
from .multipliers import (
    Rule,
    constant_start,
    from_sigma,
    sigma_limit,
    sigma_of,
    slope_in_sigma,
    tau_sensitivity,
)
from .tilt import Modes, log_det_term, modes, overflow, worst_variances

# The descent over `tau` stops when it gains less than this share of the bound, which is about as
# far as rounding lets the bound fall.
BOUND_SETTLED = 1e-10


class Bound:
    """The upper bound of a closed loop, at the multipliers that `rule` chooses.

    The pass carries a factor of `P`, so that the value is a sum of squares. With `P` itself, a
    large state that is estimated well would lose twice as many digits, and a minimiser would
    exploit the error.

    Attributes:
        value: The bound.
        tau: The Lagrange multipliers.
        modes: The `Modes` of each `P+`, as stacks.
        means: The maps from `F zeta` to the adversary's mean, along `modes.directions`.
        worst: The worst covariances of `x_0`, `w0` and `v`.
        state_root: A factor of the second moment of `xi_0`, with the worst covariance of `x_0`.
        V_root: Factors of the worst covariances of `v`.
    """

    def __init__(self, loop: Loop, rule: Rule) -> None:
        plant, size = loop.plant, loop.size
        root = loop.terminal  # throughout, P+ = root' root
        steps = []
        step_modes = []
        for t in reversed(range(plant.T)):
            plant_root = root[:, : plant.n + 1]  # the noise moves only the plant's state
            mode = modes(plant_root.T @ plant_root, plant.H[t], t)
            tau = rule(t, mode.threshold)
            # As in `tilt.tilt`, tilt(P+) = P+ + pull' diag(1 / gaps) pull.
            pull = (plant_root @ mode.directions).T @ root
            gaps = (tau - mode.values)[:, None]
            tilted = np.concatenate([root, pull / np.sqrt(gaps)])  # tilt(P+) = tilted' tilted
            # The right side of the recursion is `whole' whole`. So the columns of `whole` that act
            # on `xi` are a factor of `P`, and those that act on `v` are a factor of `F_v`.
            whole = np.concatenate([loop.stage[t], math.sqrt(tau) * loop.z[t], tilted @ loop.F[t]])
            root = compressed(whole[:, :size].T).T
            steps.append((tau, pull / gaps, whole[:, size:], plant_root))
            step_modes.append(mode)
        self.tau, self.means, F_v_root, P_next_root = stack_steps(reversed(steps))
        self.modes = Modes(*stack_steps(reversed(step_modes)))

        F_x0_root = root[:, : plant.n]
        self.worst = plant.worst_covariances(
            F_x0_root.T @ F_x0_root, P_next_root.mT @ P_next_root, F_v_root.mT @ F_v_root
        )
        self.state_root = loop.initial_root(psd_factor(self.worst.X0))
        self.V_root = psd_factor(self.worst.V)
        value = (
            np.square(root @ self.state_root).sum()
            + np.square(P_next_root @ self.worst.H0).sum()
            + np.square(F_v_root @ self.V_root).sum()
            + self.worst.excess
        )
        value += log_det_term(self.modes.values, self.tau) + 2 * self.tau @ plant.rho
        if not math.isfinite(value):
            raise overflow(0)

        # If every weight is zero, the cost is zero. The sum above would still be positive, because
        # the thresholds have a margin that keeps `tau` above zero.
        has_cost = loop.stage.any() or loop.terminal.any()
        self.value = max(float(value), 0.0) if has_cost else 0.0
        self.loop = loop

    def slope(self) -> Slope:
        """Differentiate the bound in `sigma`, where `tau = threshold (1 + exp(sigma))`.

        The derivative in `tau_t` is the slack, `2 rho + E |z|^2 - 2 E KL`, under the adversary's
        best response. A forward (adjoint) pass finds it from the second moments of the loop, which
        are the derivatives of the bound in each `P`.
        """
        loop, plant, size = self.loop, self.loop.plant, self.loop.size
        directions = loop.lifted(self.modes.directions)
        mean = self.means @ loop.F  # the maps from `zeta` to the adversary's mean
        closed = loop.F + directions @ mean
        variances, divergence = worst_variances(self.modes.values, self.tau)
        H0 = loop.lifted(self.worst.H0)
        noise = covariance_along(directions, variances) + H0 @ H0.mT
        tau_in_P = tau_sensitivity(directions, self.tau, self.modes.threshold)
        budget_weight = loop.z.mT @ loop.z
        slack_weight = budget_weight - mean.mT @ mean

        slack = 2 * plant.rho - divergence
        moments = loop.with_noise(np.zeros((plant.T, size, size)), self.worst.V)  # of zeta
        Sigma = self.state_root @ self.state_root.T  # the second moment of xi
        for t in range(plant.T):
            moments[t, :size, :size] = Sigma
            slack[t] += np.vdot(slack_weight[t], moments[t])
            # The last term is the chain rule: at a fixed `sigma`, a change of `P+` moves `tau`.
            Sigma = closed[t] @ moments[t] @ closed[t].T + noise[t] + slack[t] * tau_in_P[t]
        budget = 2 * plant.rho + inner(budget_weight, moments)
        return slope_in_sigma(self.tau - self.modes.threshold, budget, slack, self.value)


def first_bound(loop: Loop) -> Bound:
    """Find a rough bound in a few passes, as a start for `least_bound`."""
    sigma = constant_start(lambda sigma: Bound(loop, from_sigma(sigma)), loop.plant)
    return Bound(loop, from_sigma(sigma))


def least_bound(start: Bound, limits: Limits) -> Bound:
    """Minimise a loop's bound over `tau`, from the multipliers of `start`."""

    def evaluate(sigma: Array) -> Bound:
        return Bound(start.loop, from_sigma(sigma))

    sigma = sigma_of(start.tau, start.modes.threshold)
    sigma_max = sigma_limit(start.loop.plant)
    return minimise(evaluate, Bound.slope, sigma, sigma_max, BOUND_SETTLED, limits).point
