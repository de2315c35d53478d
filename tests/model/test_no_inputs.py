"""A plant without inputs can be filtered, and is refused wherever a controller is wanted."""

import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg

import drlqg_cvx as dr

A, C = np.array([[1.0, 1], [0, 1]]), np.array([[1.0, 0]])
UNIT, BALL = dr.Gaussian(1), dr.KLBall(1, 0.5)
PLANT = dr.System(A, None, C)


@pytest.mark.parametrize("B", [None, np.zeros((2, 0)), [], [[], []]])
def test_its_nominal_filter_is_kalmans(B):
    found = dr.robust_filter(dr.System(A, B, C), math.inf, None, UNIT, UNIT, predict=True)
    assert found.upper == pytest.approx(
        scipy.linalg.solve_discrete_are(A.T, C.T, np.eye(2), 1).trace()
    )


@pytest.mark.parametrize("horizon", [4, math.inf])
@pytest.mark.parametrize("name", ["filter.json", "filter.toml"])
def test_its_saved_filter_runs_as_that_of_an_idle_input(horizon, name, tmp_path):
    dr.save(dr.robust_filter(PLANT, horizon, BALL, BALL, BALL), tmp_path / name)
    loaded = dr.load_solution(tmp_path / name)
    idle = dr.robust_filter(dr.System(A, [0, 0], C), horizon, BALL, BALL, BALL)
    ours, theirs = loaded.start(), idle.start()
    assert dr.verify(loaded).holds
    assert ours.step(1.0) == pytest.approx(theirs.step(1.0))
    assert ours.skip() == pytest.approx(theirs.skip())
    with pytest.raises(dr.ProblemError, match="no inputs"):
        ours.step(1.0, u=1.0)


def test_its_export_takes_the_measurement_alone():
    assert dr.robust_filter(PLANT, math.inf, None, BALL, BALL).to_control().input_labels == ["y[0]"]


def test_it_is_read_from_files_and_sampled(tmp_path):
    scipy.io.savemat(tmp_path / "plant.mat", {"A": [[0, 1], [0, 0]], "C": C})
    (tmp_path / "filter.toml").write_text("""
        horizon = "inf"
        time = "continuous"
        system = {A = "[0 1; 0 0]", C = [1, 0], dt = 1}
        filter = {}
        process = {set = "gaussian", covariance = [0, 1]}
        measurement = {set = "gaussian", covariance = 1}
    """)
    typed = dr.load_problem(tmp_path / "filter.toml")
    loaded = dr.load_system(tmp_path / "plant.mat", B=None, continuous=True, dt=1)
    for system in typed.system, loaded:
        assert system.m == 0 and np.allclose(system.A, A)
    assert np.allclose(typed.process.covariance, [[1 / 3, 1 / 2], [1 / 2, 1]])


@pytest.mark.parametrize(
    "design",
    [
        dr.solve,
        dr.lqg,
        dr.certify,
        dr.best_response_dynamics,
        dr.conic.lower_program,
        dr.conic.literal_upper_program,
        lambda problem: dr.wdrc(problem, 0.1),
        lambda problem: dr.servo(problem, [1, 0], BALL),
        lambda problem: dr.solve(problem.pooled(1)),
        lambda problem: dr.dlqg(problem.replace(process=dr.EndogenousKLBall(1, 1, E1=[1, 0]))),
    ],
)
def test_it_cannot_be_controlled(design):
    with pytest.raises(dr.ProblemError, match=r"no inputs.*robust_filter"):
        design(dr.Problem(PLANT, dr.Cost(1, 1), 5, UNIT, BALL, UNIT))
