"""Each closed form against the definition of its set."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.sets.kl import kl_best_response
from tests import reference
from tests.support import random_psd

DISTANCES = {
    dr.KLBall: reference.kl,
    dr.WassersteinBall: reference.gelbrich,
    dr.MomentBall: lambda sigma, nominal: np.linalg.norm(sigma - nominal),
}
every_ball = pytest.mark.parametrize("kind", DISTANCES)


@every_ball
@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(-2, 2))
def test_the_response_spends_the_radius_and_attains_the_dual_bound(kind, seed, d, exponent):
    rng, radius = np.random.default_rng(seed), 10.0**exponent
    nominal, F = (
        random_psd(rng, d) + 0.1 * np.eye(d),
        random_psd(rng, d, (3,), rng.integers(1, d + 1)),
    )
    ball = kind(nominal, radius)
    response = ball.best_responses(F)
    assert [DISTANCES[kind](S, nominal) for S in response.covariance] == pytest.approx(
        [radius] * 3, rel=1e-7
    )
    assert ball.divergence(response.covariance) == pytest.approx([radius] * 3, rel=1e-9)
    assert np.einsum("tij,tij->t", F, response.covariance) == pytest.approx(
        response.value, rel=1e-11
    )


@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(-8, 4))
def test_the_kl_value_is_scipys_least_dual(seed, d, exponent):
    rng, radius = np.random.default_rng(seed), 10.0**exponent
    nominal, F = random_psd(rng, d, rank=rng.integers(1, d + 1)), random_psd(rng, d)
    value = np.vdot(F, dr.KLBall(nominal, radius).best_response(F))
    assert value == pytest.approx(reference.kl_support(F, nominal, radius), rel=1e-10)


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize(("radius", "weight"), [(0.5, 1), (0, 1), (0.5, 0), (0, 0)])
def test_the_textbook_function_takes_one_matrix_and_agrees_with_the_shortcuts(d, radius, weight):
    rng = np.random.default_rng(d)
    ball = dr.KLBall(random_psd(rng, d), radius)
    F = weight * random_psd(rng, d)
    single = kl_best_response(F, ball.covariance, ball.factor, radius)
    for found, expected in zip(single, ball.best_responses(F[None]), strict=True):
        assert found == pytest.approx(expected[0], rel=1e-13)


def test_a_large_kl_ball_takes_negative_eigenvalues_as_zero():
    ball, F = dr.KLBall(np.eye(30), 1), np.tile(np.diag(np.linspace(-1, 2, 30)), (40, 1, 1))
    assert ball.best_responses(F).value == pytest.approx(ball.best_responses(F.clip(0)).value)


@every_ball
@pytest.mark.parametrize("d", [1, 3, 9])
def test_no_sensitivity_or_no_radius_leaves_the_nominal(kind, d):
    nominal, F = (
        random_psd(np.random.default_rng(d), d),
        np.eye(d) * np.array([0, 1, 1])[:, None, None],
    )
    response = kind(nominal, [1, 0, 1]).best_responses(F)
    assert np.array_equal(response.covariance[:2], [nominal, nominal])
    assert response.value[:2] == pytest.approx([0, np.trace(nominal)])
    assert response.value[2] > 1.1 * np.trace(nominal)


def test_a_singular_nominal_confines_kl_but_not_wasserstein():
    nominal, F = np.diag([1.0, 0]), np.diag([1.0, 4])
    assert not dr.KLBall(nominal, 1).best_response(F)[1].any()
    assert dr.KLBall(nominal, 1).divergence(np.eye(2)) == np.inf
    # At g = 4 the first coordinate moves by 1/3, and the rest of the budget goes to the second.
    assert np.allclose(dr.WassersteinBall(nominal, 1).best_response(F), np.diag([16 / 9, 8 / 9]))
