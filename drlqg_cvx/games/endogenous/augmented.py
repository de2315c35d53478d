"""A problem's data for the state `(x, 1)`, which makes every known mean a linear term."""

from functools import cached_property

import numpy as np

from ..._input import as_array, at_step, require_shape, require_type
from ..._linalg import Array, block, psd_factor, stack
from ..._types import Record
from ...conic.source import Source
from ...errors import ProblemError
from ...linear.controller import Controller, ControllerLike, labels_of, realisation
from ...model.problem import Problem
from ...sets.endogenous_kl import EndogenousKLBall


class Augmented:
    """The plant `x+ = A x + B u + H omega`, `y = C x + v`, where the last entry of `x` is 1.

    Nominally `omega` is standard normal, and `v` has mean zero. All data are stacks over time,
    but for `terminal`, `x0` and `X0`.

    Attributes:
        n: The number of the plant's own states, without the constant.
        root: `(T, q, q)`: a factor of the nominal covariance of `w`.
        H: `(T, n + 1, q)`: `G root`.
        weight: `[[Q, N], [N', R]]`, on `(x, u)`.
        E: `[E1, 0, E2]`, so that `z = E (x, u)`. It is zero unless the set is endogenous.
        rho: The radii, `(T,)`.
    """

    def __init__(self, problem: Problem) -> None:
        require_type("problem", problem, Problem)
        if problem.stationary:
            raise ProblemError("this design needs a finite horizon, but the problem's is infinite")
        A, B, C, Q, R, N = problem.stages
        (x0, _, v), w, process = problem.means, problem.drift, problem.process
        T, n, m = B.shape
        self.problem, self.T, self.n, self.m, self.p = problem, T, n, m, C.shape[1]
        self.A = block([[A, w[..., None]], [np.zeros((1, n)), np.ones((1, 1))]])
        self.B, self.C = padded(B, 1, 0), block([[C, v[..., None]]])
        self.root, self.q = stack(process.factor, T), problem.system.q
        self.H, self.V = (
            padded(problem.channel.factor(self.root), 1, 0),
            problem.nominal.measurement,
        )
        self.x0, self.X0 = np.append(x0[0], 1.0), padded(problem.initial.covariance, 1, 1)
        N = padded(N, 1, 0)
        self.weight = block([[padded(Q, 1, 1), N], [N.mT, R]])
        self.terminal = padded(problem.cost.terminal, 1, 1)
        self.rho = np.broadcast_to(process.radius, T)
        self.E: Array = np.zeros((T, 1, n + 1 + m))
        if isinstance(process, EndogenousKLBall):
            self.E = stack(block([[padded(process.E1, 0, 1), process.E2]]), T)

    @cached_property
    def weight_root(self) -> Array:
        """A factor of each `weight`."""
        return psd_factor(self.weight)

    @cached_property
    def V_root(self) -> Array:
        """A factor of each `V`."""
        return psd_factor(self.V)

    def penalised(self, t: int, tau: float) -> tuple[Array, Array, Array]:
        """`Q, R, N` of the stage cost plus `tau |z|^2`."""
        weight, x = self.weight[t] + tau * self.E[t].T @ self.E[t], self.n + 1
        return weight[:x, :x], weight[x:, x:], weight[:x, x:]

    def policy_of(self, controller: ControllerLike) -> tuple[Array, Array]:
        """`Theta = [[c, C, D], [a, A, B]]`, which maps `(1, s, y)` to `(u, s+)`, and `s_0`."""
        A, B, C, D, a, c, s0 = realisation(self.problem, controller)
        return block([[c[..., None], C, D], [a[..., None], A, B]]), s0

    def controller(self, Theta: Array, s0: Array, **gains: Array | None) -> Controller:
        """The inverse of `policy_of`."""
        if not np.isfinite(Theta).all():
            raise ProblemError("the controller's gains overflow; shorten the horizon or rescale")
        cuts = [1, 1 + len(s0)]
        (c, C, D), (a, A, B) = (np.split(X, cuts, axis=2) for X in np.split(Theta, [self.m], 1))
        named: Record = labels_of(self.problem) | gains
        return Controller(A, B, C, D, a[..., 0], c[..., 0], s0, **named)

    def estimator(self, u: Array, following: Array, **gains: Array | None) -> Controller:
        """The controller whose state predicts `x`, from the maps of `(s, 1, y)` to `u` and `s+`."""
        n = self.n
        Theta = np.concatenate([u, following[:, :n]], axis=1)
        order = [n, *range(n), *range(n + 1, Theta.shape[2])]
        return self.controller(Theta[..., order], self.x0[:n], **gains)

    def filtered(self, L: Array) -> Array:
        """The map from `(s, y)` to `x_hat = s + L (y - C s)`."""
        return block([[np.eye(self.n + 1) - L @ self.C, L]])

    def as_tau(self, tau: object) -> Array:
        """A user's multipliers as `T` positive numbers."""
        values = as_array("tau", tau, rank=0)
        require_shape("tau", values, (), self.T)
        if (values <= 0).any():
            raise ProblemError(
                f"tau{at_step(values <= 0)} is not admissible: it must be positive, "
                f"but is {values[values <= 0].flat[0]:g}"
            )
        return np.array(np.broadcast_to(values, self.T))


def augmented_endogenous(problem: Problem) -> Augmented:
    """The `Augmented` of a problem whose only ambiguity is an `EndogenousKLBall`."""
    require_type("problem", problem, Problem)
    if not problem.endogenous:
        kind = type(problem.process).__name__
        raise ProblemError(f"process must be an EndogenousKLBall here, got {kind}")
    for role, steps in (("initial", 1), ("measurement", problem.steps)):
        other = getattr(problem, role)
        if len(Source(other, steps).free):
            raise ProblemError(
                f"{role} is a {type(other).__name__}, but ambiguity there is not supported beside "
                f"an EndogenousKLBall; write {role}=Gaussian(covariance)"
            )
    return Augmented(problem)


def padded(X: Array, rows: int, columns: int) -> Array:
    """Each matrix with zero rows below it and zero columns to its right."""
    larger = np.zeros((*X.shape[:-2], X.shape[-2] + rows, X.shape[-1] + columns))
    larger[..., : X.shape[-2], : X.shape[-1]] = X
    return larger


def compressed(*factors: Array) -> Array:
    """A square factor of `sum F F'`."""
    return np.transpose(np.linalg.qr(np.concatenate(factors, axis=1).T, mode="r"))
