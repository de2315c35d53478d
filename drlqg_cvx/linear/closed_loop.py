"""Any linear controller in closed loop, its exact mean cost, and the rounding in that."""

import math
from functools import cached_property

import numpy as np

from ..errors import ProblemError
from ..model.problem import Blocks, Problem
from ..utils.input import require_shape
from ..utils.linalg import (
    EPS,
    Array,
    block,
    deviations,
    diagonal,
    inner,
    matvec,
    outer,
    psd_factor,
    spectral_radius,
    sym,
)
from .controller import ControllerLike, realisation
from .costs import payoff, payoff_rounding, run_cost
from .lyapunov import equilibrium, rough_lyapunov, stationary_lyapunov
from .recursions import lyapunov

# Where a step's terms are so many times their sum, a closed loop takes factors.
CANCELLATION = 1e3


_MOST_STEPS = 20_000  # the longest finite horizon that may stand in for an infinite one


class ClosedLoop:
    """The plant and a controller together, with the state `z = (x, s)`. All data are stacks.

        z+ = A z + B v + (G w, 0) + a        u = C z + D v + c

    Args:
        problem: Gives the plant and the cost.
        controller: Anything that `as_controller` takes.
        feedback: A part `feedback (z, v)` of `w` that an adversary adds; see `Noise`.
    """

    def __init__(
        self, problem: Problem, controller: ControllerLike, feedback: Array | None = None
    ) -> None:
        policy = realisation(problem, controller)
        A, B, C, *_ = problem.stages
        self.problem, self.initial_state = problem, policy.initial_state
        self.C, self.D, self.c = block([[policy.D @ C, policy.C]]), policy.D, policy.c
        self.A = block([[A + B @ policy.D @ C, B @ policy.C], [policy.B @ C, policy.A]])
        self.B = block([[B @ policy.D], [policy.B]])
        self.a = np.concatenate([matvec(B, policy.c), policy.a], axis=1)
        if feedback is not None:
            n, (size, p) = problem.system.n, self.B.shape[1:]
            why = "a column for each state of the plant and of the controller, and each output"
            shape = problem.system.q, size + p
            require_shape("noise.feedback", feedback, shape, problem.horizon, why)
            feedback = problem.channel.factor(feedback)
            self.A[:, :n] += feedback[..., :size]
            self.B[:, :n] += feedback[..., size:]

    @property
    def diverges(self) -> bool:
        """Whether the horizon is infinite and the loop is not stable."""
        return self.problem.stationary and not spectral_radius(self.A[0]) < 1

    def sensitivities(self) -> Blocks[Array]:
        """The `F_i` for which the cost is `mean_cost + sum <F_i, Sigma_i>`."""
        F = self._at_the_state()
        return F._replace(process=self.problem.channel.weight(F.process))

    def mean_cost(self, means: Blocks[Array]) -> float:
        """The cost of the run in which every noise equals its mean."""
        z, u = self._mean_run(means)
        return run_cost(self.problem, z[:, : self.problem.system.n], u)

    def cost(self, covariances: Blocks[Array], means: Blocks[Array]) -> float:
        """The mean cost under this noise."""
        return self.mean_cost(means) + payoff(self.sensitivities(), covariances)

    def rounding(self, covariances: Blocks[Array], means: Blocks[Array]) -> float:
        """About how far rounding, of the data and of each step, can move `cost`.

        An error in a step's quadratic form is as large as its terms before they cancel, and it
        counts as often as the loop's state is large there. With factors, the error is one of the
        form's root, and so is smaller by as much as the terms cancel.
        """
        problem, (P, _, factored), n = self.problem, self._backward, self.problem.system.n
        (A, _, _, Q, R, _), V = problem.stages, covariances.measurement
        (z, u), Z = self._mean_run(means), self._forward(covariances)
        inputs = abs(diagonal(self.C @ Z[:-1] @ self.C.mT + self.D @ V @ self.D.mT)) + u**2
        spread = abs(diagonal(Z))
        variances = np.hstack([spread[:-1], abs(diagonal(V))])
        squares = variances + np.hstack([z[:-1], means.measurement]) ** 2
        x, r = z[:, :n], problem.targets.x
        states = spread[:, :n] + abs(x - r) * (abs(x) + abs(r))  # a target is taken off first
        weights = np.vdot(diagonal(Q), states[:-1]) + np.vdot(diagonal(R), inputs)
        if not problem.stationary:
            weights += diagonal(problem.cost.terminal) @ states[-1]

        ahead = matvec(abs(block([[self.A, self.B]])).mT, deviations(P[1:]))
        ahead[:, :n] += matvec(abs(A).mT, deviations(P[1:])[:, :n])
        stage = matvec(abs(block([[self.C, self.D]])).mT, deviations(R))
        terms = ((ahead + stage) ** 2 * squares).sum(axis=1)
        to_go = abs(inner(P[1:], Z[1:] + outer(z[1:]))) + EPS * terms
        if not problem.stationary:
            to_go = np.minimum(to_go, self.cost(covariances, means))
        elif r.any():  # the state is far from zero, and only its distance from the target costs
            steps = 2 / (1 - spectral_radius(self.A[0]))
            to_go = abs(inner(P[1:], Z[1:])) + steps * self.mean_cost(means) + EPS * terms
        lost = weights + (2 * np.sqrt(terms) * np.sqrt(to_go) + EPS * terms).sum()
        if not factored:
            ahead[:, : Z.shape[-1]] *= not problem.stationary  # refinement has restored these
            lost += ((ahead + stage) ** 2 * variances).sum()  # the means do not go through P
        entered = covariances._replace(process=problem.channel.covariance(covariances.process))
        return float(EPS * lost) + payoff_rounding(self._at_the_state(), entered)

    def _at_the_state(self) -> Blocks[Array]:
        """`sensitivities`, for a process noise that enters each state."""
        (P, measurement, _), n = self._backward, self.problem.system.n
        state = sym(P[:, :n, :n])
        return Blocks(state[:1] * (not self.problem.stationary), state[1:], sym(measurement))

    @cached_property
    def _backward(self) -> tuple[Array, Array, bool]:
        """The loop's cost-to-go `P_0 .. P_T`, the `F[v_t]`, and whether factors gave them."""
        problem, n, size = self.problem, self.problem.system.n, self.A.shape[-1]
        _, _, _, Q, R, N = problem.stages
        stage = self.C.mT @ R @ self.C
        stage[:, :n, :n] += Q
        stage[:, :n] += 2 * N @ self.C
        if problem.stationary:
            steps = 2 * size + math.ceil(30 / (1 - spectral_radius(self.A[0])))  # to settle
            try:
                P = np.array([stationary_lyapunov(self.A[0], sym(stage[0]))] * 2)
            except ProblemError:
                if steps > _MOST_STEPS:
                    raise
                return self._by_factors(steps)
        else:
            steps = problem.steps
            P = lyapunov(self.A, sym(stage), np.pad(problem.cost.terminal, (0, size - n)))
        measurement = self.D.mT @ R @ self.D + self.B.mT @ P[1:] @ self.B
        cancels = _cancels(self.A, P[1:], P[:-1]) or _cancels(self.B, P[1:], measurement)
        if cancels and steps <= max(_MOST_STEPS, problem.steps):
            return self._by_factors(steps)
        return P, measurement, False

    def _by_factors(self, steps: int) -> tuple[Array, Array, bool]:
        """The same pass for `Z` with `P = Z' Z`. It is slower, and loses half as many digits."""
        problem, n, size = self.problem, self.problem.system.n, self.A.shape[-1]
        _, _, _, Q, R, N = problem.stages
        root = psd_factor(block([[Q, N], [N.mT, R]])).mT
        stage = root[..., n:] @ block([[self.C, self.D]])  # as a map of (z, v), like `moves`
        stage[..., :n] += root[..., :n]
        moves = block([[self.A, self.B]])
        last = 0 * Q[0] if problem.stationary else problem.cost.terminal
        Z = np.pad(psd_factor(last).T, ((0, 0), (0, size - n)))
        P, measurement = np.zeros((len(Q) + 1, size, size)), np.empty(problem.nominal[2].shape)
        for step in reversed(range(steps)):
            t = 0 if problem.stationary else step
            rows = np.vstack([stage[t], Z @ moves[t]])
            if step == t:
                P[t + 1], measurement[t] = Z.T @ Z, rows[:, size:].T @ rows[:, size:]
            Z = np.asarray(np.linalg.qr(rows[:, :size], mode="r"))
        P[0] = Z.T @ Z
        return P, measurement, True

    def _forward(self, covariances: Blocks[Array]) -> Array:
        """The covariances of `z_0 .. z_T`, to about one digit."""
        (X0, W, V), n, size = covariances, self.problem.system.n, self.A.shape[-1]
        drive = self.B @ V @ self.B.mT
        drive[:, :n, :n] += self.problem.channel.covariance(W)
        if self.problem.stationary:
            return np.array([rough_lyapunov(self.A[0].T, drive[0])] * 2)
        return lyapunov(self.A.mT[::-1], drive[::-1], np.pad(X0[0], (0, size - n)))[::-1]

    def _mean_run(self, means: Blocks[Array]) -> tuple[Array, Array]:
        """`z_0 .. z_T` and the inputs, where every noise equals its mean."""
        (x0, w, v), n = means, self.problem.system.n
        drive = self.a + matvec(self.B, v)
        drive[:, :n] += self.problem.channel.vector(w)
        z = np.zeros((len(drive) + 1, drive.shape[1]))
        z[0] = np.concatenate([x0[0], self.initial_state])
        if self.problem.stationary:
            z[0] = equilibrium(self.A[0], drive[0])
        if drive.any() or z[0].any():
            for t in range(len(drive)):
                z[t + 1] = self.A[t] @ z[t] + drive[t]
        return z, matvec(self.C, z[:-1]) + matvec(self.D, v) + self.c


def _cancels(M: Array, P: Array, result: Array) -> bool:
    """Whether a `result` that includes `M' P M` is far smaller than its terms, as at high gains."""
    terms = matvec(abs(M.mT), deviations(P)) ** 2
    return bool((terms > CANCELLATION * diagonal(result)).any())
