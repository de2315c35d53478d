"""The likelihood of a log through the steady-state Kalman filter, for many logs at once.

A log enters only through `e`, its innovations under one stable reference filter with the
predictor gain `K0`. Under any other gain `K`, with `F = A - K C`, the innovations are

    nu = e - C z        z+ = F z + (K - K0) e

The inputs have dropped out, so it does not matter whether they came from feedback, and nothing
grows if the plant is unstable. The unknown initial state `z_0` is set to its likeliest value.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._linalg import Array, inner, matvec, psd_factor, psd_solve, sym
from ..linear.recursions import filter_gain
from ..thresholds import EIGENVALUE_ROUNDING, FILTER_SETTLED, LEAST_SCORING_STEP

FORMS = "full", "diagonal", "scalar"


def _basis(form: str, d: int) -> Array:
    """An orthonormal basis `(k, d, d)` of the symmetric matrices of this form."""
    if form == "scalar":
        return np.eye(d)[None] / np.sqrt(d)
    rows, columns = np.triu_indices(d) if form == "full" else np.diag_indices(d)
    E = np.zeros((len(rows), d, d))
    E[np.arange(len(rows)), rows, columns] = 1.0
    return sym(E) / np.sqrt(inner(sym(E), sym(E)))[:, None, None]


class Point(NamedTuple):
    """One guess `W = G Hw Hw' G'`, `V = Hv Hv'` for each log. Logs are the first axis.

    The derivatives are in the coordinates `X` of `H exp(X) H'`, which are relative changes.

    Attributes:
        Hw: The factor of the process noise's covariance.
        Hv: The factor of the measurement noise's covariance.
        K: The predictor gain.
        Sigma: The innovations' covariance, as the filter predicts it.
        loss: Minus the log-likelihood, less its constant.
        gradient: Of `loss`.
        information: Fisher's: the expected Hessian of `loss`.
    """

    Hw: Array
    Hv: Array
    K: Array
    Sigma: Array
    loss: Array
    gradient: Array
    information: Array


@dataclass(frozen=True)
class Likelihood:
    """The model `x+ = A x + G d`, `y = C x + v`, and the forms of the two covariances."""

    A: Array
    C: Array
    G: Array
    K0: Array
    forms: tuple[str, str] = ("full", "full")

    @property
    def unknowns(self) -> int:
        """The number of free entries in the two covariances."""
        sizes = zip(self.forms, (self.G.shape[1], len(self.C)), strict=True)
        return sum({"full": d * (d + 1) // 2, "diagonal": d, "scalar": 1}[x] for x, d in sizes)

    @cached_property
    def process_basis(self) -> Array:
        """The directions in which the covariance of `d` may change."""
        return _basis(self.forms[0], self.G.shape[1])

    @cached_property
    def measurement_basis(self) -> Array:
        """The directions in which `V` may change."""
        return _basis(self.forms[1], len(self.C))

    def batch(self, N: int) -> int:
        """How many logs of this length are best fitted at once: as many as the cache holds."""
        p, n = self.C.shape
        return 400_000 // (N * n * p + self.unknowns * n * n)

    def log_of(self, drive: Array, y: Array) -> Array:
        """One log as the other methods take it, from `B u`, `(N, n)`, and the outputs."""
        F = self.A - self.K0 @ self.C
        return y - driven(F[None], (drive + y @ self.K0.T)[None]) @ self.C.T

    def resample(
        self, fit: Point, count: int, N: int, rng: np.random.Generator
    ) -> tuple["Likelihood", Array]:
        """New logs from a fit, and their model. Under the fit's own filter, a log is white."""
        e = rng.standard_normal((count, N, len(self.C))) @ psd_factor(fit.Sigma[0]).T
        return dataclasses.replace(self, K0=fit.K[0]), e

    def residuals(self, e: Array, Hw: Array, Hv: Array, K: Array) -> tuple[Array, Array]:
        """The innovations of one log, `(N, p)`, and the same with one law at every step."""
        GH = self.G @ Hw
        nu = self.innovations(e, *self._filter(GH @ GH.mT, Hv @ Hv.mT, K))[0][0]
        return nu, nu

    def innovations(self, e: Array, K: Array, Sigma: Array) -> tuple[Array, Array]:
        """`nu`, `(logs, N, p)`, and the Gramian `sum F'^t C' Sigma^-1 C F^t` over the log."""
        C, F = self.C, self.A - K @ self.C
        weight = psd_solve(Sigma, np.broadcast_to(C, K.mT.shape))
        gramian, last = geometric_sum(F.mT, C.T @ weight), np.linalg.matrix_power(F, e.shape[1])
        gramian = sym(gramian - last.mT @ gramian @ last)
        nu = e - driven(F, e @ (K - self.K0).mT) @ C.T
        seen = _powers(F, C, e.shape[1])  # C F^t, the innovations' answer to z_0
        pull = (nu @ np.linalg.inv(Sigma)).reshape(len(e), 1, -1) @ seen
        return nu - (seen @ psd_solve(gramian, pull.mT)).reshape(nu.shape), gramian

    def at(self, e: Array, Hw: Array, Hv: Array, K: Array) -> Point:
        """The loss and its derivatives. `K` is any stabilising gain to start the filter from."""
        C, N, GH = self.C, e.shape[1], self.G @ Hw
        K, Sigma = self._filter(GH @ GH.mT, Hv @ Hv.mT, K)
        F, inverse = self.A - K @ C, np.linalg.inv(Sigma)
        nu, gramian = self.innovations(e, K, Sigma)
        weighted = nu @ inverse
        loss = (N * np.linalg.slogdet(Sigma)[1] + inner(nu, weighted)) / 2

        # How the filter moves with each coordinate, which is the second axis.
        dW, dV = self._directions(GH, Hv)
        dS = geometric_sum(F[:, None], dW + K[:, None] @ dV @ K.mT[:, None])
        dSigma = C @ dS @ C.T + dV
        dK = (F[:, None] @ dS @ C.T - K[:, None] @ dV) @ inverse[:, None]

        adjoint = driven(F.mT, (weighted @ C)[:, ::-1])[:, ::-1]
        by_Sigma, by_K = (N * inverse - weighted.mT @ weighted) / 2, -adjoint.mT @ nu
        gradient = inner(dSigma, by_Sigma[:, None]) + inner(dK, by_K[:, None])
        information = _gram(dSigma, inverse, inverse) / 2 + _gram(dK, gramian, Sigma)
        return Point(Hw, Hv, K, Sigma, loss, gradient, N * information)

    def maximise(self, e: Array, start: Point, tol: float, reach: float) -> tuple[Point, Array]:
        """Fisher scoring on every log, and which of them reached a maximum.

        Args:
            e: `(logs, N, p)`.
            start: From `at`.
            tol: The gain in log-likelihood that may be left.
            reach: A log is given up once a variance has shrunk by this factor: its likelihood
                is greatest at a singular covariance.
        """
        best = Point(*(np.array(part) for part in start))
        length, found = np.ones(len(e)), np.zeros(len(e), dtype=bool)
        active = np.flatnonzero(np.isfinite(best.loss))
        for _ in range(300):
            now = Point(*(part[active] for part in best))
            step, promised = _scoring_step(now)
            found[active] = promised < tol
            shrunk = np.minimum(_least(start.Hw[active], now.Hw), _least(start.Hv[active], now.Hv))
            going = ~found[active] & (length[active] > LEAST_SCORING_STEP) & (shrunk > 1 / reach)
            if not going.any():
                break
            active, step = active[going], (step * length[active, None])[going]
            X, Y = np.split(step, [len(self.process_basis)], axis=1)
            Hw = best.Hw[active] @ _half_exponential(X, self.process_basis)
            Hv = best.Hv[active] @ _half_exponential(Y, self.measurement_basis)
            trial = self.at(e[active], Hw, Hv, best.K[active])
            expected = -(step * best.gradient[active]).sum(axis=1)
            better = trial.loss <= best.loss[active] - 0.1 * expected
            better &= np.isfinite(trial.information).all(axis=(1, 2))
            length[active] = np.minimum(np.where(better, 1.5, 0.5) * length[active], 1)
            for kept, tried in zip(best, trial, strict=True):
                kept[active[better]] = tried[better]
        return best, found

    def _directions(self, GH: Array, Hv: Array) -> tuple[Array, Array]:
        """How `W` and `V` move with each coordinate, which is the second axis."""
        dW = GH[:, None] @ self.process_basis @ GH.mT[:, None]
        dV = Hv[:, None] @ self.measurement_basis @ Hv.mT[:, None]
        before, after = dW.shape[1], dV.shape[1]
        rest = (0, 0), (0, 0)
        return np.pad(dW, ((0, 0), (0, after), *rest)), np.pad(dV, ((0, 0), (before, 0), *rest))

    def _filter(self, W: Array, V: Array, K: Array) -> tuple[Array, Array]:
        """The steady-state predictor gain and innovation covariance, by Newton's method."""
        A, C, last = self.A, self.C, np.inf
        for _ in range(60):
            S = sym(geometric_sum(A - K @ C, W + K @ V @ K.mT))
            K, Sigma = A @ filter_gain(C, V, S), C @ S @ C.T + V
            size = np.linalg.slogdet(Sigma)[1]
            if not (last - size > FILTER_SETTLED).any():  # it falls at every step, until rounding
                break
            last = size
        return K, Sigma


