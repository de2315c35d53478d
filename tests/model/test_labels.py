"""Labelled data give the result of the same data in the system's order."""

import itertools
import math
import pickle

import control
import numpy as np
import pandas as pd
import pytest

import drlqg_cvx as dr
from tests.support import random_psd

X, U, Y = ["x", "v", "a"], ["force", "torque"], ["speed", "angle"]
rng = np.random.default_rng(0)
A, B, C = (
    0.3 * rng.standard_normal((3, 3)),
    rng.standard_normal((3, 2)),
    rng.standard_normal((2, 3)),
)
Q, W = 3 * np.eye(3) + random_psd(rng, 3), random_psd(rng, 3)
R, V = np.array([[2, 0.3], [0.3, 1]]), np.array([[0.1, 0.05], [0.05, 3]])
N, MEAN = 0.1 * rng.standard_normal((3, 2)), np.array([1.0, -2, 0.5])
PLANT = dr.System(A, B, C, dt=0.1, states=X, inputs=U, outputs=Y)


def frame(M, rows, columns):
    """Labelled, with the rows and the columns each in another order."""
    return pd.DataFrame(M, rows, columns).iloc[np.roll(range(len(M)), 1), ::-1]


def series(x, names):
    return pd.Series(x, names).iloc[::-1]


def problem(**changes):
    sets = dr.Gaussian(1), dr.KLBall(W, 0.1, MEAN), dr.Gaussian(V)
    return dr.Problem(PLANT, dr.Cost(Q, R), 3, *sets).replace(**changes)


CASES = {
    "system": lambda f, s: {
        "system": dr.System(f(A, X, X), f(B, X, U), f(C, Y, X), states=X, inputs=U, outputs=Y)
    },
    "weights": lambda f, s: {"cost": dr.Cost(f(Q, X, X), f(R, U, U), f(W, X, X), f(N, X, U))},
    "rows": lambda f, s: {"system": dr.System([s(row, X) for row in A], B, C, states=X)},
    "diagonals": lambda f, s: {"cost": dr.Cost(s([1, 2, 3], X), s([1, 9], U))},
    "stack": lambda f, s: {"cost": dr.Cost([f(Q, X, X), f(W, X, X), f(Q, X, X)], 1)},
    "initial": lambda f, s: {"initial": dr.Gaussian(f(W, X, X), s(MEAN, X))},
    "mean alone": lambda f, s: {"initial": dr.MomentBall(Q, 0.1, s(MEAN, X))},
    "means": lambda f, s: {"process": dr.Gaussian(1, [s(t * MEAN, X) for t in range(3)])},
    "measurement": lambda f, s: {"measurement": dr.WassersteinBall(f(V, Y, Y), 0.1)},
    "replace": lambda f, s: {"process": dr.KLBall(f(Q, X, X), 1).replace(covariance=W)},
    "gains": lambda f, s: {
        "process": dr.EndogenousKLBall(f(W, X, X), 0.1, s(0.1 * MEAN, X), s([0.1, 0], U))
    },
    "bounds": lambda f, s: {
        "process": dr.EndogenousKLBall.covering(
            f(Q, X, X), f(0.1 * abs(A), X, X), f(0.1 * abs(B), X, U), 0.1
        )
    },
}


@pytest.mark.parametrize("name", CASES)
def test_a_problem_goes_by_name(name, tmp_path):
    plain = problem(**CASES[name](lambda M, *_: M, lambda x, _: x))
    labelled = problem(**CASES[name](frame, series))
    dr.save(labelled, tmp_path / "p.json")
    copies = pickle.loads(pickle.dumps(labelled.replace())), dr.load_problem(tmp_path / "p.json")
    controller = dr.lqg(problem())
    right = dr.worst_case(plain, controller).value
    for each in labelled, *copies:
        assert dr.worst_case(each, controller).value == pytest.approx(right, rel=1e-7)


def test_frames_name_a_system():
    system = dr.System(pd.DataFrame(A, X, X), frame(B, X, U), frame(C, Y, X))
    assert (system.states, system.inputs) == (tuple(X), ("torque", "force"))
    assert np.array_equal(system.B, B[:, ::-1])
    assert dr.System(A, B, C, states=pd.Index(X)).states == tuple(X)


