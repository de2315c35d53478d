"""The true bound of a given controller, and the noise that attains it."""

import numpy as np
import pytest
import scipy.optimize

import drlqg_cvx as dr
from drlqg_cvx.games.endogenous.budget import budget_violation, spending
from tests.games.endogenous.problems import (
    Signals,
    admissible_plant,
    example2,
    random_controller,
    random_endogenous,
    rescaled,
    seeds,
    twice_kl,
)


@seeds(25)
def test_the_worst_noise_keeps_the_budget_and_costs_the_bound(seed):
    problem = random_endogenous(seed)
    controller, signals = random_controller(problem, seed), Signals(problem)
    worst = dr.worst_case(problem, controller)
    xs, us, shifts = signals.run(controller, worst.noise)
    assert np.trace(signals.cost(xs, us)) == pytest.approx(worst.value, rel=1e-6)
    assert dr.expected_cost(problem, controller, worst.noise) <= worst.value * (1 + 1e-12)
    spent, budget = spending(problem, controller, worst.noise)
    for t, ball in enumerate(map(problem.process.at, range(problem.horizon))):
        kl = twice_kl(shifts[t], worst.noise.process.covariance[t], ball.covariance)
        allowed = 2 * ball.radius + np.square(signals.z(t, xs[t], us[t])).sum()
        assert kl <= allowed * (1 + 1e-9) + 1e-12
        assert (spent[t], budget[t]) == pytest.approx((kl, allowed), rel=1e-8, abs=1e-11)


@seeds(15)
def test_no_admissible_plant_costs_more(seed):
    problem, rng = random_endogenous(seed), np.random.default_rng(seed)
    controller = random_controller(problem, seed)
    bound = dr.worst_case(problem, controller).value
    for _ in range(8):
        plant = admissible_plant(problem, rng)
        assert dr.expected_cost(problem, controller, system=plant) <= bound * (1 + 1e-12)


def test_one_scalar_step_matches_a_direct_search():
    # x_1 = 2 + w with w ~ N(mean, variance), and twice the budget is 0.6 + 1.
    problem = dr.Problem(
        dr.System(2, 1, 1),
        dr.Cost(0, 1, terminal=1),
        1,
        dr.Gaussian(0, mean=[1]),
        dr.EndogenousKLBall(1, 0.3, E1=1),
        dr.Gaussian(1),
    )

    def cost(variance):
        return (2 + np.sqrt(1.6 - (variance - 1 - np.log(variance)))) ** 2 + variance

    best = scipy.optimize.minimize_scalar(lambda v: -cost(v), bounds=(1, 3.5))
    assert dr.worst_case(problem, dr.Controller(0, 0, 0, 0)).value == pytest.approx(-best.fun)


@seeds(5)
def test_without_a_budget_the_bound_is_the_mean_cost(seed):
    problem = random_endogenous(seed)
    problem = problem.replace(process=problem.process.replace(radius=0, E1=None, E2=None))
    controller = random_controller(problem, seed)
    nominal = dr.expected_cost(problem, controller)
    assert dr.worst_case(problem, controller).value == pytest.approx(nominal, rel=1e-12)


@seeds(5)
def test_the_set_holds_the_plain_kl_ball(seed):
    problem = random_endogenous(seed)
    ball, controller = problem.process, random_controller(problem, seed)
    plain = problem.replace(process=dr.KLBall(ball.covariance, ball.radius, ball.mean))
    values = [dr.worst_case(each, controller).value for each in (plain, problem)]
    assert values[0] <= values[1] * (1 + 1e-12)


def test_a_given_tau_gives_a_bound_that_is_convex_in_it():
    problem = example2(8)
    controller = dr.lqg(problem)
    best = dr.worst_case(problem, controller)
    assert dr.worst_case(problem, controller, tau=best.multipliers).value == best.value
    a, b = 1.5 * best.multipliers, np.linspace(4, 1, 8) * best.multipliers
    bounds = [dr.worst_case(problem, controller, tau=tau) for tau in (a, (a + b) / 2, b)]
    assert best.value < bounds[1].value < (bounds[0].value + bounds[2].value) / 2
    assert all(budget_violation(problem, controller, bound.noise) < 1e-9 for bound in bounds)


@pytest.mark.parametrize(
    ("tau", "message"),
    [
        (1e-3, r"tau at step 2 is not admissible: it must exceed 0\.0"),
        ([1, 1, 0, 1], "tau at step 2 is not admissible: it must be positive"),
        (-1, "must be positive"),
        ([1, 1], r"shape \(4,\)"),
        (np.nan, "finite"),
    ],
)
def test_a_bad_tau_is_named(tau, message):
    problem = example2(4)
    with pytest.raises(dr.ProblemError, match=message):
        dr.worst_case(problem, dr.lqg(problem), tau=tau)
    with pytest.raises(dr.ProblemError, match=message):
        dr.solve(problem, "linearized", tau=tau)


def test_the_bound_does_not_depend_on_units():
    problem = example2(8)
    other = rescaled(problem, [1e7, 1e-6], cost=1e-13)
    values = [dr.worst_case(each, dr.lqg(each)).value for each in (problem, other)]
    assert values[1] == pytest.approx(1e-13 * values[0], rel=1e-8, abs=0)


def test_a_controller_without_a_state_has_a_bound():
    problem = example2(5)
    static = dr.Controller(np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), 1e-3)
    worst = dr.worst_case(problem, static)
    assert dr.expected_cost(problem, static, worst.noise) == pytest.approx(worst.value, rel=1e-8)


def test_an_overflow_names_its_step():
    problem = example2(40)
    problem = problem.replace(process=problem.process.replace(E1=1e8 * problem.process.E1))
    with pytest.raises(dr.ProblemError, match=r"overflows at step \d+"):
        dr.worst_case(problem, dr.lqg(problem))
