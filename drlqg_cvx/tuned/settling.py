"""Stop the Riccati recursion of a time-invariant problem once it has reached its steady state.

Backward in time, the cost-to-go usually converges within some tens of steps. From there on, every
step would only repeat the one after it.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..utils.linalg import EPS, Array
from .scan import agrees

_RUN = 10  # the number of steps between two tests, each of which takes about as long as a step


def until_settled(
    riccati: Callable[..., tuple[Array, Array]], data: Sequence[Array], terminal: Array
) -> tuple[Array, Array]:
    """The result of `riccati(*data, terminal)`, where `data` are the stacks `A, B, Q, R, N`."""
    steps, n, m = data[1].shape
    # A stack that repeats one matrix is a view, whose time axis takes no memory.
    time_invariant = not any(X.strides[0] for X in data)
    if not time_invariant or steps <= 2 * _RUN:
        return riccati(*data, terminal)
    P = np.empty((steps + 1, n, n))
    K = np.empty((steps, m, n))
    P[-1] = terminal
    for stop in range(steps, 0, -_RUN):
        start = max(stop - _RUN, 0)
        P[start : stop + 1], K[start:stop] = riccati(*(X[start:stop] for X in data), P[stop])
        if agrees(P[start], P[start + 1], EPS):
            P[:start] = P[start]
            K[:start] = K[start]
            break
    return P, K
