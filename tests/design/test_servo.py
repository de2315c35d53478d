"""A set point that moves, with integral action."""

import math
import pickle
from functools import partial

import control
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.linalg

import drlqg_cvx as dr
from tests.plants import real_plant, sampled
from tests.support import failures

A, B, C = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.1], [1]]), np.array([[1.0, 0]])


def regulation(radius=0.5, horizon=math.inf, system=None):
    noises = dr.Gaussian(0), dr.KLBall(0.2, radius), dr.KLBall(0.1, radius)
    return dr.Problem(system or dr.System(A, B, C), dr.Cost(1, 1), horizon, *noises)


def tracking(radius=0.5, horizon=math.inf):
    return dr.servo(regulation(radius, horizon), C, dr.KLBall(0.01, radius))


def settle(controller, A, B, C, bias, reference, steps=1500):
    run, x = controller.start(), np.zeros(len(A))
    for t in range(steps):
        x = A @ x + B @ (run.step(C @ x, reference=reference if t == 0 else None) + bias)
    return x


def test_the_reference_values():
    assert dr.solve(tracking(0.0)).value == pytest.approx(2.8471607, rel=1e-7)
    assert dr.solve(tracking(0.0).with_radius(0.5)).value == pytest.approx(7.5449696, rel=1e-7)


def test_the_gains_are_python_controls():
    solution = dr.solve(tracking(0.0))
    both = np.block([[A, B], [0, 0, 1]])
    L = control.dlqe(both, np.eye(3), [[1, 0, 0]], np.diag([0.2, 0.2, 0.01]), 0.1)[0]
    assert solution.feedback_gain == pytest.approx(np.c_[control.dlqr(A, B, np.eye(2), 1)[0], 1])
    assert solution.predictor_gain == pytest.approx(L)


@pytest.mark.parametrize("seed", range(5))
def test_it_settles_on_a_wrong_plant_with_a_bias(seed):
    rng = np.random.default_rng(seed)
    wrong = (X * rng.uniform(0.96, 1.04, X.shape) for X in (A, B))
    x = settle(dr.solve(tracking()).controller, *wrong, C, bias=0.7, reference=2.0)
    assert x[0] == pytest.approx(2.0, abs=1e-9)


def test_a_spare_sensor_can_leave_an_offset_on_a_wrong_plant():
    problem = dr.servo(regulation(system=dr.System(A, B, np.eye(2))), C, dr.Gaussian(0.01))
    controller = dr.solve(problem).controller
    assert settle(controller, A, B, np.eye(2), 0.7, 2.0)[0] == pytest.approx(2.0, abs=1e-9)
    assert abs(settle(controller, 1.03 * A, B, np.eye(2), 0.7, 2.0)[0] - 2.0) > 1e-3


def test_spare_inputs_take_the_cheapest_steady_state():
    system, R = dr.System(A, np.eye(2), np.eye(2)), np.diag([1.0, 3.0])
    problem = regulation(system=system).replace(cost=dr.Cost(1, R))
    controller = dr.solve(dr.servo(problem, [1, 1], dr.Gaussian(0.01))).controller
    direction = np.linalg.solve(np.eye(2) + (np.eye(2) - A).T @ R @ (np.eye(2) - A), [1, 1])
    x = settle(controller, A, np.eye(2), np.eye(2), [0.3, -0.2], 2.0)
    assert x == pytest.approx(2 * direction / direction.sum())


def test_the_exported_controller_takes_the_reference():
    problem = tracking().replace(measurement=dr.KLBall(0.1, 0.5, mean=0.3))
    solution = dr.solve(problem)
    model = solution.controller.to_control()
    assert model.input_labels == ["y[0]", "reference[0]", "offset"]
    y, r = np.random.default_rng(0).standard_normal((2, 30))
    expected = control.forced_response(model, U=[y, r, np.ones(30)]).outputs[0]
    for controller in solution.controller, dr.Controller.from_control(model):
        run = controller.start()
        assert [run.step(a, reference=b)[0] for a, b in zip(y, r, strict=True)] == pytest.approx(
            expected
        )
    assert dr.worst_case(problem, model).value == pytest.approx(solution.upper)


def test_the_average_cost_is_the_slope_of_a_long_horizon():
    """Which runs in the plain coordinates, on a plant that the controller does not expect."""
    controller, plant = dr.solve(tracking()).controller, dr.System(1.02 * A, 0.97 * B, C)
    early, late, steady = (
        dr.expected_cost(tracking(horizon=T), controller, system=plant)
        for T in (300, 400, math.inf)
    )
    assert steady == pytest.approx((late - early) / 100, rel=1e-8)