def geometric_sum(F: Array, Q: Array) -> Array:
    """`sum F^t Q F'^t` for stacks of stable `F`, by doubling; SciPy's solver takes no stacks."""
    for _ in range(50):
        Q, F = Q + F @ Q @ F.mT, F @ F
        if not np.abs(F).max() > FILTER_SETTLED:
            break
    return Q


def driven(F: Array, drive: Array) -> Array:
    """`z_0 .. z_{N-1}` of `z+ = F z + drive` from zero, `(logs, N, n)`, by merging step pairs."""
    z = np.zeros(drive.shape)
    if drive.shape[1] > 1:
        even, odd = drive[:, ::2], drive[:, 1::2]
        merged = even @ F.mT
        merged[:, : odd.shape[1]] += odd
        z[:, ::2] = coarse = driven(F @ F, merged)
        z[:, 1::2] = (coarse @ F.mT + even)[:, : odd.shape[1]]
    return z


def _powers(F: Array, C: Array, N: int) -> Array:
    """`C F^t` for `t < N`, one above the other: `(logs, N p, n)`."""
    rows = np.broadcast_to(C, (len(F), *C.shape))
    while rows.shape[1] < N * len(C):
        rows, F = np.concatenate([rows, rows[:, : N * len(C) - rows.shape[1]] @ F], axis=1), F @ F
    return rows


