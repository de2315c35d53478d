"""The paper's dense form: all steps stacked, and a policy as one block triangular matrix.

    x = H u + G w        eta = D w + v        u = U eta + q

Here `w` stacks `x_0` and what each process noise adds to the state. The purified observation
`eta` is `y` less the output of a noise-free copy of the plant, so it does not depend on `u`, and
the cost is convex in `U`.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..bracket import survives
from ..errors import ProblemError
from ..model.problem import Blocks, Problem, require_inputs
from ..utils.input import as_matrix, as_vector, require_shape, require_type
from ..utils.linalg import EPS, Array, block, cholesky, psd_factor, psd_solve, stack, sym
from ..utils.memory import require_memory
from ..utils.runtime import quiet
from ..utils.types import Matrix, Vector
from .costs import drive_of
from .recursions import require_finite

# Above the diagonal of a dense `U`, entries up to this share are rounding.
ACAUSAL = 1e-12


_TRIAL_RUNS = 8


class Realisation(NamedTuple):
    """A controller's data as stacks over time, in the order of `Controller`'s arguments."""

    A: Array
    B: Array
    C: Array
    D: Array
    a: Array
    c: Array
    initial_state: Array


class Purified:
    """A finite-horizon problem in the dense form. It uses neither Riccati nor Kalman.

    The cost is `u' M u + 2 u' X w + w' G'Q G w`, where `w` includes the motion of a target.

    Attributes:
        D: `(p T, n (T + 1))`.
        M: `R + H'Q H + H'N + N'H`.
        X: `(H'Q + N') G`.
        causal: Where `U` may be non-zero.
        mean_noise: The mean of `w`.
        mean_drive: The mean of `w` for the state less its target, which is what costs.
        mean_observation: The mean of `eta`.
    """

    def __init__(self, problem: Problem) -> None:
        T, n, m, p = _sizes(problem)
        require_memory("the dense form", 100.0 * (T * (n + m + p)) ** 2, "use solve instead")
        A, B, C, Q, R, N = problem.stages
        G, H = np.eye(n * (T + 1)).reshape(T + 1, n, -1), np.zeros((T + 1, n, m * T))
        for t in range(T):
            G[t + 1] += A[t] @ G[t]
            H[t + 1] = A[t] @ H[t]
            H[t + 1, :, m * t : m * (t + 1)] = B[t]
        require_finite("the open loop's response", G**2)
        self.problem, self.D = problem, (C @ G[:-1]).reshape(p * T, -1)
        self.G, self.H = G.reshape(n * (T + 1), -1), H.reshape(n * (T + 1), -1)
        self.Q = scipy.linalg.block_diag(*Q, problem.cost.terminal)
        self.R = scipy.linalg.block_diag(*R)
        self.N = np.vstack([scipy.linalg.block_diag(*N), np.zeros((n, m * T))])
        weighted = self.H.T @ self.Q + self.N.T
        self.M = sym(self.R + weighted @ self.H + self.H.T @ self.N)
        self.X = weighted @ self.G
        self.causal = _causal(T, m, p)
        self.mean_noise = np.concatenate([problem.means.initial, problem.drift]).ravel()
        self.mean_drive = np.append(problem.means.initial - problem.targets.x[0], drive_of(problem))
        self.mean_observation = self.D @ self.mean_noise + problem.means.measurement.ravel()

    def sensitivities(self, U: Array) -> Blocks[Array]:
        """The diagonal blocks of the paper's `F(U)`."""
        state = self.costs_of(U @ self.D)
        measurement = self._blocks(self.H @ U, U, self.problem.system.p)
        return Blocks(state[:1], self.problem.channel.weight(state[1:]), measurement)

    def costs_of(self, inputs: Array) -> Array:
        """The diagonal `n x n` blocks of the cost as a form in `w`, where `u = inputs w`."""
        return self._blocks(self.H @ inputs + self.G, inputs, self.problem.system.n)

    def mean_cost(self) -> float:
        """The least cost of the run in which every noise equals its mean."""
        w = self.mean_drive[:, None]
        u = -psd_solve(self.M, self.X @ w)
        return float(self._blocks(self.H @ u + self.G @ w, u, 1)[0, 0, 0])

    def offset(self, U: Array) -> Array:
        """The `q` that makes the mean input optimal for the known means."""
        best = -psd_solve(self.M, self.X @ self.mean_drive[:, None])[:, 0]
        return best - U @ self.mean_observation

    def square_root(self) -> Array:
        """The lower triangular `Delta` with `M = Delta' Delta`."""
        reversed_factor = cholesky(self.M[::-1, ::-1])
        if reversed_factor is None:
            raise ProblemError(
                "the dense form needs R + H'QH to be positive definite in floating point; here R "
                "is singular, or the open loop grows too much over the horizon. Use solve instead"
            )
        return reversed_factor.T[::-1, ::-1]

    def _blocks(self, x: Array, u: Array, d: int) -> Array:
        """The diagonal `d x d` blocks of `x'Q x + u'R u + 2 x'N u`."""
        weighted = np.vstack([self.Q @ x + self.N @ u, self.N.T @ x + self.R @ u])
        sides = np.vstack([x, u]), weighted
        left, right = (Y.reshape(len(Y), -1, d).swapaxes(0, 1) for Y in sides)
        return sym(left.mT @ right)


