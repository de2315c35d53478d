"""Tests of what a calibration assumes: that the innovations are white, and Gaussian."""

import math

import numpy as np
import scipy.special

from .._linalg import Array, whiten

MAX_LAGS = 20


def whiteness(innovations: Array, inputs: Array) -> float:
    """The p-value for "neither past innovations nor past inputs predict the innovations".

    Unit white innovations `(N, p)` have a projection on `r` such regressors whose squared length
    is asymptotically chi-squared with `p r` degrees of freedom, under feedback too. The fitted
    parameters are not deducted, which errs toward accepting.
    """
    (N, p), past = innovations.shape, np.hstack([innovations, inputs])
    lags = int(np.clip(N // (10 * past.shape[1]), 1, MAX_LAGS))
    past = past / np.maximum(np.abs(past).max(axis=0), 1e-300)
    regressors = np.hstack([past[lags - lag : N - lag] for lag in range(1, lags + 1)])
    target = _standardised(innovations[lags:])
    weights, _, rank, _ = np.linalg.lstsq(regressors, target, rcond=1e-8)
    return float(scipy.special.chdtrc(p * rank, np.square(regressors @ weights).sum()))


def normality(innovations: Array) -> float:
    """The p-value for "the tails are no heavier than a Gaussian's", by Mardia's kurtosis.

    The statistic is skewed, so it is matched to a chi-squared law with the same skewness.
    """
    N, p = innovations.shape
    kurtosis = np.mean(np.square(_standardised(innovations)).sum(axis=1) ** 2)
    score = (kurtosis - p * (p + 2)) / math.sqrt(8 * p * (p + 2) / N)
    freedom = N * p * (p + 2) / (p + 8) ** 2
    return float(scipy.special.chdtrc(freedom, max(freedom + score * math.sqrt(2 * freedom), 0)))


def _standardised(X: Array) -> Array:
    return X @ whiten(X.T @ X / len(X))[1].T
