"""A delay at the inputs, against loops that are stepped by hand and against closed forms."""

import math
import pickle

import control
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.cli import main

A = np.array([[0.9, 0.3, 0], [-0.1, 0.8, 0.1], [0, 0.2, 0.5]])
B = np.array([[0.1, 0], [1, 0.2], [0, 1]])
C = np.array([[1.0, 0, 0], [0, 0, 1]])
D = np.array([[0.4, 0], [-0.2, 0]])
NAMES = {"inputs": ["fuel", "air"], "outputs": ["p", "q"], "states": ["a", "b", "c"]}
BALL, DRIFT = dr.KLBall(0.1, 0.2), dr.Gaussian(0.01)
X0 = np.array([1.0, -2, 0.5])


def plant(horizon=math.inf, **changes):
    system = dr.System(A, B, C, **NAMES)
    return dr.Problem(system, dr.Cost(1, 0.5), horizon, BALL, BALL, BALL).replace(**changes)


def by_hand(system, controller, delay, D, x, steps, bias=0.0, **reference):
    """The states, the commanded inputs and the late inputs of a run without noise."""
    run, xs, us, lates = controller.start(), [x], [], []

    def late(t):
        return np.array([us[t - k][j] if 0 <= t - k < len(us) else 0 for j, k in enumerate(delay)])

    for t in range(steps):
        At, Bt, Ct, Dt = (X[t] if X.ndim == 3 else X for X in (system.A, system.B, system.C, D))
        us.append(run.step(Ct @ xs[t] + Dt @ (late(t) + bias), **reference))
        lates.append(late(t))
        xs.append(At @ xs[t] + Bt @ (lates[t] + bias))
    return np.array(xs), np.array(us), np.array(lates)


def only_initial(x):
    return dr.Noise(dr.Gaussian(0, mean=x), 0, 0)


@pytest.mark.parametrize("feedthrough", [None, 0.7])
@pytest.mark.parametrize(("steps", "value"), [(1, 0.14430529), (3, 0.23364978)])
def test_example_1(steps, value, feedthrough):
    problem = dr.load_problem("example1").replace(horizon=math.inf)
    solution = dr.solve(problem.delayed(steps, feedthrough))
    assert solution.verified and solution.upper == pytest.approx(value, abs=1e-8)


@pytest.mark.parametrize("steps", [1, 2, 7])
def test_the_cost_of_minimum_variance_control(steps):
    # With an exact sensor and a free input, only the noise that came after the command is left.
    noises = dr.Gaussian(1), dr.Gaussian(0)
    problem = dr.Problem(dr.System(1.1, 1, 1), dr.Cost(1, 0), math.inf, None, *noises)
    expected = sum(1.1 ** (2 * k) for k in range(steps + 1))
    assert dr.solve(problem.delayed(steps)).upper == pytest.approx(expected)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.lists(st.integers(0, 3), min_size=2, max_size=2))
def test_the_cost_on_a_wrong_plant_that_varies_with_time(seed, delay):
    rng, T = np.random.default_rng(seed), 6
    model, truth = (
        dr.System(*(X + 0.2 * rng.standard_normal((T, *X.shape)) for X in (A, B, C))) for _ in "ab"
    )
    feedthrough = rng.standard_normal((T, 2, 2)) * np.sign(delay)
    target, R = rng.standard_normal((T + 1, 3)), np.array([[1, 0.4], [0.4, 0.5]])
    problem = plant(T, system=model, cost=dr.Cost(1, R, target=target)).delayed(delay, feedthrough)
    controller = dr.solve(problem).controller
    x, u, _ = by_hand(truth, controller, delay, feedthrough, X0, T)
    cost = np.sum((x - target) ** 2) + np.sum(u @ R * u)
    assert dr.expected_cost(problem, controller, only_initial(X0), truth) == pytest.approx(cost)


@pytest.mark.parametrize("Q", [[1, 2, 3], [1, 0, 0]])
def test_a_cross_weight_goes_with_the_late_input(Q):
    N = np.array([[0.5, -0.3], [0, 0], [0, 0]])
    problem = plant(7, cost=dr.Cost(Q, 0.5, cross=N)).delayed(2)
    controller = dr.solve(problem).controller
    x, u, late = by_hand(problem.undelayed.system, controller, [2, 2], 0 * D, X0, 7)
    cost = np.sum(x**2 * Q) + 2 * np.sum(x[:-1] @ N * late) + 0.5 * np.sum(u**2)
    assert dr.expected_cost(problem, controller, only_initial(X0)) == pytest.approx(cost)


