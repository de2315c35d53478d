"""The dense form of Fochesato et al. (2025): all steps stacked, and a policy as one matrix.

    x = H u + G w        eta = D w + v        u = U eta + q

Here `x`, `u` and `v` stack all the steps, and `w` stacks `x_0` and what each process noise adds to
the state. The *purified observation* `eta` is `y` minus the output of a noise-free copy of the
plant. It does not depend on `u`, so the cost is convex in `U`, which it is not in a feedback from
`y`. A policy is causal if `U` is block lower triangular.

This `G` is not the plant's noise matrix. That one is `form.channel`, and is already part of `w`.
"""

import numpy as np
import scipy.linalg

from ..bracket import survives
from ..errors import ProblemError
from ..model.blocks import Blocks
from ..utils.input import as_matrix, as_vector, require_shape
from ..utils.linalg import EPS, Array, cholesky, psd_factor, psd_solve, stack, sym
from ..utils.memory import require_memory
from ..utils.runtime import quiet
from ..utils.types import Matrix, Vector
from .form import StandardForm
from .overflow import require_finite
from .realisation import Realisation

# Above the block diagonal of a user's `U`, an entry is taken for rounding, and not for a look into
# the future, if it is at most this share of the largest gain between the same two signals.
ACAUSAL = 1e-12

_TRIAL_RUNS = 8  # the random runs that test whether a dense policy has kept its digits


class Purified:
    """A standard form with a finite horizon, written densely. It uses neither Riccati nor Kalman.

    Let `Q`, `R` and `N` be the weights of all the steps, as block diagonal matrices. The cost is

        u' M u + 2 u' X w + w' G'Q G w

    where the mean of `w` includes the motion of a target.

    Attributes:
        G: The map from `w` to the states `x_0 .. x_T`.
        H: The map from the inputs to those states.
        D: The map from `w` to the purified observations.
        Q: The weight on `x`, whose last block is the terminal weight. `R` and `N` go with it.
        M: `R + H'Q H + H'N + N'H`.
        X: `(H'Q + N') G`.
        causal: Where `U` may be non-zero.
        mean_noise: The mean of `w`.
        mean_drive: The mean of `w`, for a state that is measured from its target.
        mean_observation: The mean of `eta`.
    """

    def __init__(self, form: StandardForm) -> None:
        T, n, m, p = _sizes(form)
        require_memory("the dense form", 100.0 * (T * (n + m + p)) ** 2, "use solve instead")
        self.form = form
        cost, means = form.cost, form.means

        # Run the plant on matrices. `G[t]` and `H[t]` are the rows that give `x_t`.
        G = np.eye(n * (T + 1)).reshape(T + 1, n, -1)
        H = np.zeros((T + 1, n, m * T))
        for t in range(T):
            G[t + 1] += form.A[t] @ G[t]
            H[t + 1] = form.A[t] @ H[t]
            H[t + 1, :, m * t : m * (t + 1)] = form.B[t]
        require_finite("the open loop's response", G**2)
        self.D = (form.C @ G[:-1]).reshape(p * T, -1)
        self.G = G.reshape(n * (T + 1), -1)
        self.H = H.reshape(n * (T + 1), -1)

        self.Q = scipy.linalg.block_diag(*cost.Q, cost.terminal)
        self.R = scipy.linalg.block_diag(*cost.R)
        self.N = np.vstack([scipy.linalg.block_diag(*cost.N), np.zeros((n, m * T))])
        weighted = self.H.T @ self.Q + self.N.T
        self.M = sym(self.R + weighted @ self.H + self.H.T @ self.N)
        self.X = weighted @ self.G
        self.causal = _causal(T, m, p)

        self.mean_noise = np.append(means.initial, form.drift)
        first = means.initial - cost.x_target[0]
        self.mean_drive = np.append(first, form.drift + form.target_motion)
        self.mean_observation = self.D @ self.mean_noise + means.measurement.ravel()

    def sensitivities(self, U: Array) -> Blocks[Array]:
        """The `F_i` of the policy `U`: the diagonal blocks of its cost, as a form in the noise.

        The policy makes `u = U D w` of `w`. Of `v` it makes `u = U v`, and so `x = H U v`.
        """
        state = self.costs_of(U @ self.D)
        measurement = self._blocks(self.H @ U, U, self.form.system.p)
        return Blocks(state[:1], self.form.channel.weight(state[1:]), measurement)

    def costs_of(self, inputs: Array) -> Array:
        """The diagonal `n x n` blocks of the cost as a form in `w`, where `u = inputs w`."""
        return self._blocks(self.H @ inputs + self.G, inputs, self.form.system.n)

    def mean_run_cost(self) -> float:
        """The minimum cost of the run in which every noise equals its mean."""
        w = self.mean_drive[:, None]
        u = -psd_solve(self.M, self.X @ w)
        return float(self._blocks(self.H @ u + self.G @ w, u, 1)[0, 0, 0])

    def offset(self, U: Array) -> Array:
        """The `q` that makes the mean input optimal for the known means, if `u_target` is zero."""
        best = -psd_solve(self.M, self.X @ self.mean_drive[:, None])[:, 0]
        return best - U @ self.mean_observation

    def square_root(self) -> Array:
        """The lower triangular `Delta` with `M = Delta' Delta`."""
        # Cholesky gives a lower triangle times its transpose, which is the wrong order. So factor
        # `M` with its rows and columns reversed. Reversing them back turns lower into upper.
        reversed_factor = cholesky(self.M[::-1, ::-1])
        if reversed_factor is None:
            raise ProblemError(
                "the dense form needs R + H'QH to be positive definite in floating point; here R "
                "is singular, or the open loop grows too much over the horizon. Use solve instead"
            )
        return reversed_factor.T[::-1, ::-1]

    def _blocks(self, x: Array, u: Array, d: int) -> Array:
        """The diagonal `d x d` blocks of `x'Q x + u'R u + x'N u + u'N'x`, as a stack.

        `x` and `u` are matrices that map a noise to the states and the inputs of all steps.
        """
        weighted = np.vstack([self.Q @ x + self.N @ u, self.N.T @ x + self.R @ u])
        # Cut both factors into stacks of `d` columns, to skip the blocks off the diagonal.
        sides = np.vstack([x, u]), weighted
        left, right = (Y.reshape(len(Y), -1, d).swapaxes(0, 1) for Y in sides)
        return sym(left.mT @ right)