def test_samples_truths_and_samplers_go_by_name():
    samples = pd.DataFrame(rng.standard_normal((50, 2)) * [1, 9], columns=Y)
    base, swapped = problem(), samples[Y[::-1]]
    ball = problem(measurement=dr.KLBall.from_samples(swapped)).measurement
    np.testing.assert_allclose(ball.covariance, samples.T @ samples / 50)
    K = dr.lqg(base)
    costs = {dr.expected_cost(base, K, dr.Noise(measurement=S)) for S in (V, frame(V, Y, Y))}
    assert len(costs) == 1

    def mean(v):
        return dr.simulate(base, K, 50, 0, lambda _, s, *__: v if s == "measurement" else None).mean

    assert mean(swapped) == mean(samples.to_numpy())


def test_another_plant_goes_by_name():
    base, x = problem(), [2, 0, 1]
    names = {"states": [X[i] for i in x], "inputs": U[::-1], "outputs": Y[::-1]}
    model = control.ss(A[x][:, x], B[x, ::-1], C[::-1, x], 0, 0.1, **names)
    K = dr.lqg(base)
    assert dr.expected_cost(base, K, system=model) == dr.expected_cost(base, K)
    assert dr.simulate(base, K, 9, 0, system=model).mean == dr.simulate(base, K, 9, 0).mean


def test_a_measurement_goes_by_name():
    K = dr.lqg(problem())
    row = pd.Series({"note": "ok", "angle": 2.0, "speed": 1.0})
    for y in row, row[["angle", "speed"]].to_frame("y"), pd.DataFrame([row]), pd.Series([1, 2]):
        assert np.array_equal(K.start().step(y), K.start().step([1, 2]))


def test_a_controller_goes_by_name():
    base = problem(horizon=math.inf)
    K = dr.lqg(base)
    s, model = ["s0", "s1", "s2"], K.to_control()
    frames = dr.Controller(
        frame(K.A, s, s), frame(K.B, s, Y), frame(K.C, U, s), frame(K.D, U, Y),
        series(K.a, s), series(K.c, U),
    )  # fmt: skip
    for each in frames, *(model[U[::-1], list(y)] for y in itertools.permutations([*Y, "offset"])):
        assert dr.expected_cost(base, each) == pytest.approx(dr.expected_cost(base, K), rel=1e-12)


@pytest.mark.parametrize("mean", [None, MEAN])
@pytest.mark.parametrize(
    "names", [["a.b", "a_b"], ["level", "offset"], ["offset", "offset_"], ["u[1]", "温度 1"]]
)
def test_any_name_survives_export(names, mean):
    system = dr.System(A, B, C, inputs=["motor.1", "motor.2"], outputs=names)
    base = problem(system=system, horizon=math.inf, process=dr.Gaussian(W, mean))
    K = dr.lqg(base)
    model = K.to_control()
    again = dr.Controller.from_control(model)
    for each in model[::-1, ::-1], again:
        assert dr.expected_cost(base, each) == pytest.approx(dr.expected_cost(base, K), rel=1e-12)
    assert again.start().step(series([1, 2], names)) == pytest.approx(K.start().step([1, 2]))


@pytest.mark.parametrize("labels", [["p", "q"], ["speed", "q"], [1, 0]])
def test_unrelated_labels_and_those_in_place_go_by_position(labels):
    ball = dr.Gaussian(pd.DataFrame(V, labels, labels))
    assert np.array_equal(problem(measurement=ball).measurement.covariance, V)


def test_default_names_that_overlap_by_chance_go_by_position():
    K = dr.lqg(problem(system=dr.System(A, B, C), horizon=math.inf)).to_control()
    sliced = control.ss(A, B, np.vstack([C[:1], C]), 0, True)[1:, :]
    assert sliced.output_labels == ["y[1]", "y[2]"]
    assert dr.expected_cost(problem(system=sliced), K) == dr.expected_cost(problem(), K)


class Weighted(dr.KLBall):
    def __init__(self, covariance):
        super().__init__(covariance, 0.1)
        self.inverse = np.linalg.inv(self.covariance)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: problem(measurement=dr.Gaussian(pd.Series([1, 2], ["angle", "sped"]))),
            "'speed' is missing, and 'angle' is out of its place",
        ),
        (lambda: dr.lqg(problem()).start().step(pd.Series([1, 2], ["q", "speed"])), "in part"),
        (lambda: dr.lqg(problem()).start().step(pd.Series([1, 2], ["speed"] * 2)), "in part"),
        (lambda: dr.System(V, frame(V, U, Y), V, states=Y, inputs=U), "transpose it"),
        (lambda: problem(process=Weighted(frame(W, X, X))), "Weighted.inverse cannot"),
        (
            lambda: problem(process=dr.EndogenousKLBall.covering(frame(Q, X, X), abs(A))),
            "label all of them",
        ),
    ],
)
def test_labels_that_leave_doubt_are_refused(build, message):
    with pytest.raises(dr.ProblemError, match=message):
        build()
