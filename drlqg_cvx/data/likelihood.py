"""The Gaussian likelihood of a log, and its maximisation over the noise covariances.

The model is `x+ = A x + B u + w`, `y = C x + v`, where `w` and `v` have the covariances `W` and
`V`. Its steady-state Kalman filter has the predictor gain `K`, and its innovations `nu_t` are
independent, with the covariance `Sigma`. So the negative log-likelihood of `N` rows is

    loss = (N log det Sigma + sum_t nu_t' Sigma^-1 nu_t) / 2,

apart from a constant. This is the prediction error decomposition. `Likelihood.at` evaluates it, and
`Likelihood.maximise` minimises it by Fisher scoring, in the coordinates of `unknowns.py`.

A log enters only through `e`, its innovations under one stable reference filter with the predictor
gain `K0`. Let `z` be the Kalman filter's predicted state minus that of the reference filter. Then

    nu = e - C z,        z+ = F z + (K - K0) e,        F = A - K C.

The inputs have dropped out, so it does not matter whether they came from feedback, and nothing
grows if the plant is unstable. The unknown initial state `z_0` is set to its most likely value.

The fit moves the *noise factors* `Hw` and `Hv`, where `W = (G Hw) (G Hw)'` and `G` is the known
`channel` of that noise's `NoiseSource`. The same holds for `V` and `Hv`.

The bootstrap fits many logs at once, so the first axis of every array counts the logs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..linear.kalman import filter_gain
from ..thresholds import EIGENVALUE_ROUNDING, FILTER_SETTLED
from ..utils.linalg import Array, inner, matvec, psd_factor, psd_solve, sym
from .series import driven, finite_geometric_sum, geometric_sum, output_powers
from .unknowns import NoiseSource

# The fit of a log has stalled, and is given up, once its step is cut to this share of a full one.
LEAST_SCORING_STEP = 1e-6


@dataclass(frozen=True)
class Likelihood:
    """The likelihood of logs in which every output was measured at every step.

    Attributes:
        A: The plant's state matrix, `(n, n)`.
        C: The plant's output matrix, `(p, n)`.
        process: The unknowns of the process noise.
        measurement: The unknowns of the measurement noise.
        K0: The predictor gain of the reference filter. `A - K0 C` is stable.
    """

    A: Array
    C: Array
    process: NoiseSource
    measurement: NoiseSource
    K0: Array

    @property
    def sources(self) -> dict[str, NoiseSource]:
        """The two sources by their roles, in the order of the coordinates."""
        return {"process": self.process, "measurement": self.measurement}

    @property
    def unknowns(self) -> int:
        """The number of free entries in the two covariances."""
        return self.process.unknowns + self.measurement.unknowns

    def at(self, e: Array, Hw: Array, Hv: Array, K: Array) -> Point:
        """Evaluate the loss and its derivatives, for the noise factors `Hw` and `Hv`.

        `e` contains the logs, as `encode` encodes them. `K` is any stabilising predictor gain.
        """
        N = e.shape[1]
        steady = self.steady_filter(Hw, Hv, K, N)
        nu = self._innovations(e, steady)
        weighted = nu @ steady.inverse
        loss = (N * np.linalg.slogdet(steady.Sigma).logabsdet + inner(nu, weighted)) / 2

        # The covariances affect the loss only through `Sigma` and `K`, so use the chain rule, with
        # `by_X` for `d loss / dX`. A change `dK` adds `dK nu_t` to `z_{t+1}`, and so acts on all
        # later innovations. `adjoint_t` is `-d loss / dz_{t+1}`. It runs backward from zero:
        #     adjoint_{t-1} = F' adjoint_t + C' Sigma^-1 nu_t.
        # The initial state needs no term, since the loss is at its minimum over that state.
        adjoint = driven(steady.F.mT, (weighted @ self.C)[:, ::-1])[:, ::-1]
        by_Sigma = (N * steady.inverse - weighted.mT @ weighted) / 2
        by_K = -adjoint.mT @ nu
        d = self._derivatives(Hw, Hv, steady)
        gradient = inner(d.Sigma, by_Sigma[:, None]) + inner(d.K, by_K[:, None])
        information = N * information_per_row(steady, d)
        return Point(Hw, Hv, steady.K, steady.Sigma, loss, gradient, information)

    def maximise(
        self, e: Array, start: Point, tol: float, max_shrinkage: float
    ) -> tuple[Point, Array]:
        """Maximise the likelihood of every log, by Fisher scoring with a backtracking line search.

        Fisher scoring is Newton's method, with the expected Hessian in place of the true one.

        Args:
            e: The logs, as `encode` encodes them.
            start: The first point of each log, from `at`.
            tol: A log has converged once a full step promises less log-likelihood than this.
            max_shrinkage: A log is given up once a variance has shrunk by this factor. Its
                likelihood is then greatest at a singular covariance.

        Returns:
            The best point of each log, and whether that log has converged.
        """
        best = Point(*map(np.array, start))  # a copy, which is updated in place
        step_length = np.ones(len(e))
        converged = np.zeros(len(e), dtype=bool)
        active = np.flatnonzero(np.isfinite(best.loss))  # the logs that are still being fitted
        for _ in range(300):
            current = Point(*(part[active] for part in best))
            step, promised_gain = _scoring_step(current)
            converged[active] = promised_gain < tol
            variance_ratio = np.minimum(
                _smallest_variance_ratio(start.Hw[active], current.Hw),
                _smallest_variance_ratio(start.Hv[active], current.Hv),
            )
            continues = (
                ~converged[active]
                & (step_length[active] > LEAST_SCORING_STEP)
                & (variance_ratio > 1 / max_shrinkage)
            )
            if not continues.any():
                break
            active = active[continues]
            step = step[continues] * step_length[active, None]

            process_step, measurement_step = np.split(step, [self.process.unknowns], axis=1)
            Hw = self.process.moved(best.Hw[active], process_step)
            Hv = self.measurement.moved(best.Hv[active], measurement_step)
            trial = self.at(e[active], Hw, Hv, best.K[active])

            # Armijo's rule: accept a step that achieves a tenth of what the gradient predicts.
            predicted_gain = -(step * best.gradient[active]).sum(axis=1)
            accepted = trial.loss <= best.loss[active] - 0.1 * predicted_gain
            accepted &= np.isfinite(trial.information).all(axis=(1, 2))
            step_length[active] = np.minimum(np.where(accepted, 1.5, 0.5) * step_length[active], 1)
            for kept, tried in zip(best, trial, strict=True):
                kept[active[accepted]] = tried[accepted]
        return best, converged

    def encode(self, drive: Array, y: Array) -> Array:
        """Encode one log as its innovations under the reference filter, `(1, N, p)`.

        `drive` is the known part of each state update, such as `B u`, and `y` are the outputs.
        """
        F = self.A - self.K0 @ self.C
        return y - driven(F[None], (drive + y @ self.K0.T)[None]) @ self.C.T

    def resample(
        self, fit: Point, count: int, N: int, rng: np.random.Generator
    ) -> tuple[Likelihood, Array]:
        """Draw `count` logs of `N` rows from a fit. Return their likelihood, and the logs."""
        # With the fit's own filter as the reference, an encoded log is just white noise.
        e = rng.standard_normal((count, N, len(self.C))) @ psd_factor(fit.Sigma[0]).T
        return replace(self, K0=fit.K[0]), e

    def batch(self, N: int) -> int:
        """Return how many logs of `N` rows to fit at once: as many as fit in the cache."""
        p, n = self.C.shape
        # A log has an `N p x n` observability matrix, and an `n x n` derivative for each unknown.
        # 400,000 floats are about 3 MB.
        return 400_000 // (N * n * p + self.unknowns * n * n)

    def residuals(self, e: Array, Hw: Array, Hv: Array, K: Array) -> tuple[Array, Array]:
        """Return the innovations of one log, `(N, p)`, and a copy for statistical tests.

        The copy has the same distribution at every step. Without gaps, the innovations do too.
        """
        nu = self._innovations(e, self.steady_filter(Hw, Hv, K, e.shape[1]))[0]
        return nu, nu

    def steady_filter(self, Hw: Array, Hv: Array, K: Array, N: int) -> SteadyFilter:
        """Compute the steady-state Kalman filter for the noise factors, and logs of `N` rows.

        This is Newton's method for the Riccati equation, from any stabilising predictor gain `K`.
        Each step finds the covariance `S` of the prediction error under `K`, and then the best gain
        for that `S`:

            S = (A - K C) S (A - K C)' + W + K V K',        K = A S C' (C S C' + V)^-1.

        During a fit the previous gain is nearly right, so it takes few steps.
        """
        A, C = self.A, self.C
        W = self.process.covariance(Hw)
        V = self.measurement.covariance(Hv)
        previous = np.inf
        for _ in range(60):
            S = sym(geometric_sum(A - K @ C, W + K @ V @ K.mT))
            K = A @ filter_gain(C, V, S)
            Sigma = C @ S @ C.T + V
            # `Sigma` falls at every step, until only rounding is left.
            log_determinant = np.linalg.slogdet(Sigma).logabsdet
            if not (previous - log_determinant > FILTER_SETTLED).any():
                break
            previous = log_determinant
        F = A - K @ C
        weight = C.T @ psd_solve(Sigma, np.broadcast_to(C, K.mT.shape))
        gramian = sym(finite_geometric_sum(F.mT, weight, N))
        return SteadyFilter(W, V, K, F, Sigma, np.linalg.inv(Sigma), gramian)

    def _innovations(self, e: Array, steady: SteadyFilter) -> Array:
        """Return the innovations `nu`, `(logs, N, p)`, from the most likely initial state."""
        from_zero = e - driven(steady.F, e @ (steady.K - self.K0).mT) @ self.C.T
        # `nu = from_zero - response z_0`, so the best `z_0` solves a weighted least-squares
        # problem. The matrix of its normal equations is the observability Gramian.
        response = output_powers(steady.F, self.C, e.shape[1])
        weighted = (from_zero @ steady.inverse).reshape(len(e), 1, -1)
        initial_state = psd_solve(steady.gramian, (weighted @ response).mT)
        return from_zero - (response @ initial_state).reshape(from_zero.shape)

    def _derivatives(self, Hw: Array, Hv: Array, steady: SteadyFilter) -> FilterDerivatives:
        """Differentiate the covariances and their steady-state filter along each coordinate."""
        # Each covariance is constant along the coordinates of the other.
        dW = self.process.directions(Hw)
        dW = np.pad(dW, ((0, 0), (0, self.measurement.unknowns), (0, 0), (0, 0)))
        dV = self.measurement.directions(Hv)
        dV = np.pad(dV, ((0, 0), (self.process.unknowns, 0), (0, 0), (0, 0)))

        # Differentiate `S = F S F' + W + K V K'`. The gain minimises `S`, so its own change adds
        # no term. Then differentiate `Sigma = C S C' + V` and `K Sigma = A S C'`.
        C = self.C
        K = steady.K[:, None]
        F = steady.F[:, None]
        dS = geometric_sum(F, dW + K @ dV @ K.mT)
        dSigma = C @ dS @ C.T + dV
        dK = (F @ dS @ C.T - K @ dV) @ steady.inverse[:, None]
        return FilterDerivatives(dW, dV, dS, dSigma, dK)


class Point(NamedTuple):
    """An estimate of the two covariances for each log, with the loss and its derivatives there.

    Attributes:
        Hw: The factor `H` of the process noise, as a `NoiseSource` takes it.
        Hv: The factor `H` of the measurement noise.
        K: The steady-state predictor gain.
        Sigma: The innovations' covariance, as the filter predicts it.
        loss: The negative log-likelihood, without its constant.
        gradient: The gradient of `loss`, in the coordinates of `unknowns.py`.
        information: The Fisher information, which is the expected Hessian of `loss`.
    """

    Hw: Array
    Hv: Array
    K: Array
    Sigma: Array
    loss: Array
    gradient: Array
    information: Array


@dataclass(frozen=True)
class SteadyFilter:
    """The noise covariances and their steady-state Kalman filter, with one matrix for each log.

    Attributes:
        W: The covariance that the process noise adds to the state.
        V: The covariance of the measurement noise.
        K: The Kalman gain of the predictor, `A S C' Sigma^-1`. It is not a feedback gain.
        F: The dynamics of the prediction error, `A - K C`.
        Sigma: The innovations' covariance, `C S C' + V`.
        inverse: The inverse of `Sigma`.
        gramian: The observability Gramian `sum F'^t C' Sigma^-1 C F^t`, over the rows of the log.
    """

    W: Array
    V: Array
    K: Array
    F: Array
    Sigma: Array
    inverse: Array
    gramian: Array

    @cached_property
    def S(self) -> Array:
        """The covariance of the state's prediction error. Only a log with gaps needs it."""
        return sym(geometric_sum(self.F, self.W + self.K @ self.V @ self.K.mT))


class FilterDerivatives(NamedTuple):
    """The derivatives of the `SteadyFilter` matrices of the same names, along each coordinate.

    Each has the shape `(logs, coordinates, ., .)`.
    """

    W: Array
    V: Array
    S: Array
    Sigma: Array
    K: Array


def information_per_row(steady: SteadyFilter, d: FilterDerivatives) -> Array:
    """Return the Fisher information in one row of a log, where the filter is in its steady state.

    Its entry for the coordinates `i` and `j` is

        <dSigma_i, Sigma^-1 dSigma_j Sigma^-1> / 2 + <dK_i, gramian dK_j Sigma>.

    The first term comes from the innovations' covariance, and the second from the predictions.
    """
    from_covariance = _gram(d.Sigma, steady.inverse, steady.inverse) / 2
    return from_covariance + _gram(d.K, steady.gramian, steady.Sigma)


def _gram(X: Array, left: Array, right: Array) -> Array:
    """Return the matrix of inner products `<X_i, left X_j right>` over all pairs of coordinates."""
    shape = *X.shape[:2], -1
    return sym(X.reshape(shape) @ (left[:, None] @ X @ right[:, None]).reshape(shape).mT)


def _scoring_step(point: Point) -> tuple[Array, Array]:
    """Return the step of Fisher scoring, and the log-likelihood that it promises to gain."""
    curvatures, U = np.linalg.eigh(point.information)
    slopes = matvec(U.mT, point.gradient)
    # The floor keeps a curvature that is only rounding error from being zero or negative.
    step = -slopes / np.maximum(curvatures, EIGENVALUE_ROUNDING * curvatures[:, -1:])
    promised_gain = -(slopes * step).sum(axis=1) / 2
    # A step of 1 changes a variance by a factor of about `exp(1)`. The quadratic model is not
    # trusted any further, so the step is cut to that along each eigenvector.
    return matvec(U, np.clip(step, -1, 1)), promised_gain


def _smallest_variance_ratio(H0: Array, H: Array) -> Array:
    """Return the minimum, over all directions `x`, of `x' H H' x / x' H0 H0' x`."""
    return np.linalg.svd(np.linalg.solve(H0, H), compute_uv=False)[:, -1] ** 2
