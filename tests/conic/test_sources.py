"""A source describes the set that the user wrote, and reports what its solver did."""

import numpy as np

from drlqg_cvx.conic.product_source import source_of
from drlqg_cvx.conic.solvers.solver import Outcome, Solver
from drlqg_cvx.conic.source import ConicResponse, Source
from tests.user_sets import Jeffreys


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
