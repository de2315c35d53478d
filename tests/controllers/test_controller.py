import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.linear.purified import Purified
from drlqg_cvx.reductions import standard_form
from tests import reference
from tests.support import example1, random_game


def random_controller(problem, seed, k=3):
    rng, T, m, p = np.random.default_rng(seed), problem.horizon, problem.system.m, problem.system.p
    shapes = (T, k, k), (T, k, p), (m, k), (T, m, p), (k,), (T, m), (k,)
    return dr.Controller(*(0.3 * rng.standard_normal(shape) for shape in shapes))


@pytest.mark.parametrize("seed", range(5))
def test_costs_of_any_controller_match_probing_runs(seed):
    problem = random_game(seed, states=3, steps=5, means=True)
    controller = random_controller(problem, seed)
    base, blocks = reference.quadratic_form(problem, controller)
    mean = base + sum(np.vdot(F, S) for F, S in zip(blocks, problem.nominal, strict=True))
    assert dr.expected_cost(problem, controller) == pytest.approx(mean, rel=1e-10)
    worst = dr.worst_case(problem, controller)
    assert worst.value == pytest.approx(reference.kl_worst_case(problem, controller), rel=1e-9)
    assert dr.expected_cost(problem, controller, worst.noise) == pytest.approx(
        worst.value, rel=1e-11
    )
    U, _ = controller.to_purified(problem)
    for dense, probed in zip(
        Purified(standard_form(problem)).sensitivities(U), blocks, strict=True
    ):
        assert np.allclose(dense, probed, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("form", ["purified", "output_feedback"])
@pytest.mark.parametrize("seed", range(4))
def test_dense_forms_round_trip(form, seed):
    problem = random_game(seed, means=True)
    controller = random_controller(problem, seed)
    U, q = getattr(controller, f"to_{form}")(problem)
    back = getattr(dr.Controller, f"from_{form}")(problem, U, q)
    y = np.random.default_rng(seed).standard_normal((problem.horizon, problem.system.p))
    first, second = controller.start(), back.start()
    u = np.array([first.step(row) for row in y])
    assert np.allclose([second.step(row) for row in y], u)
    copy, eta = np.zeros(problem.system.n), y.copy()
    for t, (A, B, C, *_) in enumerate(zip(*problem.stages, strict=True)):
        eta[t] -= C @ copy * (form == "purified")
        copy = A @ copy + B @ u[t]
    assert np.allclose(U @ eta.ravel() + q, u.ravel())


def test_a_policy_that_looks_ahead_is_refused():
    with pytest.raises(dr.ProblemError, match="input at step 0 uses the observation at step 1"):
        dr.Controller.from_purified(example1(horizon=3), np.eye(3, k=1))


@pytest.mark.parametrize("y", [None, [np.nan], [1, 2], [[1.0], [2.0]], "one", [1j]])
def test_a_bad_measurement_leaves_the_run_unchanged(y):
    controller = dr.lqg(example1())
    run, twin = controller.start(), controller.start()
    for each in (run, twin):
        each.step(0.3)
    with pytest.raises(dr.ProblemError, match="y at step 1"):
        run.step(y)
    assert np.array_equal(run.step(0.1), twin.step([0.1]))


def test_a_run_ends_at_the_horizon():
    run = dr.lqg(example1(horizon=1)).start()
    run.step(0.0)
    with pytest.raises(dr.ProblemError, match="past the horizon"):
        run.step(0.0)
    assert run.time == 1


def test_other_noise_and_another_plant():
    problem = example1(initial=dr.Gaussian(0.1, [1, 0]))
    controller, plant = dr.lqg(problem), dr.System([[1, 0.2], [0, 0.9]], [0.1, 1], [1, 0])
    other = dr.Gaussian([1e-2, 1e-3], mean=[0.1, 0])
    cost = dr.expected_cost(problem, controller, dr.Noise(initial=0.3, process=other), plant)
    same = problem.replace(system=plant, initial=dr.Gaussian(0.3, [1, 0]), process=other)
    base, blocks = reference.quadratic_form(same, controller)
    assert cost == pytest.approx(base + sum(map(np.vdot, blocks, same.nominal)), rel=1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"controller": dr.lqg(example1(horizon=5))}, "covers 5 steps"),
        ({"controller": dr.Controller(0, [[1, 1]], 1, [[1, 1]])}, "maps 2 measurement"),
        ({"controller": np.eye(2)}, "must be of type Controller"),
        ({"noise": dr.Noise(process=dr.KLBall(1, 1))}, "one distribution, not a set"),
        ({"noise": dr.Noise(process=np.eye(3))}, r"noise.process covariance.*\(3, 3\)"),
        ({"system": dr.System(1, 1, 1)}, "dimensions"),
    ],
)
def test_what_does_not_fit_the_problem_is_refused(arguments, message):
    with pytest.raises(dr.ProblemError, match=message):
        dr.expected_cost(example1(), **{"controller": dr.lqg(example1()), **arguments})
