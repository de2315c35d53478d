"""Linear recursions and matrix geometric series, for many logs at once.

The bootstrap fits hundreds of simulated logs, and a Python loop over the rows of each would be
slow. So the functions here take a stack of matrices `F`, one for each log, and use doubling: two
steps with `F` are one step with `F^2`. Then `N` steps take about `log2 N` array operations.
"""

import numpy as np

from ..thresholds import FILTER_SETTLED
from ..utils.linalg import Array


def geometric_sum(F: Array, Q: Array) -> Array:
    """Return `X = sum_t F^t Q F'^t`, which solves the Lyapunov equation `X = F X F' + Q`.

    Each `F` must be stable. SciPy's solver would not take a stack of equations.
    """
    for _ in range(50):  # each pass doubles the number of terms
        Q = Q + F @ Q @ F.mT
        F = F @ F
        if not np.abs(F).max() > FILTER_SETTLED:
            break
    return Q


def finite_geometric_sum(F: Array, Q: Array, count: int) -> Array:
    """Return `sum F^t Q F'^t` over `t < count`, with a doubling for each bit of `count`."""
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
    """Return the states `z_0 .. z_{N-1}` of `z_{t+1} = F z_t + drive_t`, from `z_0 = start`.

    The drive and the result have the shape `(logs, N, n)`.
    """
    z = np.empty(drive.shape)
    if drive.shape[1] == 1:
        z[:, 0] = start
        return z

    # The even rows follow a recursion of half the length,
    # z_{t+2} = F^2 z_t + F drive_t + drive_{t+1}.
    even = drive[:, ::2]
    odd = drive[:, 1::2]
    merged = even @ F.mT
    merged[:, : odd.shape[1]] += odd
    z[:, ::2] = coarse = driven(F @ F, merged, start)
    # Each odd row is one step from an even row.
    z[:, 1::2] = (coarse @ F.mT + even)[:, : odd.shape[1]]
    return z


def output_powers(F: Array, C: Array, N: int) -> Array:
    """Return the observability matrix `[C; C F; ...; C F^(N-1)]` of each log, `(logs, N p, n)`."""
    rows = np.broadcast_to(C, (len(F), *C.shape))
    wanted = N * len(C)
    while rows.shape[1] < wanted:
        rows = np.concatenate([rows, rows[:, : wanted - rows.shape[1]] @ F], axis=1)
        F = F @ F
    return rows
