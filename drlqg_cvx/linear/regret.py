"""Regret: a cost, less that of the controller that knows all the noise in advance.

With `Delta' Delta = R + B' P+ B` and `Ac = A - B K`, a run's regret is a sum of squares:

    sum |Delta (u + K x) + Delta^-T B' g|^2        g_t = P_{t+1} G w_t + Ac_{t+1}' g_{t+1}

Here `x` and `u` are measured from their targets, whose own motion is part of `G w`.
"""

import copy
from functools import cached_property

import numpy as np

from ..model.channel import Channel
from ..model.problem import Blocks, Problem
from ..utils.linalg import Array, matvec, sym, whiten
from .closed_loop import ClosedLoop
from .costs import drive_of, payoff_rounding
from .lyapunov import equilibrium, stationary_lyapunov
from .recursions import lyapunov
from .regulator import Regulator
from .singular import curvature


class Hindsight:
    """What a controller does, and saves, if it knows the noise in advance.

    Attributes:
        Delta: A stack, like all the data.
        inverse: `Delta^-T`.
    """

    def __init__(self, regulator: Regulator) -> None:
        self.regulator, self.problem = regulator, regulator.problem
        (A, B, _, _, R, _), self.P, self.K = self.problem.stages, regulator.P, regulator.K
        costly = self.P.any(axis=(0, 1))  # the other states, such as a servo's bias, may drift
        self._closed = (A - B @ self.K) * np.outer(costly, costly)
        root, self.inverse = whiten(curvature(B, R, self.P[1:]))
        self.Delta, self._reach = root.mT, self.inverse @ B.mT
        self.motion = drive_of(self.problem) - self.problem.drift

    @cached_property
    def saving(self) -> Array:
        """`P Gamma P`: how much less a change of each state `x_0 .. x_T` costs if it is foreseen.

        Gamma+ = Ac Gamma Ac' + B (Delta' Delta)^-1 B',   Gamma_0 = 0
        """
        return sym(self.P @ self._foreseen)

    def pull(self, w: Array, G: Array) -> Array:
        """`Delta^-T B' g` at each step, for columns `(T, q, runs)` of noise behind channels `G`."""
        if self.problem.stationary:
            return self._reach @ equilibrium(self._closed[0].T, self.P[1] @ G[0] @ w[0])
        pulls, later = np.empty((*self.K.shape[:2], w.shape[-1])), 0.0
        for t in reversed(range(len(w))):
            g = self.P[t + 1] @ G[t] @ w[t] + later
            pulls[t], later = self._reach[t] @ g, self._closed[t].T @ g
        return pulls

    def feedback(self, t: int, x: Array, one: Array) -> Array:
        """`-K x - k`, where `one` says how much of the constant each column has."""
        return -self.K[t] @ x - np.outer(self.regulator.k[t], one)

    def start(self, x0: Array, w: Array) -> tuple[Array, Array]:
        """The least cost of initial states `(n, runs)`, and what `step` must remember of them.

        On an infinite horizon that memory starts at its steady mean, for the mean `w` of the noise.
        """
        x0 = x0 - self.problem.targets.x[0][:, None]
        if not self.problem.stationary:
            return (x0 * (self.P[0] @ x0)).sum(axis=0), x0
        w = self.problem.channel.vector(w).ravel() + self.motion[0]
        memory = equilibrium(self._closed[0], w - self._foreseen[1] @ w)
        return np.zeros(x0.shape[1]), memory[:, None] + np.zeros(x0.shape)

    def step(self, t: int, memory: Array, w: Array) -> tuple[Array, Array]:
        """What one more noise `G w_t` adds to the least cost of a run, and the next memory."""
        w, carried = w + self.motion[t][:, None], self._closed[t] @ memory
        kept = w - self._foreseen[t + 1] @ w
        return (w * (self.P[t + 1] @ (kept + 2 * carried))).sum(axis=0), carried + kept

    def deviation_problem(self) -> Problem:
        """The problem whose cost is `sum |Delta (u + K x)|^2`."""
        on_x, now = self.Delta @ self.K, 0 if self.problem.stationary else slice(None)
        Q, R, N = on_x.mT @ on_x, self.Delta.mT @ self.Delta, on_x.mT @ self.Delta
        cost = copy.copy(self.problem.cost)
        vars(cost).update(Q=Q[now], R=R[now], cross=N[now], terminal=0 * Q[0])
        return self.problem._with(cost=cost, objective="cost")

    @cached_property
    def _foreseen(self) -> Array:
        """`Gamma P`."""
        added = self._reach.mT @ self._reach
        if self.problem.stationary:
            return stationary_lyapunov(self._closed[0].T, added[0]) @ self.P
        return lyapunov(self._closed.mT[::-1], added[::-1], 0 * self.P[0])[::-1] @ self.P


class RegretLoop(ClosedLoop):
    """The regret of a `loop` of the deviation problem. Noise that is yet to come adds its own."""

    def __init__(self, loop: ClosedLoop, hindsight: Hindsight) -> None:
        vars(self).update(vars(loop))
        self._loop, self._hindsight = loop, hindsight

    @property
    def diverges(self) -> bool:
        return self._loop.diverges

    def mean_cost(self, means: Blocks[Array]) -> float:
        problem, hindsight, (z, u) = self.problem, self._hindsight, self._mean_run(means)
        w, n = problem.channel.vector(means.process) + hindsight.motion, problem.system.n
        miss = matvec(hindsight.Delta, u + matvec(hindsight.K, (z[:, :n] - problem.targets.x)[:-1]))
        if w.any():
            miss += hindsight.pull(w[..., None], Channel().stacked(len(w), n))[..., 0]
        return float(np.vdot(miss, miss))

    def rounding(self, covariances: Blocks[Array], means: Blocks[Array]) -> float:
        W = self.problem.channel.covariance(covariances.process)
        own = payoff_rounding([self._hindsight.saving[1:]], [W])
        return self._loop.rounding(covariances, means) + own

    def _at_the_state(self) -> Blocks[Array]:
        F = self._loop._at_the_state()
        return F._replace(process=F.process + self._hindsight.saving[1:])
