"""A source describes the set that the user wrote, and reports what its solver did."""

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.conic.product_source import source_of
from drlqg_cvx.conic.solvers.solver import Outcome, Solver
from drlqg_cvx.conic.source import ConicResponse, Source
from tests.support import example1
from tests.user_sets import Jeffreys


class Wider(Jeffreys):
    """Its constraints and its divergence describe the ball of four times the radius."""

    def constraints(self, sigma):
        return Jeffreys(self.covariance, 4 * self.radius).constraints(sigma)

    def divergence(self, sigma):
        return super().divergence(sigma) / 4


class OwnForms(Jeffreys):
    """Its closed form and its dual function are right, but they are a user's."""

    def best_response(self, F):
        return Jeffreys(self.covariance, self.radius).best_response(F)

    def dual_function(self, F, multiplier):
        return super().dual_function(F, multiplier)


def assert_same_value(noise_set, equivalent):
    solution = dr.solve(example1(horizon=2, process=noise_set))
    expected = dr.solve(example1(horizon=2, process=equivalent))
    assert solution.verified and dr.verify(solution).holds
    assert solution.upper == pytest.approx(expected.upper, rel=1e-6)


def test_a_divergence_ball_with_rewritten_constraints_is_bounded_by_those():
    assert_same_value(Wider(1e-3, 0.1), Jeffreys(1e-3, 0.4))


@pytest.mark.parametrize("radius", [0, 1e-7, 0.1])
def test_a_divergence_ball_with_a_users_dual_function_solves_at_any_radius(radius):
    assert_same_value(OwnForms(1e-3, radius), Jeffreys(1e-3, radius))


def test_a_limit_in_the_second_half_of_the_steps_is_reported(monkeypatch):
    whole = Outcome(0.0, "InsufficientProgress", 1, clean=False)
    first_half = Outcome(0.0, "Solved", 1)
    second_half = Outcome(0.0, "MaxTime", 1, "time limit", clean=False)
    outcomes = iter([whole, first_half, second_half])

    def maximise(source, F, solver):
        return ConicResponse(source.centre, np.zeros(source.count), next(outcomes))

    monkeypatch.setattr(Source, "maximise", maximise)
    source = source_of(Jeffreys(np.eye(2), 0.1), 2)
    assert source.maximise(np.ones((2, 2, 2)), Solver()).outcome == second_half
