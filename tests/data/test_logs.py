"""Logs as they are recorded: with missing measurements, time stamps and operating points."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal

import drlqg_cvx as dr
from drlqg_cvx.data.logs import read_log
from drlqg_cvx.data.unknowns import read_channels

A, B = np.array([[0.9, 0.3], [-0.2, 0.8]]), np.array([[0.0], [1]])
PLANT = dr.System(A, B, np.eye(2), dt=0.1, inputs="u", outputs=["a", "b"])
W, V = np.array([1.0, 1.5]), np.array([1.0, 1.2])
DIAGONAL = {"process_form": "diagonal", "measurement_form": "diagonal"}


def log(N, seed=0, missing=0.0):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((N, 1))
    drive = u @ B.T + rng.standard_normal((N, 2)) * np.sqrt(W)
    y = scipy.signal.dlsim((A, np.eye(2), np.eye(2), np.zeros((2, 2)), 1), drive)[1]
    y += rng.standard_normal((N, 2)) * np.sqrt(V)
    y[rng.random(y.shape) < missing] = np.nan
    stamps = pd.date_range("2026-01-01", periods=N, freq="100ms")
    return pd.DataFrame(np.hstack([u, y]), stamps, ["u", "a", "b"])


def quick(frame, system=PLANT, **options):
    return dr.calibrate(system, frame, frame, 0.5, resamples=10, **options)


def dense_log_likelihood(frame, W, V):
    """The law of all measured outputs as one Gaussian, with the likeliest initial mean."""
    N, y = len(frame), frame[["a", "b"]].to_numpy().ravel()
    M = np.linalg.inv(np.eye(2 * N) - np.kron(np.eye(N, k=-1), A))  # from (x_0, w_0, ...)
    S = scipy.linalg.solve_discrete_are(A.T, np.eye(2), W, V)
    covariance = M @ scipy.linalg.block_diag(S, *[W] * (N - 1)) @ M.T + np.kron(np.eye(N), V)
    error, seen = y - M[:, 2:] @ np.kron(frame.u.to_numpy()[:-1], B[:, 0]), ~np.isnan(y)
    H = np.linalg.cholesky(covariance[seen][:, seen])
    white = scipy.linalg.solve_triangular(H, np.c_[M[seen, :2], error[seen]], lower=True)
    squares = np.linalg.lstsq(white[:, :2], white[:, 2])[1][0]
    return -(squares + seen.sum() * math.log(2 * math.pi)) / 2 - np.log(np.diag(H)).sum()


def test_the_fit_maximises_the_likelihood_of_what_was_measured():
    frame = log(150, missing=0.25)
    fit = quick(frame, **DIAGONAL)
    best = fit.process.covariance, fit.measurement.covariance
    assert fit.log_likelihood == pytest.approx(dense_log_likelihood(frame, *best), abs=1e-8)
    found = scipy.optimize.minimize(
        lambda x: -dense_log_likelihood(frame, np.diag(np.exp(x[:2])), np.diag(np.exp(x[2:]))),
        np.zeros(4),
    )
    np.testing.assert_allclose(np.exp(found.x), np.ravel([np.diag(S) for S in best]), rtol=2e-3)
    assert np.array_equal(np.isnan(fit.innovations), frame[["a", "b"]].isna())
    assert fit.white and fit.gaussian


def test_every_spelling_of_a_missing_value_is_one():
    frame = log(100, missing=0.1)
    u, y = read_log(PLANT, frame, frame)
    for outputs in frame.astype("Float64"), np.ma.masked_invalid(y):
        assert np.array_equal(read_log(PLANT, u, outputs)[1], y, equal_nan=True)


@pytest.mark.slow
def test_coverage_with_missing_measurements_is_near_the_confidence():
    def holds(seed):
        frame = log(400, seed, missing=0.3)
        fit = dr.calibrate(PLANT, frame, frame, 0.8, resamples=79, seed=seed, **DIAGONAL)
        pairs = (fit.process, W), (fit.measurement, V)
        return all(ball.divergence(np.diag(S)) <= ball.radius for ball, S in pairs)

    coverage = np.mean([holds(seed) for seed in range(80)])
    assert abs(coverage - 0.8) < 3 * math.sqrt(0.8 * 0.2 / 80), coverage


def test_a_gap_too_long_for_an_unstable_plant_is_named():
    frame = log(500)
    frame.iloc[100:400, 1:] = np.nan
    with pytest.raises(dr.ProblemError, match="missing for 300 rows from row 100"):
        quick(frame, dr.System(1.5 * A, B, np.eye(2), inputs="u", outputs=["a", "b"]))


INDEXES = {
    "stamps": lambda frame: frame,
    "time zone": lambda frame: frame.tz_localize("UTC"),
    "text": lambda frame: frame.set_axis(frame.index.astype(str)),
    "elapsed": lambda frame: frame.set_axis(frame.index - frame.index[0]),
    "seconds": lambda frame: frame.set_axis(0.1 * np.arange(len(frame))),
    "row numbers": lambda frame: frame.reset_index(drop=True),
    "column": lambda frame: frame.reset_index(),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_a_hole_is_refused_with_its_place(kind):
    frame = INDEXES[kind](log(200))
    assert len(read_log(PLANT, frame, frame)[1]) == 200
    holed = frame.drop(frame.index[[70, 72, 150, 151]])
    with pytest.raises(dr.ProblemError, match=r"3 hole.* after row 69"):
        read_log(PLANT, holed, holed)


@pytest.mark.parametrize(
    "lateness",
    [
        np.random.default_rng(0).uniform(-0.04, 0.04, 2000),
        np.cumsum(np.random.default_rng(0).uniform(-0.02, 0.02, 2000)),
        0.09 * (np.arange(2000) % 100 == 50),
        -0.1 * (np.arange(2000) % 10),  # a clock that shows whole seconds
    ],
)
def test_jitter_is_no_hole(lateness):
    frame = log(2000)
    frame.index += pd.to_timedelta(np.round(1000 * lateness), unit="ms")
    assert len(read_log(PLANT, frame, frame)[1]) == 2000
    holed = frame.drop(frame.index[1000:1020])
    with pytest.raises(dr.ProblemError, match=r"1 hole.* after row 999"):
        read_log(PLANT, holed, holed)


def test_rows_backwards_twice_or_at_another_rate_are_named():
    frame = log(200)
    for rows, message in (slice(None, None, -1), "backwards"), (np.r_[:51, 50:200], "too many"):
        with pytest.raises(dr.ProblemError, match=message):
            read_log(PLANT, frame.iloc[rows], frame.iloc[rows])
    with pytest.warns(UserWarning, match=r"0\.2 s apart, but the system's dt is 0\.1"):
        read_log(PLANT, frame[::2], frame[::2])


def test_the_remedy_for_holes_works():
    frame = log(300).drop(log(300).index[100:110]).resample("100ms").first()
    frame["u"] = frame.u.ffill()
    assert np.isnan(quick(frame, **DIAGONAL).innovations).sum() == 20


def test_an_operating_point_is_named():
    frame = log(1000)
    with pytest.raises(dr.ProblemError, match="operating point"):
        quick(frame + np.array([30, 60, 45]))
    with pytest.warns(UserWarning, match="operating point"):
        quick(frame + np.array([0, 1.5, 1.5]))
    assert quick(frame - frame.mean()).white


def test_channels_go_by_name_and_their_rank_has_no_units():
    system = dr.System(A, B, np.eye(2), states=["x", "v"])
    assert np.array_equal(read_channels(pd.Series({"v": 2, "x": 1}), system), [[1], [2]])
    G = np.diag([1e9, 1e-9]) @ [[1, 1], [1, -1]]
    assert np.array_equal(read_channels(G, system), G)
    with pytest.raises(dr.ProblemError, match="independent"):
        read_channels(abs(G), system)