def test_a_sampled_cost_stays_the_integral():
    motor, dt, T = dr.System([[0, 1], [0, -1]], [0, 2], [1, 0]), 0.4, 25
    start = dr.Gaussian(0, mean=[1, 0])
    sampled = dr.Problem.from_continuous(motor, dr.Cost([10, 1], 0.1), dt, T, start, BALL, BALL)
    problem = sampled.delayed(2)
    controller = dr.lqg(problem)
    _, _, late = by_hand(sampled.system, controller, [2], np.zeros((1, 1)), start.mean, T)

    def rates(_, z, u):  # of the state and of the cost
        return [z[1], 2 * u - z[1], 10 * z[0] ** 2 + z[1] ** 2 + 0.1 * u**2]

    z = [1, 0, 0]
    for (u,) in late:
        z = scipy.integrate.solve_ivp(rates, (0, dt), z, args=(u,), rtol=1e-10, atol=1e-12).y[:, -1]
    assert dr.expected_cost(problem, controller, only_initial([1, 0])) == pytest.approx(z[2])


# With a feedthrough, the tracked `C x` is not what is measured, so a wrong `B` leaves an offset.
@pytest.mark.parametrize(("D", "gain"), [(D, 1), (0 * D, 0.95)])
@pytest.mark.parametrize("delay", [[1, 0], [4, 2]])
def test_a_servo_reaches_its_set_point_in_either_order(delay, D, gain):
    first = dr.solve(dr.servo(plant().delayed(delay, D), C, DRIFT))
    second = dr.solve(dr.servo(plant(), C, DRIFT).delayed(delay, D))
    assert first.upper == second.upper and dr.verify(first).holds
    truth = dr.System(A, gain * B, C)
    x, _, _ = by_hand(truth, first.controller, delay, D, X0, 400, [0.3, -1], reference=[2, -1])
    assert C @ x[-1] == pytest.approx([2, -1])


def test_a_limit_is_on_the_commanded_input():
    limit = dr.RMSLimit(100, x=[0, 1, 0], u=[1, -2])
    exact = dr.Gaussian(0)
    problem = plant(6, initial=dr.Gaussian(0, mean=X0), process=exact, measurement=exact)
    controller = dr.lqg(problem.replace(measurement=BALL).delayed([2, 1]))
    x, u, _ = by_hand(problem.system, controller, [2, 1], 0 * D, X0, 6)
    found = dr.worst_case(problem.delayed([2, 1]).replace(limits=[limit]), controller).limits[0]
    assert found.worst == pytest.approx(np.sqrt(np.mean((x[:-1, 1] + u @ [1, -2]) ** 2)))
    assert found.signal == "b + fuel - 2 air"


def test_an_error_in_B_acts_on_the_late_input():
    ball = dr.EndogenousKLBall(0.1, 0.0, E1=[0.1, 0, 0], E2=[0.2, 0.3])
    late = plant(5, process=ball).delayed([2, 0])
    assert late.process.E1.tolist() == [[0.1, 0, 0, 0, 0.2]]
    assert late.process.E2.tolist() == [[0, 0.3]]
    solution = dr.solve(late)
    worst = dr.worst_plant(late, solution)
    assert worst.system.n == 3 and worst.value <= solution.upper
    assert dr.expected_cost(late, solution, worst.noise, worst.system) == pytest.approx(worst.value)


@pytest.mark.parametrize("order", ["dc", "cd", "dsc"])
def test_covering_bounds_the_cost_on_each_delayed_plant(order):
    def scalar(gain):
        return dr.System(0.9, gain, 1)

    steps = {
        "d": lambda problem: problem.delayed(2, 0.3),
        "c": lambda problem: problem.covering([scalar(0.8), scalar(1.2)]),
        "s": lambda problem: dr.servo(problem, 1, DRIFT),
    }
    problem = dr.Problem(scalar(1), dr.Cost(1, 1), math.inf, None, DRIFT, DRIFT)
    for letter in order:
        problem = steps[letter](problem)
    solution = dr.solve(problem)
    assert [each.cost <= solution.upper for each in solution.plant_costs] == [True, True]
    assert dr.simulate(problem, solution, 5, 0, "random", steps=2).expected <= solution.upper
    with pytest.raises(dr.ProblemError, match="other channels"):
        problem.replace(system=dr.System(0.9, 1, 1, G=[1, 1]))


