"""Sums and recursions in the powers of a matrix, for a stack of matrices: one for each log.

Each takes about `log2 N` array operations for `N` steps, where a loop over time would take `N`.
"""

import numpy as np

from ..thresholds import FILTER_SETTLED
from ..utils.linalg import Array


def geometric_sum(F: Array, Q: Array) -> Array:
    """`sum F^t Q F'^t` for stacks of stable `F`, by doubling; SciPy's solver takes no stacks."""
    for _ in range(50):
        Q = Q + F @ Q @ F.mT
        F = F @ F
        if not np.abs(F).max() > FILTER_SETTLED:
            break
    return Q


def finite_geometric_sum(F: Array, Q: Array, count: int) -> Array:
    """`sum F^t Q F'^t` over `t < count`, with one doubling for each binary digit of `count`."""
    total = np.zeros(Q.shape)
    while count:
        if count % 2:  # set the first term aside, so that the others pair up
            total = total + Q
            Q = F @ Q @ F.mT
        Q = Q + F @ Q @ F.mT
        F = F @ F
        count //= 2
    return total


def driven(F: Array, drive: Array, start: Array | float = 0.0) -> Array:
    """`z_0 .. z_{N-1}` of `z+ = F z + drive` from `z_0 = start`, as `(logs, N, n)`.

    Two steps make one step of the same recursion with `F^2`, which gives the even rows. The odd
    rows follow from those.
    """
    z = np.empty(drive.shape)
    if drive.shape[1] == 1:
        z[:, 0] = start
        return z
    even, odd = drive[:, ::2], drive[:, 1::2]
    merged = even @ F.mT
    merged[:, : odd.shape[1]] += odd
    z[:, ::2] = coarse = driven(F @ F, merged, start)
    z[:, 1::2] = (coarse @ F.mT + even)[:, : odd.shape[1]]
    return z


def output_powers(F: Array, C: Array, N: int) -> Array:
    """`C F^t` for `t < N`, one above the other: `(logs, N p, n)`."""
    rows = np.broadcast_to(C, (len(F), *C.shape))
    while (lacking := N * len(C) - rows.shape[1]) > 0:
        rows = np.concatenate([rows, rows[:, :lacking] @ F], axis=1)
        F = F @ F
    return rows
