"""Any linear controller in closed loop, and its exact mean cost."""

import math
from typing import Any

import numpy as np

from .._input import require_shape, require_type
from .._linalg import Array, block, diagonal, matvec, psd_factor, spectral_radius, sym
from .._runtime import quiet
from ..errors import ProblemError
from ..model.noise import Noise, as_noise, moments_of
from ..model.problem import Blocks, Problem
from ..model.system import System, as_system, in_order_of
from .controller import Controller, realisation
from .costs import payoff, run_cost
from .lyapunov import stationary_lyapunov
from .recursions import lyapunov

_MOST_STEPS = 20_000
"""The longest finite horizon that may stand in for an infinite one."""


class ClosedLoop:
    """The plant and a controller together, with the state `z = (x, s)`. All data are stacks.

        z+ = A z + B v + (w, 0) + a        u = C z + D v + c

    Args:
        problem: Gives the plant and the cost.
        controller: Anything that `as_controller` takes.
        feedback: A part `feedback (z, v)` of `w` that an adversary adds; see `Noise`.
    """

    def __init__(self, problem: Problem, controller: Any, feedback: Array | None = None) -> None:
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
            require_shape("noise.feedback", feedback, (n, size + p), problem.horizon, why)
            self.A[:, :n] += feedback[..., :size]
            self.B[:, :n] += feedback[..., size:]

    @property
    def diverges(self) -> bool:
        """Whether the horizon is infinite and the loop is not stable."""
        return self.problem.stationary and not spectral_radius(self.A[0]) < 1

    def sensitivities(self) -> Blocks[Array]:
        """The `F_i` for which the cost is `mean_cost + sum <F_i, Sigma_i>`: a Lyapunov pass."""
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
        state = sym(P[:, :n, :n])
        return Blocks(state[:1] * (not problem.stationary), state[1:], sym(measurement))

    def _by_factors(self, steps: int) -> Blocks[Array]:
        """The same pass for `Z` with `P = Z' Z`. It is slower, and loses half as many digits."""
        problem, n, size = self.problem, self.problem.system.n, self.A.shape[-1]
        _, _, _, Q, R, N = problem.stages
        root = psd_factor(block([[Q, N], [N.mT, R]])).mT
        stage = root[..., n:] @ block([[self.C, self.D]])  # as a map of (z, v), like `moves`
        stage[..., :n] += root[..., :n]
        moves = block([[self.A, self.B]])
        last = 0 * Q[0] if problem.stationary else problem.cost.terminal
        Z = np.pad(psd_factor(last).T, ((0, 0), (0, size - n)))
        state, measurement = np.zeros((len(Q) + 1, n, n)), np.empty(problem.nominal[2].shape)
        for step in reversed(range(steps)):
            t = 0 if problem.stationary else step
            state[t + 1] = Z[:, :n].T @ Z[:, :n]
            rows = np.vstack([stage[t], Z @ moves[t]])
            measurement[t] = rows[:, size:].T @ rows[:, size:]
            Z = np.asarray(np.linalg.qr(rows[:, :size], mode="r"))
        if not problem.stationary:
            state[0] = Z[:, :n].T @ Z[:, :n]
        return Blocks(state[:1], state[1:], measurement)

    def mean_cost(self, means: Blocks[Array]) -> float:
        """The cost of the run in which every noise equals its mean."""
        (x0, w, v), n = means, self.problem.system.n
        drive = self.a + matvec(self.B, v)
        drive[:, :n] += w
        z = np.zeros((len(drive) + 1, drive.shape[1]))
        z[0] = np.concatenate([x0[0], self.initial_state])
        if self.problem.stationary:
            z[0] = np.linalg.solve(np.eye(z.shape[1]) - self.A[0], drive[0])
        if drive.any() or z[0].any():
            for t in range(len(drive)):
                z[t + 1] = self.A[t] @ z[t] + drive[t]
        u = matvec(self.C, z[:-1]) + matvec(self.D, v) + self.c
        return run_cost(self.problem, z[:, :n], u)


def _cancels(M: Array, P: Array, result: Array) -> bool:
    """Whether a `result` that includes `M' P M` is far smaller than its terms, as at high gains."""
    terms = matvec(abs(M.mT), np.sqrt(abs(diagonal(P)))) ** 2
    return bool((terms > 1e3 * diagonal(result)).any())


def on_plant(problem: Problem, system: Any) -> Problem:
    """The problem with another plant of the same signals; itself for `None`."""
    require_type("problem", problem, Problem)
    if system is None:
        return problem
    new, old = as_system(system), problem.system
    if (new.n, new.m, new.p) != (old.n, old.m, old.p):
        raise ProblemError(f"system must have the dimensions of the problem's {old}, got {new}")
    return problem.replace(system=in_order_of(new, old))


@quiet
def expected_cost(
    problem: Problem,
    controller: Controller | Any,
    noise: Noise | None = None,
    system: System | Any = None,
) -> float:
    """The exact mean cost of a linear controller.

    On an infinite horizon this is the average per step, and `math.inf` for an unstable loop.

    Args:
        problem: Gives the cost, and the plant and the noise unless they are replaced.
        controller: A `Controller`, or a discrete python-control model from `y` to `u`.
        noise: Other noise than the nominal, such as `solution.noise`.
        system: Another plant than the problem's.
    """
    problem = on_plant(problem, system)
    noise = as_noise(problem, noise)
    loop = ClosedLoop(problem, controller, noise.feedback)
    if loop.diverges:
        return math.inf
    covariances, means = moments_of(problem, noise)
    return loop.mean_cost(means) + payoff(loop.sensitivities(), covariances)
