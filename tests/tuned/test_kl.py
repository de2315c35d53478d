"""A KL ball's best response without eigenvectors, against the textbook function."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.sets.kl import kl_best_response, solve_secular_equation
from drlqg_cvx.tuned import kl
from tests.support import random_psd


def assert_the_variant_runs_and_agrees(ball, F):
    expected = kl_best_response(F, ball.covariance, ball.factor, ball.radius)
    fallback = AssertionError("the variant did not run")
    with mock.patch("drlqg_cvx.sets.kl.kl_best_response", side_effect=fallback):
        found = ball.best_responses(F)
    assert found.value == pytest.approx(expected.value, rel=1e-12, abs=0)
    assert found.multiplier == pytest.approx(expected.multiplier, rel=1e-11, abs=0)
    size = np.sqrt(np.einsum("tii,tjj->tij", expected.covariance, expected.covariance))
    assert (np.abs(found.covariance - expected.covariance) <= 1e-10 * size).all()


@pytest.mark.parametrize("radius", [1e-5, 1e-2, 1, 200, np.geomspace(1e-4, 100, 40)])
@pytest.mark.parametrize(("rank", "nominal_rank"), [(1, 30), (4, 30), (30, 30), (30, 12)])
def test_the_variant_agrees_in_mixed_units(radius, rank, nominal_rank):
    rng = np.random.default_rng(rank)
    F = random_psd(rng, 30, (40,), rank)
    F[0] = 0
    F[1] *= 1e-100
    F[2] *= 1e100
    nominal = random_psd(rng, 30, (40,), nominal_rank)
    if nominal_rank == 30:
        nominal += np.eye(30)
    units = np.geomspace(1e-6, 1e6, 30)
    scale = np.outer(units, units)
    assert_the_variant_runs_and_agrees(dr.KLBall(nominal * scale, radius), F / scale)


@given(st.integers(0, 10**6), st.integers(2, 24), st.floats(-5, 2), st.booleans())
def test_the_variant_agrees_on_random_balls(seed, d, exponent, varying):
    rng = np.random.default_rng(seed)
    nominal = random_psd(rng, d, (3,) if varying else ()) + np.eye(d)
    F = random_psd(rng, d, (3,), rng.integers(1, d + 1))
    with mock.patch.object(kl, "cholesky_pays", return_value=True):
        assert_the_variant_runs_and_agrees(dr.KLBall(nominal, 10.0**exponent), F)


@pytest.mark.parametrize(
    ("d", "radius", "smallest_eigenvalue"),
    [(3, 1, 0), (30, 0, 0), (30, 1e-7, 0), (30, 1e4, 0), (30, 1, -1), (15, 1, -1)],
    ids=[
        "few dimensions",
        "no radius",
        "tiny radius",
        "huge radius",
        "indefinite",
        "indefinite, by eigenvalues",
    ],
)
def test_the_variant_declines_what_it_does_not_suit(d, radius, smallest_eigenvalue):
    F = np.tile(np.diag(np.linspace(smallest_eigenvalue, 2, d)), (40, 1, 1))
    before = F.copy()
    assert (
        kl.cholesky_best_response(F, np.eye(d), np.eye(d), radius, solve_secular_equation) is None
    )
    assert np.array_equal(F, before)
