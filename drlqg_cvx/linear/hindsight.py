"""The controller that knows all the noise in advance. It is the benchmark of regret.

Let `Delta' Delta = R + B' P+ B` and `Ac = A - B K`, with `P` and `K` from Riccati's equation.
Completing the square in each input splits the cost of *any* run into two parts:

    cost = (the minimum cost, for one who knows the noise)  +  sum_t |Delta (u + K x) + pull|^2

    pull = Delta^-T B' g        g_t = P_{t+1} G w_t + Ac_{t+1}' g_{t+1}

The second part is the run's *regret*. So the clairvoyant controller plays the LQR feedback, plus a
term `-Delta^-1 pull` for the noise that is yet to come. Here `x` and `u` are measured from their
targets, whose own motion counts as part of `G w`.
"""

from functools import cached_property

import numpy as np

from ..utils.linalg import Array, sym, whiten
from .form import StandardForm
from .lyapunov import equilibrium, solve_lyapunov, stationary_lyapunov
from .regulator import Regulator
from .singular import curvature


class Hindsight:
    """What a controller does, and what it saves, if it knows the noise in advance.

    Attributes:
        Delta: The stack of factors of `R + B' P+ B`.
        inverse: The stack `Delta^-T`. It is a generalised inverse where an input that costs
            nothing makes `Delta` singular.
        reach: The stack `Delta^-T B'`, which takes `g` to `pull`.
        closed: The stack `Ac`.
    """

    def __init__(self, form: StandardForm, regulator: Regulator) -> None:
        self.form, self.regulator, self._P = form, regulator, regulator.P
        root, self.inverse = whiten(curvature(form.B, form.cost.R, self._P[1:]))
        self.Delta = root.mT
        self.reach = self.inverse @ form.B.mT
        # A state without a cost-to-go, such as a servo's bias, plays no part in any of this. It may
        # drift for ever, so it is cut out of `Ac`, whose steady state would otherwise not exist.
        costly = self._P.any(axis=(0, 1))
        self.closed = (form.A - form.B @ regulator.K) * np.outer(costly, costly)

    @cached_property
    def saving(self) -> Array:
        """`P Gamma P`: how much less a change of each state `x_0 .. x_T` costs if foreseen."""
        return sym(self._P @ self._Gamma_P)

    def pull(self, w: Array, G: Array) -> Array:
        """The `pull` at each step, `(T, m, runs)`, for the noise `w` of shape `(T, q, runs)`.

        `G` is a stack. Only `G w` pulls here: the caller adds any motion of the targets to it.
        """
        if self.form.stationary:  # `w` is then the same at all steps
            return self.reach @ equilibrium(self.closed[0].T, self._P[1] @ G[0] @ w[0])
        pulls = np.empty((*self.Delta.shape[:2], w.shape[-1]))
        later = 0.0  # `Ac' g` of the next step
        for t in reversed(range(len(w))):
            g = self._P[t + 1] @ G[t] @ w[t] + later
            pulls[t] = self.reach[t] @ g
            later = self.closed[t].T @ g
        return pulls

    def feedback(self, t: int, x: Array, one: Array) -> Array:
        """The regulator's `-K x - k` for columns `x`, each with its share `one` of the constant.

        Here `x` and the result are not measured from their targets, since `k` allows for those.
        """
        return -self.regulator.K[t] @ x - np.outer(self.regulator.k[t], one)

    # A simulation draws its noise one step at a time. So `start` and `step` add up the minimum cost
    # forward in time. Their `memory` is the clairvoyant state, if no more noise were to come.

    def start(self, x0: Array, mean_w: Array) -> tuple[Array, Array]:
        """The minimum cost of the initial states `(n, runs)` alone, and the first memory.

        On an infinite horizon the memory starts at its steady mean, for a noise of mean `mean_w`.
        """
        x0 = x0 - self.form.cost.x_target[0][:, None]
        if not self.form.stationary:
            return (x0 * (self._P[0] @ x0)).sum(axis=0), x0
        drive = self.form.channel.vector(mean_w).ravel() + self.form.target_motion[0]
        memory = equilibrium(self.closed[0], drive - self._Gamma_P[1] @ drive)
        return np.zeros(x0.shape[1]), memory[:, None] + np.zeros(x0.shape)

    def step(self, t: int, memory: Array, added: Array) -> tuple[Array, Array]:
        """What one more noise, `added = G w_t`, adds to the minimum cost; and the next memory.

        `memory` and `added` are `(n, runs)`. With `d` for `added` plus the targets' motion, the
        cost of each run grows by `d' P+ (left + 2 Ac memory)`, where

            left = (I - Gamma+ P+) d        memory+ = Ac memory + left
        """
        added = added + self.form.target_motion[t][:, None]
        carried = self.closed[t] @ memory
        left = added - self._Gamma_P[t + 1] @ added  # the earlier inputs have cancelled the rest
        return (added * (self._P[t + 1] @ (left + 2 * carried))).sum(axis=0), carried + left

    @cached_property
    def Gamma(self) -> Array:
        """How far the earlier inputs can move each state `x_0 .. x_T`, for a unit of their cost:

            Gamma+ = Ac Gamma Ac' + B (Delta' Delta)^-1 B'        Gamma_0 = 0

        On an infinite horizon this is the one steady matrix.
        """
        added = self.reach.mT @ self.reach
        if self.form.stationary:
            return stationary_lyapunov(self.closed[0].T, added[0])
        # `Gamma` runs forward in time, so the backward recursion gets its data reversed.
        first = np.zeros_like(self._P[0])
        return solve_lyapunov(self.closed.mT[::-1], added[::-1], first)[::-1]

    @cached_property
    def _Gamma_P(self) -> Array:
        """The stack `Gamma P`."""
        return self.Gamma @ self._P
