"""A true upper bound on the worst-case cost of any linear controller.

The adversary sees the whole closed loop, and pays `tau_t` for each unit that it overspends.
Its gain is a bound at every admissible `tau`, and is convex in `tau`.
"""

import math

import numpy as np

from ...linear.lyapunov import equilibrium, stationary_lyapunov
from ...thresholds import SIGMA_RANGE
from ...utils.linalg import Array, block, inner, psd_factor, sym
from ...utils.runtime import Limits
from .augmented import Augmented, compressed, padded
from .descent import Descent, Slope, level_start, minimise, slope_in_sigma
from .tilt import Rule, modes, overflow, price, relative, spread

# A controller's bound has fallen as far as rounding allows.
BOUND_SETTLED = 1e-10


class Loop:
    """The closed loop, with the state `xi = (x, 1, s)`, as maps of `zeta = (xi, v)`.

    Attributes:
        rest: The entries of `xi` but the constant.
        seen: To `(1, s, y)`, which is what the controller acts on.
        played: To `(x, 1, u)`.
        F: To `xi+`, before `H omega` is added.
        z: To `z`.
        stage: To a vector whose squared length is the stage cost.
        terminal: The same for the terminal cost, from `xi`.
        known: A factor of the covariance that `w0` adds to `xi+`.
    """

    def __init__(self, plant: Augmented, Theta: Array, s0: Array) -> None:
        n, m, p, k = plant.n, plant.m, plant.p, len(s0)
        self.plant, self.s0, self.size = plant, s0, n + 1 + k
        self.rest = np.delete(np.arange(self.size), n)
        width = self.size + p
        y = block([[plant.C, np.zeros((p, k)), np.eye(p)]])
        self.seen = block([[np.eye(1 + k, width, n)], [y]])
        answer = Theta @ self.seen
        self.played = block([[np.eye(n + 1, width)], [answer[:, :m]]])
        self.F = block([[block([[plant.A, plant.B]]) @ self.played], [answer[:, m:]]])
        self.z = plant.E @ self.played
        self.stage = plant.weight_root.mT @ self.played
        self.terminal = padded(plant.terminal_root.T, 1 + k, k)
        self.known = padded(plant.H0, k, 0)

    def start(self, root: Array) -> Array:
        """A square factor of the second moment of `xi_0`, from one of the covariance of `x_0`."""
        start = padded(root, 1 + len(self.s0), 1 + len(self.s0))
        start[:, self.plant.n] = np.concatenate([self.plant.x0, self.s0])
        return start

    def steady(self, F: Array, V: Array, W: Array) -> Array:
        """The same in the long run of a stable `xi+ = F zeta + w`, for these covariances."""
        rest, n, root = self.rest, self.plant.n, np.eye(self.size)
        own, B = np.ix_(rest, rest), F[rest, self.size :]
        root[own] = psd_factor(stationary_lyapunov(F[own].T, sym(B @ V @ B.T + W[own])))
        root[rest, n] = equilibrium(F[own], F[rest, n])
        return root

    def with_noise(self, Sigma: Array, V: Array) -> Array:
        """The second moment of `zeta`, from those of `xi` and of `v`."""
        Z = padded(Sigma, self.plant.p, self.plant.p)
        Z[..., self.size :, self.size :] = V
        return Z


