"""The accelerated iteration against the plain averaged one."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.fast.saddle import averaged_iteration
from drlqg_cvx.reductions import reduce
from tests.support import example1, random_game


def averaged(problem, step, rounds):
    controller = reduce(problem).estimation.respond
    return averaged_iteration(controller, problem.sets, problem.nominal, step, rounds)


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_both_find_the_same_value(seed):
    problem = random_game(seed, radii=(0.01, 0.5))
    lower, upper = averaged(problem, 0.3, 100)
    solution = dr.solve(problem)
    assert (lower, upper) == pytest.approx((solution.value, solution.value), rel=1e-8)
    assert solution.iterations < 100


def test_taking_turns_cycles_where_averaging_converges():
    problem = example1(radius=100)
    value = dr.solve(problem).value
    lower, upper = averaged(problem, 1.0, 200)
    assert lower <= value <= upper and upper > 1.01 * lower
    assert averaged(problem, 0.1, 200) == pytest.approx((value, value), rel=1e-6)
