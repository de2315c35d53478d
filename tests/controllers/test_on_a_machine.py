"""A controller on a real machine: an input that clips, and measurements that are lost."""

import dataclasses
import math

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from tests.support import failures

A = np.array([[1.05, 0.2], [0, 0.9]])
B = np.array([[1, 0.3], [0.2, 1]])
PLANT = dr.System(A, B, np.eye(2), inputs=["heat", "fan"], outputs=["wall", "air"], dt=0.5)
BALL = dr.KLBall(0.01, 0.5)
STEADY = dr.Problem(PLANT, dr.Cost(1, 0.1), math.inf, None, BALL, BALL)
FINITE = STEADY.replace(horizon=6, initial=dr.Gaussian(1))
WRONG = dr.System(A, 1.1 * B, np.eye(2))


def servo(problem):
    return dr.servo(problem, np.eye(2), dr.Gaussian(1e-3))


DESIGNS = {
    "steady": lambda: dr.solve(STEADY),
    "finite": lambda: dr.solve(FINITE),
    "means": lambda: dr.solve(STEADY.replace(measurement=dr.Gaussian(0.01, mean=[1, 2]))),
    "servo": lambda: dr.solve(servo(STEADY)),
    "joint": lambda: dr.solve(FINITE.pooled(1)),
    "spectral": lambda: dr.solve(STEADY.pooled(0.02, dr.WassersteinBall), tol=1e-3),
    "wrong plant": lambda: dr.solve(STEADY.covering(WRONG)),
}


@pytest.fixture(scope="module", params=DESIGNS)
def solution(request):
    return DESIGNS[request.param]()


def test_the_prediction_error_does_not_depend_on_which_input_is_applied(solution):
    """After one step from the same state, `x - s` is the same for any applied input."""
    x, errors = np.array([1.0, -2.0]), []
    for change in 0.0, 3.0:
        run = solution.controller.start()
        u = run.step(x) + change * np.array([1, -0.5])
        run.applied(u + 7)  # only the last call counts
        run.applied(u)
        errors.append(np.append(A @ x + B @ u - run.state[:2], run.state[2:]))
    assert errors[0] == pytest.approx(errors[1], abs=1e-12)


def test_a_lost_entry_counts_as_the_one_that_was_predicted(solution):
    controller = solution.controller
    lossy, told = controller.start(), controller.start()
    for run in lossy, told:
        run.step([1.0, 2.0])
    predicted = told.state[1] + solution.problem.means.measurement[0, 1]
    assert lossy.step([0.5, np.nan], missing=[False, True]) == pytest.approx(
        told.step([0.5, predicted])
    )
    assert lossy.step(None, missing=[True, True]) == pytest.approx(told.skip())


def test_a_file_keeps_what_applied_needs_and_verify_checks_it(solution, tmp_path):
    dr.save(solution, tmp_path / "s.json")
    again = dr.load_solution(tmp_path / "s.json")
    assert np.array_equal(again.controller.B_u, solution.controller.B_u)
    dr.save(solution, tmp_path / "s.mat")
    assert scipy.io.loadmat(tmp_path / "s.mat")["B_u"].size == solution.controller.B_u.size
    wrong = dataclasses.replace(solution.controller, B_u=2 * solution.controller.B_u)
    found = dr.verify(dataclasses.replace(solution, controller=wrong))
    assert failures(found) == ["gains are the controller's"]


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_lqg_with_clipping_and_lost_entries_is_the_textbooks_observer(seed):
    rng = np.random.default_rng(seed)
    controller = dr.lqg(STEADY)
    K, L = controller.feedback_gain, controller.filter_gain
    run, s = controller.start(), np.zeros(2)
    for y, lost in zip(rng.standard_normal((8, 2)), rng.random((8, 2)) < 0.3, strict=True):
        x_hat = s + L @ np.where(lost, 0, y - s)
        u = run.step(np.where(lost, np.inf, y), missing=lost)
        assert u == pytest.approx(-K @ x_hat, abs=1e-12)
        np.clip(u, -0.2, 0.2, out=u)
        run.applied(u)
        s = A @ x_hat + B @ u


