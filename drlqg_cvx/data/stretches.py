"""The Kalman filter of a log with gaps, as a sequence of steady and time-varying stretches.

A *gap* is a run of rows that lack a measurement. It raises the covariance `S` of the prediction
error, which then settles to its steady state again. So the filter varies with time only in a gap
and shortly after it. Everywhere else it is the steady-state filter, which needs no loop over time.
`filter_stretches` divides a log into *stretches* of rows of these two kinds.

With the predictor gain `K`, `F = A - K C` and the innovations' covariance `Sigma`, both kinds of
stretch run the three recursions from which `missing.py` computes the likelihood and its gradient.
There `z` is the predicted state, `r` is the smoother's state, and `M` is the observability Gramian
of the rows from `t` on. The caller supplies each `drive`.

    forward:     z_{t+1} = F_t z_t + drive_t
    backward:    r_{t-1} = F_t' r_t + drive_t
    gramians:    M_t = C' Sigma_t^-1 C + F_t' M_{t+1} F_t

The bootstrap filters many simulated logs at once, so a signal has the shape `(logs, rows, .)`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..utils.linalg import Array, inner, matvec
from .likelihood import SteadyFilter
from .series import driven, finite_geometric_sum, geometric_sum

# A steady stretch has a fixed overhead of about this many rows of the loop over time. So
# between two gaps that are closer, it is quicker to stay with the time-varying filter.
_SHORTEST_STEADY = 32

# Whether the filter has settled is tested only once in this many rows, to save time.
_SETTLING_STRIDE = 8


def filter_stretches(
    A: Array, C: Array, steady: SteadyFilter, seen: Array, settled: float
) -> list[Stretch]:
    """Compute the Kalman filter of every row of a log, starting in its steady state.

    Args:
        A: The plant's state matrix.
        C: The plant's output matrix.
        steady: The steady-state filter.
        seen: Which outputs were measured, `(rows, outputs)`. All the logs have the same gaps.
        settled: After a gap, the filter counts as steady again once that changes the log-likelihood
            by less than this.
    """
    N = len(seen)
    incomplete: Array = np.logical_not(seen.all(axis=1))
    # For each row, the first incomplete row from there on; N if there is none.
    next_gap = np.minimum.accumulate(np.where(incomplete, np.arange(N), N)[::-1])[::-1]

    stretches: list[Stretch] = []
    row = 0
    while row < N:
        if incomplete[row]:
            stretches.append(_varying_stretch(A, C, steady, seen, next_gap, row, settled))
        else:
            rows = slice(row, int(next_gap[row]))
            stretches.append(SteadyStretch(rows, steady.K, steady.F, steady.Sigma, steady.inverse))
        row = stretches[-1].rows.stop
    return stretches


class Gramians(NamedTuple):
    """The results of the recursion `M_t = C' Sigma_t^-1 C + F_t' M_{t+1} F_t` over some rows.

    Attributes:
        first: `M_t` at the first row.
        total: The sum of `M_{t+1}` over the rows.
        through_gain: The sum of `K_t' M_{t+1} K_t`.
    """

    first: Array
    total: Array
    through_gain: Array


@dataclass(frozen=True)
class SteadyStretch:
    """Successive rows that share the steady-state filter.

    Attributes:
        rows: The rows of the log.
        K: The predictor gain. Like the other matrices, it has the shape `(logs, ., .)`.
        F: The dynamics of the prediction error, `A - K C`.
        Sigma: The innovations' covariance.
        inverse: The inverse of `Sigma`.
    """

    rows: slice
    K: Array
    F: Array
    Sigma: Array
    inverse: Array

    @property
    def length(self) -> int:
        """The number of rows."""
        return self.rows.stop - self.rows.start

    def times(self, matrix: Array, signal: Array) -> Array:
        """Multiply each row of a signal by its matrix, which has the same layout as `K`."""
        return signal @ matrix.mT

    def total(self, value: Array) -> Array:
        """Sum a quantity over the rows. It has the same leading axes as `K`."""
        return self.length * value

    def forward(self, drive: Array, start: Array) -> tuple[Array, Array]:
        """Run `z+ = F z + drive`. Return `z` in each row, and `z` after the last row."""
        z = driven(self.F, drive, start)
        return z, matvec(self.F, z[:, -1]) + drive[:, -1]

    def backward(self, drive: Array, end: Array) -> tuple[Array, Array]:
        """Run `r_{t-1} = F' r_t + drive_t`. Return `r` in each row, and before the first."""
        r = driven(self.F.mT, drive[:, ::-1], end)[:, ::-1]
        return r, matvec(self.F.mT, r[:, 0]) + drive[:, 0]

    def gramians(self, C: Array, end: Array) -> Gramians:
        """Run the recursion of `M` backward, from its value `end` after the last row."""
        # With constant matrices, M is `limit + F'^k (end - limit) F^k` at k rows before the end.
        limit = geometric_sum(self.F.mT, C.T @ self.inverse @ C)
        power = np.linalg.matrix_power(self.F, self.length)
        first = limit + power.mT @ (end - limit) @ power
        total = self.length * limit + finite_geometric_sum(self.F.mT, end - limit, self.length)
        return Gramians(first, total, self.K.mT @ total @ self.K)


@dataclass(frozen=True)
class VaryingStretch:
    """Successive rows that each have a filter of their own.

    Attributes:
        rows: The rows of the log.
        K: The predictor gains, with a zero column for a missing output. Like the other matrices,
            they have the shape `(rows, logs, ., .)`.
        F: The dynamics of the prediction error, `A - K C`.
        Sigma: The innovations' covariance. A missing output has the row and the column of the
            identity, so it adds nothing to `log det Sigma`.
        inverse: The inverse of `Sigma`, but zero in the row and the column of a missing output.
    """

    rows: slice
    K: Array
    F: Array
    Sigma: Array
    inverse: Array

    def times(self, matrix: Array, signal: Array) -> Array:
        """Multiply each row of a signal by its matrix, which has the same layout as `K`."""
        return np.einsum("tlij,ltj->lti", matrix, signal)

    def total(self, value: Array) -> Array:
        """Sum a quantity over the rows. It has the same leading axes as `K`."""
        return value.sum(axis=0)

    def forward(self, drive: Array, start: Array) -> tuple[Array, Array]:
        """Run `z+ = F z + drive`. Return `z` in each row, and `z` after the last row."""
        z = recursion(self.F, drive.swapaxes(0, 1)[..., None], start[..., None])[..., 0]
        return z[:-1].swapaxes(0, 1), z[-1]

    def backward(self, drive: Array, end: Array) -> tuple[Array, Array]:
        """Run `r_{t-1} = F' r_t + drive_t`. Return `r` in each row, and before the first."""
        last_first = drive.swapaxes(0, 1)[::-1, ..., None]
        r = recursion(self.F.mT[::-1], last_first, end[..., None])[::-1, ..., 0]
        return r[1:].swapaxes(0, 1), r[0]

    def gramians(self, C: Array, end: Array) -> Gramians:
        """Run the recursion of `M` backward, from its value `end` after the last row."""
        M = np.concatenate([C.T @ self.inverse @ C, end[None]])
        for t in reversed(range(len(self.F))):
            M[t] += self.F[t].mT @ M[t + 1] @ self.F[t]
        return Gramians(M[0], M[1:].sum(axis=0), (self.K.mT @ M[1:] @ self.K).sum(axis=0))


Stretch = SteadyStretch | VaryingStretch


def recursion(F: Array, drive: Array, start: Array) -> Array:
    """Return the states `z_0 .. z_N` of `z_{t+1} = F_t z_t + drive_t`, with time first."""
    z = np.empty((len(drive) + 1, *drive.shape[1:]))
    z[0] = start
    for t in range(len(drive)):
        z[t + 1] = F[t] @ z[t] + drive[t]
    return z


def _varying_stretch(
    A: Array,
    C: Array,
    steady: SteadyFilter,
    seen: Array,
    next_gap: Array,
    start: int,
    settled: float,
) -> VaryingStretch:
    """Run the time-varying filter from the gap at row `start`, until it is steady again.

    `next_gap` gives, for each row, the first incomplete row from there on.
    """
    W, V, S = steady.W, steady.V, steady.S
    identity = np.eye(len(C))
    filters = []
    row = start
    stop = len(seen)
    while row < stop:
        # The row before is incomplete, and this one is complete.
        gap_has_ended = row > start and next_gap[row - 1] < row < next_gap[row]
        if gap_has_ended:
            # Stop only if that leaves a worthwhile steady stretch before the next gap.
            room = next_gap[row] - row - _SHORTEST_STEADY
            settling = _rows_to_settle(steady, S, room, settled)
            if settling is not None:
                stop = row + settling

        # One step of the Kalman filter, in which a missing output gets no gain.
        measured = np.outer(seen[row], seen[row])
        cross = S @ C.T
        Sigma = np.where(measured, C @ cross + V, identity)
        inverse = np.linalg.inv(Sigma) * measured
        K = A @ cross @ inverse
        F = A - K @ C
        S = F @ S @ F.mT + K @ V @ K.mT + W
        filters.append((K, F, Sigma, inverse))
        row += 1
    stacks = map(np.array, zip(*filters, strict=True))  # of `K`, `F`, `Sigma` and `inverse`
    return VaryingStretch(slice(start, stop), *stacks)


def _rows_to_settle(steady: SteadyFilter, S: Array, most: int, settled: float) -> int | None:
    """Count the complete rows until the filter is steady again; `None` if more than `most`.

    The Kalman filter is optimal, so its error is at most that under the steady gain. After `k`
    rows, its covariance therefore exceeds the steady one by at most `F^k (S - steady.S) F'^k`.
    The inner product of that excess with the Gramian bounds what it adds to `log det Sigma` in all
    later rows together. That number has no units, and the filter is steady once it is negligible.
    """
    if most < _SETTLING_STRIDE:  # spares the matrix power, where gaps are frequent
        return None
    excess = S - steady.S
    stride = np.linalg.matrix_power(steady.F, _SETTLING_STRIDE)
    for rows in range(_SETTLING_STRIDE, most + 1, _SETTLING_STRIDE):
        excess = stride @ excess @ stride.mT
        if not (inner(steady.gramian, excess) > settled).any():
            return rows
    return None
