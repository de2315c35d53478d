"""The plants in a decision-dependent set, and a search for the one that costs a controller most."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...errors import ProblemError
from ...linear.lyapunov import lyapunov, stationary_lyapunov
from ...model.arguments import decision_dependent
from ...model.problem import Problem
from ...model.system import System
from ...sets.base import AmbiguitySet
from ...sets.endogenous_kl import EndogenousKLBall
from ...sets.kl import KLBall
from ...sets.product import Product
from ...thresholds import ASCENT_SETTLED
from ...utils.linalg import Array, psd_factor, spectral_radius, sym
from .augmented import padded
from .steady.riccati import with_constant
from .upper import Loop

_STARTS, _FIRST_SWEEPS, _KEPT, _MOST_SWEEPS = 24, 6, 4, 200
"""So many constant errors get a few sweeps, and the best of them go on until they settle."""


def plant_with(problem: Problem, Delta: Array) -> System:
    """The plant that is off by `G H Delta [E1, E2]`, where `H H'` is the ball's nominal.

    That moves the mean of `w` by `H Delta z`, which takes at most `|z|^2 / 2` of the budget.
    """
    system, (ball, entries) = problem.system, decision_dependent(problem.process)
    shift = problem.channel.factor(np.eye(system.q)[:, entries] @ ball.factor @ Delta)
    return replace(system, A=system.A + shift @ ball.E1, B=system.B + shift @ ball.E2)


def with_fixed_mean(process: AmbiguitySet) -> AmbiguitySet:
    """The noises that an admissible plant leaves room for: a `KLBall` in place of each such set."""
    if isinstance(process, Product):
        return Product(*map(with_fixed_mean, process.parts))
    if isinstance(process, EndogenousKLBall):
        return KLBall(process.covariance, process.radius, process.mean)
    return process


class _Trial:
    """A loop on the plant with the errors `Delta`, under the worst noise for that plant."""

    def __init__(self, loop: Loop, Delta: Array) -> None:
        plant, size, n = loop.plant, loop.size, loop.plant.n
        self.loop, self.Delta, self.H = loop, Delta, padded(plant.H, size - n - 1, 0)
        self.F, weight = loop.F + self.H @ Delta @ loop.z, loop.stage.mT @ loop.stage
        self.value = np.inf
        F, M = self.F[..., :size], weight[:, :size, :size]
        if not plant.problem.stationary:
            P = lyapunov(F, M, loop.terminal.T @ loop.terminal)
            mean = np.concatenate([plant.x0, loop.s0])
            first, self.P, constant = P[0], P[1:], mean @ P[0] @ mean
        elif spectral_radius(F[0][own := np.ix_(loop.rest, loop.rest)]) < 1:
            P, constant = with_constant(
                stationary_lyapunov(F[0][own], M[0][own]), F[0], M[0], 0 * self.H[0], 1.0, n
            )
            first, self.P = 0 * P, P[None]
        else:
            return
        F_v = (weight + self.F.mT @ self.P @ self.F)[:, size:, size:]
        self.X0, self.V, _ = plant.worst(first, F_v)
        F_omega = sym(self.H.mT @ self.P @ self.H)
        Gamma = KLBall(np.eye(plant.q), plant.rho).best_responses(F_omega).covariance
        self.W = self.H @ Gamma @ self.H.mT + loop.known @ loop.known.mT
        noise = np.vdot(first[:n, :n], self.X0) + np.vdot(F_v, self.V) + np.vdot(self.P, self.W)
        self.value = float(constant + noise)

    def swept(self) -> Array:
        """Each `Delta_t` in turn becomes the polar factor of the cost's gradient in it.

        On a finite horizon the cost is convex in one `Delta_t`, so it cannot fall.
        """
        loop, Delta = self.loop, np.array(self.Delta)
        if loop.plant.problem.stationary:
            root = loop.steady(self.F[0], self.V[0], self.W[0])
        else:
            root = loop.start(psd_factor(self.X0))
        Sigma, pull = root @ root.T, self.H.mT @ self.P
        for t, z in enumerate(loop.z):
            Z = loop.with_noise(Sigma, self.V[t])
            U, _, Vt = np.linalg.svd(pull[t] @ self.F[t] @ Z @ z.T, full_matrices=False)
            Delta[t] = U @ Vt
            F = loop.F[t] + self.H[t] @ Delta[t] @ z
            Sigma = F @ Z @ F.T + self.W[t]
        return Delta


def costliest_errors(loop: Loop, rng: np.random.Generator) -> Array:
    """The `Delta_t` of the costliest plant that a local search from many starts finds."""
    plant = loop.plant
    shape = plant.q, plant.E.shape[1]
    U, _, Vt = np.linalg.svd(rng.standard_normal((_STARTS // 2, *shape)), full_matrices=False)
    starts = np.unique(np.concatenate([np.zeros((1, *shape)), U @ Vt, -U @ Vt]), axis=0)
    trials = [_Trial(loop, np.array([Delta] * plant.T)) for Delta in starts]
    trials = sorted((_climb(x, _FIRST_SWEEPS) for x in trials), key=lambda x: -x.value)[:_KEPT]
    return max((_climb(x, _MOST_SWEEPS) for x in trials), key=lambda x: x.value).Delta


def _climb(trial: _Trial, sweeps: int) -> _Trial:
    for _ in range(sweeps if trial.value < np.inf else 0):
        target, before = trial.swept(), trial
        # The cost is not convex in one constant error, so a step may have to be shortened.
        for share in 0.25 ** np.arange(6 if trial.loop.plant.problem.stationary else 1):
            with suppress(ProblemError):  # a loop too near instability to be evaluated
                step = _Trial(trial.loop, trial.Delta + share * (target - trial.Delta))
                if step.value > trial.value:
                    trial = step
                    break
        if not before.value * (1 + ASCENT_SETTLED) < trial.value < np.inf:
            break
    return trial
