"""The public programs, solved as a researcher would."""

import math

import clarabel
import cvxpy as cp
import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx import conic
from tests.support import example1, random_game, singular


def solved(program):
    assert isinstance(program, cp.Problem)
    assert program.status is None
    program.solve()
    return program.cost.value


@pytest.mark.parametrize(
    "build", [conic.lower_program, conic.upper_program, conic.literal_upper_program]
)
def test_each_program_has_the_value_of_the_game(build):
    problem = random_game(2, means=True)
    assert solved(build(problem)) == pytest.approx(dr.solve(problem).value, rel=1e-6)


@pytest.mark.parametrize("seed", [1, 27, 35])
@pytest.mark.parametrize("build", [conic.upper_program, conic.literal_upper_program])
def test_the_cost_is_finite_where_a_multiplier_is_zero(build, seed):
    problem = singular(random_game(seed + 300, states=3, steps=5, means=True), seed)
    assert solved(build(problem)) == pytest.approx(dr.solve(problem).value, rel=1e-6)


def test_the_best_responses():
    problem = random_game(4, means=True)
    solution, nominal = dr.solve(problem), dr.lqg(problem)
    worst, program = dr.worst_case(problem, nominal), conic.adversary_program(problem, nominal)
    assert solved(program) == pytest.approx(worst.value, rel=1e-6)
    assert np.allclose(program.named["X0"].value, worst.noise.initial, rtol=1e-2, atol=1e-3)
    assert solved(conic.controller_program(problem)) == pytest.approx(
        dr.expected_cost(problem, nominal), rel=1e-6
    )
    assert solved(conic.controller_program(problem, solution.noise)) == pytest.approx(
        solution.lower, rel=1e-6
    )


def test_the_literal_programs_policy_is_optimal():
    problem = example1(horizon=8)
    program = conic.literal_upper_program(problem)
    solved(program)
    controller = dr.Controller.from_purified(problem, program.named["U"].value)
    assert dr.worst_case(problem, controller).value == pytest.approx(
        dr.solve(problem).value, rel=1e-6
    )


def test_an_added_constraint_is_in_the_problems_own_units():
    program = conic.lower_program(example1())
    pinned = program.subject_to(program.named["V"] <= 1e-3)
    assert solved(pinned) == pytest.approx(
        dr.solve(example1(measurement=dr.Gaussian(1e-3))).value, rel=1e-6
    )


@pytest.mark.parametrize("scaled", [False, True])
def test_an_extended_program_keeps_its_signals_and_its_controller(scaled):
    problem = example1(horizon=2, initial=dr.Gaussian(1e-3, [0.1, 0]))
    program = conic.literal_upper_program(problem, scaled=scaled)
    once = program.subject_to(program.signal(u=1).mean[0] == 0.2)
    twice = once.subject_to(once.signal(u=1).mean[1] == -0.1)
    assert isinstance(twice, conic.LiteralProgram)
    assert len(twice.constraints) == len(program.constraints) + 2
    assert solved(twice) == pytest.approx(
        dr.worst_case(problem, twice.controller()).value, rel=1e-5
    )
    assert twice.signal(u=1).mean.value == pytest.approx([0.2, -0.1], abs=1e-6)


def test_what_has_no_such_program_is_refused():
    with pytest.raises(dr.ProblemError, match="EndogenousKLBall"):
        conic.lower_program(example1(process=dr.EndogenousKLBall(1, 1)))
    with pytest.raises(dr.ProblemError, match="finite horizon"):
        conic.literal_upper_program(example1(horizon=math.inf))
    with pytest.raises(dr.ProblemError, match="upper_program"):
        conic.literal_upper_program(example1(horizon=5000))


def test_a_panic_in_the_solver_becomes_a_solver_error(monkeypatch):
    class Panic(BaseException):
        pass

    def panic(*_):
        raise Panic("index out of bounds")

    monkeypatch.setattr(clarabel, "DefaultSolver", panic)
    with pytest.raises(dr.SolverError, match=r'index out of bounds.*solver="SCS"') as caught:
        dr.solve(example1(), "conic")
    assert caught.value.solver == "CLARABEL"


def test_a_program_is_solved_again_where_the_solver_fails(monkeypatch):
    solve = cp.Problem.solve

    def fails_at_first(program, **options):
        if "max_step_fraction" not in options:
            raise cp.SolverError("Solver 'CLARABEL' failed.")
        return solve(program, **options)

    problem = example1(horizon=3)
    monkeypatch.setattr(cp.Problem, "solve", fails_at_first)
    assert solved(conic.lower_program(problem)) == pytest.approx(dr.solve(problem).value, rel=1e-6)
    with pytest.raises(cp.SolverError):
        conic.lower_program(problem).solve("SCS")


def test_only_the_literal_program_has_signals():
    with pytest.raises(dr.ProblemError, match="use literal_upper_program"):
        dr.conic.upper_program(example1(horizon=2)).signal(x=[1, 0])
