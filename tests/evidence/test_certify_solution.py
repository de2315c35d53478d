"""(L) and (U) at a solution's own points: right answers pass, and spoiled ones fail."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.games import game_of
from drlqg_cvx.linear.estimation import Estimation
from tests import user_sets
from tests.linear.test_singular import degenerate
from tests.plants import KINDS, real_plant
from tests.support import example1, failures, random_game, random_psd, singular


def evaluated(solution):
    """The certificate, with no time for a solver."""
    return dr.certify(solution, time_limit=1e-9)


def large(kind=dr.KLBall):
    rng, n = np.random.default_rng(0), 50
    system = dr.System(0.5 * (np.eye(n) + np.eye(n, k=1)), np.eye(n), np.eye(n))
    sets = (kind(random_psd(rng, n) + np.eye(n), 1.0) for _ in range(3))
    return dr.Problem(system, dr.Cost(1, 1), 4, *sets)


@pytest.fixture(scope="module", params=KINDS)
def solution(request):
    return dr.solve(large(request.param))


def test_that_very_solution_is_certified(solution):
    certificate = evaluated(solution)
    assert certificate.holds and certificate.solution is solution
    assert certificate.lower_conic == pytest.approx(solution.lower, rel=1e-12)
    assert certificate.upper_conic == pytest.approx(solution.upper, rel=1e-12)


def test_stored_bounds_are_checked_as_they_are_stored():
    """The judge would lower this `lower` to `upper`, and the check would then pass."""
    solution = dr.solve(example1(horizon=3))
    crossed = replace(solution, lower=solution.upper * (1 + 5e-10))
    certificate = dr.certify(crossed, tol=1e-10, time_limit=1e-9)
    gap = next(check for check in certificate.checks if check.name == "lower = upper")
    assert gap.error == pytest.approx(5e-10, rel=1e-3) and not gap.passed


def test_a_spoiled_filter_gain_fails_and_the_bracket_is_corrected(solution):
    worse = game_of(solution.problem).controller(1.05 * solution.filter_gain)
    certificate = evaluated(replace(solution, controller=worse))
    assert {"(U) evaluated = upper", "closed loop = upper"} <= set(failures(certificate))
    assert certificate.upper == pytest.approx(dr.worst_case(solution.problem, worse).value)
    assert certificate.solution.controller is worse and certificate.solution.status != "converged"
    assert "but upper gives" in str(certificate) and "Solve the problem again" in str(certificate)


def test_a_spoiled_feedback_gain_fails(solution):
    game = game_of(solution.problem)
    regulator = game.reduction.regulator
    game.reduction.regulator = regulator._replace(K=1.05 * regulator.K)
    spoiled = replace(solution, controller=game.controller(solution.filter_gain))
    assert "closed loop = upper" in failures(evaluated(spoiled))


def test_a_covariance_outside_its_ball_fails(solution):
    W = solution.noise.process.covariance.copy()
    W[2] *= 1.01
    certificate = evaluated(replace(solution, noise=replace(solution.noise, process=W)))
    assert "(L) evaluated: feasible" in failures(certificate)
    assert "(process) at step 2" in str(certificate)


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_wrong_multipliers_fail(factor):
    solution = dr.solve(example1(horizon=5))
    multipliers = solution.multipliers._replace(process=factor * solution.multipliers.process)
    certificate = evaluated(replace(solution, multipliers=multipliers))
    assert "(U) evaluated = upper" in failures(certificate)
    assert certificate.upper_conic > solution.upper


@pytest.mark.parametrize("share", [0.9, 1.1])
@pytest.mark.parametrize("method", ["best_response", "best_responses"])
def test_a_wrong_closed_form_fails_with_no_solver(method, share, monkeypatch):
    def wrong(ball, F):
        return getattr(dr.KLBall(ball.covariance, share * ball.radius), method)(F)

    monkeypatch.setattr("drlqg_cvx.games.time_budget.DEFAULT_SECONDS", 1e-9)
    certificate = dr.certify(large(type("Wrong", (dr.KLBall,), {method: wrong})))
    assert "(L) = fast" in failures(certificate) or "(U) = fast" in failures(certificate)
    assert certificate.lower <= dr.solve(large()).value <= certificate.upper
    assert certificate.verified


@pytest.mark.slow
def test_a_wrong_closed_form_of_a_set_with_only_constraints_fails():
    problem = large().replace(horizon=1, process=user_sets.TooTimid(1.0, 1.0))
    assert "process: conic = closed form" in failures(dr.certify(problem))


def test_a_solution_from_a_wrong_closed_form_gets_a_true_bracket(monkeypatch):
    right, value = dr.KLBall.best_responses, dr.solve(large()).value
    monkeypatch.setattr(dr.KLBall, "best_responses", lambda s, F: right(s.replace(radius=0.9), F))
    solution = dr.solve(large())
    certificate = evaluated(solution)
    assert "(U) evaluated = upper" in failures(certificate)
    assert solution.upper < value <= certificate.upper


def test_an_error_covariance_that_is_too_large_breaks_the_inequality(monkeypatch):
    right = Estimation.error_covariances
    monkeypatch.setattr(Estimation, "error_covariances", lambda *given: 1.001 * right(*given))
    assert "(L) evaluated: feasible" in failures(evaluated(dr.solve(example1())))


def test_a_wrong_price_breaks_the_equation(monkeypatch):
    right = Estimation.error_cost_to_go
    monkeypatch.setattr(Estimation, "error_cost_to_go", lambda *given: 0.999 * right(*given))
    assert "(U) evaluated: feasible" in failures(evaluated(dr.solve(example1())))


@pytest.mark.parametrize(
    "make",
    [
        lambda: dr.solve(example1(horizon=math.inf)),
        lambda: dr.solve(random_game(3, dr.WassersteinBall, means=True), "conic"),
        lambda: dr.solve(example1(user_sets.Frobenius, 1e-3, horizon=3)),
        lambda: dr.solve(dr.load_problem("example2").replace(horizon=3)),
    ],
)
def test_a_loaded_solution_certifies(make, tmp_path):
    dr.save(make(), tmp_path / "s.json")
    loaded = dr.load_solution(tmp_path / "s.json", sets=[user_sets.Frobenius])
    certificate = dr.certify(loaded)
    assert certificate.holds and certificate.solution is loaded


def test_a_controller_without_gains_is_taken_as_a_black_box():
    solution = dr.solve(example1(horizon=4))
    general = dr.Controller.from_purified(
        solution.problem, *solution.controller.to_purified(solution.problem)
    )
    assert dr.certify(replace(solution, controller=general)).holds


@pytest.mark.parametrize("seed", [9, 41, 132, 177, 341])
def test_variances_that_are_thirty_decades_apart(seed):
    assert evaluated(dr.solve(real_plant(seed))).holds


@pytest.mark.parametrize("seed", [61, 123, 236])
def test_free_inputs_and_exact_outputs(seed):
    assert evaluated(dr.solve(degenerate(seed)[0])).holds


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([dr.KLBall, dr.MomentBall]))
def test_every_right_answer_is_feasible_in_both_programs(seed, kind):
    problem = singular(random_game(seed, kind, radii=(1e-8, 100), means=True), seed)
    assert failures(evaluated(dr.solve(problem))) == []