def test_a_noise_may_have_the_plants_own_size():
    controller, bias = dr.lqg(tracking()), [0.1, 0, 0]
    cost = partial(dr.expected_cost, tracking(), controller)
    assert cost(dr.Noise(process=1.0)) == cost(dr.Noise(process=[1, 1, 0.01]))
    assert cost(dr.Noise(process=dr.Gaussian([1, 2], bias[:2]))) == cost(
        dr.Noise(process=dr.Gaussian([1, 2, 0.01], bias))
    )


def test_without_integral_action_the_average_cost_is_infinite():
    assert dr.worst_case(tracking(), dr.lqg(regulation())).value == math.inf
    c = dr.lqg(tracking())
    assert dr.expected_cost(tracking(), dr.Controller(c.A * (1 - 1e-6), c.B, c.C, c.D)) == math.inf


@pytest.mark.parametrize("horizon", [12, math.inf])
def test_the_evidence_and_the_runs_agree(horizon):
    problem = tracking(horizon=horizon)
    solution = dr.solve(pickle.loads(pickle.dumps(problem)))
    assert failures(dr.certify(solution)) == []
    runs = dr.simulate(problem, solution, 4000, seed=0, noise="worst", steps=12)
    assert abs(runs.mean - solution.upper) < 4 * runs.standard_error


@pytest.mark.parametrize("seed", range(12))
def test_real_plants_verify_and_settle(seed):
    problem = real_plant(seed, dr.KLBall, math.inf)
    system, unit = problem.system, problem.cost.R.diagonal() ** -0.5
    if system.m > system.p:
        with pytest.raises(dr.ProblemError, match="the bias cannot be detected"):
            dr.servo(problem, system.C[:1], dr.Gaussian(unit**2))
        return
    solution = dr.solve(dr.servo(problem, system.C[:1], dr.KLBall(1e-3 * unit**2, 0.3)))
    assert solution.verified and dr.verify(solution).holds
    A, B, C, c = system.A, system.B, system.C, solution.controller
    loop = np.block([[A + B @ c.D @ C, B @ c.C], [c.B @ C, c.A]])
    r = (C @ B @ unit)[0] or 1.0
    drive = np.append(B @ (c.D_r[:, 0] * r + unit), c.B_r[:, 0] * r)
    loop, (scale, _) = scipy.linalg.matrix_balance(loop, permute=False, separate=True)
    z = scale * np.linalg.solve(np.eye(len(loop)) - loop, drive / scale)
    transient = np.sqrt(solution.noise.measurement.covariance[0, 0])
    assert C[0] @ z[: system.n] == pytest.approx(r, rel=1e-6, abs=1e-6 * transient)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("step", [1e-4, 0.1])
