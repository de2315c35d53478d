"""A problem's data for the state `(x, 1)`, which makes every known mean a linear term."""

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ...conic.sources import sources_of
from ...controllers.controller import Controller, ControllerLike, realisation
from ...controllers.loops import with_sensor
from ...errors import ProblemError
from ...linear.controller import labels_of
from ...model.arguments import decision_dependent
from ...model.problem import Problem, require_inputs
from ...sets.forms import has_closed_form, respond
from ...utils.input import as_array, at_step, require_shape, require_type
from ...utils.linalg import EPS, Array, block, matvec, psd_factor, stack, sym
from ...utils.types import Record
from .tilt import overflow


class Ordinary(NamedTuple):
    """The worst `x_0` and `v` for some prices, and the most by which a bound exceeds their cost."""

    X0: Array
    V: Array
    slack: float


class Augmented:
    """The plant `x+ = A x + B u + H omega + w0`, `y = C x + v`, where the last entry of `x` is 1.

    Nominally `omega` is standard normal, and `v` has mean zero. The noise `w0` of the other
    channels is known. All data are stacks over time, but for `terminal`, `x0` and `X0`; on an
    infinite horizon they have one step.

    Attributes:
        n: The number of the plant's own states, without the constant.
        q: The size of `omega`.
        root: `(T, len(w), q)`: takes `omega` to `w`.
        H: `(T, n + 1, q)`: `G root`.
        H0: A factor of `W0`, the covariance of `w0`.
        weight: `[[Q, N], [N', R]]`, on `(x, u)`.
        E: `[E1, 0, E2]`, so that `z = E (x, u)`. It is zero unless the set is endogenous.
        rho: The radii, `(T,)`.
        X0: The nominal covariance of `x_0`.
        V: That of `v`.
        sources: The sets of `x_0` and of `v`.
    """

    def __init__(self, problem: Problem) -> None:
        require_type("problem", problem, Problem)
        require_inputs(problem)
        A, B, C, Q, R, N = problem.stages
        (x0, _, v), w, process = problem.means, problem.drift, problem.process
        (T, n, m), r = B.shape, problem.targets.x
        self.problem, self.T, self.n, self.m, self.p = problem, T, n, m, C.shape[1]
        self.A = block([[A, w[..., None]], [np.zeros((1, n)), np.ones((1, 1))]])
        self.B, self.C = padded(B, 1, 0), block([[C, v[..., None]]])
        self.x0, self.X0 = np.append(x0[0], 1.0), padded(problem.nominal.initial[0], 1, 1)
        self.V, self.sources = problem.nominal.measurement, sources_of(problem)[::2]
        self.weight = block([[_about(Q, r[:-1]), N := _less(N, r[:-1])], [N.mT, R]])
        self.terminal = _about(problem.cost.terminal, r[-1])

        self.E: Array = np.zeros((T, 1, n + 1 + m))
        ball, entries, known = process, slice(None), np.array(problem.nominal.process)
        if problem.endogenous:
            ball, entries = decision_dependent(process)
            self.E = stack(block([[padded(ball.E1, 0, 1), ball.E2]]), T)
        known[:, entries, entries], self.rho = 0.0, np.broadcast_to(ball.radius, T)
        self.root = np.eye(problem.system.q)[:, entries] @ stack(ball.factor, T)
        H0 = psd_factor(known)
        roots = self.root, H0[..., H0.any(axis=(0, 1))]
        self.H, self.H0 = (padded(problem.channel.factor(root), 1, 0) for root in roots)
        self.q, self.W0 = self.H.shape[-1], self.H0 @ self.H0.mT

    def finite(self, what: str) -> Self:
        """The plant, or an error if its horizon is infinite."""
        if self.problem.stationary:
            raise ProblemError(f"{what} needs a finite horizon, but the problem's is infinite")
        return self

    def worst(self, F_x0: Array, F_v: Array) -> Ordinary:
        """The answer to the price of the initial state, and to a stack of those of `v`."""
        if not any(len(source.free) for source in self.sources):
            return Ordinary(self.sources[0].centre[0], self.sources[1].centre, 0.0)
        prices = sym(F_x0[None, : self.n, : self.n]), sym(F_v)
        if not all(np.isfinite(F).all() for F in prices):
            raise overflow(0)
        answers = [respond(source.set, F) for source, F in zip(self.sources, prices, strict=True)]
        pairs = zip(answers, prices, strict=True)
        slack = sum(max(x.value.sum() - np.vdot(F, x.covariance), 0.0) for x, F in pairs)
        return Ordinary(answers[0].covariance[0], answers[1].covariance, float(slack))

    @cached_property
    def weight_root(self) -> Array:
        """A factor of each `weight`. It subtracts a target before it squares."""
        (_, _, _, Q, R, N), n = self.problem.stages, self.n
        root = psd_factor(block([[padded(Q, 1, 1), N := padded(N, 1, 0)], [N.mT, R]]))
        root[:, : n + 1] = _less(root[:, :n], self.problem.targets.x[:-1])
        return root

    @property
    def terminal_root(self) -> Array:
        """Likewise, of `terminal`."""
        return _less(psd_factor(self.problem.cost.terminal), self.problem.targets.x[-1])

    @property
    def target_rounding(self) -> float:
        """About how much of a cost is lost where `weight` has squared a target."""
        r, problem = abs(self.problem.targets.x), self.problem
        last = 0.0 if problem.stationary else r[-1] @ abs(problem.cost.terminal) @ r[-1]
        return 4 * EPS * float(np.vdot(r[:-1], matvec(abs(problem.stages.Q), r[:-1])) + last)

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
        now = 0 if self.problem.stationary else slice(None)
        named: Record = {name: X if X is None else X[now] for name, X in gains.items()}
        A, B, C, D, a, c = (X[now] for X in (A, B, C, D, a[..., 0], c[..., 0]))
        controller = Controller(A, B, C, D, a, c, s0, **labels_of(self.problem), **named)
        return with_sensor(controller, self.problem)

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
        require_shape("tau", values, (), self.problem.horizon)
        if (values <= 0).any():
            raise ProblemError(
                f"tau{at_step(values <= 0)} is not admissible: it must be positive, "
                f"but is {values[values <= 0].flat[0]:g}"
            )
        return np.array(np.broadcast_to(values, self.T))


