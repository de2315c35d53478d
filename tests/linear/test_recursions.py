"""Every tuned path against the plain recursion, and the plain one against python-control."""

import control
import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.linear import recursions, tuned
from drlqg_cvx.linear.costs import payoff
from drlqg_cvx.linear.regulator import Regulator
from drlqg_cvx.sets import kl, kl_large
from tests import reference
from tests.support import (
    badly_scaled,
    example1,
    needs_shared,
    random_game,
    shared_case,
    shared_cases,
    singular,
)

PATHS = "plain", "scan", "sweep", "short"
SHORT_FILTER = tuned.short_filter


def force(monkeypatch, path):
    monkeypatch.setattr(tuned, "scan_pays", lambda *_: path == "scan")
    monkeypatch.setattr(tuned, "sweep_pays", lambda *_: path == "sweep")
    monkeypatch.setattr(tuned, "short_filter", SHORT_FILTER if path == "short" else lambda *_: None)
    monkeypatch.setattr(tuned, "stepping_pays", lambda _: path == "short")
    monkeypatch.setattr(kl_large, "tridiagonal_pays", lambda _, d: path == "short" and d > 1)
    monkeypatch.setattr(kl, "_LARGE", 10**6 if path == "plain" else 2)


def assert_paths_agree(problem, monkeypatch):
    results = {}
    for path in PATHS:
        force(monkeypatch, path)
        regulator = Regulator(problem)
        _, F = regulator.estimation.respond(problem.nominal)
        worst = sum(s.best_responses(X).value.sum() for s, X in zip(problem.sets, F, strict=True))
        results[path] = payoff(F, problem.nominal), worst, dr.solve(problem, tol=1e-10).value
        assert results[path] == pytest.approx(results["plain"], rel=2e-10), path


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize("seed", range(8))
def test_each_path_gives_the_textbook_gains(path, seed, monkeypatch):
    force(monkeypatch, path)
    problem = random_game(seed, steps=40)
    controller = dr.lqg(problem)
    assert np.allclose(
        controller.feedback_gain, reference.riccati(problem)[1], rtol=1e-8, atol=1e-10
    )
    assert np.allclose(controller.filter_gain, reference.kalman(problem)[1], rtol=1e-8, atol=1e-10)


def test_the_tuned_paths_are_right_without_their_fallback():
    problem = random_game(1, steps=40)
    (A, _, C, *_), (X0, W, V) = problem.stages, problem.nominal
    S = reference.kalman(problem)[0]
    assert np.allclose(tuned.square_root_sweep(A, C, W, V, None, X0[0]), S, rtol=1e-10)
    assert np.allclose(tuned.riccati_scan(A, W, C.mT @ np.linalg.solve(V, C), X0[0]), S, rtol=1e-10)
    assert np.allclose(tuned.short_filter(A, C, W, V, X0[0])[0], S, rtol=1e-10)
    P = recursions.lyapunov(A, W, X0[0])
    assert np.allclose(tuned.lyapunov_scan(A.mT[::-1], W[::-1], X0[0])[::-1], P, rtol=1e-10)


@pytest.mark.parametrize(
    "problem",
    [
        *(badly_scaled(seed, steps=30) for seed in range(6)),
        *(singular(random_game(seed, steps=30, radii=(0.01, 1))) for seed in range(3)),
        example1(horizon=300, initial=dr.KLBall(1e9, 1), measurement=dr.KLBall(1e-14, 1)),
        example1(horizon=300, cost=dr.Cost(1e8, 1e-8)),
        example1(horizon=300, system=dr.System([[0, 1e6], [0, 0]], [0, 1], [1, 1])),
    ],
)
def test_the_paths_agree_on_hard_problems(problem, monkeypatch):
    assert_paths_agree(problem, monkeypatch)


@needs_shared
@pytest.mark.parametrize("name", shared_cases("plant_*"))
def test_the_paths_agree_on_the_benchmark_plants(name, monkeypatch):
    assert_paths_agree(shared_case(name)[0], monkeypatch)


@pytest.mark.parametrize("path", PATHS)
def test_a_settled_riccati_loop_equals_the_full_one(path, monkeypatch):
    force(monkeypatch, path)
    problem = example1(horizon=2000)
    regulator, (P, K), B = Regulator(problem), reference.riccati(problem)[:2], problem.system.B
    assert np.allclose(regulator.P, P, rtol=1e-13)
    P, K = np.array(P), np.array(K)
    assert np.allclose(regulator.estimation.error_weight, K.mT @ (0.1 + B.T @ P[1:] @ B) @ K)


def test_at_radius_zero_a_long_horizon_has_python_controls_gains():
    problem = example1(radius=0, horizon=400)
    system, solution = problem.system, dr.solve(problem)
    K = control.dlqr(system.A, system.B, np.eye(2), 0.1)[0]
    L = control.dlqe(system.A, np.eye(2), system.C, 1e-3 * np.eye(2), 1e-3)[0]
    assert np.allclose(solution.feedback_gain[0], K, rtol=1e-10)
    assert np.allclose(solution.predictor_gain[-1], L, rtol=1e-10)
