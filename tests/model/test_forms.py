"""A form with one meaning gives the same arrays as the full form."""

import datetime

import control
import numpy as np
import pandas as pd
import pytest

import drlqg_cvx as dr
from tests.support import example1

ONE_STATE = dr.System(0.9, [1, 2], [1, 3])
KNOWN = [dr.Gaussian(1)] * 3
covering, Endogenous = dr.EndogenousKLBall.covering, dr.EndogenousKLBall


def process(ball):
    return example1(process=ball).process


@pytest.mark.parametrize(
    ("build", "right"),
    [
        (lambda: ONE_STATE.B, [[1, 2]]),
        (lambda: ONE_STATE.C, [[1], [3]]),
        (lambda: example1(cost=dr.Cost([[1], [2]], 1)).cost.Q, np.diag([1, 2])),
        (lambda: example1(cost=dr.Cost(1, 1, cross=0)).cost.cross, [[0], [0]]),
        (lambda: dr.Problem(ONE_STATE, dr.Cost(9, 9, 1, [1, 2]), 1, *KNOWN).cost.cross, [[1, 2]]),
        (lambda: process(dr.Gaussian(1, 0)).mean, [0, 0]),
        (lambda: process(dr.Gaussian(1, [[1], [2]])).mean, [1, 2]),
        (lambda: dr.Gaussian(np.eye(2), [[1], [2]]).at(0).mean, [1, 2]),
        (lambda: example1(measurement=dr.Gaussian(1, range(20))).means[2], np.c_[:20]),
        (lambda: process(dr.KLBall(1, np.c_[:20])).radius, range(20)),
        (lambda: process(Endogenous(1, 1, 0, [1, 2])).E1, np.zeros((2, 2))),
        (lambda: process(Endogenous(1, 1, np.eye(2), [1, 2])).E2, [[1], [2]]),
        (lambda: process(covering(1, 0, [1, 0])).E2, covering(1, np.zeros((2, 2)), [1, 0]).E2),
        (lambda: process(covering(1, np.eye(2), 0)).E2, np.zeros((3, 1))),
        (lambda: dr.Controller(0.5, [1, 2], [3, 4], 0, c=0).D, np.zeros((2, 2))),
        (lambda: dr.Controller(0.5, [1, 2], 1, [3, 4]).start().step([[1], [1]]), [7]),
        (lambda: dr.Controller(np.eye(2), [1, 2], [3, 4], 0, [[5], [6]]).a, [5, 6]),
    ],
)
def test_a_form_with_one_meaning_is_taken(build, right):
    assert np.array_equal(build(), right)


@pytest.mark.parametrize(
    "dt",
    [
        datetime.timedelta(milliseconds=500),
        pd.Timedelta("500ms"),
        np.timedelta64(500_000_000, "ns"),
        np.array([[0.5]]),
    ],
)
def test_a_time_step_is_taken_in_seconds(dt):
    assert dr.System(1, 1, 1, dt=dt).dt == dr.Controller(1, 1, 1, 1, dt=dt).dt == 0.5
    assert dr.System.from_control(control.tf(1, [1, 1]), dt).A.item() == pytest.approx(np.exp(-0.5))


@pytest.mark.parametrize("dt", [np.timedelta64(1, "M"), np.timedelta64("NaT", "s"), True])
def test_what_is_no_time_step_is_refused(dt):
    with pytest.raises(dr.ProblemError, match="dt must"):
        dr.System(1, 1, 1, dt=dt)
