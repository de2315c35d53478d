"""The Kalman filter of a log with gaps, as a sequence of steady and time-varying stretches.

A *gap* is a run of rows that lack a measurement. It raises the covariance `S` of the prediction
error, which then settles to its steady state again. So the filter varies with time only in a gap
and shortly after it. Everywhere else it is the steady-state filter, which needs no loop over time.

Both kinds of stretch have the same methods: the filter forward in time, and backward the two
recursions of the smoother, `r_t` and `M_t`, which give the likelihood's gradient. The bootstrap
filters many simulated logs at once, so a signal has the shape `(logs, rows, entries)`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..thresholds import FILTER_SETTLED
from ..utils.linalg import Array, inner, matvec
from .series import driven, finite_geometric_sum, geometric_sum

# A steady stretch has a fixed cost, which is about that of this many rows of the loop over time.
_SHORTEST_STEADY = 32

_SETTLING_STRIDE = 8  # the rows between two tests of whether the filter has settled


class SteadyState(NamedTuple):
    """The noise and its steady-state Kalman filter, with one matrix for each log.

    Attributes:
        W: The covariance that the process noise adds to the state.
        V: The covariance of the measurement noise.
        S: The covariance of the prediction error.
        K: The Kalman gain of the predictor, `A S C' Sigma^-1`; not a feedback gain.
        F: `A - K C`.
        Sigma: The innovations' covariance, `C S C' + V`.
        gramian: `sum F'^t C' Sigma^-1 C F^t` over the length of the log.
    """

    W: Array
    V: Array
    S: Array
    K: Array
    F: Array
    Sigma: Array
    gramian: Array


class Gramians(NamedTuple):
    """What is needed of the recursion `M_t = C' Sigma_t^-1 C + F_t' M_{t+1} F_t` in a stretch.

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
    """Rows that share one filter. Its matrices have the shape `(logs, ., .)`."""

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
        """One of the stretch's matrices, times the signal in each row."""
        return signal @ matrix.mT

    def total(self, value: Array) -> Array:
        """The sum over the rows of a value that is laid out as the stretch's matrices are."""
        return self.length * value

    def forward(self, drive: Array, start: Array) -> tuple[Array, Array]:
        """`z_t` of `z+ = F z + drive` in each row, and the state after the last row."""
        z = driven(self.F, drive, start)
        return z, matvec(self.F, z[:, -1]) + drive[:, -1]

    def backward(self, drive: Array, end: Array) -> tuple[Array, Array]:
        """`r_t` of `r_{t-1} = F' r_t + drive_t` in each row, and the state before the first."""
        r = driven(self.F.mT, drive[:, ::-1], end)[:, ::-1]
        return r, matvec(self.F.mT, r[:, 0]) + drive[:, 0]

    def gramians(self, C: Array, end: Array) -> Gramians:
        """The `Gramians`, from the value of `M` after the last row."""
        # With constant matrices, M is `limit + F'^k (end - limit) F^k` at k rows before the end.
        limit = geometric_sum(self.F.mT, C.T @ self.inverse @ C)
        power = np.linalg.matrix_power(self.F, self.length)
        first = limit + power.mT @ (end - limit) @ power
        total = self.length * limit + finite_geometric_sum(self.F.mT, end - limit, self.length)
        return Gramians(first, total, self.K.mT @ total @ self.K)


