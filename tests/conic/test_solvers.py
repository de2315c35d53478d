"""Each solver gives the right value or is refused, and says truly why it stopped."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

import drlqg_cvx as dr
from drlqg_cvx import conic
from drlqg_cvx.conic.solvers.conic_problem import ConicProblem
from drlqg_cvx.conic.solvers.solver import NoOptimum, Solver
from tests.games.endogenous.problems import example2
from tests.support import example1

SDP_SOLVERS = ["CLARABEL", "SCS", "CVXOPT", "SDPA", "COPT"]
MOMENT = example1(dr.MomentBall, 1e-3, horizon=3)
WASSERSTEIN = example1(dr.WassersteinBall, 0.05, horizon=3)

# `Program.solve` is CVXPY's, and passes on this warning. SDPA often stops just short.
inexact = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

# SDPA's Python wrapper misuses ARPACK on small matrices, and SciPy warns of that.
pytestmark = pytest.mark.filterwarnings("ignore:k >= N - 1:RuntimeWarning")


@pytest.fixture(params=SDP_SOLVERS)
def solver(request):
    if request.param not in cp.installed_solvers():
        pytest.skip(f"{request.param} is not installed")
    return request.param


def test_every_solver_solves_the_game_in_silence(solver, capfd):
    solution = dr.solve(WASSERSTEIN, method="conic", solver=solver)
    assert solution.value == pytest.approx(dr.solve(WASSERSTEIN).value, rel=1e-6)
    if solver not in ("COPT", "SDPA"):  # these print from native code
        assert capfd.readouterr() == ("", "")


@inexact
@pytest.mark.parametrize("build", [conic.lower_program, conic.upper_program])
def test_every_solver_solves_a_builders_program(solver, build):
    problem = WASSERSTEIN if solver == "COPT" else MOMENT  # COPT fails to load a moment set's (L)
    program = build(problem)
    program.solve(solver=solver)
    assert program.cost.value == pytest.approx(dr.solve(problem).value, rel=1e-5)


@inexact
def test_the_worst_case_sdp_is_solved_or_refused(solver):
    problem = example2(3)
    sdp = dr.worst_case_sdp(problem, dr.lqg(problem))
    if solver in ("CVXOPT", "SDPA", "COPT"):  # it has exponential cones
        with pytest.raises(cp.SolverError, match="cannot solve"):
            sdp.solve(solver=solver)
        return
    sdp.solve(solver=solver)
    assert sdp.cost.value == pytest.approx(dr.worst_case(problem, dr.lqg(problem)).value, rel=1e-4)


@inexact
def test_a_stack_constrains_each_symmetric_part_and_has_its_duals(solver):
    M = np.random.default_rng(0).standard_normal((3, 2, 2))
    level = cp.Variable(3)
    stack = cp.reshape(cp.outer(level, np.eye(2).ravel()), M.shape, order="C") - M >> 0
    ConicProblem(cp.Minimize(cp.sum(level)), [stack]).solve(solver=solver, canon_backend="SCIPY")
    values, U = np.linalg.eigh((M + M.mT) / 2)
    assert level.value == pytest.approx(values[:, -1], abs=1e-4)
    if solver in ("CVXOPT", "SDPA"):  # the others' duals are CVXPY's own
        assert stack.dual_value == pytest.approx(U[..., -1:] @ U[..., -1:].mT, abs=1e-4)


@inexact
@pytest.mark.filterwarnings("ignore:.*SCIPY backend")  # CVXPY's note that it chose that for stacks
@pytest.mark.parametrize(
    "build", [conic.lower_program, conic.upper_program, conic.literal_upper_program]
)
def test_a_builders_program_is_right_with_cvxpys_default_backend(build):
    expected = pytest.approx(dr.solve(WASSERSTEIN).value, rel=1e-5)
    program = build(WASSERSTEIN)
    program.solve(canon_backend=None)
    assert program.cost.value == expected

    program = build(WASSERSTEIN)
    cp.Problem(program.objective, program.constraints).solve(solver="CLARABEL")
    assert program.cost.value == expected


@inexact
def test_a_parameter_is_compiled_once_and_stays_mended(solver):
    M = np.random.default_rng(0).standard_normal((2, 2))
    level = cp.Variable()
    shift = cp.Parameter()
    problem = ConicProblem(cp.Minimize(level), [(level - shift) * np.eye(2) - M >> 0])
    chains = []
    for shift.value in (0.0, 1.0):
        problem.solve(solver=solver)
        largest = np.linalg.eigvalsh((M + M.T) / 2)[-1]
        assert level.value == pytest.approx(largest + shift.value, abs=1e-4)
        _, chain, _ = problem.get_problem_data(solver)
        chains.append(chain)
    assert chains[0].reductions is chains[1].reductions


def test_a_second_order_cone_in_one_row_suits_a_solver_without_such_cones():
    class WithoutSecondOrderCones(CLARABEL):
        SUPPORTED_CONSTRAINTS = tuple(set(CLARABEL.SUPPORTED_CONSTRAINTS) - {cp.SOC})

        def name(self):
            return "WITHOUT_SOC"

    bound = cp.Variable(1)
    row = cp.Variable((1, 2))
    constraints = [cp.SOC(bound, row, axis=1), row == np.array([[3.0, 4.0]])]
    problem = ConicProblem(cp.Minimize(cp.sum(bound)), constraints)
    value = problem.solve(solver=WithoutSecondOrderCones(), canon_backend="SCIPY")
    assert value == pytest.approx(5.0)


@pytest.mark.parametrize("name", sorted(set(cp.installed_solvers()) & {"SCIPY", "HIGHS", "OSQP"}))
def test_a_solver_without_the_cones_is_refused(name):
    with pytest.raises(dr.ProblemError, match="cannot take"):
        dr.solve(MOMENT, method="conic", solver=name)


def test_cvxopt_keeps_its_options():
    options = pytest.importorskip("cvxopt.solvers").options
    with pytest.raises(dr.ProblemError, match="solver_options were refused"):
        dr.solve(MOMENT, method="conic", solver="CVXOPT", solver_options={"kktsolver": min})
    assert options == {}


def test_threads_take_turns_with_cvxopt(monkeypatch):
    solvers = pytest.importorskip("cvxopt.solvers")
    conelp, both_inside, seen = solvers.conelp, threading.Barrier(2), []

    def watched(*arguments, **options):
        # Without the lock the two threads would meet here, with one set of options between them.
        with suppress(threading.BrokenBarrierError):
            both_inside.wait(timeout=0.2)
        seen.append(solvers.options["maxiters"])
        return conelp(*arguments, **options)

    def solve(iterations):
        x = cp.Variable()
        ConicProblem(cp.Minimize(x), [x >= 1]).solve(solver="CVXOPT", max_iters=iterations)

    monkeypatch.setattr(solvers, "conelp", watched)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(solve, [50, 60]))
    assert sorted(seen) == [50, 60]
    assert solvers.options == {}


def test_every_stop_at_clarabels_iteration_limit_is_reported():
    program = conic.lower_program(example1())
    needed = Solver().run(program, "(L)").iterations
    for most in range(1, needed):
        outcome = Solver(options={"max_iter": most}).run(program, "(L)")
        assert (outcome.limit, outcome.status) == ("iteration limit", "MaxIterations")
    with pytest.warns(UserWarning, match="inaccurate"):
        program.solve(max_iter=needed - 1, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    assert program.status == cp.USER_LIMIT


def test_a_stop_at_clarabels_time_limit_is_reported():
    # With these tolerances, any point counts as almost solved.
    names = "gap_abs", "gap_rel", "feas", "ktratio"
    options = {"time_limit": 1e-9, **{f"reduced_tol_{name}": 1e9 for name in names}}
    outcome = Solver(options=options).run(conic.lower_program(example1()), "(L)")
    assert (outcome.limit, outcome.status) == ("time limit", "MaxTime")


def test_a_run_cut_short_is_not_called_infeasible():
    x = cp.Variable(3)
    empty = cp.Problem(cp.Minimize(x[0]), [cp.norm(x) <= 1, x[1] >= 2])
    never_sure = {"tol_infeas_rel": 0.0, "max_iter": 12}
    with pytest.raises(dr.SolverError, match=r"MaxIterations.*raise solver_options.*max_iter"):
        Solver(options=never_sure).run(empty, "it")
    with pytest.raises(NoOptimum):
        Solver().run(empty, "it")


@pytest.mark.parametrize("name", ["CLARABEL", "SCS"])
def test_a_solve_that_a_limit_stops_names_the_limit(name):
    for most in (2, 5, 7, 8):
        with pytest.raises(dr.DRLQGError, match="raise max_iterations"):
            dr.solve(example1(), method="conic", solver=name, max_iterations=most, tol=1e-12)


BALL, BOX = dr.WassersteinBall(1e-3, 0.02), dr.MomentBall(1e-3, 1e-3)
WITHOUT_LOGARITHM = {
    "Wasserstein": BALL,
    "moment": BOX,
    "Gaussian": dr.Gaussian(1e-3),
    "small KL": dr.KLBall(1e-3, 1e-5),
    "product": dr.Product(BALL, BOX),
    "intersection": BALL & BOX,
}


@pytest.mark.parametrize("kind", WITHOUT_LOGARITHM)
def test_cvxopt_takes_a_known_initial_state(kind):
    pytest.importorskip("cvxopt")
    known = dr.Gaussian(0.0)
    problem = example1(horizon=3, initial=known, process=WITHOUT_LOGARITHM[kind], measurement=BALL)
    solution = dr.solve(problem, method="conic", solver="CVXOPT")
    assert solution.verified
    assert solution.upper == pytest.approx(dr.solve(problem).upper, rel=1e-6)


@pytest.mark.parametrize("build", [conic.lower_program, conic.upper_program])
def test_cvxopt_takes_a_known_initial_state_in_a_builders_program(build):
    pytest.importorskip("cvxopt")
    problem = WASSERSTEIN.replace(initial=dr.Gaussian(0.0))
    program = build(problem)
    program.solve(solver="CVXOPT")
    assert program.cost.value == pytest.approx(dr.solve(problem).value, rel=1e-5)