def dense_policy(form: StandardForm, policy: Realisation, purified: bool) -> tuple[Array, Array]:
    """A controller's `U` and `q`: of `u = U eta + q` if `purified`, or else of `u = U y + q`."""
    T, n, m, p = _sizes(form)
    require_memory("the dense policy", 24.0 * m * p * T**2, "keep the state-space form")
    A, B, C = form.A, form.B, form.C
    # Each signal is a matrix with a column for every observation, and one for the constant.
    copy = np.zeros((n, p * T + 1))  # the noise-free copy of the plant, if `purified`
    s = np.zeros((len(policy.initial_state), p * T + 1))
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
    _require_digits(form, dense[:, :-1], dense[:, -1], purified)
    return dense[:, :-1], dense[:, -1]


def realise(form: StandardForm, U: Matrix, q: Vector | None, purified: bool) -> Realisation:
    """A state-space form of `u = U eta + q`, or of `u = U y + q`.

    Its state is the noise-free copy of the plant (only if `purified`), then past observations.
    """
    T, n, m, p = _sizes(form)
    U = as_matrix("U", U)
    q = as_vector("q", np.zeros(m * T) if q is None else q)
    require_shape("U", U, (m * T, p * T), None, "inputs by observations, over all steps")
    require_shape("q", q, (m * T,), None)
    # Each pair of an input and an output has a unit of its own. So an entry's `size` is the largest
    # gain between its two signals, over all pairs of steps.
    size = np.tile(np.abs(U).reshape(T, m, T, p).max(axis=(0, 2)), (T, T))
    ahead = ~_causal(T, m, p) & (np.abs(U) > ACAUSAL * size)
    if ahead.any():
        row, column = np.unravel_index(ahead.argmax(), U.shape)
        raise ProblemError(
            f"U must be block lower triangular, but the input at step {row // m} uses the "
            f"observation at step {column // p}"
        )
    _require_digits(form, U, q, purified)
    n = n if purified else 0  # from here on, the number of states of the copy
    k = n + p * T  # the number of states of the controller
    require_memory("a controller that remembers every observation", 24.0 * T * k * k, "use solve")
    A = np.zeros((T, k, k))
    B = np.zeros((T, k, p))
    C = np.zeros((T, m, k))
    D = np.zeros((T, m, p))
    a = np.zeros((T, k))
    c = q.reshape(T, m)
    for t, rows in enumerate(U.reshape(T, m, -1)):
        past = slice(n, n + p * t)  # the entries of the state that store the earlier observations
        now = slice(n + p * t, n + p * (t + 1))
        C[t, :, past] = rows[:, : p * t]
        D[t] = rows[:, p * t : p * (t + 1)]
        A[t, past, past] = np.eye(p * t)
        B[t, now] = np.eye(p)
        if purified:
            # The observation is `y` minus the copy's output, both as it is used and as it is
            # stored.
            C[t, :, :n] = -D[t] @ form.C[t]
            A[t, now, :n] = -form.C[t]
            # The copy gets the same input as the plant.
            A[t, :n] = form.B[t] @ C[t]
            A[t, :n, :n] += form.A[t]
            B[t, :n] = form.B[t] @ D[t]
            a[t, :n] = form.B[t] @ c[t]
    return Realisation(A, B, C, D, a, c, np.zeros(k))


