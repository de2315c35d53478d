"""The plants that a decision-dependent set contains, and a search for the costliest of them.

Let the whitened process noise `omega` have the mean `Delta z`, where `z = E1 x + E2 u` and `Delta`
is a matrix of spectral norm at most 1. That adds at most `|z|^2` to `2 KL`, which the budget
`2 rho + E |z|^2` allows. Since the noise enters the state as `H omega`, the effect is that of the
model error

    [dA, dB] = H Delta [E1, E2].

The rest of the budget, `2 rho`, is left for the covariance of `omega`. On a finite horizon `Delta`
may change at every step, except for a servo, whose steady state needs a constant plant.

The search is a local ascent. A *sweep* is one forward pass over the steps, in which each `Delta_t`
is replaced by the error of norm at most 1 that is best aligned with the cost's gradient.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ...errors import ProblemError
from ...linear.lyapunov import solve_lyapunov, stationary_lyapunov
from ...model.arguments import decision_dependent
from ...model.problem import Problem
from ...model.system import System
from ...sets.base import AmbiguitySet
from ...sets.endogenous_kl import EndogenousKLBall
from ...sets.kl import KLBall
from ...sets.product import Product
from ...thresholds import ASCENT_SETTLED
from ...utils.linalg import Array, psd_factor, sym
from .augmented import Augmented
from .loop import Loop
from .matrices import polar_factor
from .steady.riccati import with_constant

# The search is local, so it starts from this many random errors, as well as from no error at all.
STARTS = 24

# Every start gets this many sweeps, after which only the `KEPT` costliest go on.
FIRST_SWEEPS = 6
KEPT = 4

# The cap on the further sweeps of a start that was kept.
MAX_SWEEPS = 200


def costliest_errors(loop: Loop, rng: np.random.Generator) -> Array:
    """Search for the stack of errors `Delta_t` that maximises a loop's mean cost."""
    plant = loop.plant
    shape = plant.q, plant.E.shape[1]
    # Each start is constant in time and as large as the set allows, and is tried with both signs.
    extreme = polar_factor(rng.standard_normal((STARTS // 2, *shape)))
    starts = np.unique(np.concatenate([np.zeros((1, *shape)), extreme, -extreme]), axis=0)
    trials = [_climb(_Trial(loop, np.array([Delta] * plant.T)), FIRST_SWEEPS) for Delta in starts]
    trials.sort(key=attrgetter("value"), reverse=True)
    finished = [_climb(trial, MAX_SWEEPS) for trial in trials[:KEPT]]
    return max(finished, key=attrgetter("value")).Delta


def has_constant_errors(plant: Augmented) -> bool:
    """Tell whether the search is for one error `Delta` that serves all steps."""
    return plant.problem.stationary or plant.biases > 0


def plant_with(problem: Problem, Delta: Array) -> System:
    """Build the problem's system with the model error `[dA, dB] = H Delta [E1, E2]`."""
    system = problem.system
    ball, entries = decision_dependent(problem.process)
    H_Delta = problem.channel.factor(np.eye(system.q)[:, entries] @ ball.factor @ Delta)
    return replace(system, A=system.A + H_Delta @ ball.E1, B=system.B + H_Delta @ ball.E2)


def with_fixed_mean(process: AmbiguitySet) -> AmbiguitySet:
    """Replace an `EndogenousKLBall` by the `KLBall` of its radius, even inside a `Product`.

    The result contains the noises that the budget still allows beside any admissible model error.
    """
    if isinstance(process, Product):
        return Product(*map(with_fixed_mean, process.parts))
    if isinstance(process, EndogenousKLBall):
        return KLBall(process.covariance, process.radius, process.mean)
    return process


def _climb(trial: _Trial, sweeps: int) -> _Trial:
    """Improve a trial by at most so many sweeps, until its cost settles or is infinite."""
    if not trial.value < np.inf:
        return trial
    # The cost is not convex in one error that serves all steps. A whole step may then lower it, so
    # shorter ones are tried too.
    lengths = 0.25 ** np.arange(6 if has_constant_errors(trial.loop.plant) else 1)
    for _ in range(sweeps):
        before = trial.value
        step = trial.swept() - trial.Delta
        for length in lengths:
            with suppress(ProblemError):  # a loop that is too near instability to be evaluated
                moved = _Trial(trial.loop, trial.Delta + length * step)
                if moved.value > before:
                    trial = moved
                    break
        still_rising = before * (1 + ASCENT_SETTLED) < trial.value < np.inf
        if not still_rising:
            break
    return trial


class _Trial:
    """A closed loop on the plant with the errors `Delta`, under the worst noise for that plant.

    Attributes:
        value: The mean cost. It is infinite for an unstable loop on an infinite horizon, and the
            last three attributes are then missing.
        F: The `F` of `Loop`, on this plant.
        P_next: The cost-to-go of the loop's state after each step.
        worst: The worst covariances of `x_0`, `w0` and `v`.
        W: The worst covariances that the process noise adds to the loop's state.
    """

    def __init__(self, loop: Loop, Delta: Array) -> None:
        plant, size, n, H = loop.plant, loop.size, loop.plant.n, loop.H
        self.loop, self.Delta = loop, Delta
        self.F = loop.F + H @ Delta @ loop.z
        weight = loop.stage.mT @ loop.stage

        # On a fixed plant the cost-to-go solves a Lyapunov equation in the loop's state.
        A = self.F[..., :size]
        Q = weight[:, :size, :size]
        if not plant.problem.stationary:
            P = solve_lyapunov(A, Q, loop.terminal.T @ loop.terminal)
            F_x0 = P[0]
            self.P_next = P[1:]
            cost_of_means = loop.mean @ P[0] @ loop.mean
        elif loop.is_stable(A[0]):
            P = stationary_lyapunov(A[0][loop.varying_block], Q[0][loop.varying_block])
            # Add the row and the column of the state's constant. With a zero `H` the adversary has
            # no move, so any positive `tau` will do.
            P, cost_of_means = with_constant(P, A[0], Q[0], np.zeros_like(H[0]), tau=1.0, index=n)
            F_x0 = np.zeros_like(P)
            self.P_next = P[None]
        else:
            self.value = np.inf
            return

        # The cost is linear in the covariances, so each set gives its best response.
        F_v = (weight + self.F.mT @ self.P_next @ self.F)[:, size:, size:]
        self.worst = plant.worst_covariances(F_x0, self.P_next, F_v)
        F_omega = sym(H.mT @ self.P_next @ H)
        # The worst covariance of `omega` spends what the model error leaves of the budget, `2 rho`.
        Gamma = KLBall(np.eye(plant.q), plant.rho).best_responses(F_omega).covariance
        H0 = loop.lifted(self.worst.H0)
        self.W = H @ Gamma @ H.mT + H0 @ H0.mT
        cost_of_noise = (
            np.vdot(F_x0[:n, :n], self.worst.X0)
            + np.vdot(F_v, self.worst.V)
            + np.vdot(self.P_next, self.W)
        )
        self.value = float(cost_of_means + cost_of_noise)

    def swept(self) -> Array:
        """Replace each `Delta_t` in turn by the admissible error best aligned with its gradient.

        That gradient is `2 H' P+ F E[zeta zeta'] z'`, with the matrix `z` of the `Loop`. The second
        moment of `zeta` is the one under the errors that have been replaced so far.

        On a finite horizon the cost is convex in each single `Delta_t`, so this never lowers it.
        """
        loop, V = self.loop, self.worst.V
        if loop.plant.problem.stationary:
            root = loop.stationary_root(self.F[0], V[0], self.W[0])
        else:
            root = loop.initial_root(psd_factor(self.worst.X0))
        Sigma = root @ root.T  # the second moment of the loop's state
        pull = loop.H.mT @ self.P_next
        constant = has_constant_errors(loop.plant)
        Delta = self.Delta.copy()
        gradients = np.empty_like(Delta)
        for t, z in enumerate(loop.z):
            moment = loop.with_noise(Sigma, V[t])
            gradients[t] = pull[t] @ self.F[t] @ moment @ z.T
            if not constant:
                Delta[t] = polar_factor(gradients[t])
            F = loop.F[t] + loop.H[t] @ Delta[t] @ z
            Sigma = F @ moment @ F.T + self.W[t]
        if constant:  # the gradient in one error for all steps is the sum of theirs
            Delta[:] = polar_factor(gradients.sum(axis=0))
        return Delta
