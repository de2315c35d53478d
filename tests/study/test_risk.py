"""The bounds on CVaR, against simulation and against closed forms."""

import math

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from tests.games.endogenous.problems import random_controller
from tests.support import example1, random_game


def test_example_1():
    problem = example1(radius=dr.cvar_radius(0.1))
    solution = dr.solve(problem)
    assert dr.simulate(problem, solution, 100_000, 0).cvar(0.1) == pytest.approx(1.51, abs=0.02)
    assert dr.cvar_bound(problem, solution, 0.1) == pytest.approx(2.18, abs=0.005)
    assert solution.upper == pytest.approx(3.30, abs=0.005)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.02, 0.1, 0.5]))
def test_the_bounds_are_ordered(seed, beta):
    problem = random_game(seed).with_radius(dr.cvar_radius(beta))
    solution = dr.solve(problem)
    simulated = dr.simulate(problem, solution, 10_000, seed).cvar(beta)
    assert simulated < dr.cvar_bound(problem, solution, beta) <= solution.upper * (1 + 1e-9)


def test_with_a_target_only_cvar_bound_is_a_bound():
    cost = dr.Cost(1, 0.1, terminal=10, target=[10, 0])
    problem = example1(radius=dr.cvar_radius(0.1), cost=cost)
    solution = dr.solve(problem)
    simulated = dr.simulate(problem, solution, 10_000, 0).cvar(0.1)
    assert solution.upper < simulated < dr.cvar_bound(problem, solution, 0.1)


@pytest.mark.parametrize("with_target", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_with_means_it_equals_the_dense_formula(seed, with_target):
    problem, beta = random_game(seed, states=2, steps=3, means=True), 0.05
    if with_target:
        cost, shape = problem.cost, (problem.horizon + 1, problem.system.n)
        target = 3 * np.random.default_rng(seed).standard_normal(shape)
        cost = dr.Cost(cost.Q, cost.R, cost.terminal, cost.cross, target=target)
        problem = problem.replace(cost=cost)
    controller, T = random_controller(problem, seed), problem.horizon
    n, p = problem.system.n, problem.system.p
    size = n + T * (n + p)

    def costs(e):
        """The cost of each row of standard normals."""
        columns = iter(e.T)

        def sampler(rng, source, t, runs):
            ball = getattr(problem, source).at(t)
            return ball.mean + np.transpose([next(columns) for _ in ball.mean]) @ ball.factor.T

        return dr.simulate(problem, controller, len(e), noise=sampler).costs

    # The cost is e'M e + 2 b'e + c, which its values at a few points determine.
    E, c = np.eye(size), costs(np.zeros((1, size)))[0]
    b = (costs(E) - costs(-E)) / 4
    pairs = costs((E[:, None] + E).reshape(-1, size)).reshape(size, size)
    M = (pairs - costs(E)[:, None] - costs(E) + c) / 2

    def dual(tau):
        price = -tau * np.linalg.slogdet(E - M / tau)[1]
        return c + b @ np.linalg.solve(tau * E - M, b) + price - 2 * tau * math.log(beta)

    top = np.linalg.eigvalsh(M)[-1]
    best = scipy.optimize.minimize_scalar(dual, bounds=(1.0001 * top, 1e3 * top)).fun
    assert dr.cvar_bound(problem, controller, beta) == pytest.approx(best, rel=1e-7)
    assert dr.simulate(problem, controller, 10_000, 0).cvar(beta) < best


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_it_scales_with_the_noise(scale):
    controller = dr.lqg(example1())
    bound = dr.cvar_bound(example1(scale=scale), controller)
    assert bound / scale == pytest.approx(dr.cvar_bound(example1(), controller))


@pytest.mark.parametrize("start", [0.0, 1.0])
def test_without_noise_it_is_the_cost(start):
    problem = example1(scale=0.0, initial=dr.Gaussian(0.0, mean=[start, 0]))
    controller = dr.lqg(problem)
    assert dr.cvar_bound(problem, controller) == pytest.approx(
        dr.expected_cost(problem, controller)
    )


def test_bad_input():
    for beta in 0, 1, 95, math.nan:
        with pytest.raises(dr.ProblemError, match="beta must be between 0 and 1"):
            dr.cvar_radius(beta)
    problem = example1(horizon=math.inf)
    with pytest.raises(dr.ProblemError, match="not supported on an infinite horizon"):
        dr.cvar_bound(problem, dr.lqg(problem))