def augmented_endogenous(problem: Problem) -> Augmented:
    """The `Augmented` of a problem whose process noise has an `EndogenousKLBall`."""
    require_type("problem", problem, Problem)
    if not problem.endogenous:
        kind = type(problem.process).__name__
        raise ProblemError(f"process must be an EndogenousKLBall here, got {kind}")
    plant = Augmented(problem)
    for source in plant.sources:
        if len(source.free) and not has_closed_form(source.set):
            raise ProblemError(
                f"{source.role} is a {type(source.set).__name__}, which has no closed form, and "
                "beside an EndogenousKLBall a set needs one; write best_response(F) for it if it "
                "is your own, or use a built-in ball instead"
            )
    return plant


def padded(X: Array, rows: int, columns: int) -> Array:
    """Each matrix with zero rows below it and zero columns to its right."""
    larger = np.zeros((*X.shape[:-2], X.shape[-2] + rows, X.shape[-1] + columns))
    larger[..., : X.shape[-2], : X.shape[-1]] = X
    return larger


def _less(X: Array, r: Array) -> Array:
    """`[I, -r]' X`, which takes a weight on `x - r` to one on `(x, 1)`."""
    return block([[X], [0.0 - r[..., None, :] @ X]])


def _about(Q: Array, r: Array) -> Array:
    """`[I, -r]' Q [I, -r]`."""
    return _less(_less(Q, r).mT, r)


def compressed(*factors: Array) -> Array:
    """A square factor of `sum F F'`."""
    return np.transpose(np.linalg.qr(np.concatenate(factors, axis=1).T, mode="r"))