class Bound:
    """The backward pass, from the terminal weight:

        P = stage' stage + tau z'z + F' tilt(P+) F      (its block on xi; the block on v is P_v)
        value = E xi_0' P_0 xi_0 + sum [<P_v, V> + <P+, W0> + price(P+) + 2 tau rho]

    where `x_0` and `v` have their worst covariances.

    It carries a factor of `P`, so the value is a sum of squares. With `P` itself, a large state
    that is estimated well loses twice the digits, and a minimiser would profit from the error.

    Attributes:
        tau: The multipliers that `rule` chose, each above its `threshold`.
        means: The maps from `F zeta` to the adversary's mean, along `directions`.
        prices: Those of `x_0` and of each `v`.
        ordinary: Their worst covariances, of which `start` and `V_root` have factors.
    """

    def __init__(self, loop: Loop, rule: Rule) -> None:
        plant, size, x = loop.plant, loop.size, loop.plant.n + 1
        root, value = loop.terminal, 0.0
        steps: list[tuple] = []
        for t in reversed(range(plant.T)):
            mode = modes(root[:, :x].T @ root[:, :x], plant.H[t], t)
            tau = rule(t, mode.threshold)
            pull, gaps = (root[:, :x] @ mode.directions).T @ root, (tau - mode.values)[:, None]
            tilted = np.concatenate([root, pull / np.sqrt(gaps)])
            whole = np.concatenate([loop.stage[t], math.sqrt(tau) * loop.z[t], tilted @ loop.F[t]])
            steps.append((*mode, tau, pull / gaps, whole[:, size:]))
            value += np.square(root @ loop.known[t]).sum()
            root = compressed(whole[:, :size].T).T
        stacks = map(np.array, zip(*reversed(steps), strict=True))
        self.values, self.directions, self.threshold, self.rotation, *rest = stacks
        self.tau, self.means, v = rest
        self.prices = root[:, : plant.n].T @ root[:, : plant.n], v.mT @ v
        self.ordinary = X0, V, slack = plant.worst(*self.prices)
        self.start, self.V_root = loop.start(psd_factor(X0)), psd_factor(V)
        value += np.square(root @ self.start).sum() + np.square(v @ self.V_root).sum() + slack
        value += price(self.values, self.tau) + 2 * self.tau @ plant.rho
        if not math.isfinite(value):
            raise overflow(0)
        # Where nothing is charged for, all that is left is the margin of the thresholds.
        charged = loop.stage.any() or loop.terminal.any()
        self.loop, self.value = loop, max(float(value), 0.0) if charged else 0.0

    @property
    def sigma(self) -> Array:
        """The `sigma` of `tau = threshold (1 + e^sigma)`."""
        return np.log(self.tau / self.threshold - 1)

    def sigma_slope(self) -> Slope:
        """The derivative of the value in `sigma`, by the adjoint pass.

        It carries the second moments `Z` of `zeta`. The derivative in `tau` is the `slack`: the
        budget `2 rho + E |z|^2`, less `2 E KL`.

        A change of `P+` moves the threshold, and `tau` with it. That adds
        `slack (tau / threshold) h h'` to the next moment, where `h` is the top direction.
        """
        loop, plant, size = self.loop, self.loop.plant, self.loop.size
        directions = padded(self.directions, size - plant.n - 1, 0)
        mean = self.means @ loop.F
        closed = loop.F + directions @ mean
        variances, spent = spread(self.values, self.tau)
        noise = (directions * variances[:, None]) @ directions.mT + loop.known @ loop.known.mT
        h = directions[..., -1:]
        drift = (self.tau / self.threshold)[:, None, None] * h @ h.mT
        earned = loop.z.mT @ loop.z
        net, slack = earned - mean.mT @ mean, 2 * plant.rho - spent
        Z = loop.with_noise(np.zeros((plant.T, size, size)), self.ordinary.V)
        Sigma = self.start @ self.start.T
        for t in range(plant.T):
            Z[t, :size, :size] = Sigma
            slack[t] += np.vdot(net[t], Z[t])
            Sigma = closed[t] @ Z[t] @ closed[t].T + noise[t] + slack[t] * drift[t]
        budget = 2 * plant.rho + inner(earned, Z)
        return slope_in_sigma(self.tau - self.threshold, budget, slack, self.value)


def sigma_limit(plant: Augmented) -> Array:
    """The largest `sigma` at each step. Where `E = 0`, a large `tau` costs no digits."""
    return np.where(plant.E.any(axis=(1, 2)), SIGMA_RANGE, 2 * SIGMA_RANGE)


def first_bound(loop: Loop) -> Bound:
    """A bound that takes only a few passes to find."""
    sigma = level_start(lambda sigma: Bound(loop, relative(sigma)), sigma_limit(loop.plant))
    return Bound(loop, relative(sigma))


def least_bound(start: Bound, limits: Limits) -> Descent[Bound]:
    """Minimise over `tau`, as far as rounding allows."""

    def evaluate(sigma: Array) -> Bound:
        return Bound(start.loop, relative(sigma))

    most = sigma_limit(start.loop.plant)
    return minimise(evaluate, Bound.sigma_slope, start.sigma, most, BOUND_SETTLED, limits)
