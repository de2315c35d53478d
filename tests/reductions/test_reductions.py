"""Each reduction's standard form has the cost that the stated problem defines."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx import reductions
from drlqg_cvx.linear.costs import run_cost
from drlqg_cvx.reductions import filtering, standard_form
from drlqg_cvx.reductions.limit import lagrangian_form, signal_form
from tests.support import example1, random_game


def filter_of(problem, **options):
    return dr.robust_filter(problem.system, problem.horizon, *problem.sets, **options)


@given(st.integers(0, 10**6), st.floats(0, 100))
def test_the_lagrangian_of_any_run(seed, multiplier):
    problem, rng = random_game(seed, steps=4), np.random.default_rng(seed)
    T, n, m = problem.stages.B.shape
    problem = problem.replace(cost=replace(problem.cost, target=rng.standard_normal((T + 1, n))))
    x, u, Z = (rng.standard_normal(shape) for shape in ((T + 1, n), (T, m), (2, n + m)))
    form = standard_form(problem)
    squares = np.square(np.hstack([x[:-1], u]) @ Z.T).sum()
    assert run_cost(signal_form(form, Z).cost, x, u) == pytest.approx(squares)
    lagrangian, constant = lagrangian_form(
        form, [Z, Z[:1]], np.array([0.7, 0.2]), np.array([multiplier, 3.0])
    )
    expected = run_cost(form.cost, x, u) + multiplier * (squares / T - 0.7**2)
    expected += 3.0 * (np.square(np.hstack([x[:-1], u]) @ Z[0]).mean() - 0.2**2)
    assert run_cost(lagrangian.cost, x, u) + constant == pytest.approx(expected)


@pytest.mark.parametrize("horizon", [5, math.inf])
def test_a_filters_system_is_the_plant_that_replace_takes(horizon):
    plant = example1(horizon=horizon)
    problem = filter_of(plant).problem
    assert problem.system is plant.system
    other = replace(problem.system, C=[[1, 1]])
    changed = dr.solve(problem.replace(system=other))
    direct = filter_of(plant.replace(system=other))
    assert changed.upper == pytest.approx(direct.upper)
    assert changed.start().step(1.0, u=0.5) == pytest.approx(direct.start().step(1.0, u=0.5))


@pytest.mark.parametrize("predict", [False, True])
def test_a_mistake_in_a_reduction_fools_neither_the_proof_nor_the_simulation(predict, monkeypatch):
    right = filter_of(example1(horizon=5), predict=predict)

    def halved(plant, Z, predict):
        return filtering.error_form(plant, Z / 2, predict)

    monkeypatch.setattr(reductions, "error_form", halved)
    run = dr.simulate(right.problem, right, 4000, seed=0, noise=right.noise)
    assert run.expected == pytest.approx(right.upper / 4)  # the mistake
    assert abs(run.mean - right.upper) < 4 * run.standard_error
    assert dr.prove(right).upper == pytest.approx(right.upper)


def test_a_servos_best_response_follows_the_mean_of_the_given_noise():
    """A known push on the plant calls for an offset, which the nominal noise does not."""
    problem = dr.servo(example1(horizon=4), [1, 0], dr.KLBall(1e-3, 0.5))
    pushed = dr.Noise(process=dr.Gaussian(1e-3, mean=[0.1, -0.2]))
    program = dr.conic.controller_program(problem, pushed)
    program.solve()
    cost = dr.expected_cost(problem, program.controller(), pushed)
    assert cost == pytest.approx(program.cost.value, rel=1e-5)
    assert cost < 0.9 * dr.expected_cost(problem, dr.lqg(problem), pushed)
