"""The matrix `G` by which the process noise enters the state."""

from typing import NamedTuple

import numpy as np

from ..utils.linalg import Array, matvec, stack, sym


class Channel(NamedTuple):
    """`G` of `x+ = A x + B u + G w`: one matrix or a stack, or `None` for the identity.

    Sets, noises and sensitivities have the size of `w`. These methods go to and from the state.
    """

    G: Array | None = None

    def vector(self, w: Array) -> Array:
        """`G w`: what a noise, or its mean, adds to the state."""
        return w if self.G is None else matvec(self.G, w)

    def factor(self, H: Array) -> Array:
        """`G H`, for a matrix `H` whose columns have the size of `w`."""
        return H if self.G is None else self.G @ H

    def covariance(self, W: Array) -> Array:
        """`G W G'`: the covariance that a noise of covariance `W` adds to the state."""
        return W if self.G is None else sym(self.G @ W @ self.G.mT)

    def weight(self, F: Array) -> Array:
        """`G' F G`: the weight on `w`, if `F` is the weight on the state."""
        return F if self.G is None else sym(self.G.mT @ F @ self.G)

    def stacked(self, steps: int, n: int) -> Array:
        """`G` as a stack, also where it is the identity."""
        return stack(np.eye(n) if self.G is None else self.G, steps)