@pytest.mark.parametrize("horizon", [4, math.inf])
def test_pooled_in_either_order(horizon):
    first, second = plant(horizon).delayed(1).pooled(0.3), plant(horizon).pooled(0.3).delayed(1)
    assert np.array_equal(first.joint.covariance, second.joint.covariance)
    nominal = dr.solve(first.with_radius(0)).upper
    assert nominal == pytest.approx(dr.solve(plant(horizon).with_radius(0).delayed(1)).upper)


def test_noise_in_the_sizes_of_the_plant():
    problem = plant(4).delayed([2, 1], D)
    controller = dr.lqg(problem)
    expected = dr.expected_cost(problem, controller, dr.Noise([1, 2, 3], 0.5, 0.5))
    for joint in [1, 2, 3] + [0.5] * 20, dr.Gaussian([1, 2, 3] + [0.5] * 20):
        assert dr.expected_cost(problem, controller, dr.Noise(joint=joint)) == pytest.approx(
            expected
        )

    def sampler(rng, source, t, runs):
        return np.tile(X0, (runs, 1)) if source == "initial" else None

    runs = dr.simulate(problem, controller, 2, 0, sampler, trajectories=True)
    assert runs.states[0, 0].tolist() == [*X0, 0, 0, 0]


def test_names():
    frame = pd.DataFrame(D, NAMES["outputs"], NAMES["inputs"]).iloc[::-1, ::-1]
    problem = plant().delayed(pd.Series({"air": 0, "fuel": 2}), frame)
    assert problem.delay == (2, 0) and np.array_equal(problem.D, D)
    assert problem.system.states == ("a", "b", "c", "fuel at t-1", "fuel at t-2")
    tracking = dr.servo(problem, pd.DataFrame([[1, 0, 0]], ["top"], ["c", "b", "a"]), DRIFT)
    assert tracking.track.tolist() == [[0, 0, 1]]


def test_replace_and_pickle():
    problem = plant().delayed([2, 1], D)
    other = pickle.loads(pickle.dumps(problem)).replace(horizon=3, cost=dr.Cost([1, 2, 3], 1))
    assert other.delay == (2, 1) and other.cost.Q.diagonal().tolist() == [1, 2, 3, 0, 0, 0]
    assert problem.replace(delay=3).system.n == 9
    assert repr(problem.replace(delay=0, D=None)) == repr(plant())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: plant().delayed(-1), "whole number from 0"),
        (lambda: plant().delayed(1.5), "whole number from 0"),
        (lambda: plant().delayed([1, 2, 3]), "each of the 2 input"),
        (lambda: plant().delayed(10**9), "Sample more slowly"),
        (lambda: plant().delayed([0, 1], D), "fuel .* at least 1"),
        (lambda: plant().delayed(1, [1, 2]), "D must have shape"),
        (lambda: plant().delayed(1).delayed(1), "replace.delay"),
        (lambda: plant(3).delayed(1).pooled(1, dr.WassersteinBall), "delay .* WassersteinBall"),
        (lambda: dr.robust_filter(plant().system, 2, *[BALL] * 3).problem.delayed(1), "filter"),
        (lambda: plant(system=control.ss(A, B, C, D, 1)), r"delayed\(steps, D\)"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(dr.ProblemError, match=cause):
        call()


@pytest.mark.parametrize(
    ("entry", "steps", "feedthrough"),
    [("2", [2, 2], None), ('{steps = "[2 0]", D = "[0.4 0; -0.2 0]"}', [2, 0], D)],
)
def test_a_file(entry, steps, feedthrough, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    path = tmp_path / "problem.toml"
    dr.save(dr.servo(plant(), C, DRIFT), path)
    path.write_text(f"delay = {entry}\n{path.read_text()}")
    assert main(["solve", "problem.toml", "-o", "solution.json"]) == 0
    assert main(["verify", "solution.json"]) == 0
    expected = dr.solve(dr.servo(plant().delayed(steps, feedthrough), C, DRIFT))
    assert dr.load_solution("solution.json").upper == pytest.approx(expected.upper)


@pytest.mark.slow
def test_calibrate_takes_the_delayed_system():
    noises = dr.Gaussian(1), dr.Gaussian(1), dr.Gaussian(0.5)
    truth = dr.Problem(dr.System(0.9, 1, 1), dr.Cost(1, 1), 2000, *noises).delayed(2, 0.5)
    log = dr.simulate(truth, dr.lqg(truth), runs=1, seed=0, trajectories=True)
    fit = dr.calibrate(truth.system, log.inputs[0], log.outputs[0])
    fitted = truth.replace(process=fit.process, measurement=fit.measurement)
    assert fit.white and fitted.process.covariance.item() == pytest.approx(1, rel=0.2)
