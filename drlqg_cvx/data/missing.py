"""The likelihood of a log that lacks some measurements, through the time-varying Kalman filter.

The filter starts in its steady state, and at each step uses the outputs that were measured.
A log is `[y, d]`, with `y` zero where it is missing and the known drive `d = B u`:

    nu = y - C z        z+ = A z + K nu + d

The gradient is that of Durbin and Koopman's disturbance smoother, and the Hessian is replaced
by the average information of Gilmour, Thompson and Cullis. Inside, time is the first axis.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg import Array, diagonal, inner, psd_solve, sym
from .likelihood import Likelihood, Point, geometric_sum


class _Filter(NamedTuple):
    """For each step and log: the gain, `A - K C`, and the inverse of the innovations' covariance.

    `K` and `inverse` are zero in the places of missing outputs, and `Sigma` is the identity there.
    """

    K: Array
    F: Array
    Sigma: Array
    inverse: Array


@dataclass(frozen=True, kw_only=True)
class IncompleteLikelihood(Likelihood):
    """The model, for logs in which just the outputs `seen`, `(N, p)`, were measured."""

    seen: Array

    def batch(self, N: int) -> int:
        """As many logs as fit in about 300 MB, since all of them share each loop over time."""
        size = sum(self.C.shape)
        return 12_000_000 // (N * size * (size + self.unknowns))

    def log_of(self, drive: Array, y: Array) -> Array:
        """The log `[y, d]`."""
        return np.hstack([np.where(self.seen, y, 0.0), drive])[None]

    def resample(
        self, fit: Point, count: int, N: int, rng: np.random.Generator
    ) -> tuple[Likelihood, Array]:
        """Logs with the same gaps. Their drive cancels the fit's prediction, so nothing grows."""
        _, _, steps = self._filters(fit.Hw, fit.Hv, fit.K)
        white = rng.standard_normal((N, count, len(self.C), 1))
        y = np.linalg.cholesky(steps.Sigma) @ white * self.seen[:, None, :, None]
        return self, np.concatenate([y, -steps.K @ y], axis=2)[..., 0].swapaxes(0, 1)

    def residuals(self, e: Array, Hw: Array, Hv: Array, K: Array) -> tuple[Array, Array]:
        """As for a complete log, with NaN for what is missing. The second are whitened by step."""
        _, Sigma, steps = self._filters(Hw, Hv, K)
        nu = self._innovations(e, steps)[0]
        white = np.linalg.solve(np.linalg.cholesky(steps.Sigma), nu)
        even = white[:, 0, :, 0] * np.sqrt(diagonal(Sigma))
        return np.where(self.seen, nu[:, 0, :, 0], np.nan), np.where(self.seen, even, np.nan)

    def at(self, e: Array, Hw: Array, Hv: Array, K: Array) -> Point:
        """The loss and its derivatives. `K` is any stabilising gain to start the filter from."""
        C, GH = self.C, self.G @ Hw
        K, Sigma, steps = self._filters(Hw, Hv, K)
        nu, M = self._innovations(e, steps)
        weighted = steps.inverse @ nu
        loss = (np.linalg.slogdet(steps.Sigma)[1] + inner(nu, weighted)).sum(axis=0) / 2

        # The smoothed noises are W r and V s, and M[1:] and D are the covariances of r and s.
        r = _scan(steps.F.mT[::-1], (C.T @ weighted)[::-1])[::-1]
        s = weighted - steps.K.mT @ r
        D = steps.inverse + steps.K.mT @ M[1:] @ steps.K
        start = geometric_sum((self.A - K @ C).mT, M[0])  # the first covariance moves too
        by_W = (M[1:] - r * r.mT).sum(axis=0) + start
        by_V = (D - s * s.mT).sum(axis=0) + K.mT @ start @ K
        dW, dV = self._directions(GH, Hv)
        gradient = (inner(dW, by_W[:, None]) + inner(dV, by_V[:, None])) / 2

        # Filter the outputs that each direction would make of the smoothed noises.
        w = np.einsum("lkij,tlj->tlik", dW, r[..., 0], optimize=True)
        v = np.einsum("lkij,tlj->tlik", dV, s[..., 0], optimize=True)
        f = v + C @ _scan(steps.F, w - steps.K @ v)
        information = sym((f.mT @ steps.inverse @ f).sum(axis=0)) / 2
        return Point(Hw, Hv, K, Sigma, loss, gradient, information)

    def _filters(self, Hw: Array, Hv: Array, K: Array) -> tuple[Array, Array, _Filter]:
        """The steady-state gain and innovation covariance, and the filter of every step."""
        A, C, GH = self.A, self.C, self.G @ Hw
        W, V = GH @ GH.mT, Hv @ Hv.mT
        K, Sigma = self._filter(W, V, K)
        S = sym(geometric_sum(A - K @ C, W + K @ V @ K.mT))
        both = (self.seen[:, :, None] & self.seen[:, None, :]).astype(float)
        steps = _Filter(*(np.empty((len(both), *X.shape)) for X in (K, W, V, V)))
        for t, (kept, unit) in enumerate(zip(both, np.eye(len(C)) * (1 - both), strict=True)):
            cross = S @ C.T
            steps.Sigma[t] = covariance = (C @ cross + V) * kept + unit
            steps.inverse[t] = inverse = np.linalg.inv(covariance) * kept
            steps.K[t] = gain = A @ cross @ inverse
            steps.F[t] = F = A - gain @ C
            S = F @ S @ F.mT + gain @ V @ gain.mT + W
        return K, Sigma, steps

    def _innovations(self, e: Array, steps: _Filter) -> tuple[Array, Array]:
        """`nu` from the likeliest initial state, and the Gramians `M[t]` of the steps from `t`."""
        C, (y, d) = self.C, np.split(e.swapaxes(0, 1)[..., None], [len(self.C)], axis=2)
        M = np.zeros((len(y) + 1, *steps.F.shape[1:]))
        M[:-1] = C.T @ steps.inverse @ C
        for t in reversed(range(len(y))):
            M[t] += steps.F[t].mT @ M[t + 1] @ steps.F[t]
        drive = steps.K @ y + d
        pulls = C.T @ steps.inverse @ (y - C @ _scan(steps.F, drive))
        pull = pulls[0] + steps.F[0].mT @ _scan(steps.F.mT[::-1], pulls[::-1])[-1]
        first = psd_solve(sym(M[0]), pull)
        drive[0] += steps.F[0] @ first
        z = _scan(steps.F, drive)
        z[0] = first
        return (y - C @ z) * self.seen[:, None, :, None], M


def _scan(F: Array, drive: Array) -> Array:
    """`z_0 .. z_{N-1}` of `z+ = F_t z + drive_t` from zero."""
    z = np.zeros(drive.shape)
    for t in range(len(z) - 1):
        z[t + 1] = F[t] @ z[t] + drive[t]
    return z
