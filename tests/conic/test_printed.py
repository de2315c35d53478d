"""The programs as the manual prints them, and what a solved program gives in either form."""

import math
import re

import cvxpy as cp
import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx import conic
from drlqg_cvx.reductions import reduce
from tests import user_sets
from tests.plants import KINDS
from tests.support import badly_scaled, example1, random_game

both_forms = pytest.mark.parametrize("scaled", [False, True])
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

PROBLEMS = {
    "example1": example1,
    "one step": lambda: example1(horizon=1, initial=dr.KLBall(1e-3, 1)),
    "stationary": lambda: example1(horizon=math.inf),
    "own set": lambda: example1(user_sets.Box, 1e-3, 3, initial=dr.Gaussian(1e-3)),
    **{k.__name__: lambda k=k: random_game(7, k, radii=(0.05, 3), means=True) for k in KINDS},
}


def solved(program):
    program.solve()
    return program


@pytest.mark.slow
@both_forms
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_programs_find_the_saddle_point(name, scaled):
    problem = PROBLEMS[name]()
    solution = dr.solve(problem)
    value = pytest.approx(solution.value, rel=1e-5)
    lower = solved(conic.lower_program(problem, scaled=scaled))
    assert lower.cost.value == value
    assert dr.expected_cost(problem, solution.controller, lower.noise()) == value
    for build in [conic.upper_program] + [conic.literal_upper_program] * (not problem.stationary):
        upper = solved(build(problem, scaled=scaled))
        assert upper.cost.value == value
        assert dr.worst_case(problem, upper.controller()).value == value
        assert scaled or upper.value == value


@both_forms
def test_the_best_responses(scaled):
    problem = random_game(4, means=True)
    nominal = dr.lqg(problem)
    noise = solved(conic.adversary_program(problem, nominal, scaled=scaled)).noise()
    worst = dr.worst_case(problem, nominal).value
    assert dr.expected_cost(problem, nominal, noise) == pytest.approx(worst, rel=1e-6)
    response = solved(conic.controller_program(problem, noise, scaled=scaled)).controller()
    kalman = dr.lqg(problem.replace(**{k: v for k, v in vars(noise).items() if v is not None}))
    costs = [dr.expected_cost(problem, controller, noise) for controller in (response, kalman)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "build", [conic.lower_program, conic.upper_program, conic.literal_upper_program]
)
def test_every_variable_is_one_matrix_with_a_name_of_its_own(build, kind):
    program = build(example1(kind, horizon=5), scaled=False)
    names = [variable.name() for variable in program.variables()]
    assert len(set(names)) == len(names) and not any(re.match(r"var\d", x) for x in names)
    assert all(part.ndim <= 2 for part in [*program.variables(), *program.constraints])
    assert len(str(program).splitlines()) == 1 + len(program.constraints)


def test_the_text_is_the_formula():
    problem = example1(horizon=3)
    assert "A @ E_1 @ A.T + W_1" in str(conic.lower_program(problem, scaled=False))
    equation = "[I; -C].T @ Y_1 @ [I; -C] == Theta_1 + A.T @ Y_2[0:2, 0:2] @ A"
    assert equation in str(conic.upper_program(problem, scaled=False))


def test_named_is_in_the_problems_units_though_the_program_is_scaled():
    problem = badly_scaled(6)
    (A, _, C, *_), n, solution = problem.stages, problem.system.n, dr.solve(problem)
    named = solved(conic.upper_program(problem)).named
    Y = named["Y"].value
    coupling = np.concatenate([np.broadcast_to(np.eye(n), A.shape), -C], axis=1)
    due = reduce(problem).estimation.error_weight.copy()
    due[:-1] += A[:-1].mT @ Y[1:, :n, :n] @ A[:-1]
    unit = np.sqrt(np.diagonal(due, axis1=1, axis2=2))[:, :, None]
    assert np.allclose((coupling.mT @ Y @ coupling - due) / unit / unit.mT, 0, atol=1e-5)
    assert np.allclose(Y[:, n:, n:], named["F_v"].value, rtol=1e-9, atol=0)
    noise = solution.noise
    pairs = (("F_x0", noise.initial), ("F_w", noise.process), ("F_v", noise.measurement))
    cost = sum(np.vdot(named[name].value, part.covariance) for name, part in pairs)
    assert cost == pytest.approx(solution.value, rel=1e-5)


