"""`method="guaranteed"`."""

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx._runtime import Limits, quiet
from drlqg_cvx.games.endogenous.augmented import Augmented
from drlqg_cvx.games.endogenous.lower import best_lower_bound
from drlqg_cvx.games.endogenous.synthesis import slope
from drlqg_cvx.games.endogenous.tilt import relative
from drlqg_cvx.games.endogenous.upper import Bound, Loop
from tests.games.endogenous.problems import (
    admissible_plant,
    chain,
    directional_difference,
    example2,
    random_controller,
    random_endogenous,
    rescaled,
    seeds,
    solved_example2,
)


@seeds(20)
def test_the_gradient_matches_finite_differences(seed):
    problem, rng = random_endogenous(seed), np.random.default_rng(seed)
    game, T = Augmented(problem), problem.horizon
    Theta, s0 = game.policy_of(random_controller(problem, seed))

    def bound(x):
        return Bound(Loop(game, x[T:].reshape(Theta.shape), s0), relative(x[:T]))

    x = np.concatenate([rng.normal(size=T), Theta.ravel()])
    gradient = slope(bound(x)).gradient
    for part in (np.arange(len(x)) < T, np.arange(len(x)) >= T):
        d = rng.normal(size=len(x)) * part
        difference = directional_difference(lambda x: bound(x).value, x, d)
        assert gradient @ d == pytest.approx(difference, rel=1e-5, abs=1e-8 * bound(x).value)


@seeds(10)
def test_the_bracket_is_valid_and_beats_lqg(seed):
    problem, rng = random_endogenous(seed), np.random.default_rng(seed)
    solution, most = dr.solve(problem), 1 + 1e-7
    assert quiet(best_lower_bound)(Augmented(problem), Limits()).value <= solution.upper * (
        1 + 1e-12
    )
    assert dr.expected_cost(problem, dr.lqg(problem)) <= solution.lower * most
    assert solution.upper <= dr.worst_case(problem, dr.lqg(problem)).value * most
    assert dr.expected_cost(problem, solution, solution.noise) == pytest.approx(solution.upper)
    for _ in range(8):
        plant = admissible_plant(problem, rng)
        assert dr.expected_cost(problem, solution, system=plant) <= solution.upper * (1 + 1e-12)


def test_example2():
    solution = solved_example2()
    assert solution.upper == pytest.approx(109.78805, abs=2e-5)
    assert solution.lower >= 23
    assert (solution.method, solution.status, solution.estimate) == (
        "guaranteed",
        "converged",
        None,
    )
    assert dr.worst_case(example2(), solution, tau=solution.multipliers).value == solution.upper
    assert "need not close" in repr(solution)


SHORT = example2(4)
BALL = SHORT.process
EDGES = {
    "one step": example2(1),
    "no process noise": SHORT.replace(process=BALL.replace(covariance=0.0)),
    "exact measurements": SHORT.replace(measurement=dr.Gaussian(0.0)),
    "free inputs": SHORT.replace(cost=dr.Cost(1, 0)),
    "no cost": SHORT.replace(cost=dr.Cost(0, 0)),
    "no terminal cost": SHORT.replace(cost=dr.Cost(1, 1, 0)),
    "no first budget": SHORT.replace(initial=dr.Gaussian(0.0), process=BALL.replace(radius=0)),
    "tiny radius": SHORT.replace(process=dr.EndogenousKLBall(BALL.covariance, 1e-14)),
    "large radius": SHORT.with_radius(50),
    "no D-LQG": example2(8).replace(system=dr.System(SHORT.system.A, [0, 0], [0, 0])),
    "badly scaled": rescaled(SHORT, [1e6, 1e-6], cost=1e12),
}


@pytest.mark.parametrize("name", EDGES)
def test_edge_cases_are_certified(name):
    certificate = dr.certify(EDGES[name])
    assert certificate.holds, certificate
    assert certificate.solution.status == "converged"


def test_without_a_budget_the_bracket_closes_on_lqg():
    problem = random_endogenous(1, means=True)
    problem = problem.replace(process=problem.process.replace(radius=0, E1=None, E2=None))
    solution, nominal = dr.solve(problem), dr.expected_cost(problem, dr.lqg(problem))
    assert (solution.lower, solution.upper) == pytest.approx((nominal, nominal), rel=1e-11)


def test_the_bracket_does_not_depend_on_units():
    first, second = dr.solve(SHORT), dr.solve(EDGES["badly scaled"])
    assert (second.lower, second.upper) == pytest.approx((1e12 * first.lower, 1e12 * first.upper))


def test_a_large_mean_does_not_let_rounding_undercut_the_bound():
    problem = SHORT.replace(initial=dr.Gaussian(1e-4, mean=[100, 100]))
    solution = dr.solve(problem, tol=1e-3)
    assert dr.expected_cost(problem, solution, solution.noise) <= solution.upper * (1 + 1e-10)


@pytest.mark.slow
def test_ten_states_over_fifty_steps():
    solution = dr.solve(chain(10, 50))
    assert solution.status == "converged"
    assert solution.gap < 0.01
