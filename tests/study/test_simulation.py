"""`simulate`, against exact means and against runs stepped one at a time."""

import json
import math
import tracemalloc

import numpy as np
import pytest
import scipy.stats
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from tests.games.endogenous.problems import random_controller, random_endogenous
from tests.support import example1, random_game
from tests.user_sets import Box

IDLE = dr.Controller(0, 0, 0, 0)


def agrees(simulation, exact):
    return abs(simulation.mean - exact) <= 4.5 * simulation.standard_error


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans())
def test_the_mean_agrees_with_the_exact_cost(seed, means):
    problem = random_game(seed, means=means)
    controller = random_controller(problem, seed)
    simulation = dr.simulate(problem, controller, 4000, seed)
    assert simulation.expected == dr.expected_cost(problem, controller)
    assert agrees(simulation, simulation.expected)


@pytest.mark.parametrize("seed", range(4))
def test_trajectories_replay_through_the_deployed_controller(seed):
    problem = random_game(seed, means=True)
    controller, (_, _, _, Q, R, N) = dr.lqg(problem), problem.stages
    result = dr.simulate(problem, controller, 3, seed, trajectories=True)
    for x, u, y, cost in zip(
        result.states, result.inputs, result.outputs, result.costs, strict=True
    ):
        run = controller.start()
        np.testing.assert_allclose([run.step(y_t) for y_t in y], u, atol=1e-10)
        stages = (
            x[t] @ Q[t] @ x[t] + u[t] @ R[t] @ u[t] + 2 * x[t] @ N[t] @ u[t] for t in range(len(u))
        )
        assert cost == pytest.approx(sum(stages) + x[-1] @ problem.cost.terminal @ x[-1])


def test_a_seed_repeats_with_or_without_trajectories():
    problem = example1()
    first, again, other = (
        dr.simulate(problem, dr.lqg(problem), 50, seed, "random", trajectories=keep)
        for seed, keep in ((1, False), (np.random.default_rng(1), True), (2, False))
    )
    assert np.array_equal(first.costs, again.costs)
    assert not np.array_equal(first.costs, other.costs)
    assert first.states is None


@pytest.mark.parametrize("kind", [dr.KLBall, dr.WassersteinBall, Box])
def test_the_worst_noise_attains_the_worst_case(kind):
    problem = example1(kind, 1.0 if kind is dr.KLBall else 0.01, horizon=6)
    controller = dr.lqg(problem)
    simulation = dr.simulate(problem, controller, 20_000, 0, "worst")
    assert agrees(simulation, dr.worst_case(problem, controller).value)
    assert not agrees(simulation, dr.expected_cost(problem, controller))


@pytest.mark.parametrize("seed", range(3))
def test_an_adversary_with_feedback(seed):
    problem = random_endogenous(seed)
    controller = random_controller(problem, seed)
    simulation = dr.simulate(problem, controller, 20_000, seed, "worst")
    assert simulation.noise.feedback is not None
    assert agrees(simulation, dr.expected_cost(problem, controller, simulation.noise))


def test_another_plant_and_another_noise():
    problem, noise = example1(), dr.Noise(process=dr.Gaussian(2e-3, mean=[0.01, 0]))
    plant, controller = dr.System(problem.system.A, [0.15, 1.1], [1, 0]), dr.lqg(problem)
    simulation = dr.simulate(problem, controller, 20_000, 0, noise, plant)
    assert agrees(simulation, dr.expected_cost(problem, controller, noise, plant))
    assert not agrees(simulation, dr.expected_cost(problem, controller, noise))


@pytest.mark.parametrize(
    "law", [scipy.stats.laplace(), scipy.stats.uniform(-1, 2), scipy.stats.t(7)]
)
def test_non_gaussian_noise_inside_the_ball_stays_below_upper(law):
    problem = example1()
    solution, unit = dr.solve(problem), law.std()
    shape = scipy.stats.norm.entropy() - (law.entropy() - math.log(unit))
    # The shape takes part of the radius, and the rest goes into the worst covariances.
    rest = problem.replace(
        process=problem.process.replace(radius=1 - 2 * shape),
        measurement=problem.measurement.replace(radius=1 - shape),
    )
    worst = dr.worst_case(rest, solution)

    def sampler(rng, source, t, runs):
        H = getattr(worst.noise, source).at(t).factor
        return law.rvs((runs, len(H)), random_state=rng) / unit @ H.T

    simulation = dr.simulate(problem, solution, 100_000, 0, sampler)
    assert simulation.expected is None
    assert agrees(simulation, worst.value)
    assert 0.8 * solution.upper < simulation.mean < solution.upper


def test_a_sampler_may_leave_a_source_nominal_and_give_scalars_flat():
    def biased(rng, source, t, runs):
        return np.full(runs, 0.1) if source == "measurement" else None

    problem = example1()
    simulation = dr.simulate(problem, dr.lqg(problem), 20_000, 0, biased)
    same = dr.Noise(measurement=dr.Gaussian(0.0, mean=[0.1]))
    assert agrees(simulation, dr.expected_cost(problem, dr.lqg(problem), same))


def test_an_infinite_horizon_forgets_the_start():
    far = dr.Gaussian(1.0, mean=[3, 3])
    drifting = dr.KLBall(1e-3, 1, mean=[0.01, 0])
    problem = example1(horizon=math.inf, initial=far, process=drifting)
    solution = dr.solve(problem)
    simulation = dr.simulate(problem, solution, 5000, 0, "worst", steps=20, trajectories=True)
    assert agrees(simulation, solution.value)
    assert simulation.states.shape == (5000, 21, 2)
    assert "forgotten" not in repr(simulation)

    warmed = dr.simulate(problem, solution, 5000, 0, lambda *_: None, steps=20)
    assert agrees(warmed, dr.expected_cost(problem, solution))
    assert "forgotten" not in repr(warmed)

    cold = dr.simulate(problem, solution, 500, 0, "worst", steps=20, warmup=0)
    assert cold.mean > 10 * solution.value
    assert "not forgotten their start" in repr(cold)


