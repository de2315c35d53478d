"""Where LAPACK reports a failure, its output is not used."""

import importlib

import numpy as np
import pytest
from pytest import approx

import drlqg_cvx as dr
from tests.games.endogenous.problems import example2
from tests.support import random_psd


@pytest.fixture
def break_routine(monkeypatch):
    """Make a module's LAPACK routine spoil its arrays, and report that in `info`."""
    calls = []

    def break_routine(module_name, name):
        module = importlib.import_module(module_name)
        routine = getattr(module, name)

        def failing(*arguments, **options):
            calls.append(name)
            *arrays, _ = routine(*arguments, **options)
            for array in arrays:
                array[...] = 7
            return *arrays, 1

        monkeypatch.setattr(module, name, failing)

    yield break_routine
    assert calls


@pytest.mark.parametrize("routine", ["dpotrf", "dsytrd", "dpttrf"])
def test_a_large_kl_ball_falls_back_on_eigenvectors(break_routine, routine):
    rng = np.random.default_rng(0)
    ball, F = dr.KLBall(random_psd(rng, 20), 0.5), random_psd(rng, 20, (80,))
    expected = ball.best_responses(F)
    break_routine("drlqg_cvx.tuned.kl", routine)
    found = ball.best_responses(F)
    assert found.covariance == approx(expected.covariance, abs=1e-9)
    assert found.value == approx(expected.value)


@pytest.mark.parametrize(
    ("module", "routine"),
    [("tuned.sweep", "dpotrf"), ("tuned.anderson", "dposv")],
)
def test_the_fast_path_falls_back_on_its_plain_form(break_routine, module, routine):
    system = dr.System(0.5 * np.eye(8) + np.eye(8, k=1), np.eye(8), np.eye(8))
    ball = dr.KLBall(1, 1)
    problem = dr.Problem(system, dr.Cost(1, 1), 3, ball, ball, ball)
    expected = dr.solve(problem).upper
    break_routine(f"drlqg_cvx.{module}", routine)
    assert dr.solve(problem).upper == approx(expected)


@pytest.mark.parametrize("routine", ["dpotrf", "dpotrs"])
def test_newtons_method_takes_no_step_from_a_failed_solve(break_routine, routine):
    from drlqg_cvx.fast.newton import newton_step

    break_routine("scipy.linalg.lapack", routine)
    assert not newton_step(np.eye(2), np.ones(2)).any()


@pytest.mark.parametrize(
    ("module", "routine", "message"),
    [("tilt", "dsyevd", "no eigenvalues"), ("observer", "dgesv", "singular")],
)
def test_a_decision_dependent_design_is_refused(break_routine, module, routine, message):
    break_routine(f"drlqg_cvx.games.endogenous.{module}", routine)
    with pytest.raises(dr.ProblemError, match=message):
        dr.solve(example2(3))
