"""Statistical tests of a calibration's assumptions, on the innovations of its Kalman filter.

If the model is right, the innovations are white (`whiteness`) and Gaussian (`normality`), have a
zero mean (`offsets`), and have the variance that the filter predicts (`variance_ratios`).

Innovations have the shape `(N, p)`, with NaN for a missing measurement. If any is missing, the
caller must already have made the outputs uncorrelated with each other.
"""

import math

import numpy as np
import scipy.special

from ..thresholds import TINY
from ..utils.linalg import Array, whiten

# The significance level of the tests for a wrong mean and a wrong variance. It is tiny because a
# finding gives a warning or refuses the log, which should almost never happen to a sound one.
OFFSET_LEVEL = 1e-6

# The whiteness test ignores a combination of regressors whose singular value is below this share
# of the largest. Under feedback, the past inputs can be combinations of the other regressors.
COLLINEAR = 1e-8

# The whiteness test looks at most this many steps back.
MAX_LAGS = 20

# The test for an offset compares the means of this many parts of the log (the method of batch
# means). Those are nearly independent, even if the innovations are not.
_BATCHES = 20


def whiteness(innovations: Array, inputs: Array) -> float:
    """Return the p-value of "neither past innovations nor past inputs predict the innovations".

    This is a portmanteau test. The standardised innovations are regressed on the innovations and
    inputs of the last few steps. Let `r` be the rank of those regressors. If the innovations are
    white, the explained sum of squares is asymptotically chi-squared with `p r` degrees of freedom,
    under feedback too. The fitted parameters are not deducted from that number, which errs toward
    accepting.
    """
    N = len(innovations)
    past = np.nan_to_num(np.hstack([innovations, inputs]))
    past = past / np.maximum(np.abs(past).max(axis=0), TINY)  # so that units do not decide the rank
    lags = int(np.clip(N // (10 * past.shape[1]), 1, MAX_LAGS))  # ten rows for each regressor
    regressors = np.hstack([past[lags - lag : N - lag] for lag in range(1, lags + 1)])
    target = _standardised(innovations[lags:])

    # The outputs that were measured in the same rows share one regression.
    seen = ~np.isnan(target)
    explained = 0.0
    freedom = 0
    for rows in np.unique(seen, axis=1).T:  # each distinct mask of one output's measured rows
        outputs = (rows == seen.T).all(axis=1)
        X = regressors[rows]
        Y = target[rows][:, outputs]
        weights, _, rank, _ = np.linalg.lstsq(X, Y, rcond=COLLINEAR)
        explained += np.square(X @ weights).sum()
        freedom += Y.shape[1] * rank
    return float(scipy.special.chdtrc(freedom, explained))


def offsets(innovations: Array) -> Array:
    """Return the size of each output's mean innovation, in standard deviations.

    An entry is zero unless a t-test finds the mean significant.
    """
    found = np.zeros(innovations.shape[1])
    for i, column in enumerate(innovations.T):
        x = column[~np.isnan(column)]
        means = np.array([part.mean() for part in np.array_split(x, min(_BATCHES, len(x)))])
        score = abs(means.mean()) * math.sqrt(len(means) - 1) / means.std()
        if _is_significant(score, len(means)):
            found[i] = abs(x.mean()) / x.std()
    return found


def variance_ratios(innovations: Array, Sigma: Array) -> Array:
    """Return each output's mean squared innovation, divided by its predicted variance in `Sigma`.

    A ratio is 1 unless a t-test finds the difference significant. The test takes the spread of the
    squares from the log, so heavy tails do not mislead it.
    """
    found = np.ones(innovations.shape[1])
    for i, column in enumerate(innovations.T):
        squares = np.square(column[~np.isnan(column)]) / Sigma[i, i]
        # The logarithm of the mean is nearer to Gaussian than the mean itself.
        standard_error = squares.std() / squares.mean() / math.sqrt(len(squares))
        score = abs(np.log(squares.mean())) / standard_error
        if _is_significant(score, len(squares)):
            found[i] = squares.mean()
    return found


def normality(innovations: Array) -> float:
    """Return the p-value of "the tails are no heavier than a Gaussian's", by Mardia's kurtosis.

    That statistic is the mean of `|x|^4` over the standardised samples `x`. For `N` Gaussian
    samples of size `p`, it has asymptotically the mean `p (p + 2)` and the variance
    `8 p (p + 2) / N`.
    """
    if np.isnan(innovations).any():  # pool the measured entries, as samples of one scalar
        innovations = _standardised(innovations)[~np.isnan(innovations)][:, None]
    N, p = innovations.shape
    kurtosis = np.mean(np.square(_standardised(innovations)).sum(axis=1) ** 2)
    score = (kurtosis - p * (p + 2)) / math.sqrt(8 * p * (p + 2) / N)
    # The statistic is skewed, so compare it with a chi-squared distribution of the same skewness.
    # The score is rescaled to that one's mean, `freedom`, and its variance, `2 freedom`.
    freedom = N * p * (p + 2) / (p + 8) ** 2
    return float(scipy.special.chdtrc(freedom, max(freedom + score * math.sqrt(2 * freedom), 0)))


def _is_significant(score: float, samples: int) -> bool:
    """Tell whether a two-sided t-test on so many samples rejects, for the statistic `score`."""
    return 2 * scipy.special.stdtr(samples - 1, -score) < OFFSET_LEVEL


def _standardised(X: Array) -> Array:
    """Transform zero-mean rows to a unit covariance. With NaN, only scale each column."""
    if np.isnan(X).any():
        return X / np.sqrt(np.nansum(X * X, axis=0) / (~np.isnan(X)).sum(axis=0))
    _, inverse_factor = whiten(X.T @ X / len(X))
    return X @ inverse_factor.T