def test_a_very_slow_loop_starts_in_its_steady_state():
    pole, noise = 1 - 1e-7, dr.Gaussian(1.0, mean=[1e-4])
    problem = dr.Problem(dr.System(pole, 1, 1), dr.Cost(1, 1), math.inf, None, noise, noise)
    exact = 1 / (1 - pole**2) + (1e-4 / (1 - pole)) ** 2
    assert agrees(dr.simulate(problem, IDLE, 20_000, 0, steps=3), exact)


def test_an_unstable_loop_costs_infinity_or_overflows_by_name():
    simulation = dr.simulate(example1(horizon=math.inf), IDLE, 10, steps=5)
    assert {simulation.mean, simulation.std, simulation.cvar(), simulation.quantile(0.5)} == {
        math.inf
    }
    assert "unstable" in repr(simulation)
    with pytest.raises(dr.ProblemError, match="no trajectories"):
        dr.simulate(example1(horizon=math.inf), IDLE, steps=5, trajectories=True)

    wild = dr.System(1e10 * np.eye(2), [0, 1], [1, 0])
    with pytest.raises(dr.ProblemError, match=r"overflows at step 1[67]"):
        dr.simulate(example1(), IDLE, system=wild)
    huge = dr.simulate(example1(horizon=12), IDLE, 100, 0, system=wild)
    assert 1e200 < huge.std < math.inf


def test_statistics():
    problem = dr.Problem(dr.System(0, 0, 0), dr.Cost(1, 0, 0), 1, *[dr.Gaussian(1.0)] * 3)
    costs = np.arange(10.0)

    def sampler(rng, source, t, runs):
        return np.sqrt(costs)

    simulation = dr.simulate(problem, IDLE, 10, noise=sampler)
    assert simulation.mean == pytest.approx(4.5)
    assert simulation.standard_error == pytest.approx(scipy.stats.sem(costs))
    assert simulation.quantile([0, 0.5, 1]) == pytest.approx([0, 4.5, 9])
    assert simulation.cvar(0.25) == pytest.approx((9 + 8 + 7 / 2) / 2.5)
    assert simulation.cvar(1e-6) == pytest.approx(9)
    assert json.loads(json.dumps(simulation.to_dict()))["cvar"] == pytest.approx(9)
    assert "<table>" in simulation._repr_html_()
    assert math.isnan(dr.simulate(problem, IDLE, 1).std)
    with pytest.raises(dr.ProblemError, match="q must be from 0 to 1"):
        simulation.quantile(95)


def test_memory_does_not_grow_with_runs_times_horizon():
    problem, runs = example1(horizon=400), 2000
    controller = dr.lqg(problem)
    tracemalloc.start()
    dr.simulate(problem, controller, runs, 0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * runs * problem.horizon / 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"runs": 0}, "runs must be a whole number"),
        ({"runs": 10**13}, "GB of memory"),
        ({"seed": -1}, "seed must be"),
        ({"noise": "wrost"}, "did you mean 'worst'"),
        ({"noise": 0.1}, "noise must be"),
        ({"noise": dr.Noise(feedback=np.ones((2, 2)))}, "noise.feedback must"),
        ({"noise": lambda rng: 0}, r"called as sampler\(rng, source, t, runs\)"),
        ({"noise": lambda *_: np.ones((2, 1000))}, "initial noise at step 0 must have shape"),
        ({"noise": lambda *_: np.full((1000, 2), np.nan)}, "NaN"),
        ({"system": dr.System(1, 1, 1)}, "dimensions"),
        ({"steps": 5}, "steps is only for an infinite horizon"),
        ({"warmup": 5}, "warmup is only for an infinite horizon"),
        ({"controller": "lqg"}, "controller must be"),
        ({"problem": example1(horizon=math.inf)}, "over how many steps"),
        ({"problem": example1(horizon=math.inf), "steps": 5, "warmup": -1}, "warmup must be"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(dr.ProblemError, match=message):
        dr.simulate(**{"problem": example1(), "controller": IDLE, **arguments})


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ({"runs": 1, "steps": 10**12}, "steps must be at most 100,000,000"),
        ({"runs": 1, "steps": 1e300}, "steps must be at most 100,000,000"),
        ({"runs": 1, "steps": 1, "warmup": 10**12}, r"steps \+ warmup must be at most"),
        ({"runs": 10**6, "steps": 10**6}, "would take too long.*at most 100,000 runs"),
        ({"runs": 10**15, "steps": 1}, "GB of memory.*fewer runs"),
    ],
)
def test_a_simulation_that_would_not_end_is_refused(sizes, message):
    problem = example1(horizon=math.inf)
    for controller in dr.lqg(problem), dr.Controller(0, 0, 0, 0):  # stable, and unstable
        with pytest.raises(dr.ProblemError, match=message):
            dr.simulate(problem, controller, **sizes)
        with pytest.raises(dr.ProblemError, match=message):
            dr.compare(problem, {"it": controller}, **sizes)


def test_too_many_runs_of_a_long_horizon_are_refused():
    with pytest.raises(dr.ProblemError, match=r"Ask for at most 1,000,000 runs$"):
        dr.simulate(example1(horizon=10**5), dr.Controller(0, 0, 0, 0), runs=10**7)
