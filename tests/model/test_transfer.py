"""Transfer functions, against their own frequency response and SciPy's realisation."""

import math
from unittest import mock

import control
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr

Z = 1 + 0.3j


def steady(system):
    return dr.Problem(system, dr.Cost(1, 1), math.inf, None, dr.Gaussian(1), dr.Gaussian(1))


def response(system):
    return system.C @ np.linalg.solve(Z * np.eye(system.n) - system.A, system.B)


def test_the_states_are_those_of_scipy():
    num, den = [3, 1], [2, -1, 0.5, 0.1]
    system = dr.System.from_control(scipy.signal.dlti(num, den))
    for ours, theirs in zip(
        (system.A, system.B, system.C), scipy.signal.tf2ss(num, den), strict=False
    ):
        assert np.array_equal(ours, theirs)


@pytest.mark.parametrize(
    "model",
    [
        control.tf(1e-16 * np.poly([-3, -0.2]), np.poly([0.9, 0.8, 0.7]), 1),
        scipy.signal.dlti([-3, -0.2], [0.9, 0.8, 0.7], 1e-16),
    ],
)
def test_small_coefficients_are_kept(model):
    right = (Z + 3) * (Z + 0.2) / np.prod(Z - np.array([0.9, 0.8, 0.7]))
    assert 1e16 * response(dr.System.from_control(model)).item() == pytest.approx(right)


@pytest.mark.parametrize("gain", [scipy.signal.lti([-1], [2]), scipy.signal.lti(0, 0, 0, -0.5)])
def test_a_static_gain_has_no_state(gain):
    controller, problem = dr.Controller.from_control(gain, 0.1), steady(dr.System(1.2, 1, 1))
    assert (controller.A.shape, controller.D.item()) == ((0, 0), -0.5)
    assert dr.expected_cost(problem, controller) == pytest.approx(1.25**2 / (1 - 0.7**2) + 0.25)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_a_transfer_matrix_has_each_pole_once_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n, p, m = rng.integers(1, 4, 3)
    A, B, C = (rng.standard_normal(shape) for shape in ((n, n), (n, m), (p, n)))
    u, y = 10 ** rng.uniform(-6, 6, m), 10 ** rng.uniform(-6, 6, p)
    den = np.poly(A)
    num = [
        [(np.poly(A - np.outer(B[:, j], C[i])) - den) * y[i] * u[j] for j in range(m)]
        for i in range(p)
    ]
    model = control.tf(num, [[den] * m] * p, 1)
    with mock.patch("control.exception.slycot_check", return_value=False):  # it may keep spares
        system = dr.System.from_control(model)
    assert system.n == n
    np.testing.assert_allclose(response(system), model(Z, squeeze=False), rtol=1e-8)


def test_a_shared_integrator_can_be_controlled():
    model = control.tf([[[1], [2]]], [[[1, 1, 0], [1, 3, 0]]], inputs=["a", "b"])
    system = dr.System.from_control(model, 0.1)
    assert (system.n, system.inputs) == (3, ("a", "b"))
    assert dr.solve(steady(system)).verified


def test_an_improper_transfer_function_is_refused():
    with pytest.raises(dr.ProblemError, match="improper"):
        dr.System.from_control(control.tf([1, 0, 0], [1, 1]), 0.1)


@pytest.mark.parametrize("size", [1e-10, 1e-15, 1e-30])
@pytest.mark.parametrize("dt", [0, 1e-3])
def test_a_small_entry_beside_a_large_one_is_kept(size, dt):
    """With Slycot installed, python-control's own conversion drops it."""
    nums, dens = [[1.0], size * np.array([1, 4, 1])], [[1, -0.5], np.poly([0.9, 0.8, 0.7])]
    model = control.tf([[num] for num in nums], [[den] for den in dens], dt)
    system = dr.System.from_control(model, 1e-3)
    steady_gain = system.C @ np.linalg.solve(np.eye(system.n) - system.A, system.B)
    np.testing.assert_allclose(steady_gain, model.dcgain(), rtol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        control.tf([3, 1], [2, -1, 0.5, 0.1], 1),
        control.tf([[[1], [0]], [[2, 1], [5]]], [[[1, -1], [1]], [[1, -1.5, 0.5], [1, 0.2]]], 1),
        control.tf(1, [1, 1, 0, 0]).sample(0.01),
    ],
)
def test_a_model_that_slycot_converts_correctly_keeps_its_states(model):
    pytest.importorskip("slycot")
    ours, theirs = dr.System.from_control(model), control.ss(model)
    assert all(np.array_equal(getattr(ours, name), getattr(theirs, name)) for name in "ABC")
