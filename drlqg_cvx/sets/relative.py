"""A covariance as a multiple of the nominal."""

import numpy as np

from ..utils.linalg import EPS, Array, deviations, outer, rank_floor, shrink, sym, whiten


def relative_excess(nominal: Array, sigma: Array) -> tuple[Array, Array]:
    """The eigenvalues of `X - I`, for `sigma = H X H'`, and whether there is such an `X`.

    What the rounding of `sigma`'s entries could have added is left out.
    """
    H, inverse = whiten(nominal)
    change, unit = sigma - nominal, deviations(sigma + nominal)
    excess = sym(inverse @ change @ inverse.mT)
    outside = np.abs(change - H @ excess @ H.mT) > 4 * rank_floor(H.shape[-1]) * outer(unit)
    rounding = 2 * EPS * abs(inverse) @ outer(unit) @ abs(inverse).mT
    return np.linalg.eigvalsh(shrink(excess, rounding)), ~outside.any(axis=(-2, -1))
