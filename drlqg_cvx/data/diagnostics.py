"""Tests of what a calibration assumes: that the innovations are white, centred and Gaussian.

Innovations that hold NaN, for missing measurements, must be uncorrelated across the outputs.
"""

import math

import numpy as np
import scipy.special

from ..thresholds import TINY
from ..utils.linalg import Array, whiten

# The chance that a log without an offset is said to have one.
OFFSET_LEVEL = 1e-6

# Regressors this close to dependent add no degree of freedom.
COLLINEAR = 1e-8


MAX_LAGS = 20

_BATCHES = 20  # parts of a log whose means are nearly independent, even if the innovations are not


def whiteness(innovations: Array, inputs: Array) -> float:
    """The p-value for "neither past innovations nor past inputs predict the innovations".

    Unit white innovations `(N, p)` have a projection on `r` such regressors whose squared length
    is asymptotically chi-squared with `p r` degrees of freedom, under feedback too. The fitted
    parameters are not deducted, which errs toward accepting.
    """
    N, past = len(innovations), np.nan_to_num(np.hstack([innovations, inputs]))
    lags = int(np.clip(N // (10 * past.shape[1]), 1, MAX_LAGS))
    past = past / np.maximum(np.abs(past).max(axis=0), TINY)
    regressors = np.hstack([past[lags - lag : N - lag] for lag in range(1, lags + 1)])
    target = _standardised(innovations[lags:])
    seen, explained, freedom = ~np.isnan(target), 0.0, 0
    for rows in np.unique(seen, axis=1).T:
        X, Y = regressors[rows], target[rows][:, (rows == seen.T).all(axis=1)]
        weights, _, rank, _ = np.linalg.lstsq(X, Y, rcond=COLLINEAR)
        explained, freedom = explained + np.square(X @ weights).sum(), freedom + Y.shape[1] * rank
    return float(scipy.special.chdtrc(freedom, explained))


def offsets(innovations: Array) -> Array:
    """Each output's mean innovation over their deviation; zero unless a t-test finds it plain."""
    found = np.zeros(innovations.shape[1])
    for i, column in enumerate(innovations.T):
        x = column[~np.isnan(column)]
        means = np.array([part.mean() for part in np.array_split(x, min(_BATCHES, len(x)))])
        score = abs(means.mean()) * math.sqrt(len(means) - 1) / means.std()
        if 2 * scipy.special.stdtr(len(means) - 1, -score) < OFFSET_LEVEL:
            found[i] = abs(x.mean()) / x.std()
    return found


def variance_ratios(innovations: Array, Sigma: Array) -> Array:
    """Each output's mean squared innovation, over the variance that the filter predicts.

    A ratio is 1 unless a t-test finds the difference plain. The test takes the spread of the
    squares from the log, so heavy tails do not mislead it.
    """
    found = np.ones(innovations.shape[1])
    for i, column in enumerate(innovations.T):
        squares = np.square(column[~np.isnan(column)]) / Sigma[i, i]
        # The logarithm of the mean is nearer to Gaussian than the mean itself.
        standard_error = squares.std() / squares.mean() / math.sqrt(len(squares))
        score = abs(np.log(squares.mean())) / standard_error
        if 2 * scipy.special.stdtr(len(squares) - 1, -score) < OFFSET_LEVEL:
            found[i] = squares.mean()
    return found


def normality(innovations: Array) -> float:
    """The p-value for "the tails are no heavier than a Gaussian's", by Mardia's kurtosis.

    The statistic is skewed, so it is matched to a chi-squared distribution of that skewness.
    """
    if np.isnan(innovations).any():
        innovations = _standardised(innovations)[~np.isnan(innovations)][:, None]
    N, p = innovations.shape
    kurtosis = np.mean(np.square(_standardised(innovations)).sum(axis=1) ** 2)
    score = (kurtosis - p * (p + 2)) / math.sqrt(8 * p * (p + 2) / N)
    freedom = N * p * (p + 2) / (p + 8) ** 2
    return float(scipy.special.chdtrc(freedom, max(freedom + score * math.sqrt(2 * freedom), 0)))


def _standardised(X: Array) -> Array:
    if np.isnan(X).any():
        return X / np.sqrt(np.nansum(X * X, axis=0) / (~np.isnan(X)).sum(axis=0))
    return X @ whiten(X.T @ X / len(X))[1].T
