"""The controller's side of the game against one set on the whole noise `xi`.

Each signal is a matrix with a column for the constant, and one for each entry of `xi`. Open-loop
coordinates lose their digits on an unstable plant, so the policy is an LQG loop plus a causal
correction `Y` that acts on that loop's innovations `nu`. With `Delta' Delta = R + B' P+ B`:

    nu = C e + v        f = e - L nu        e+ = A f + G w        D xi = (1, nu)
    g_t = P_{t+1} G w_t + (A - B K)_{t+1}' g_{t+1}                Z xi = Delta K f + Delta^-T B' g
    u = -K x_hat - k + Delta^-1 Y D xi                            F = F* + (Z + Y D)' (Z + Y D)

`F*` is the cost of the controller that knows `xi` in advance, which regret leaves out.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import scipy.linalg

from ..model.joint import diagonal_blocks, split
from ..model.problem import Problem
from ..utils.input import frozen
from ..utils.linalg import Array, block, cholesky, diagonal, matvec, psd_factor, rank_floor
from .controller import Controller, labels_of
from .kinds import regulator_of
from .recursions import kalman, require_finite
from .regret import Hindsight

# An innovation with a smaller share of its variance left is predictable.
KNOWN_INNOVATION = 1e-12

# More noise, in every direction, keeps a filter stable and nearly Kalman's.
OBSERVER_NOISE = 1e-4


_BATCH = 64  # steps whose rows are multiplied out together


class Youla:
    """All linear controllers of a problem, by the correction `Y`.

    Args:
        problem: With a joint set.
        mean_moves: Whether the adversary may move the mean. If not, the constant has no column, and
            its cost is `constant`.

    Attributes:
        causal: Where `Y` may be non-zero.
        least: `F*`.
    """

    def __init__(self, problem: Problem, mean_moves: bool) -> None:
        assert problem.joint is not None
        self._hindsight = hindsight = Hindsight(regulator_of(problem.marginal))
        (A, _, C, *_), system, T = problem.stages, problem.system, problem.steps
        size, K = len(problem.joint.mean), hindsight.regulator.K
        xi = np.eye(size, size + 1, 1)
        (e,), w, v = split(system, xi)
        self.problem, self._L = problem, _observer_gains(problem, problem.joint.typical())
        self._G = problem.channel.stacked(T, system.n)
        pulls = hindsight.pull(w, self._G)
        Z, innovations = pulls.copy(), np.empty(v.shape)
        for t in range(T):
            innovations[t] = C[t] @ e + v[t]
            f = e - self._L[t] @ innovations[t]
            Z[t] += hindsight.Delta[t] @ K[t] @ f
            e = A[t] @ f + self._G[t] @ w[t]
        require_finite("the estimation error", Z**2)
        least = np.zeros((size + 1, size + 1))
        if problem.objective == "cost":
            least = gram(self._foreseeing(xi, pulls))

        self._kept = kept = slice(0 if mean_moves else 1, None)
        causal = np.pad(np.kron(np.tri(T), np.ones((system.m, system.p))), ((0, 0), (1, 0)), "edge")
        D = np.vstack([np.eye(1, size + 1), innovations.reshape(-1, size + 1)])
        self.Z, self.D = Z.reshape(-1, size + 1)[:, kept], D[kept, kept]
        self.causal, self.least = causal[:, kept] > 0, least[kept, kept]
        self.constant = 0.0 if mean_moves else float(least[0, 0])

    def whitening(self, M: Array) -> tuple[Array, Array]:
        """`J` with `J D M D' J' = I`, lower triangular; and `M D'`.

        An innovation that the earlier ones predict exactly has a row of zeros.
        """
        MD = M @ self.D.T
        terms = self.D**2 @ abs(M.diagonal())
        return _inverse_factor(self.D @ MD, rank_floor(2) * terms), MD

    def respond(self, M: Array) -> Array:
        """The best `Y` against a second moment: `-causal(Z M D' J') J`."""
        J, MD = self.whitening(M)
        return -(self.Z @ MD @ J.T * self.causal) @ J

    def sensitivity(self, Y: Array) -> Array:
        """`F`."""
        miss = self.Z + Y @ self.D
        return self.least + miss.T @ miss

    def controller(self, Y: Array) -> Controller:
        """The controller whose state holds the observer's prediction and the past innovations."""
        problem, hindsight = self.problem, self._hindsight
        (_, B, C, *_), (T, n, m), p = problem.stages, problem.stages.B.shape, problem.system.p
        Y = np.pad(Y * self.causal, ((0, 0), (self._kept.start, 0)))
        gains = hindsight.inverse.mT @ Y.reshape(T, m, -1)
        steps, v = np.arange(T), problem.means.measurement
        now = gains[:, :, 1:].reshape(T, m, T, p)[steps, :, steps]
        past = gains[:, :, 1 : 1 + p * (T - 1)] * (
            np.arange(p * (T - 1)) // p < steps[:, None, None]
        )
        # The correction, as a map of the state, of `y` and of the constant.
        of_s, of_one = block([[-now @ C, past]]), gains[:, :, 0] - matvec(now, v)
        loop, k = hindsight.regulator.controller(self._L), n + p * (T - 1)

        data = {"A": np.zeros((T, k, k)), "B": np.zeros((T, k, p)), "a": np.zeros((T, k))}
        data["A"][:, :n], data["B"][:, :n] = B @ of_s, loop.B + B @ now
        data["A"][:, :n, :n] += loop.A
        data["a"][:, :n] = loop.a + matvec(B, of_one)
        for t in range(T - 1):
            stored, new = np.arange(n, n + p * t), slice(n + p * t, n + p * (t + 1))
            data["A"][t, stored, stored], data["A"][t, new, :n] = 1.0, -C[t]
            data["B"][t, new], data["a"][t, new] = np.eye(p), -v[t]
        of_s[:, :, :n] += loop.C
        data |= {"C": of_s, "D": loop.D + now, "c": loop.c + of_one}
        data["initial_state"] = np.pad(loop.initial_state, (0, k - n))
        # These arrays fit by construction, and are too large to be checked and copied.
        controller = Controller.__new__(Controller)
        vars(controller).update({key: frozen(X) for key, X in data.items()}, **labels_of(problem))
        vars(controller).update(feedback_gain=None, filter_gain=None, predictor_gain=None)
        return controller

    def _foreseeing(self, xi: Array, pulls: Array) -> Iterator[Array]:
        """Roots of the costs of each step, for the controller that knows `xi`."""
        problem, hindsight, one = self.problem, self._hindsight, np.eye(1, xi.shape[1])[0]
        (A, B, *_), ((x,), w, _), costs = problem.stages, split(problem.system, xi), Roots(problem)
        x = x + np.outer(problem.means.initial[0], one)
        for t in range(problem.steps):
            u = hindsight.feedback(t, x, one) - hindsight.inverse[t].T @ pulls[t]
            yield costs.stage(t, x, u, one)
            x = A[t] @ x + B[t] @ u + self._G[t] @ w[t] + np.outer(problem.drift[t], one)
        yield costs.terminal(x, one)


