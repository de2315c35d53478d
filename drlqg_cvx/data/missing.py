"""The likelihood of a log that lacks some measurements, through the time-varying Kalman filter.

The filter starts in its steady state, and at each step uses the outputs that were measured.
A log is `[y, d]`, with `y` zero where it is missing and the known drive `d = B u`:

    nu = y - C z        z+ = A z + K nu + d

The gradient is that of Durbin and Koopman's disturbance smoother. The Hessian is replaced by
Fisher's information in the rows where the filter is steady, and by the average information of
Gilmour, Thompson and Cullis in the others. `stretches.py` divides the log into those two kinds.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..thresholds import FILTER_SETTLED, REFIT_GAIN
from ..utils.linalg import Array, diagonal, inner, psd_solve, sym
from .likelihood import Likelihood, Point, information_per_row
from .series import geometric_sum
from .stretches import (
    Gramians,
    SteadyState,
    SteadyStretch,
    Stretch,
    VaryingStretch,
    filter_stretches,
    recursion,
)

# The fit of a resample stops when it gains less than `REFIT_GAIN`, so its log-likelihood needs few
# digits. That spares a slow filter more than half of the rows after each gap.
_RESAMPLE_SETTLED = REFIT_GAIN / 100


class _Smoothed(NamedTuple):
    """The disturbance smoother in one stretch.

    Attributes:
        weighted: `Sigma_t^-1 nu_t` in each row.
        r: In each row, `W r_t` is the estimate of the process noise from the whole log.
        r_before: `r` just before the stretch. `S r_before` estimates its first prediction error.
    """

    weighted: Array
    r: Array
    r_before: Array


@dataclass(frozen=True, kw_only=True)
class IncompleteLikelihood(Likelihood):
    """The model, for logs in which just the outputs `seen`, `(N, p)`, were measured."""

    seen: Array
    settled: float = FILTER_SETTLED  # see `filter_stretches`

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
        p, n = self.C.shape
        steady = self._steady_state(fit.Hw, fit.Hv, fit.K)
        white = rng.standard_normal((N, count, p)).swapaxes(0, 1)
        logs = np.empty((count, N, p + n))
        for stretch in filter_stretches(self.A, self.C, steady, self.seen, self.settled):
            rows = stretch.rows
            y = stretch.times(np.linalg.cholesky(stretch.Sigma), white[:, rows]) * self.seen[rows]
            logs[:, rows, :p] = y
            logs[:, rows, p:] = stretch.times(-stretch.K, y)
        return replace(self, settled=_RESAMPLE_SETTLED), logs

    def residuals(self, e: Array, Hw: Array, Hv: Array, K: Array) -> tuple[Array, Array]:
        """The innovations of one log, `(N, p)`, and a copy with one distribution at every step.

        The copy is whitened row by row, and then given the steady-state variances. Both are NaN
        where a measurement is missing.
        """
        steady = self._steady_state(Hw, Hv, K)
        stretches = filter_stretches(self.A, self.C, steady, self.seen, self.settled)
        innovations = self._likeliest_innovations(e, stretches, self._gramians(stretches).first)
        whitened = [
            stretch.times(np.linalg.inv(np.linalg.cholesky(stretch.Sigma)), nu)
            for stretch, nu in zip(stretches, innovations, strict=True)
        ]
        nu = np.concatenate(innovations, axis=1)[0]
        even = np.concatenate(whitened, axis=1)[0] * np.sqrt(diagonal(steady.Sigma))
        return np.where(self.seen, nu, np.nan), np.where(self.seen, even, np.nan)

    def at(self, e: Array, Hw: Array, Hv: Array, K: Array) -> Point:
        """The loss and its derivatives. `K` is any stabilising gain to start the filter from."""
        steady = self._steady_state(Hw, Hv, K)
        stretches = filter_stretches(self.A, self.C, steady, self.seen, self.settled)
        gramians = self._gramians(stretches)
        innovations = self._likeliest_innovations(e, stretches, gramians.first)
        smoother = self._smoother(stretches, innovations)

        dW, dV = self._directions(Hw, Hv)
        dS, dSigma, dK = self._filter_derivatives(steady.K, steady.Sigma, dW, dV)
        steady_information = information_per_row(steady.Sigma, steady.gramian, dSigma, dK)

        # The smoothed noises are W r and V s. Twice the loss has the derivative
        # sum (cov(r) - r r') by W, where cov(r_t) = M_{t+1}, and sum (cov(s) - s s') by V, where
        # cov(s_t) = Sigma_t^-1 + K_t' M_{t+1} K_t.
        by_W, by_V = gramians.total, gramians.through_gain
        loss = np.zeros(len(e))
        information = np.zeros(steady_information.shape)
        for stretch, nu, smoothed in zip(stretches, innovations, smoother, strict=True):
            log_determinants = stretch.total(np.linalg.slogdet(stretch.Sigma)[1])
            loss += (log_determinants + inner(nu, smoothed.weighted)) / 2
            r = smoothed.r
            s = smoothed.weighted - stretch.times(stretch.K.mT, r)
            by_W = by_W - r.mT @ r
            by_V = by_V + stretch.total(stretch.inverse) - s.mT @ s
            if isinstance(stretch, SteadyStretch):
                information += stretch.length * steady_information
            else:
                information += self._average_information(stretch, smoothed, s, dS, dW, dV)

        # The filter starts from the steady covariance S, which moves with W and V too.
        twice_gradient = inner(dS, gramians.first[:, None])
        twice_gradient += inner(dW, by_W[:, None]) + inner(dV, by_V[:, None])
        return Point(Hw, Hv, steady.K, steady.Sigma, loss, twice_gradient / 2, information)

    def _steady_state(self, Hw: Array, Hv: Array, K: Array) -> SteadyState:
        """The steady-state filter for these factors. `K` is any stabilising gain."""
        W, V = self.process.covariance(Hw), self.measurement.covariance(Hv)
        K, Sigma = self._filter(Hw, Hv, K)
        F = self.A - K @ self.C
        S = sym(geometric_sum(F, W + K @ V @ K.mT))
        return SteadyState(W, V, S, K, F, Sigma, self._gramian(K, Sigma, len(self.seen)))

    def _gramians(self, stretches: list[Stretch]) -> Gramians:
        """The `Gramians` of the whole log, from those of its stretches."""
        M = np.zeros(stretches[0].F.shape[-3:])  # nothing is observed after the last row
        parts = []
        for stretch in reversed(stretches):
            parts.append(stretch.gramians(self.C, M))
            M = parts[-1].first
        total = np.sum([part.total for part in parts], axis=0)
        through_gain = np.sum([part.through_gain for part in parts], axis=0)
        return Gramians(sym(M), total, through_gain)

    def _likeliest_innovations(
        self, e: Array, stretches: list[Stretch], gramian: Array
    ) -> list[Array]:
        """`nu` in each stretch, from the likeliest initial state.

        The loss is quadratic in that state. Its Hessian is the Gramian, and its gradient at zero
        is minus the smoother's `r` before the first row.
        """
        zero = np.zeros((len(e), len(self.A)))
        from_zero = self._innovations_from(zero, e, stretches)
        slope = self._smoother(stretches, from_zero)[0].r_before
        initial_state = psd_solve(gramian, slope[..., None])[..., 0]
        return self._innovations_from(initial_state, e, stretches)

    def _innovations_from(self, state: Array, e: Array, stretches: list[Stretch]) -> list[Array]:
        """`nu` in each stretch, from this initial state.

        The entry of a missing output means nothing, and `K` and `inverse` give it no weight.
        """
        innovations = []
        for stretch in stretches:
            y, d = np.split(e[:, stretch.rows], [len(self.C)], axis=2)
            z, state = stretch.forward(stretch.times(stretch.K, y) + d, state)
            innovations.append(y - z @ self.C.T)
        return innovations

    def _smoother(self, stretches: list[Stretch], innovations: list[Array]) -> list[_Smoothed]:
        """The recursion `r_{t-1} = C' Sigma_t^-1 nu_t + F_t' r_t`, backward from zero."""
        state = np.zeros((len(innovations[0]), len(self.A)))
        last_first = []
        for stretch, nu in zip(reversed(stretches), reversed(innovations), strict=True):
            weighted = stretch.times(stretch.inverse, nu)
            r, state = stretch.backward(weighted @ self.C, state)
            last_first.append(_Smoothed(weighted, r, state))
        return last_first[::-1]

    def _average_information(
        self,
        stretch: VaryingStretch,
        smoothed: _Smoothed,
        s: Array,
        dS: Array,
        dW: Array,
        dV: Array,
    ) -> Array:
        """The average information in a stretch, which is taken as a log of its own.

        Each coordinate changes the smoothed noises by `dW r` and `dV s`, and the smoothed first
        error by `dS r_before`. Those changes make outputs, whose innovations are `f`, with a
        column for each coordinate. The information is `sum f' Sigma^-1 f / 2`.
        """
        first_error = np.einsum("lkij,lj->lik", dS, smoothed.r_before)
        w = np.einsum("lkij,ltj->tlik", dW, smoothed.r, optimize=True)
        v = np.einsum("lkij,ltj->tlik", dV, s, optimize=True)
        errors = recursion(stretch.F, w - stretch.K @ v, first_error)[:-1]
        f = self.C @ errors + v
        return sym((f.mT @ stretch.inverse @ f).sum(axis=0)) / 2
