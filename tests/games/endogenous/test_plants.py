"""`worst_plant`."""

import math

import numpy as np
import pytest

import drlqg_cvx as dr
from tests.games.endogenous.problems import (
    admissible_plant,
    doyle,
    example2,
    random_endogenous,
    root,
    seeds,
    solved_example2,
)
from tests.support import example1


def test_example2s_plant_is_admissible_and_has_its_exact_cost():
    problem, solution = example2(), solved_example2()
    found, ball = dr.worst_plant(problem, solution), problem.process
    assert 32.79 <= found.value <= solution.upper
    Delta = (
        root(ball.covariance, -0.5) @ (found.system.A - problem.system.A) @ np.linalg.inv(ball.E1)
    )
    assert np.linalg.norm(Delta, 2, axis=(1, 2)).max() <= 1 + 1e-9
    runs = dr.simulate(problem, solution, 2000, noise=found.noise, system=found.system, seed=0)
    assert runs.mean == pytest.approx(found.value, abs=4 * runs.standard_error)
    assert "best that a search found" in str(found)


@seeds(10)
def test_it_lies_between_sampled_plants_and_the_bound(seed):
    problem, rng = random_endogenous(seed), np.random.default_rng(seed)
    controller = dr.lqg(problem)
    plants = [admissible_plant(problem, rng) for _ in range(8)]
    sampled = max(dr.expected_cost(problem, controller, system=plant) for plant in plants)
    found, bound = dr.worst_plant(problem, controller), dr.worst_case(problem, controller)
    assert sampled <= found.value * (1 + 1e-9)
    assert found.value <= bound.value * (1 + 1e-9)


def test_on_doyles_plant_it_is_an_extreme_gain():
    problem = doyle()
    found = dr.worst_plant(problem, dr.solve(problem))
    assert pytest.approx(1.2 * problem.system.B) == found.system.B
    assert dr.worst_plant(problem, dr.lqg(problem)).value == math.inf


def test_an_ordinary_set_holds_only_the_problems_own_plant():
    problem = example1(horizon=3)
    found = dr.worst_plant(problem, dr.lqg(problem))
    assert found.system is problem.system
    assert found.value == pytest.approx(dr.worst_case(problem, dr.lqg(problem)).value)
