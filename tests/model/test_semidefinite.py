"""The verdict on a weight or a covariance, and its repair, do not depend on units."""

import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from tests.support import example1

seeds = given(st.integers(0, 10**6))
quickly = settings(max_examples=60, deadline=None, derandomize=True)


def units(rng, n):
    d = 10 ** (rng.uniform(-6, 6, n) if rng.random() < 0.5 else rng.choice([-6.0, 0, 6], n))
    return d[:, None]


def assert_kept(S, tol):
    kept, d = dr.Gaussian(S).covariance, np.sqrt(np.diag(S))
    assert np.abs((kept - S) / np.outer(d, d)).max() < tol
    assert np.linalg.eigvalsh(kept / np.outer(d, d))[0] > -1e-13
    assert np.array_equal(dr.Gaussian(kept).covariance, kept)


@quickly
@seeds
def test_honest_products_are_accepted_and_keep_every_entry(seed):
    rng = np.random.default_rng(seed)
    d, B, T = units(rng, 5), rng.standard_normal((5, 2)), rng.standard_normal((5, 5))
    assert_kept((d * B) @ (d * B).T, 1e-14)
    assert_kept((d * T) @ (B @ B.T) @ (d * T).T, 1e-8)


@pytest.mark.parametrize("digits", [4, 6, 7])
@quickly
@seeds
def test_a_singular_matrix_typed_to_a_few_digits_is_accepted(digits, seed):
    rng = np.random.default_rng(seed)
    b = units(rng, 4) * rng.standard_normal((4, 1))
    typed = np.array([[float(f"{x:.{digits - 1}e}") for x in row] for row in b @ b.T])
    assert_kept(typed, 2 * 10.0 ** (1 - digits))


def test_too_few_digits_are_named():
    with pytest.raises(dr.ProblemError, match=r"more digits.*G @ G\.T"):
        dr.Gaussian([[0.11, 0.23], [0.23, 0.44]])


@pytest.mark.parametrize(
    "small",
    [[[-1]], [[1, 2], [2, 1]], [[1, 1.01], [1.01, 1]], [[1, 0.1], [0, 1]], [[1, 1], [1, 0]]],
)
@quickly
@seeds
def test_a_wrong_block_is_refused_in_any_units(small, seed):
    S = scipy.linalg.block_diag(1, small)
    d = units(np.random.default_rng(seed), len(S))
    # A row that is only rounding beside the others gives a warning, which is an error here.
    fault = r"Q at step 1 (must be (symmetric|positive)|has \S+ on its diagonal)"
    with pytest.raises((dr.ProblemError, UserWarning), match=fault):
        dr.Cost([np.eye(len(S)), d * S * d.T], 1)


@quickly
@seeds
def test_a_variance_that_cancels_is_zero(seed):
    rng = np.random.default_rng(seed)
    b = rng.standard_normal((3, 1))
    T = scipy.linalg.qr(b)[0].T
    kept = dr.Gaussian(T @ (b @ b.T) @ T.T).covariance
    np.testing.assert_allclose(kept, np.diag([np.sum(b**2), 0, 0]), atol=1e-13)


def test_a_typed_residue_is_taken_as_zero_with_a_warning():
    with pytest.warns(UserWarning, match="-1e-17 on its diagonal, in row 1"):
        assert np.array_equal(dr.Gaussian([1, -1e-17]).covariance, np.diag([1, 0]))
    with pytest.raises(dr.ProblemError, match="-1 on its diagonal"):
        dr.Gaussian([1e12, -1])


def test_a_residue_leaves_a_row_in_small_units_alone():
    kept = dr.Gaussian([1, 0.3 - 0.1 - 0.2, 1e-18]).covariance
    assert np.array_equal(kept, np.diag([1, 0, 1e-18]))


@quickly
@seeds
def test_the_joint_weight_is_judged_in_any_units(seed):
    rng = np.random.default_rng(seed)
    d, z = units(rng, 3), rng.standard_normal((3, 1))

    def cost(S):
        S = d * S * d.T
        return example1(cost=dr.Cost(S[:2, :2], S[2:, 2:], cross=S[:2, 2:])).cost

    np.testing.assert_allclose(cost(z @ z.T).cross, (d * z)[:2] * d[2] * z[2], rtol=1e-12)
    with pytest.raises(dr.ProblemError, match="joint weight"):
        cost(np.array([[1, 0, 0], [0, 1, 1.1], [0, 1.1, 1]]))


@settings(max_examples=10, deadline=None, derandomize=True)
@seeds
def test_the_rank_of_samples_does_not_depend_on_units(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((30, 2)) @ rng.standard_normal((2, 3))
    ball = dr.KLBall.from_samples(X * units(rng, 3).T)
    assert ball.radius == dr.KLBall.from_samples(X[:, :2]).radius