class Roots:
    """Columns whose squares add up to the cost of columns of states and inputs."""

    def __init__(self, problem: Problem) -> None:
        _, _, _, Q, R, N = problem.stages
        self._stage = psd_factor(block([[Q, N], [N.mT, R]])).mT
        self._terminal, self._targets = psd_factor(problem.cost.terminal).T, problem.targets

    def stage(self, t: int, x: Array, u: Array, one: Array) -> Array:
        """Of step `t`."""
        centre = np.append(self._targets.x[t], self._targets.u[t])
        return self._stage[t] @ (np.vstack([x, u]) - np.outer(centre, one))

    def terminal(self, x: Array, one: Array) -> Array:
        """Of the last state."""
        return self._terminal @ (x - np.outer(self._targets.x[-1], one))


def gram(roots: Iterable[Array]) -> Array:
    """`sum root' root`."""
    roots, F = iter(roots), np.zeros(())
    while batch := list(islice(roots, _BATCH)):
        rows = np.vstack(batch)
        F = F + rows.T @ rows
    require_finite("the cost", F[None])
    return F


def _observer_gains(problem: Problem, typical: Array) -> Array:
    """Kalman's gains for each noise by itself, with a little more noise in every direction.

    Any gains give the same controllers. These keep the innovations nearly white and the error
    stable, which a filter for a singular noise need not.
    """
    (A, _, C, *_), (X0, W, V) = problem.stages, diagonal_blocks(problem.system, typical)
    W = problem.channel.covariance(W)
    spread, variances = (A**2).max(axis=0), diagonal(W).max(axis=0)
    for _ in variances:  # a state without noise of its own takes the size of what reaches it
        variances = np.where(variances > 0, variances, spread @ variances)
    X0, W, V = (
        S + OBSERVER_NOISE * extra[..., None] * np.eye(S.shape[-1])
        for S, extra in ((X0, diagonal(X0)), (W, variances), (V, diagonal(V) + C**2 @ variances))
    )
    return kalman(A, C, X0[0], W, V)[1]


def _inverse_factor(S: Array, floor: Array) -> Array:
    """The inverse of the Cholesky factor, with zero rows where a squared pivot is only rounding."""
    floor, H = np.maximum(floor, KNOWN_INNOVATION * S.diagonal()), cholesky(S)
    if H is None or not (H.diagonal() ** 2 > floor).all():
        H = np.zeros(S.shape)
        for j in range(len(S)):
            column = S[j:, j] - H[j:, :j] @ H[j, :j]
            if column[0] > floor[j]:
                H[j:, j] = column / np.sqrt(column[0])
    kept = H.diagonal() > 0
    J = scipy.linalg.solve_triangular(
        H + np.diag(~kept), np.eye(len(S)), lower=True, check_finite=False
    )
    return J * kept[:, None]
