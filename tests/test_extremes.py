"""An extreme number is solved, or refused with an error that names it."""

import math
from fractions import Fraction

import numpy as np
import pytest
from pytest import approx

import drlqg_cvx as dr
from tests.support import example1

PROBLEM = example1(horizon=3)
STEADY = example1(horizon=math.inf)
LQG = dr.lqg(PROBLEM)
SAMPLES = np.random.default_rng(0).standard_normal((9, 2))

SCALAR_ARGUMENTS = {
    "tol": lambda x: dr.solve(PROBLEM, tol=x),
    "time_limit": lambda x: dr.solve(PROBLEM, time_limit=x),
    "max_iterations": lambda x: dr.solve(PROBLEM, max_iterations=x),
    "horizon": lambda x: PROBLEM.replace(horizon=x),
    "dt": lambda x: dr.System(1, 1, 1, dt=x),
    "radius": lambda x: dr.KLBall(1, x),
    "at_most": lambda x: dr.RMSLimit(x, u=1),
    "runs": lambda x: dr.simulate(PROBLEM, LQG, runs=x),
    "steps": lambda x: dr.simulate(STEADY, dr.lqg(STEADY), steps=x),
    "beta": dr.cvar_radius,
    "theta": lambda x: dr.wdrc(PROBLEM, x),
    "until": lambda x: dr.best_response_dynamics(PROBLEM, until=x),
    "samples": lambda x: dr.best_response_dynamics(PROBLEM, samples=x),
    "directions": lambda x: dr.check_set(dr.KLBall(1, 1), directions=x),
    "confidence": lambda x: dr.KLBall.from_samples(SAMPLES, x),
}


@pytest.mark.parametrize("name", SCALAR_ARGUMENTS)
def test_a_number_beyond_float64_is_refused_by_name(name):
    for number in 10**400, -(10**400), 10**5000, Fraction(10**400, 3):
        with pytest.raises(dr.ProblemError, match=f"{name}.* too large for float64"):
            SCALAR_ARGUMENTS[name](number)


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("at_most", 1e200),
        ("at_most", 1e-300),
        ("theta", 1e200),
        ("until", 1e30),
        ("until", 5e-324),
        ("samples", 10**30),
        ("directions", 10**30),
        ("confidence", 1e-200),
    ],
)
def test_a_float_that_cannot_be_worked_with_is_refused_by_name(name, number):
    with pytest.raises(dr.ProblemError, match=f"{name} (must|is)"):
        SCALAR_ARGUMENTS[name](number)


def test_a_seed_and_a_limit_on_iterations_may_be_huge():
    assert dr.simulate(PROBLEM, LQG, runs=2, seed=10**400).runs == 2
    assert dr.solve(PROBLEM, method="conic", max_iterations=10**30).verified


# Each kind of ball, its largest radius, and the power of a large radius with which the cost grows.
BALLS = {
    "KL": (lambda radius: dr.KLBall(1e-3, radius), 1e150, 1),
    "Wasserstein": (lambda radius: dr.WassersteinBall(1e-3, radius), 1e150, 2),
    "moment": (lambda radius: dr.MomentBall(1e-3, radius), 1e300, 1),
    "Sinkhorn": (lambda radius: dr.SinkhornBall(1e-3, radius, 1e-3, 1e-3), 1e300, 1),
    "decision-dependent": (lambda radius: dr.EndogenousKLBall(1e-3, radius, [[0.1, 0]]), 1e150, 1),
}


@pytest.mark.parametrize("kind", BALLS)
def test_a_radius_works_up_to_its_limit_and_is_refused_beyond(kind):
    ball, largest, power = BALLS[kind]
    large, huge = (dr.solve(PROBLEM.replace(process=ball(x))).upper for x in (1e30, largest))
    assert huge == approx(large * (largest / 1e30) ** power, rel=1e-5)
    for too_large in 1e5 * largest, [1.0, 1e5 * largest]:
        with pytest.raises(dr.ProblemError, match="Ball radius must be at most"):
            ball(too_large)
    with pytest.raises(dr.ProblemError, match="Ball radius must be at most"):
        ball(1.0).replace(radius=1e5 * largest)


@pytest.mark.parametrize("kind", ["KL", "Wasserstein", "moment"])
def test_the_smallest_radius_leaves_the_nominal(kind):
    nominal = dr.solve(PROBLEM.replace(process=dr.Gaussian(1e-3)))
    ball = BALLS[kind][0](5e-324)
    assert dr.solve(PROBLEM.replace(process=ball)).upper == approx(nominal.upper)


def test_the_smallest_radius_in_an_intersection_ends():
    """Its reciprocal is infinite, which must not keep the scaling of the set in its loop."""
    ball = dr.MomentBall(1e-3, 5e-324) & dr.MomentBall(1e-3, 1e-3)
    nominal = dr.solve(PROBLEM.replace(process=dr.Gaussian(1e-3)))
    assert dr.solve(PROBLEM.replace(process=ball)).upper == approx(nominal.upper, rel=1e-5)


def test_other_data_of_a_set_are_refused_by_name():
    with pytest.raises(dr.ProblemError, match="KLBall covariance must be at most"):
        dr.KLBall(1e308, 1)
    for epsilon, prior in (5e-324, 1e-3), (1e-3, 1e308), (1e308, 1e-3):
        with pytest.raises(dr.ProblemError, match="prior and epsilon differ"):
            dr.SinkhornBall(1e-3, 1, epsilon, prior)


def test_a_limit_works_at_both_ends_of_its_range():
    def solved(at_most, weight):
        return dr.solve(PROBLEM.replace(limits=[dr.RMSLimit(at_most, u=weight)]))

    assert solved(1e120, 1).upper == approx(dr.solve(PROBLEM).upper)
    idle = dr.worst_case(PROBLEM, dr.Controller(0, 0, 0, 0))
    assert solved(1e-120, 1).upper == approx(idle.value)
    for unit in 1e-118, 1e120:
        assert solved(0.05 * unit, unit).upper == approx(solved(0.05, 1).upper, rel=1e-5)
    for at_most, weight in (1, 1e200), (1, 1e-200), (1e-100, 1e100):
        with pytest.raises(dr.ProblemError, match=r"RMSLimit: .*largest weight"):
            solved(at_most, weight)