def dense_policy(policy: Realisation, problem: Problem, purified: bool) -> tuple[Array, Array]:
    """`U, q` of a controller, over purified observations or over outputs."""
    T, n, m, p = _sizes(problem)
    require_memory("the dense policy", 24.0 * m * p * T**2, "keep the state-space form")
    A, B, C, *_ = problem.stages
    # Each signal is a matrix with a column for every observation, and one for the constant.
    s, copy = np.zeros((len(policy.initial_state), p * T + 1)), np.zeros((n, p * T + 1))
    s[:, -1] = policy.initial_state
    u = np.empty((T, m, p * T + 1))
    for t in range(T):
        y = C[t] @ copy + np.eye(p, p * T + 1, p * t)
        u[t] = policy.C[t] @ s + policy.D[t] @ y
        u[t, :, -1] += policy.c[t]
        s = policy.A[t] @ s + policy.B[t] @ y
        s[:, -1] += policy.a[t]
        if purified:
            copy = A[t] @ copy + B[t] @ u[t]
    require_finite("the dense policy", u)
    dense = u.reshape(m * T, -1)
    _require_digits(problem, dense[:, :-1], dense[:, -1], purified)
    return dense[:, :-1], dense[:, -1]


def realise(problem: Problem, U: Matrix, q: Vector | None, purified: bool) -> Realisation:
    """A state-space form of `u = U eta + q`, or of `u = U y + q`.

    Its state is the noise-free copy of the plant (only if `purified`), then past observations.
    """
    T, n, m, p = _sizes(problem)
    U, q = as_matrix("U", U), as_vector("q", np.zeros(m * T) if q is None else q)
    require_shape("U", U, (m * T, p * T), None, "inputs by observations, over all steps")
    require_shape("q", q, (m * T,), None)
    # Each pair of an input and an output has a unit of its own.
    size = np.tile(np.abs(U).reshape(T, m, T, p).max(axis=(0, 2)), (T, T))
    ahead = ~_causal(T, m, p) & (np.abs(U) > ACAUSAL * size)
    if ahead.any():
        row, column = np.unravel_index(ahead.argmax(), U.shape)
        raise ProblemError(
            f"U must be block lower triangular, but the input at step {row // m} uses the "
            f"observation at step {column // p}"
        )
    _require_digits(problem, U, q, purified)
    n = n if purified else 0
    k = n + p * T
    require_memory("a controller that remembers every observation", 24.0 * T * k * k, "use solve")
    plant = problem.stages
    A, B = np.zeros((T, k, k)), np.zeros((T, k, p))
    C, D, a, c = np.zeros((T, m, k)), np.zeros((T, m, p)), np.zeros((T, k)), q.reshape(T, m)
    for t, rows in enumerate(U.reshape(T, m, -1)):
        past, now = slice(n, n + p * t), slice(n + p * t, n + p * (t + 1))
        C[t, :, past], D[t] = rows[:, : p * t], rows[:, p * t : p * (t + 1)]
        A[t, past, past], B[t, now] = np.eye(p * t), np.eye(p)
        if purified:
            C[t, :, :n], A[t, now, :n] = -D[t] @ plant.C[t], -plant.C[t]
            A[t, :n], B[t, :n], a[t, :n] = plant.B[t] @ C[t], plant.B[t] @ D[t], plant.B[t] @ c[t]
            A[t, :n, :n] += plant.A[t]
    return Realisation(A, B, C, D, a, c, np.zeros(k))


@quiet
def _require_digits(problem: Problem, U: Array, q: Array, purified: bool) -> None:
    """Refuse a dense policy whose last bits decide what the loop does.

    Purified observations grow with the open loop, and `U` must cancel that growth. So the loop
    is run twice on the same noise, the second time with `U` rounded in another way.
    """
    (T, n, m, p), (A, B, C, Q, R, N) = _sizes(problem), problem.stages
    rng = np.random.default_rng(0)
    x0, w, v = (
        mean[..., None]
        + psd_factor(stack(s.typical(), len(mean)))
        @ rng.standard_normal((*mean.shape, _TRIAL_RUNS))
        for s, mean in zip(problem.marginal.sets, problem.means, strict=True)
    )
    w = problem.channel.factor(w)

    def run(U: Array) -> Array:
        x, copy, seen = x0[0], np.zeros(x0[0].shape), np.zeros((T, p, _TRIAL_RUNS))
        signals = np.zeros((T + 1, n + m, _TRIAL_RUNS))
        for t, rows in enumerate(U.reshape(T, m, -1)):
            seen[t] = C[t] @ (x - copy) + v[t]
            u = rows @ seen.reshape(T * p, -1) + q.reshape(T, m, 1)[t]
            signals[t] = np.vstack([x, u])
            x, copy = A[t] @ x + B[t] @ u + w[t], A[t] @ copy + B[t] @ u if purified else copy
        signals[T, :n] = x
        return signals

    weights = np.concatenate([block([[Q, N], [N.mT, R]]), [np.pad(problem.cost.terminal, (0, m))]])
    first, second = run(U), run(U * (1 + EPS * rng.choice([-1, 1], U.shape)))
    cost, apart = (abs(np.vdot(z, weights @ z)) for z in (first, first - second))
    if not survives(np.sqrt(cost), np.sqrt(apart)):
        raise ProblemError(
            f"the dense form loses its digits: the {'plant' if purified else 'controller'} is "
            f"unstable, and over {T} steps it magnifies the rounding of U until that changes the "
            "loop. Shorten the horizon, or keep the controller's state-space form"
        )


def _sizes(problem: Problem) -> tuple[int, int, int, int]:
    require_type("problem", problem, Problem)
    require_inputs(problem)
    if problem.stationary:
        raise ProblemError(
            "the dense form U, q needs a finite horizon; this one is infinite. Choose one with "
            "problem.replace(horizon=steps)"
        )
    return problem.steps, problem.system.n, problem.system.m, problem.system.p


def _causal(T: int, m: int, p: int) -> np.ndarray:
    return np.kron(np.tri(T), np.ones((m, p))) > 0
