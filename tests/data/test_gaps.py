"""The filter that is steady between gaps, against one that varies in every row."""

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.data.bootstrap import count_resamples
from drlqg_cvx.data.first_guess import first_guess
from drlqg_cvx.data.series import finite_geometric_sum
from drlqg_cvx.data.stretches import VaryingStretch, filter_stretches
from tests.data.support import LAG, kalman_log_likelihood, open_loop_log, quick, refusal

PLANTS = {
    "two sensors": dr.System([[0.9, 0.3], [-0.2, 0.8]], [0, 1], np.eye(2)),
    "unstable": dr.System([[1.01, 0.1], [0, 0.5]], [0.2, 1], [1, 0]),
    # What a gap adds to the error of the first state reaches the sensor only two rows later.
    "delay": dr.System([[0.9, 0, 0], [1, 0, 0], [0, 1, 0]], [1, 0, 0], [0, 0, 1]),
}
GAPS = {
    "one": [150],
    "first row": [0],
    "last row": [299],
    "several": [1, 2, 3, 110, 112, 230, 290],
    "long": range(100, 160),
}


def guess_for(system, y, u):
    return first_guess(system, np.eye(system.n), u @ system.B.T, y)


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("plant", PLANTS)
def test_the_loss_and_its_gradient_are_those_of_a_plain_kalman_filter(plant, gaps):
    system = PLANTS[plant]
    u, y = open_loop_log(system, 1, 1, 300)
    y[list(GAPS[gaps]), 0] = np.nan
    model, e, *_ = guess_for(system, y, u)
    Hw, Hv = np.eye(system.n)[None], np.eye(system.p)[None]
    point = model.at(e, Hw, Hv, model.K0[None])
    constant = np.isfinite(y).sum() * np.log(2 * np.pi) / 2
    plain = kalman_log_likelihood(system, u, y, Hw[0], Hv[0])
    assert point.loss[0] + constant == pytest.approx(-plain, abs=1e-9)

    def loss(step):
        along_W, along_V = np.split(step[None], [model.process.unknowns], axis=1)
        moved = model.process.moved(Hw, along_W), model.measurement.moved(Hv, along_V)
        return model.at(e, *moved, point.K).loss[0]

    step = 1e-5 * np.random.default_rng(0).standard_normal(model.unknowns)
    assert (loss(step) - loss(-step)) / 2 == pytest.approx(point.gradient[0] @ step, rel=1e-6)


def test_only_the_rows_after_a_gap_go_through_the_loop_over_time():
    u, y = open_loop_log(LAG, 1, 1, 2000)
    y[[500, 1500]] = np.nan
    model = guess_for(LAG, y, u).model
    steady = model.steady_filter(np.ones((1, 1, 1)), np.ones((1, 1, 1)), model.K0[None], len(y))
    stretches = filter_stretches(LAG.A, LAG.C, steady, model.seen, model.settled)
    varying = [x.rows for x in stretches if isinstance(x, VaryingStretch)]
    assert [rows.start for rows in varying] == [500, 1500]
    assert all(rows.stop - rows.start < 30 for rows in varying)


def test_a_gap_does_not_make_a_covariance_look_determined():
    plant = dr.System(np.diag([0.9, 0]), [1, 1], np.eye(2))  # the second state is white noise
    u, y = open_loop_log(plant, 1, 1, 300)
    y[[100, 200], 0] = np.nan
    diagonal = {"process_form": "diagonal", "measurement_form": "diagonal"}
    refusal(quick, plant, u, y, **diagonal, match="no log of this plant")


@pytest.mark.parametrize("count", [0, 1, 2, 7, 12])
def test_the_finite_sum_has_just_its_terms(count):
    F, Q = np.random.default_rng(0).standard_normal((2, 3, 2, 2))
    powers = [np.linalg.matrix_power(F, t) for t in range(count)]
    expected = sum((power @ Q @ power.mT for power in powers), np.zeros(Q.shape))
    np.testing.assert_allclose(finite_geometric_sum(F, Q, count), expected)


def test_a_progress_bar_is_shown_only_if_asked_for_and_changes_nothing(capsys):
    log = open_loop_log(LAG, 1, 1, 200)
    silent = quick(LAG, *log)
    assert capsys.readouterr() == ("", "")
    assert quick(LAG, *log, progress=True).process.radius == silent.process.radius
    assert "calibrate" in capsys.readouterr().err


def test_the_limit_on_resamples_falls_with_the_length_of_the_log():
    assert count_resamples(None, 0.999, 10**6) == 10_000
    refusal(count_resamples, None, 0.999, 10**8, match="takes 10,000 resamples.* Lower the")
    refusal(count_resamples, 10**6, 0.95, 10**6, match="at most 100,000 for a log of 1,000,000")
