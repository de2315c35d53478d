"""A noise that is held fixed, a plant without inputs, and what a refusal advises."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import drlqg_cvx as dr
from tests.data.support import LAG, kalman_log_likelihood, open_loop_log, quick, refusal

PLANT = dr.System([[0.9, 0.3], [-0.2, 0.8]], [0, 1], np.eye(2), outputs=["a", "b"])
SHARED = dr.System([[0.9, 1.2], [0, 0]], [1, 0], [1, 1], G=[0, 1])  # the manual's shared noise

CASES = {  # the plant, the variances of W and V, and the noise that is known
    "sensor": (PLANT, [1, 1], [0.5, 2], "measurement"),
    "one exact sensor of two": (PLANT, [1, 1], [0, 2], "measurement"),
    "shared noise": (SHARED, [2], [0], "measurement"),
    "process": (PLANT, [0.5, 2], [1, 1], "process"),
    "process in a channel": (replace(PLANT, G=[1, 0.5]), [2], [1, 1], "process"),
    "no process noise": (PLANT, [0, 0], [1, 1], "process"),
}


@pytest.mark.parametrize("missing", [False, True], ids=["whole", "gaps"])
@pytest.mark.parametrize("case", CASES)
def test_the_other_noise_maximises_a_plain_kalman_likelihood(case, missing):
    system, w, v, role = CASES[case]
    u, y = open_loop_log(system, w, v, 200)
    if missing:
        y[[20, 21, 22], :] = y[130, 0] = np.nan
    other = "process" if role == "measurement" else "measurement"
    given = dr.Gaussian(w if role == "process" else v)
    fit = quick(system, u, y, **{role: given, f"{other}_form": "scalar"})

    def log_likelihood(factor):
        covariances = {role: given.covariance, other: factor * getattr(fit, other).covariance}
        G = np.eye(2) if system.G is None else system.G
        W, V = (np.atleast_2d(covariances[name]) for name in ("process", "measurement"))
        return kalman_log_likelihood(system, u, y, G @ W @ G.T, V)

    below, at, above = map(log_likelihood, (0.998, 1, 1.002))
    assert fit.log_likelihood == pytest.approx(at, abs=1e-8)
    assert below < at > above
    assert type(getattr(fit, role)) is dr.Gaussian and getattr(fit, f"{role}_form") == "known"
    assert fit.white and fit.identifiable and "known" in repr(fit)


def test_the_radius_is_that_of_a_sample_variance_where_the_log_reveals_the_noise():
    """With one exact sensor, N W_fit / W is chi-squared, and the divergence is chi2(1) / (2 N)."""
    fit = dr.calibrate(
        SHARED, *open_loop_log(SHARED, 2, 0, 200), 0.8, measurement=dr.Gaussian(0), resamples=1000
    )
    assert fit.process.radius == pytest.approx(scipy.stats.chi2.ppf(0.8, 1) / 400, rel=0.15)
    problem = dr.Problem(SHARED, dr.Cost(1, 1), math.inf, None, fit.process, fit.measurement)
    assert dr.solve(problem).verified


def test_a_known_noise_comes_back_in_full_size_and_in_the_order_of_the_system():
    log = open_loop_log(PLANT, [1, 1], [0.5, 2], 300)
    fit = quick(PLANT, *log, measurement=dr.Gaussian(pd.Series({"b": 2, "a": 0.5})))
    assert np.array_equal(fit.measurement.covariance, np.diag([0.5, 2]))
    assert np.array_equal(quick(PLANT, *log, process=dr.Gaussian(1)).process.covariance, np.eye(2))


def test_a_known_mean_is_taken_out():
    u, y = open_loop_log(LAG, 0.04, 0.25, 300)
    for role, variance, shift in ("measurement", 0.25, 3.0), ("process", 0.04, 3 / (1 - 0.9)):
        centred = quick(LAG, u, y, **{role: dr.Gaussian(variance)})
        biased = quick(LAG, u, y + shift, **{role: dr.Gaussian(variance, mean=3.0)})
        assert biased.log_likelihood == pytest.approx(centred.log_likelihood)


def test_a_wrong_gain_is_reported_as_a_log_that_does_not_fit():
    truth = replace(LAG, B=0.55)
    log = open_loop_log(truth, 0.04, 0.25, 500, amplitude=50, hold=25)
    message = refusal(quick, LAG, *log, match="^the log does not fit the model.* gain")
    assert "apart" not in message
    assert quick(truth, *log).white


def test_a_known_noise_that_the_log_contradicts_is_named():
    log = open_loop_log(LAG, 0.04, 0.25, 500)
    refusal(quick, LAG, *log, measurement=dr.Gaussian(25), match="^the log does not fit.* known")
    # Without dynamics the innovations are white under any fit, and only their size tells.
    static = dr.System(np.zeros((2, 2)), [1, 1], np.eye(2))
    log = open_loop_log(static, 1, [1, 6], 1000)
    with pytest.warns(UserWarning, match="does not fit the model with this known process noise"):
        fit = quick(static, *log, process=dr.Gaussian(1), measurement_form="scalar")
    assert fit.white


def test_the_advice_to_hold_a_noise_fixed_works():
    log = open_loop_log(LAG, 0.04, 0, 500)
    refusal(dr.calibrate, LAG, *log, match=r"singular measurement .* measurement=Gaussian")
    assert quick(LAG, *log, measurement=dr.Gaussian(0)).white
    static = dr.System(0, 1, 1)
    log = open_loop_log(static, 1, 1, 500)
    refusal(quick, static, *log, match=r"no log of this plant.* measurement=Gaussian")
    fit = quick(static, *log, measurement=dr.Gaussian(1))
    assert fit.process.covariance.item() == pytest.approx(1, abs=0.3)


def test_no_argument_is_advised_that_would_be_refused_or_is_known_to_be_wrong():
    static = dr.System(np.zeros((2, 2)), [1, 1], np.eye(2), G=np.eye(2))
    message = refusal(quick, static, *open_loop_log(static, 1, 1, 100), match="no log")
    assert "G=" not in message and "_form" not in message
    one_sensor = replace(PLANT, C=[1, 0], outputs=None)
    log = open_loop_log(one_sensor, 1, 1, 100)
    assert "Gaussian" not in refusal(quick, one_sensor, *log, process_form="full", match="no log")
    one_channel = open_loop_log(replace(PLANT, G=[1, 2]), 1, 1, 1000)
    assert "_form" not in refusal(dr.calibrate, PLANT, *one_channel, match="G=")


def test_a_noise_that_leaves_no_filter_is_refused_and_the_advice_works():
    twins = dr.System(0.9, 1, [1, 1])
    log = open_loop_log(twins, 1, 1e-4, 200)
    refusal(quick, twins, *log, measurement=dr.Gaussian(0), match="small known variance")
    assert quick(twins, *log, measurement=dr.Gaussian(1e-4)).white

    integrator = dr.System(np.diag([1, 0.5]), [1, 1], np.eye(2))
    log = open_loop_log(integrator, 1, 1, 300)
    for noise in {"G": [0, 1]}, {"process": dr.Gaussian(0)}:
        message = refusal(quick, integrator, *log, **noise, match=r"not excite .* state 'x\[0\]'")
        assert "horizon" not in message
    assert quick(integrator, *log, process=dr.Gaussian(1)).white

    differencing = replace(SHARED, A=[[0.9, -0.1], [0, 0]])  # from w to y, a zero at 1
    log = open_loop_log(differencing, 1, 0, 200)
    refusal(quick, differencing, *log, measurement=dr.Gaussian(0), match="has a zero there")
    assert quick(differencing, *log, measurement=dr.Gaussian(1e-4)).white


def test_a_state_that_no_output_sees_is_named():
    plant = dr.System(np.diag([0.9, 1]), [1, 1], [1, 0], states=["speed", "position"])
    message = refusal(quick, plant, *open_loop_log(plant, 1, 1, 100), match="drop .*'position'")
    assert "horizon" not in message


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"measurement": 0}, r"write measurement=Gaussian\(covariance\)"),
        ({"process": dr.KLBall(1, 0.1)}, "process must be of type Gaussian"),
        ({"measurement": dr.Gaussian([1, 1])}, r"shape \(1, 1\)"),
        ({"measurement": dr.Gaussian(np.ones((100, 1, 1)))}, r"shape \(1, 1\)"),
        ({"process": dr.Gaussian(1), "measurement": dr.Gaussian(1)}, "nothing to fit"),
        ({"process": dr.Gaussian(1), "process_form": "scalar"}, "only one of them"),
        ({"process": dr.Gaussian(1), "G": 1}, "give that G to the System"),
        ({"resamples": 10**12}, "resamples must be at most 10,000,000"),
        ({"confidence": 1 - 1e-12}, "at most 0.999"),
        ({"inputs": None}, "the system has 1 input"),
    ],
)
def test_bad_arguments(arguments, cause):
    u, y = open_loop_log(LAG, 1, 1, 100)
    refusal(dr.calibrate, LAG, **{"inputs": u, "outputs": y, **arguments}, match=cause)


@pytest.mark.parametrize("missing", [False, True], ids=["whole", "gaps"])
def test_a_plant_without_inputs_is_a_plant_whose_input_is_zero(missing):
    free = dr.System(0.9, None, 1, outputs="y")
    u, y = open_loop_log(free, 1, 1, 200)
    y[50] = np.nan if missing else y[50]
    idle = quick(LAG, np.zeros(200), y)
    frame = pd.DataFrame({"time": range(200), "y": y[:, 0]})
    for log in (None, y), (u, y), (None, frame), (frame, frame), (frame[[]], frame):
        fit = quick(free, *log)
        assert fit.log_likelihood == pytest.approx(idle.log_likelihood)
        assert fit.process.radius == pytest.approx(idle.process.radius)
    refusal(quick, free, np.ones(200), y, match="no inputs, so inputs must be None")