def test_a_filter_takes_a_mask_and_series_go_by_name():
    found = dr.robust_filter(PLANT, math.inf, None, BALL, BALL)
    y = pd.Series({"air": None, "wall": 2.0})
    estimate = found.start().step(y, missing=y.isna())
    assert estimate == pytest.approx(found.filter_gain[:, 0] * 2)


def test_the_python_control_model_takes_the_applied_input():
    controller = dr.solve(
        servo(STEADY.replace(measurement=dr.Gaussian(0.01, mean=[1, 2])))
    ).controller
    model = controller.to_control(applied=True)
    assert model.input_labels[4:] == ["applied[heat]", "applied[fan]", "offset"]
    signals = np.random.default_rng(0).standard_normal((7, 5))
    signals[-1] = 1.0
    run, expected = controller.start(), []
    for column in signals.T:
        expected.append(run.step(column[:2], reference=column[2:4]))
        run.applied(column[4:6])
    assert pytest.approx(np.array(expected)) == control.forced_response(model, U=signals).outputs.T
    back = dr.Controller.from_control(model)
    for name in "A", "B", "a", "B_r", "B_u":
        assert getattr(back, name) == pytest.approx(getattr(controller, name), abs=1e-12)


def test_a_solution_says_if_its_controller_is_unstable():
    # A real pole between two real zeros outside the circle leaves only unstable controllers.
    plant = dr.System([[2.5, 1], [-1, 0]], [1, -1.5], [1, 0])
    noise = dr.Gaussian(1)
    solution = dr.solve(dr.Problem(plant, dr.Cost(1, 1), math.inf, None, noise, noise))
    assert abs(np.linalg.eigvals(solution.controller.A)).max() > 1.1
    assert "The controller itself is unstable" in str(solution)
    assert "unstable" not in str(dr.solve(servo(STEADY)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda run: run.step([1, np.nan]), r"NaN at entry \[1\]; .*missing=mask.*skip\(\)"),
        (lambda run: run.step([np.nan, np.nan], missing=[True, False]), r"NaN at entry \[1\]"),
        (lambda run: run.step([1, 2], missing=[0, 1]), "must be True or False"),
        (lambda run: run.step([1, 2], missing=[True]), "missing at step 0"),
        (lambda run: run.step([1, 2, 3], missing=[True, False]), "y at step 0"),
        (lambda run: run.step(pd.Series({"air": 1, "wall": 2}), missing=[True, False]), "y.isna"),
        (lambda run: run.applied([1, 2]), "call applied after step"),
    ],
)
def test_a_bad_call_is_refused_and_changes_nothing(call, cause):
    run = dr.lqg(STEADY).start()
    with pytest.raises(dr.ProblemError, match=cause):
        call(run)
    assert run.time == 0 and not run.state.any()


def test_a_controller_without_an_observer_refuses_what_needs_one():
    controller = dr.Controller(0.5, 1, 1, 0)
    run = controller.start()
    run.step(1)
    for call in (lambda: run.applied(0), lambda: controller.to_control(applied=True)):
        with pytest.raises(dr.ProblemError, match="no B_u"):
            call()
    with pytest.raises(dr.ProblemError, match="general linear policy"):
        run.step(1, missing=True)


def test_the_equations_for_simulink_run_a_delayed_servo_from_the_mat_file(tmp_path):
    solution = dr.solve(servo(STEADY.delayed([1, 2])))
    dr.save(solution, tmp_path / "g.mat")
    g = scipy.io.loadmat(tmp_path / "g.mat")
    run, s = solution.controller.start(), g["initial_state"]
    for y, r in np.random.default_rng(0).standard_normal((10, 2, 2, 1)):
        command = g["C"] @ s + g["D"] @ y + g["D_r"] @ r + g["c"]
        u = np.clip(command, -0.5, 0.5)
        s = g["A"] @ s + g["B"] @ y + g["B_r"] @ r + g["a"] + g["B_u"] @ (u - command)
        assert run.step(y, reference=r) == pytest.approx(command[:, 0], abs=1e-12)
        run.applied(u)
        assert run.state == pytest.approx(s[:, 0], abs=1e-12)
