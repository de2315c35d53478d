"""Every tuned path against the plain recursion, and the plain one against python-control."""

from unittest.mock import Mock, patch

import control
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.linear.costs import payoff
from drlqg_cvx.linear.kalman import kalman
from drlqg_cvx.linear.lyapunov import lyapunov
from drlqg_cvx.linear.riccati import riccati, solve_riccati
from drlqg_cvx.reductions import reduce
from drlqg_cvx.tuned import kl, scan, short_form, sweep
from drlqg_cvx.tuned.settling import until_settled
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


def force(monkeypatch, path):
    monkeypatch.setattr(scan, "scan_pays", lambda *_: path == "scan")
    monkeypatch.setattr(sweep, "sweep_pays", lambda *_: path == "sweep")
    monkeypatch.setattr(short_form, "sweep_pays", lambda *_: path != "short")
    monkeypatch.setattr(kl, "cholesky_pays", lambda *_: path in ("sweep", "short"))
    monkeypatch.setattr(kl, "tridiagonal_pays", lambda _: path == "short")


def assert_paths_agree(problem, monkeypatch):
    results = {}
    for path in PATHS:
        force(monkeypatch, path)
        _, F = reduce(problem).estimation.respond(problem.nominal)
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


@given(st.integers(0, 10**6))
def test_each_variant_equals_its_plain_function(seed):
    """A variant that gave up would return `None`, so none of this can pass by its fallback."""
    problem = random_game(seed, steps=40)
    (A, B, C, Q, R, N), (X0, W, V) = problem.stages, problem.nominal
    S, L = kalman(A, C, X0[0], W, V)
    assert np.allclose(S, reference.kalman(problem)[0], rtol=1e-10)
    assert np.allclose(sweep.square_root_sweep(A, C, W, V, X0[0]), S, rtol=1e-10)
    with patch.object(short_form, "sweep_pays", lambda *_: False):
        short_S, short_L = short_form.short_filter(A, C, W, V, X0[0])
    assert np.allclose(short_S, S, rtol=1e-10) and np.allclose(short_L, L, rtol=1e-10)
    with patch.object(scan, "scan_pays", lambda *_: True):
        assert np.allclose(scan.riccati_scan(A, C, W, V, X0[0]), S, rtol=1e-10)
        assert np.allclose(scan.lyapunov_scan(A, W, X0[0]), lyapunov(A, W, X0[0]), rtol=1e-10)
        data = A, B, Q, R, 0 * N, problem.cost.terminal
        assert np.allclose(solve_riccati(*data)[0], riccati(*data)[0], rtol=1e-10)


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
def test_a_long_horizon_has_the_textbook_weights(path, monkeypatch):
    force(monkeypatch, path)
    problem = example1(horizon=2000)
    reduction, (P, K), B = reduce(problem), reference.riccati(problem)[:2], problem.system.B
    assert np.allclose(reduction.regulator.P, P, rtol=1e-13)
    P, K = np.array(P), np.array(K)
    assert np.allclose(reduction.estimation.error_weight, K.mT @ (0.1 + B.T @ P[1:] @ B) @ K)


@pytest.mark.parametrize("steps", [21, 95, 1000])
def test_a_settled_recursion_equals_the_full_one(steps):
    problem = example1(horizon=steps)
    A, B, _, Q, R, N = problem.stages
    counted = Mock(wraps=riccati)
    found = until_settled(counted, (A, B, Q, R, N), problem.cost.terminal)
    for ours, plain in zip(found, riccati(A, B, Q, R, N, problem.cost.terminal), strict=True):
        assert np.allclose(ours, plain, rtol=1e-13, atol=0)
    assert sum(len(call.args[0]) for call in counted.call_args_list) <= min(steps, 200)


def test_at_radius_zero_a_long_horizon_has_python_controls_gains():
    problem = example1(radius=0, horizon=400)
    system, solution = problem.system, dr.solve(problem)
    K = control.dlqr(system.A, system.B, np.eye(2), 0.1)[0]
    L = control.dlqe(system.A, np.eye(2), system.C, 1e-3 * np.eye(2), 1e-3)[0]
    assert np.allclose(solution.feedback_gain[0], K, rtol=1e-10)
    assert np.allclose(solution.predictor_gain[-1], L, rtol=1e-10)