@dataclass(frozen=True)
class VaryingStretch:
    """Rows that each have a filter of their own. Its matrices have the shape `(rows, logs, ., .)`.

    `K` and `inverse` are zero in the places of missing outputs, and `Sigma` is the identity there.
    """

    rows: slice
    K: Array
    F: Array
    Sigma: Array
    inverse: Array

    def times(self, matrix: Array, signal: Array) -> Array:
        """One of the stretch's matrices, times the signal in each row."""
        return np.einsum("tlij,ltj->lti", matrix, signal)

    def total(self, value: Array) -> Array:
        """The sum over the rows of a value that is laid out as the stretch's matrices are."""
        return value.sum(axis=0)

    def forward(self, drive: Array, start: Array) -> tuple[Array, Array]:
        """`z_t` of `z+ = F z + drive` in each row, and the state after the last row."""
        z = recursion(self.F, drive.swapaxes(0, 1)[..., None], start[..., None])[..., 0]
        return z[:-1].swapaxes(0, 1), z[-1]

    def backward(self, drive: Array, end: Array) -> tuple[Array, Array]:
        """`r_t` of `r_{t-1} = F' r_t + drive_t` in each row, and the state before the first."""
        last_first = drive.swapaxes(0, 1)[::-1, ..., None]
        r = recursion(self.F.mT[::-1], last_first, end[..., None])[::-1, ..., 0]
        return r[1:].swapaxes(0, 1), r[0]

    def gramians(self, C: Array, end: Array) -> Gramians:
        """The `Gramians`, from the value of `M` after the last row."""
        M = np.concatenate([C.T @ self.inverse @ C, end[None]])
        for t in reversed(range(len(self.F))):
            M[t] += self.F[t].mT @ M[t + 1] @ self.F[t]
        return Gramians(M[0], M[1:].sum(axis=0), (self.K.mT @ M[1:] @ self.K).sum(axis=0))


Stretch = SteadyStretch | VaryingStretch


def recursion(F: Array, drive: Array, start: Array) -> Array:
    """`z_0 .. z_N` of `z+ = F_t z + drive_t` from `z_0 = start`. Time is the first axis."""
    z = np.empty((len(drive) + 1, *drive.shape[1:]))
    z[0] = start
    for t in range(len(drive)):
        z[t + 1] = F[t] @ z[t] + drive[t]
    return z


def filter_stretches(
    A: Array, C: Array, steady: SteadyState, seen: Array, settled: float = FILTER_SETTLED
) -> list[Stretch]:
    """The filter of every row, which starts in its steady state.

    `seen` is `(rows, outputs)`, and says what was measured in all the logs. After a gap, the filter
    counts as steady again once that changes the log-likelihood by less than `settled`.
    """
    N = len(seen)
    incomplete: Array = np.logical_not(seen.all(axis=1))
    # For each row, the first incomplete row from there on; N if there is none.
    next_gap = np.minimum.accumulate(np.where(incomplete, np.arange(N), N)[::-1])[::-1]
    inverse = np.linalg.inv(steady.Sigma)

    stretches: list[Stretch] = []
    row = 0
    while row < N:
        stretch: Stretch
        if incomplete[row]:
            stretch = _varying_stretch(A, C, steady, seen, next_gap, row, settled)
        else:
            rows = slice(row, int(next_gap[row]))
            stretch = SteadyStretch(rows, steady.K, steady.F, steady.Sigma, inverse)
        stretches.append(stretch)
        row = stretch.rows.stop
    return stretches


def _varying_stretch(
    A: Array,
    C: Array,
    steady: SteadyState,
    seen: Array,
    next_gap: Array,
    start: int,
    settled: float,
) -> VaryingStretch:
    """The time-varying filter from the gap at row `start`, until it is steady again."""
    W, V, S = steady.W, steady.V, steady.S
    identity = np.eye(len(C))
    steps = []
    row, stop = start, len(seen)
    while row < stop:
        # The row before is incomplete, and this one is complete.
        gap_has_ended = row > start and next_gap[row - 1] < row < next_gap[row]
        if gap_has_ended:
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
        steps.append((K, F, Sigma, inverse))
        row += 1
    return VaryingStretch(slice(start, stop), *map(np.array, zip(*steps, strict=True)))


def _rows_to_settle(steady: SteadyState, S: Array, most: int, settled: float) -> int | None:
    """After how many complete rows the filter is steady again; `None` if more than `most`.

    The Kalman filter is optimal, so its error is at most that under the steady gain. After `k`
    rows, its covariance therefore exceeds the steady one by at most `F^k (S - steady.S) F'^k`.
    The inner product of that excess with the Gramian bounds what it adds to `log det Sigma` in all
    later rows together. That number has no units, and the filter is steady once it is negligible.
    """
    if most < _SETTLING_STRIDE:
        return None
    excess = S - steady.S
    stride = np.linalg.matrix_power(steady.F, _SETTLING_STRIDE)
    for rows in range(_SETTLING_STRIDE, most + 1, _SETTLING_STRIDE):
        excess = stride @ excess @ stride.mT
        if not (inner(steady.gramian, excess) > settled).any():
            return rows
    return None
