"""The radius of `KLBall.from_samples`, against exact laws and against counted coverage."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.sets.kl_sampling import fit, radius_for


@pytest.mark.parametrize(("N", "d", "confidence"), [(15, 3, 0.95), (4, 3, 0.8), (12, 6, 0.99)])
def test_coverage(N, d, confidence):
    rng, trials = np.random.default_rng(1), 40_000
    H = rng.standard_normal((d, d))
    X = rng.standard_normal((trials, N, d)) @ H.T
    ratio = np.linalg.solve(X.mT @ X / N, H @ H.T)
    divergences = (np.trace(ratio, axis1=1, axis2=2) - np.linalg.slogdet(ratio)[1] - d) / 2
    ball = dr.KLBall.from_samples(X[0], confidence)
    assert ball.divergence(H @ H.T) == pytest.approx(divergences[0])
    error = math.sqrt(confidence * (1 - confidence) / trials)
    assert -3 * error < np.mean(divergences <= ball.radius) - confidence < 5 * error


@pytest.mark.parametrize("N", [2, 10, 1000])
@pytest.mark.parametrize("confidence", [0.5, 0.95, 0.999])
def test_in_one_dimension_the_exact_coverage_is_just_above_the_confidence(N, confidence):
    radius = radius_for(N, 1, confidence)

    def excess(s):
        return (math.exp(-s) + s - 1) / 2 - radius

    ends = [N * math.exp(min(scipy.optimize.brentq(excess, 0, far), 50)) for far in (-50, 1e5)]
    coverage = np.diff(scipy.stats.chi2.cdf(ends, N))[0]
    assert confidence <= coverage < confidence + 0.007


def test_many_samples_give_wilks_limit():
    assert 2e6 * radius_for(10**6, 3, 0.95) == pytest.approx(scipy.stats.chi2.ppf(0.95, 6), 0.02)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_units_and_redundant_columns_leave_the_radius_alone(seed, columns):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((15, 2))
    M = rng.standard_normal((2, columns)) * 10.0 ** rng.integers(-6, 6, columns)
    covariance, radius = fit(X @ M, 0.95)
    assert radius == fit(X, 0.95)[1]
    np.testing.assert_allclose(covariance, M.T @ X.T @ X @ M / 15, rtol=1e-9)


def test_flat_lists_data_frames_and_silence():
    covariance, radius = fit([1, -2, 1], 0.9)
    assert (covariance.tolist(), radius) == ([[2]], fit(pd.DataFrame({"w": [1, -2, 1]}), 0.9)[1])
    assert fit(np.zeros((5, 2)), 0.9)[1] == 0


SAMPLES = np.random.default_rng(0).standard_normal((50, 3))


@pytest.mark.parametrize(
    ("samples", "confidence", "message"),
    [
        (SAMPLES[:3], 0.95, "too few samples: 3 dimension.* at least 4, got 3"),
        (SAMPLES.T, 0.95, "one sample a row"),
        ([], 0.95, "too few samples"),
        (1.0, 0.95, r"must be \(N, d\)"),
        ([[1, 2], [3]], 0.95, "differ in length"),
        ([1, math.nan, 2], 0.95, "NaN"),
        (SAMPLES + 5, 0.95, "do not have zero mean"),
        (1e200 * SAMPLES, 0.95, "overflows"),
        (SAMPLES, 95, "between 0 and 1"),
        (SAMPLES, 1 - 1e-9, "at most 0.9999"),
    ],
)
def test_bad_input(samples, confidence, message):
    with pytest.raises(dr.ProblemError, match=message):
        fit(samples, confidence)
