"""Sampled plants, noises and costs against arithmetic with sixty digits, for every kind of `A`."""

import math

import control
import mpmath
import numpy as np
import pytest
import scipy.io
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

import drlqg_cvx as dr


def cascade(*rates):
    """Lags in series. Each follows the next, and the input drives the last."""
    rates = np.array(rates, dtype=float)
    return np.diag(rates[:-1], 1) - np.diag(rates)


OSCILLATOR = np.array([[0, 1], [-900, -0.06]])
PLANTS = {
    "two lags that differ by rounding": cascade(1 / 0.3, 1 / (3 * 0.1), 100),
    "the same, lower triangular": cascade(1 / 0.3, 1 / (3 * 0.1), 100)[::-1, ::-1],
    "lags that differ by 1e-10": cascade(40, 40 + 4e-9, 40 - 4e-9, 900),
    "a pole that comes six times": cascade(*[70] * 6),
    "a slow lag before the held input": cascade(500, 1e-15),
    "a stiff cascade": cascade(0.01, 1e12, 3, 1e6),
    "a stiff loop": np.array([[0, 1, 0], [-2, -0.1, 5], [0, -1e10, -1e11]]),
    "a chain of integrators": np.diag([1e3, 1e-3, 7, 1e6, 1], k=1),
    "a repeated resonance": np.block([[OSCILLATOR, np.eye(2)], [0 * OSCILLATOR, OSCILLATOR]]),
    "a companion form": scipy.linalg.companion(np.poly([-1, -1, -30, -1e4])),
    "an unstable pole that comes twice": np.array([[20, 1], [0, 20 + 1e-13]]),
}


def exact_integrals(A, W, dt):
    """`exp(A dt)` and the integral of `exp(A s) W exp(A s)'`, by Van Loan's formula.

    That formula overflows for a fast lag, so it is used on a short step, which is then doubled.
    """
    n, doublings = len(A), max(math.ceil(math.log2(np.abs(A).max() * dt)), 0)
    with mpmath.workdps(60):
        both = mpmath.matrix(np.block([[-A, W], [0 * A, A.T]]).tolist())
        F = mpmath.expm(both * dt / 2**doublings)
        step = F[n:, n:].T
        integral = step * F[:n, n:]
        for _ in range(doublings):
            integral, step = integral + step * integral * step.T, step * step
        return np.array(step.tolist(), dtype=float), np.array(integral.tolist(), dtype=float)


def assert_same_covariance(X, Y):
    unit = np.sqrt(np.outer(Y.diagonal(), Y.diagonal()))
    assert (abs(X - Y) <= 1e-11 * unit).all()


def assert_sampled_exactly(A, dt, units):
    """The plant is sampled in these units, and then compared in its own."""
    n, B = len(A), np.eye(len(A))[:, -1:] + np.eye(len(A))[:, :1]
    plant = dr.System(A * units[:, None] / units, B * units[:, None], 1 / units)
    sets = dr.Gaussian(units**2, mean=units * B[:, 0]), dr.Gaussian(1)
    problem = dr.Problem.from_continuous(plant, dr.Cost(units**-2, 1), dt, math.inf, None, *sets)

    held = np.block([[A, B], [np.zeros((1, n + 1))]])
    transposed, weight = exact_integrals(held.T, np.eye(n + 1), dt)
    system, cost, both_units = problem.system, problem.cost, np.append(units, 1)
    sampled = np.hstack([system.A, system.B]) / units[:, None] * both_units
    np.testing.assert_allclose(sampled, transposed.T[:n], rtol=1e-10, atol=1e-300)
    np.testing.assert_allclose(problem.process.mean, system.B[:, 0], rtol=1e-12)
    joint = np.block([[cost.Q, cost.cross], [cost.cross.T, cost.R]])
    assert_same_covariance(joint * np.outer(both_units, both_units), weight)
    covariance = problem.process.covariance / np.outer(units, units)
    assert_same_covariance(covariance, exact_integrals(A, np.eye(n), dt)[1])


@pytest.mark.parametrize("name", PLANTS)
def test_each_entry_is_right_in_mixed_units(name):
    A = PLANTS[name]
    assert_sampled_exactly(A, 0.1, 2.0 ** np.random.default_rng(0).integers(-20, 20, len(A)))


@given(
    st.lists(st.sampled_from([0.3, 3 * 0.1, 0.1 + 0.2, 1e-2, 1e-7, 50.0]), min_size=2, max_size=3)
)
def test_any_cascade_of_lags(time_constants):
    assert_sampled_exactly(
        cascade(*np.reciprocal(time_constants)), 0.5, np.ones(len(time_constants))
    )


def test_models_files_and_controllers_are_sampled_alike(tmp_path):
    A, B, C = PLANTS["two lags that differ by rounding"], np.eye(3)[:, 2:], np.eye(3)[:1]
    model = control.ss(A, B, C, 0)
    scipy.io.savemat(tmp_path / "plant.mat", {"A": A, "B": B, "C": C})
    for sampled in (
        dr.System.from_control(model, 0.1),
        dr.Controller.from_control(model, 0.1),
        dr.load_system(tmp_path / "plant.mat", continuous=True, dt=0.1),
    ):
        assert sampled.A[0, 1] == pytest.approx(math.exp(-1 / 3) / 3, rel=1e-13)


@pytest.mark.parametrize(("rate", "dt"), [(1e3, 1.0), (1e300, 1e300)])
def test_a_step_that_overflows_is_refused(rate, dt):
    with pytest.raises(dr.ProblemError, match="shorter step"):
        dr.System.from_control(control.ss(rate, 1, 1, 0), dt)