@quiet
def _require_digits(form: StandardForm, U: Array, q: Array, purified: bool) -> None:
    """Refuse a dense policy whose last bits decide what the loop does.

    Purified observations grow with the open loop, and `U` must cancel that growth. So the loop
    is run twice on the same noise, the second time with each entry of `U` changed in its last bits.
    The difference of the two runs, weighted as in the cost, must be negligible beside the first.
    """
    T, n, m, p = _sizes(form)
    rng = np.random.default_rng(0)
    draws = []
    for noise_set, mean in zip(form.sets, form.means, strict=True):
        root = psd_factor(stack(noise_set.typical(), len(mean)))
        draws.append(mean[..., None] + root @ rng.standard_normal((*mean.shape, _TRIAL_RUNS)))
    (x0,), w, v = draws
    w = form.channel.factor(w)

    def run(U: Array) -> Array:
        """`(x_t, u_t)` at each step, with a column for each trial run."""
        x = x0
        copy = np.zeros(x0.shape)
        seen = np.zeros((T, p, _TRIAL_RUNS))
        signals = np.zeros((T + 1, n + m, _TRIAL_RUNS))
        for t, rows in enumerate(U.reshape(T, m, -1)):
            seen[t] = form.C[t] @ (x - copy) + v[t]
            u = rows @ seen.reshape(T * p, -1) + q.reshape(T, m, 1)[t]
            signals[t] = np.vstack([x, u])
            x = form.A[t] @ x + form.B[t] @ u + w[t]
            if purified:
                copy = form.A[t] @ copy + form.B[t] @ u
        signals[T, :n] = x
        return signals

    first = run(U)
    second = run(U * (1 + EPS * rng.choice([-1, 1], U.shape)))
    weights = np.concatenate([form.cost.weight, [np.pad(form.cost.terminal, (0, m))]])
    cost, cost_of_difference = (abs(np.vdot(z, weights @ z)) for z in (first, first - second))
    if not survives(np.sqrt(cost), np.sqrt(cost_of_difference)):
        raise ProblemError(
            f"the dense form loses its digits: the {'plant' if purified else 'controller'} is "
            f"unstable, and over {T} steps it magnifies the rounding of U until that changes the "
            "loop. Shorten the horizon, or keep the controller's state-space form"
        )


def _sizes(form: StandardForm) -> tuple[int, int, int, int]:
    """The horizon `T`, which must be finite, and the numbers of states, inputs and outputs."""
    if form.stationary:
        raise ProblemError(
            "the dense form U, q needs a finite horizon; this one is infinite. Choose one with "
            "problem.replace(horizon=steps)"
        )
    return form.steps, form.system.n, form.system.m, form.system.p


def _causal(T: int, m: int, p: int) -> np.ndarray:
    """The mask of a block lower triangle, with `T` blocks of `m x p` along each side."""
    return np.kron(np.tri(T), np.ones((m, p))) > 0
