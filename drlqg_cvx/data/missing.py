"""The likelihood of a log that lacks some measurements, through the time-varying Kalman filter.

The filter starts in its steady state, and at each step uses the outputs that were measured. With
its predicted state `z`, its gain `K_t`, and the known drive `B u`, the innovations are

    nu_t = y_t - C z_t,        z_{t+1} = A z_t + K_t nu_t + B u_t.

They have the covariance `Sigma_t`, and the negative log-likelihood is, apart from a constant,

    loss = sum_t (log det Sigma_t + nu_t' Sigma_t^-1 nu_t) / 2.

The gradient comes from the disturbance smoother (Durbin and Koopman, "Time Series Analysis by
State Space Methods"). With `F_t = A - K_t C`, it runs backward from zero:

    r_{t-1} = C' Sigma_t^-1 nu_t + F_t' r_t,        s_t = Sigma_t^-1 nu_t - K_t' r_t,
    M_t = C' Sigma_t^-1 C + F_t' M_{t+1} F_t.

Given the whole log, `W r_t` and `V s_t` estimate the process and the measurement noise, and

    2 d loss / dW = sum_t (M_{t+1} - r_t r_t'),
    2 d loss / dV = sum_t (Sigma_t^-1 + K_t' M_{t+1} K_t - s_t s_t').

Both hold the covariance `S` of the first prediction error fixed. That has a derivative of its own,
`2 d loss / dS = M_0 - r_{-1} r_{-1}'`, in which `r_{-1}` is zero at the most likely initial state.

The Hessian is replaced by the Fisher information in the rows where the filter is steady, and by the
average information of Gilmour, Thompson and Cullis (1995) in the others. `stretches.py` divides the
log into those two kinds of rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..thresholds import FILTER_SETTLED, REFIT_GAIN
from ..utils.linalg import Array, diagonal, inner, psd_solve, sym
from .likelihood import FilterDerivatives, Likelihood, Point, SteadyFilter, information_per_row
from .stretches import (
    Gramians,
    SteadyStretch,
    Stretch,
    VaryingStretch,
    filter_stretches,
    recursion,
)

# The error allowed in the log-likelihood of a resample, from treating its filter as steady again.
# Its fit stops at a gain of `REFIT_GAIN`, so it needs few digits. For a slow filter, this saves
# more than half of the time-varying rows after each gap.
_RESAMPLE_SETTLED = REFIT_GAIN / 100


@dataclass(frozen=True, kw_only=True)
class IncompleteLikelihood(Likelihood):
    """The likelihood of logs in which some measurements are missing.

    Attributes:
        seen: Which outputs were measured in each row, `(N, p)`.
        settled: After a gap, the filter counts as steady again once that changes the log-likelihood
            by less than this.
    """

    seen: Array
    settled: float = FILTER_SETTLED

    def at(self, e: Array, Hw: Array, Hv: Array, K: Array) -> Point:
        """Evaluate the loss and its derivatives, for the noise factors `Hw` and `Hv`.

        `e` contains the logs, as `encode` encodes them. `K` is any stabilising predictor gain.
        """
        steady, stretches = self._filter(Hw, Hv, K)
        gramians = self._gramians(stretches)
        innovations = self._likeliest_innovations(e, stretches, gramians.first)
        smoother = self._smoother(stretches, innovations)

        d = self._derivatives(Hw, Hv, steady)
        steady_information = information_per_row(steady, d)

        # Add up the loss, stretch by stretch, and the two sums of the module's docstring: `by_W` is
        # `2 d loss / dW`, and `by_V` is `2 d loss / dV`. Both start from their terms in `M`.
        by_W, by_V = gramians.total, gramians.through_gain
        loss = np.zeros(len(e))
        information = np.zeros(steady_information.shape)
        for stretch, nu, smoothed in zip(stretches, innovations, smoother, strict=True):
            log_determinants = stretch.total(np.linalg.slogdet(stretch.Sigma).logabsdet)
            loss += (log_determinants + inner(nu, smoothed.weighted)) / 2
            r = smoothed.r
            s = smoothed.weighted - stretch.times(stretch.K.mT, r)
            by_W = by_W - r.mT @ r
            by_V = by_V + stretch.total(stretch.inverse) - s.mT @ s
            if isinstance(stretch, SteadyStretch):
                information += stretch.length * steady_information
            else:
                information += self._average_information(stretch, smoothed, s, d)

        # The filter starts from the steady covariance `S`, which moves with `W` and `V` too. Its
        # term has only `M_0`, which is `gramians.first`.
        twice_gradient = inner(d.S, gramians.first[:, None])
        twice_gradient += inner(d.W, by_W[:, None]) + inner(d.V, by_V[:, None])
        return Point(Hw, Hv, steady.K, steady.Sigma, loss, twice_gradient / 2, information)

    def encode(self, drive: Array, y: Array) -> Array:
        """Encode one log as `[y, drive]`, `(1, N, p + n)`, with zero for each missing output."""
        return np.hstack([np.where(self.seen, y, 0.0), drive])[None]

    def resample(
        self, fit: Point, count: int, N: int, rng: np.random.Generator
    ) -> tuple[Likelihood, Array]:
        """Draw `count` logs with the same gaps from a fit. Return their likelihood, and the logs.

        The innovations have the same distribution under any known drive. So each log gets the drive
        `-K y`, which keeps the fit's predicted state at zero. The outputs are then just the
        innovations, and do not grow even if the plant is unstable.
        """
        p, n = self.C.shape
        _, stretches = self._filter(fit.Hw, fit.Hv, fit.K)
        white = rng.standard_normal((N, count, p)).swapaxes(0, 1)
        logs = np.empty((count, N, p + n))
        for stretch in stretches:
            rows = stretch.rows
            y = stretch.times(np.linalg.cholesky(stretch.Sigma), white[:, rows]) * self.seen[rows]
            logs[:, rows, :p] = y
            logs[:, rows, p:] = stretch.times(-stretch.K, y)
        return replace(self, settled=_RESAMPLE_SETTLED), logs

    def batch(self, N: int) -> int:
        """Return how many logs of `N` rows to fit at once: as many as fit in about 300 MB.

        The logs of a batch share each Python loop over time, so here a large batch is quickest.
        """
        # A time-varying row takes about `size^2` floats for its filter, and `size` for each unknown
        # in `_average_information`.
        size = sum(self.C.shape)
        return 12_000_000 // (N * size * (size + self.unknowns))

    def residuals(self, e: Array, Hw: Array, Hv: Array, K: Array) -> tuple[Array, Array]:
        """Return the innovations of one log, `(N, p)`, and a copy for statistical tests.

        The copy has the same distribution at every step: it is whitened row by row, and then given
        the steady-state variances. Both are NaN where a measurement is missing.
        """
        steady, stretches = self._filter(Hw, Hv, K)
        innovations = self._likeliest_innovations(e, stretches, self._gramians(stretches).first)
        whitened = [
            stretch.times(np.linalg.inv(np.linalg.cholesky(stretch.Sigma)), nu)
            for stretch, nu in zip(stretches, innovations, strict=True)
        ]
        nu = np.concatenate(innovations, axis=1)[0]
        rescaled = np.concatenate(whitened, axis=1)[0] * np.sqrt(diagonal(steady.Sigma))
        return np.where(self.seen, nu, np.nan), np.where(self.seen, rescaled, np.nan)

    def _filter(self, Hw: Array, Hv: Array, K: Array) -> tuple[SteadyFilter, list[Stretch]]:
        """Return the steady-state filter for these noise factors, and the filter of every row."""
        steady = self.steady_filter(Hw, Hv, K, len(self.seen))
        return steady, filter_stretches(self.A, self.C, steady, self.seen, self.settled)

    def _gramians(self, stretches: list[Stretch]) -> Gramians:
        """Run the recursion of `M` backward through all stretches, and add up their sums."""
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
        """Return the innovations in each stretch, from the most likely initial state.

        The loss is quadratic in that state. Its Hessian is the `gramian`, which is `M_0`, and its
        gradient at zero is minus the smoother's `r` before the first row.
        """
        zero = np.zeros((len(e), len(self.A)))
        from_zero = self._innovations_from(zero, e, stretches)
        slope = self._smoother(stretches, from_zero)[0].r_before
        initial_state = psd_solve(gramian, slope[..., None])[..., 0]
        return self._innovations_from(initial_state, e, stretches)

    def _innovations_from(self, state: Array, e: Array, stretches: list[Stretch]) -> list[Array]:
        """Return the innovations in each stretch, from the given initial state.

        The entry of a missing output is meaningless, but `K` and `inverse` give it no weight.
        """
        innovations = []
        for stretch in stretches:
            y, drive = np.split(e[:, stretch.rows], [len(self.C)], axis=2)
            z, state = stretch.forward(stretch.times(stretch.K, y) + drive, state)
            innovations.append(y - z @ self.C.T)
        return innovations

    def _smoother(self, stretches: list[Stretch], innovations: list[Array]) -> list[_Smoothed]:
        """Run the smoother `r_{t-1} = C' Sigma_t^-1 nu_t + F_t' r_t` backward from zero."""
        state = np.zeros((len(innovations[0]), len(self.A)))
        last_first = []
        for stretch, nu in zip(reversed(stretches), reversed(innovations), strict=True):
            weighted = stretch.times(stretch.inverse, nu)
            r, state = stretch.backward(weighted @ self.C, state)
            last_first.append(_Smoothed(weighted, r, state))
        return last_first[::-1]

    def _average_information(
        self, stretch: VaryingStretch, smoothed: _Smoothed, s: Array, d: FilterDerivatives
    ) -> Array:
        """Return the average information in a stretch, which is treated as a log of its own.

        Each coordinate changes the smoothed noises by `dW r` and `dV s`, and the smoothed first
        error by `dS r_before`. Those changes make outputs, whose innovations are `f`, with a
        column for each coordinate. The information is `sum f' Sigma^-1 f / 2`.
        """
        # The axes are l: logs, k: coordinates, t: rows, and i, j: the entries of a signal.
        first_error = np.einsum("lkij,lj->lik", d.S, smoothed.r_before)
        w = np.einsum("lkij,ltj->tlik", d.W, smoothed.r, optimize=True)
        v = np.einsum("lkij,ltj->tlik", d.V, s, optimize=True)
        errors = recursion(stretch.F, w - stretch.K @ v, first_error)[:-1]
        f = self.C @ errors + v
        return sym((f.mT @ stretch.inverse @ f).sum(axis=0)) / 2


class _Smoothed(NamedTuple):
    """The results of the disturbance smoother in one stretch.

    Attributes:
        weighted: `Sigma_t^-1 nu_t` in each row.
        r: In each row, `W r_t` is the estimate of the process noise from the whole log.
        r_before: `r` just before the stretch. `S r_before` estimates its first prediction error.
    """

    weighted: Array
    r: Array
    r_before: Array