def test_a_program_keeps_its_own_answer_beside_an_extended_one():
    program = solved(conic.lower_program(example1(horizon=3)))
    pinned = solved(program.subject_to(program.named["V"] <= 1e-3))
    assert program.noise().measurement.covariance.max() > 2e-3
    assert pinned.noise().measurement.covariance.max() == pytest.approx(1e-3, rel=1e-5)


def test_what_a_program_has_not_found_is_refused():
    program = conic.lower_program(example1(horizon=2))
    with pytest.raises(dr.ProblemError, match=r"call its solve\(\)"):
        program.noise()
    with pytest.raises(dr.ProblemError, match="upper_program"):
        solved(program).controller()
    with pytest.raises(dr.ProblemError, match="infeasible"):
        solved(program.subject_to(program.named["V"] <= -1)).noise()
    with pytest.raises(dr.ProblemError, match="scaled"):
        conic.upper_program(example1(), scaled="no")


def alone(problem, controller, x, u, step):
    """The mean square of a signal at one step, under a cost that weighs nothing else."""
    (T, n, m), z = problem.stages.B.shape, np.concatenate([x, u])
    joint = np.zeros((T, n + m, n + m))
    joint[step] = np.outer(z, z)
    only = problem.replace(cost=dr.Cost(joint[:, :n, :n], joint[:, n:, n:], 0, joint[:, :n, n:]))
    return dr.expected_cost(only, controller, dr.Noise(0, 0, 0)), dr.worst_case(only, controller)


@pytest.mark.slow
@both_forms
@pytest.mark.parametrize("kind", [*KINDS, user_sets.Inflated])
def test_a_signals_moments_are_those_of_the_closed_loop(kind, scaled):
    problem = random_game(2, kind, states=2, steps=4, radii=(0.1, 1), means=True)
    x, u = np.arange(1.0, problem.system.n + 1), -np.ones(problem.system.m)
    program = solved(conic.literal_upper_program(problem, scaled=scaled))
    z, last = program.signal(x, u), problem.steps - 1
    square, worst = alone(problem, program.controller(), x, u, last)
    assert z.mean.value[last] ** 2 == pytest.approx(square, rel=1e-8)
    assert z.variance.value[last] == pytest.approx(worst.value - square, rel=1e-5)
    assert z.deviation.value[last] ** 2 == pytest.approx(worst.value - square, rel=1e-5)
    assert program.signal(x).mean.shape == (problem.steps + 1,)


@pytest.mark.slow
def test_the_best_linear_controller_under_a_chance_limit():
    program = conic.literal_upper_program(example1(), scaled=False)
    z = program.signal(x=[1, 0])
    limited = solved(program.subject_to((z.mean + 3 * z.deviation)[:-1] <= 0.5))
    assert limited.value == pytest.approx(2.0626592, abs=1e-7)


def test_the_offset_is_free():
    program = conic.literal_upper_program(example1(horizon=4))
    steered = solved(program.subject_to(program.signal(x=[1, 0]).mean[-1] == 0.3))
    run = dr.simulate(
        example1(horizon=4), steered.controller(), runs=4000, seed=0, trajectories=True
    )
    assert run.states[:, -1, 0].mean() == pytest.approx(0.3, abs=0.005)
    worst = dr.worst_case(example1(horizon=4), steered.controller()).value
    assert steered.cost.value == pytest.approx(worst, rel=1e-6)


def test_a_signal_needs_weights_that_fit():
    program = conic.literal_upper_program(example1(horizon=2))
    with pytest.raises(dr.ProblemError, match="give x, u or both"):
        program.signal()
    with pytest.raises(dr.ProblemError, match="one weight for each state"):
        program.signal(x=[1, 0, 0])
    assert isinstance(program.signal(u=1).variance, cp.Expression)


def test_the_noise_of_a_singular_ball_is_the_solvers():
    problem = example1(horizon=3, process=dr.KLBall([1e-3, 0], 1))
    solution, noise = dr.solve(problem), solved(conic.lower_program(problem, scaled=False)).noise()
    assert dr.expected_cost(problem, solution, noise) == pytest.approx(solution.value, rel=1e-5)


def test_a_constraint_that_is_none_or_is_not_convex_is_refused():
    program = conic.literal_upper_program(example1(horizon=2))
    z = program.signal(x=[1, 0])
    with pytest.raises(dr.ProblemError, match="only be bounded from above"):
        program.subject_to(z.mean - 3 * z.deviation <= 1)
    with pytest.raises(dr.ProblemError, match="one by one"):
        program.subject_to([z.mean <= 1])