def _gram(X: Array, left: Array, right: Array) -> Array:
    """`<X_i, left X_j right>` for all pairs of coordinates."""
    shape = *X.shape[:2], -1
    return sym(X.reshape(shape) @ (left[:, None] @ X @ right[:, None]).reshape(shape).mT)


def _scoring_step(point: Point) -> tuple[Array, Array]:
    """Newton's step, cut to at most 1 along each axis, and the gain that the uncut one promises."""
    curvatures, U = np.linalg.eigh(point.information)
    slopes = matvec(U.mT, point.gradient)
    step = -slopes / np.maximum(curvatures, EIGENVALUE_ROUNDING * curvatures[:, -1:])
    return matvec(U, np.clip(step, -1, 1)), -(slopes * step).sum(axis=1) / 2


def _half_exponential(coordinates: Array, basis: Array) -> Array:
    """`exp(X / 2)`. It has the form of `X`, and keeps the covariance positive definite."""
    values, U = np.linalg.eigh(np.tensordot(coordinates, basis, 1))
    return (U * np.exp(values / 2)[:, None, :]) @ U.mT


def _least(H0: Array, H: Array) -> Array:
    """The least ratio of a variance under `H H'` to the same variance under `H0 H0'`."""
    return np.linalg.svd(np.linalg.solve(H0, H), compute_uv=False)[:, -1] ** 2
