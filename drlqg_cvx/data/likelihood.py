"""The likelihood of a log through the steady-state Kalman filter, for many logs at once.

A log enters only through `e`, its innovations under one stable reference filter with the
predictor gain `K0`. Under any other gain `K`, with `F = A - K C`, the innovations are

    nu = e - C z        z+ = F z + (K - K0) e

The inputs have dropped out, so it does not matter whether they came from feedback, and nothing
grows if the plant is unstable. The unknown initial state `z_0` is set to its likeliest value.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..linear.recursions import filter_gain
from ..thresholds import EIGENVALUE_ROUNDING, FILTER_SETTLED
from ..utils.linalg import Array, inner, matvec, psd_factor, psd_solve, sym
from .series import driven, finite_geometric_sum, geometric_sum, output_powers
from .sources import Source

# Fisher scoring has stalled once its step is cut to this share.
LEAST_SCORING_STEP = 1e-6


class Point(NamedTuple):
    """One guess of the two covariances for each log. Logs are the first axis.

    The derivatives are in the coordinates `X` of `H exp(X) H'`, which are relative changes.

    Attributes:
        Hw: The factor `H` of the process noise, as a `Source` takes it.
        Hv: The factor `H` of the measurement noise.
        K: The predictor gain.
        Sigma: The innovations' covariance, as the filter predicts it.
        loss: Minus the log-likelihood, without its constant.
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
    """The model `x+ = A x + w`, `y = C x + v`, and the sources of `w` and `v`."""

    A: Array
    C: Array
    process: Source
    measurement: Source
    K0: Array

    @property
    def sources(self) -> dict[str, Source]:
        """The two sources by their roles, in the order of the coordinates."""
        return {"process": self.process, "measurement": self.measurement}

    @property
    def unknowns(self) -> int:
        """The number of free entries in the two covariances."""
        return self.process.unknowns + self.measurement.unknowns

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
        """The innovations of one log, `(N, p)`, and a copy with one distribution at every step.

        In a complete log the two are the same.
        """
        K, Sigma = self._filter(Hw, Hv, K)
        nu = self._innovations(e, K, Sigma, self._gramian(K, Sigma, e.shape[1]))[0]
        return nu, nu

    def at(self, e: Array, Hw: Array, Hv: Array, K: Array) -> Point:
        """The loss and its derivatives. `K` is any stabilising gain to start the filter from."""
        C, N = self.C, e.shape[1]
        K, Sigma = self._filter(Hw, Hv, K)
        F = self.A - K @ C
        inverse = np.linalg.inv(Sigma)
        gramian = self._gramian(K, Sigma, N)
        nu = self._innovations(e, K, Sigma, gramian)
        weighted = nu @ inverse
        loss = (N * np.linalg.slogdet(Sigma)[1] + inner(nu, weighted)) / 2

        # The chain rule: the covariances move the loss only through Sigma and K.
        _, dSigma, dK = self._filter_derivatives(K, Sigma, *self._directions(Hw, Hv))
        adjoint = driven(F.mT, (weighted @ C)[:, ::-1])[:, ::-1]
        by_Sigma = (N * inverse - weighted.mT @ weighted) / 2
        by_K = -adjoint.mT @ nu
        gradient = inner(dSigma, by_Sigma[:, None]) + inner(dK, by_K[:, None])
        information = N * information_per_row(Sigma, gramian, dSigma, dK)
        return Point(Hw, Hv, K, Sigma, loss, gradient, information)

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
            process_step, measurement_step = np.split(step, [self.process.unknowns], axis=1)
            Hw = self.process.moved(best.Hw[active], process_step)
            Hv = self.measurement.moved(best.Hv[active], measurement_step)
            trial = self.at(e[active], Hw, Hv, best.K[active])
            expected = -(step * best.gradient[active]).sum(axis=1)
            better = trial.loss <= best.loss[active] - 0.1 * expected
            better &= np.isfinite(trial.information).all(axis=(1, 2))
            length[active] = np.minimum(np.where(better, 1.5, 0.5) * length[active], 1)
            for kept, tried in zip(best, trial, strict=True):
                kept[active[better]] = tried[better]
        return best, found

    def _gramian(self, K: Array, Sigma: Array, N: int) -> Array:
        """The filter's observability Gramian, `sum F'^t C' Sigma^-1 C F^t` over `N` rows."""
        C = self.C
        weight = C.T @ psd_solve(Sigma, np.broadcast_to(C, K.mT.shape))
        return sym(finite_geometric_sum((self.A - K @ C).mT, weight, N))

    def _innovations(self, e: Array, K: Array, Sigma: Array, gramian: Array) -> Array:
        """`nu`, `(logs, N, p)`, from the likeliest initial state, which least squares give."""
        C, F = self.C, self.A - K @ self.C
        from_zero = e - driven(F, e @ (K - self.K0).mT) @ C.T
        response = output_powers(F, C, e.shape[1])  # how the predicted outputs depend on z_0
        weighted = (from_zero @ np.linalg.inv(Sigma)).reshape(len(e), 1, -1)
        initial_state = psd_solve(gramian, (weighted @ response).mT)
        return from_zero - (response @ initial_state).reshape(from_zero.shape)

    def _directions(self, Hw: Array, Hv: Array) -> tuple[Array, Array]:
        """How `W` and `V` move with each coordinate, which is the second axis."""
        dW, dV = self.process.directions(Hw), self.measurement.directions(Hv)
        # Each covariance stands still along the coordinates of the other.
        dW = np.pad(dW, ((0, 0), (0, self.measurement.unknowns), (0, 0), (0, 0)))
        dV = np.pad(dV, ((0, 0), (self.process.unknowns, 0), (0, 0), (0, 0)))
        return dW, dV

    def _filter_derivatives(
        self, K: Array, Sigma: Array, dW: Array, dV: Array
    ) -> tuple[Array, Array, Array]:
        """How the prediction error's covariance `S`, `Sigma` and `K` move with each coordinate."""
        C, K = self.C, K[:, None]
        F = self.A - K @ C
        dS = geometric_sum(F, dW + K @ dV @ K.mT)
        dSigma = C @ dS @ C.T + dV
        dK = (F @ dS @ C.T - K @ dV) @ np.linalg.inv(Sigma)[:, None]
        return dS, dSigma, dK

    def _filter(self, Hw: Array, Hv: Array, K: Array) -> tuple[Array, Array]:
        """The steady-state predictor gain and innovation covariance, by Newton's method."""
        W, V = self.process.covariance(Hw), self.measurement.covariance(Hv)
        A, C, last = self.A, self.C, np.inf
        for _ in range(60):
            S = sym(geometric_sum(A - K @ C, W + K @ V @ K.mT))
            K = A @ filter_gain(C, V, S)
            Sigma = C @ S @ C.T + V
            size = np.linalg.slogdet(Sigma)[1]
            if not (last - size > FILTER_SETTLED).any():  # it falls at every step, until rounding
                break
            last = size
        return K, Sigma


def information_per_row(Sigma: Array, gramian: Array, dSigma: Array, dK: Array) -> Array:
    """Fisher's information in one row of a log, where the filter is in its steady state."""
    inverse = np.linalg.inv(Sigma)
    return _gram(dSigma, inverse, inverse) / 2 + _gram(dK, gramian, Sigma)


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


def _least(H0: Array, H: Array) -> Array:
    """The least ratio of a variance under `H H'` to the same variance under `H0 H0'`."""
    return np.linalg.svd(np.linalg.solve(H0, H), compute_uv=False)[:, -1] ** 2