def test_what_cannot_be_reached_or_detected_is_refused(unit, step):
    A, B = sampled(np.array([[0, unit], [0, -1.0]]), np.array([[0], [1.0]]), step)
    cart = regulation(system=dr.System(A, B, [1, 0]))
    assert isinstance(dr.servo(cart, [1, 0], dr.Gaussian(1)), dr.Problem)
    with pytest.raises(dr.ProblemError, match=r"cannot reach every set point.*zero at z = 1"):
        dr.servo(cart, [0, 1], dr.Gaussian(1))
    with pytest.raises(dr.ProblemError, match="track has 2 rows"):
        dr.servo(cart, np.eye(2), dr.Gaussian(1))
    with pytest.raises(dr.ProblemError, match="the bias cannot be detected"):
        dr.servo(regulation(system=dr.System(A, B, [0, 1])), [1, 0], dr.Gaussian(1))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"process": dr.KLBall(0.2, 1, mean=[1, 0])}, "process noise with a mean"),
        ({"system": dr.System([A, 2 * A], B, C), "horizon": 2}, "A varies with time"),
        ({"track": [1, 0, 0]}, r"track must have shape \(1, 2\)"),
        ({"drift": dr.Gaussian(0)}, "drift must have a positive variance"),
        ({"drift": 0.01}, "drift must be of type AmbiguitySet"),
        ({"drift": dr.Gaussian([1, 1])}, "drift covariance must have shape"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(dr.ProblemError, match=message):
        tracking().replace(**changes)


def test_only_a_servo_takes_a_reference_and_an_error_changes_nothing():
    with pytest.raises(dr.ProblemError, match="takes no reference"):
        dr.lqg(regulation()).start().step(0, reference=1)
    run = dr.lqg(tracking()).start()
    with pytest.raises(dr.ProblemError, match="reference at step 0 must have shape"):
        run.step(0, reference=[1, 2])
    assert (run.time, run.reference.tolist()) == (0, [0])


@pytest.mark.parametrize("horizon", [math.inf, pytest.param(1500, marks=pytest.mark.slow)])
def test_a_limit_leaves_the_steady_state_to_the_stated_cost(horizon):
    """Of the states with `x_1 + x_2 = r`, the cheapest shares `r` by `1 / (1 + (1 - pole)^2)`."""
    poles, known = np.array([0.9, 0.8]), dr.Gaussian(0.01)
    plant = dr.System(np.diag(poles), np.eye(2), np.eye(2))
    limit = dr.RMSLimit(0.05, u=[1, 0])
    limited = dr.Problem(plant, dr.Cost(1, 1), math.inf, known, known, known, limits=[limit])
    solution = dr.solve(dr.servo(limited.replace(horizon=horizon), [1, 1], dr.Gaussian(1e-4)))
    x = settle(solution.controller, plant.A, plant.B, plant.C, 0.0, 100.0, steps=1000)
    shares = 1 / (1 + (1 - poles) ** 2)
    assert solution.limits[0].price > 0
    assert x == pytest.approx(100 * shares / shares.sum(), rel=1e-6)


NAMES = ["level", "tank.temperature"]
TANK = dr.System([[0.9, 0.05], [0, 0.8]], np.eye(2), np.eye(2), states=NAMES, outputs=NAMES)


def tank(track=None, **options):
    track = pd.DataFrame(np.eye(2), NAMES, NAMES) if track is None else track
    return dr.servo(regulation(system=TANK), track, dr.Gaussian(1e-2), **options)


def saved(solution, path):
    dr.save(solution, path)
    return dr.load_solution(path)


@pytest.mark.parametrize(
    "controller_of",
    [
        lambda problem, _: dr.solve(problem).controller,
        lambda problem, _: dr.lqg(pickle.loads(pickle.dumps(problem.with_radius(0.1)))),
        lambda problem, _: dr.lqg(problem.replace(limits=[dr.RMSLimit(9, u=1)])),
        lambda problem, _: dr.Controller.from_control(dr.lqg(problem).to_control()),
        lambda problem, folder: saved(dr.solve(problem), folder / "s.json").controller,
        lambda problem, folder: dr.lqg(saved(dr.solve(problem), folder / "s.toml").problem),
        lambda *_: dr.lqg(tank(np.eye(2), references=NAMES)),
        lambda *_: dr.lqg(tank(references=NAMES[::-1])),
    ],
)
def test_a_reference_goes_by_name(controller_of, tmp_path):
    reference = pd.Series({"tank.temperature": 60.0, "level": 2.0})
    x = settle(controller_of(tank(), tmp_path), TANK.A, TANK.B, TANK.C, 0.0, reference, steps=400)
    assert x == pytest.approx([2, 60])


def test_exports_name_the_references(tmp_path):
    controller = dr.lqg(tank())
    plant = control.ss(TANK.A, TANK.B, TANK.C, 0, dt=True, outputs=["level", "tank_temperature"])
    loop = control.interconnect(
        [plant, controller.to_control()],
        inputs=["reference[tank_temperature]", "reference[level]"],
        outputs=["level", "tank_temperature"],
    )
    assert loop.dcgain() == pytest.approx(np.array([[0, 1], [1, 0]]))
    dr.save(controller, tmp_path / "gains.npz")
    dr.save(controller, tmp_path / "gains.mat")
    with np.load(tmp_path / "gains.npz") as variables:
        assert list(variables["references"]) == NAMES
    assert list(scipy.io.loadmat(tmp_path / "gains.mat", squeeze_me=True)["references"]) == NAMES


def test_a_new_track_does_not_keep_the_old_names():
    assert dr.lqg(tank().replace(track=np.eye(2)[::-1])).references is None


def test_a_misspelt_reference_out_of_its_place_is_refused():
    with pytest.raises(dr.ProblemError, match=r"'tank\.temperature' is missing"):
        dr.lqg(tank()).start().step([0, 0], reference=pd.Series({"temp": 60.0, "level": 2.0}))


@pytest.mark.parametrize("name", ["reference[0]", "reference[2]", "reference[level]"])
def test_a_measurement_may_be_named_like_a_reference(name):
    plant = dr.System(TANK.A, TANK.B, TANK.C, outputs=[name, "other"])
    problem = dr.servo(regulation(system=plant), np.eye(2), dr.Gaussian(1e-2))
    controller = dr.lqg(problem)
    again = dr.Controller.from_control(controller.to_control())
    y = pd.Series({"other": 1.0, name: 2.0})
    expected = controller.start().step([2, 1], reference=[3, 4])
    assert again.start().step(y, reference=[3, 4]) == pytest.approx(expected)


def test_a_replaced_track_that_cannot_be_reached_is_refused_by_a_builder_too():
    with pytest.raises(dr.ProblemError, match="cannot reach every set point"):
        dr.conic.lower_program(tracking().replace(track=np.eye(2)))
