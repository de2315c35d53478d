"""Regret: a cost, less that of the controller that knows all the noise in advance."""

import numpy as np

from .._linalg import Array, sym, whiten
from ..model.problem import Blocks
from .closed_loop import ClosedLoop
from .costs import drive_of
from .lyapunov import equilibrium, stationary_lyapunov
from .recursions import lyapunov
from .regulator import Regulator
from .singular import curvature


class Hindsight:
    """The least cost of a run whose noise is known. With `Ac = A - B K`, from `Gamma_0 = 0`:

        Gamma+ = Ac Gamma Ac' + B (R + B' P+ B)^-1 B'

    Knowing `w_t` in advance saves `P+ Gamma+ P+` of its price `P+`.

    Attributes:
        saving: `P Gamma P` for each state `x_0 .. x_T`.
    """

    def __init__(self, regulator: Regulator) -> None:
        self.problem, self.P = problem, P = regulator.problem, regulator.P
        A, B, _, _, R, _ = problem.stages
        costly = P.any(axis=(0, 1))  # the other states, such as a servo's bias, may drift
        self._closed = (A - B @ regulator.K) * np.outer(costly, costly)
        reach = B @ whiten(curvature(B, R, P[1:]))[1].mT
        if problem.stationary:
            Gamma = stationary_lyapunov(self._closed[0].T, reach[0] @ reach[0].T)[None]
        else:
            Gamma = lyapunov(self._closed.mT[::-1], (reach @ reach.mT)[::-1], 0 * P[0])[::-1]
        self._foreseen, self.saving = Gamma @ P, sym(P @ Gamma @ P)
        self._motion = drive_of(problem) - problem.drift

    def start(self, x0: Array, w: Array) -> tuple[Array, Array]:
        """The cost of initial states `(n, runs)`, and what `step` must remember of them.

        On an infinite horizon that memory starts at its steady mean, for the mean `w` of the noise.
        """
        x0 = x0 - self.problem.targets.x[0][:, None]
        if not self.problem.stationary:
            return (x0 * (self.P[0] @ x0)).sum(axis=0), x0
        w = self.problem.channel.vector(w).ravel() + self._motion[0]
        memory = equilibrium(self._closed[0], w - self._foreseen[1] @ w)
        return np.zeros(x0.shape[1]), memory[:, None] + np.zeros(x0.shape)

    def step(self, t: int, memory: Array, w: Array) -> tuple[Array, Array]:
        """What one more noise `G w_t` adds to the least cost, and the next memory."""
        w, carried = w + self._motion[t][:, None], self._closed[t] @ memory
        kept = w - self._foreseen[t + 1] @ w
        return (w * (self.P[t + 1] @ (kept + 2 * carried))).sum(axis=0), carried + kept

    def mean_cost(self, means: Blocks[Array]) -> float:
        """The least cost of the run in which every noise equals its mean."""
        cost, memory = self.start(means.initial.T, means.process)
        drives = self.problem.channel.vector(means.process)
        if memory.any() or drives.any() or self._motion.any():
            for t, w in enumerate(drives):
                more, memory = self.step(t, memory, w[:, None])
                cost = cost + more
        return float(cost[0])


class RegretLoop(ClosedLoop):
    """A loop whose cost is measured against hindsight. It keeps the rounding of the whole cost."""

    def __init__(self, loop: ClosedLoop, hindsight: Hindsight) -> None:
        vars(self).update(vars(loop))
        self._loop, self._hindsight = loop, hindsight

    @property
    def diverges(self) -> bool:
        return self._loop.diverges

    def sensitivities(self) -> Blocks[Array]:
        F, least = self._loop.sensitivities(), self._hindsight.P - self._hindsight.saving
        process = F.process - self.problem.channel.price(least[1:])
        return F._replace(initial=F.initial - least[:1], process=process)

    def mean_cost(self, means: Blocks[Array]) -> float:
        return max(self._loop.mean_cost(means) - self._hindsight.mean_cost(means), 0.0)

    def rounding(self, covariances: Blocks[Array], means: Blocks[Array]) -> float:
        return 2 * self._loop.rounding(covariances, means)
