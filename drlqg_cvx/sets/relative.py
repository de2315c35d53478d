"""Measure a covariance relative to the nominal.

With the nominal `H H'`, write a covariance as `H X H'`. The eigenvalues of `X` are the factors by
which variances have changed. The KL divergence, and that of a `DivergenceBall`, depend only on
these.
"""

import numpy as np

from ..utils.linalg import EPS, Array, deviations, outer, rank_floor, shrink, sym, whiten


def relative_excess(nominal: Array, sigma: Array) -> tuple[Array, Array]:
    """Return the eigenvalues of `X - I` for `sigma = H X H'`, and whether such an `X` exists.

    It exists if `sigma` stays in the range of `nominal = H H'`. What the rounding of the entries
    of `sigma` could have added is not counted. The eigenvalues ascend, and each direction in which
    the nominal is singular contributes a zero.
    """
    H, inverse = whiten(nominal)
    # Subtracting before whitening keeps the digits of a small change.
    change = sigma - nominal
    excess = sym(inverse @ change @ inverse.mT)
    # An entry of `change` is rounded in proportion to the two standard deviations that it joins.
    # If `excess` does not give `change` back within that rounding, `sigma` has left the range.
    entry_sizes = outer(deviations(sigma + nominal))
    outside = np.abs(change - H @ excess @ H.mT) > 4 * rank_floor(H.shape[-1]) * entry_sizes
    # Move each entry of `excess` toward zero by what those errors can add after whitening.
    rounding = 2 * EPS * abs(inverse) @ entry_sizes @ abs(inverse).mT
    return np.linalg.eigvalsh(shrink(excess, rounding)), ~outside.any(axis=(-2, -1))
