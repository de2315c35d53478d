"""`System(G=)`: a KL ball behind a channel is the ball about `G W G'`, in every function."""

import math
from dataclasses import replace

import control
import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from tests.plants import sampled
from tests.support import example1, failures, random_game, random_psd


def pair(seed, kind=dr.KLBall, **options):
    """A game with a channel, which may be wide or vary with time, and the same game without."""
    problem, rng = random_game(seed, means=True, states=3, steps=5), np.random.default_rng(seed)
    n, q = problem.system.n, int(rng.integers(1, 4))
    G = rng.standard_normal((*[problem.steps] * (seed % 2), n, q))
    W, mean = random_psd(rng, q), rng.standard_normal(q)
    if kind is dr.EndogenousKLBall:
        known = {"initial": dr.Gaussian(1), "measurement": dr.Gaussian(1)}
        problem, options = problem.replace(**known), {"E1": 0.1 * rng.standard_normal((1, n))}
    behind = problem.replace(
        system=replace(problem.system, G=G), process=kind(W, 0.4, mean=mean, **options)
    )
    return behind, problem.replace(process=kind(G @ W @ G.mT, 0.4, mean=G @ mean, **options))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_the_solution_is_that_of_the_ball_about_the_state_noise(seed):
    behind, direct = pair(seed)
    solution, twin, G = dr.solve(behind), dr.solve(direct), behind.system.G
    assert solution.verified and solution.value == pytest.approx(twin.value, rel=1e-8)
    W = solution.noise.process.covariance
    assert W.shape[-1] == behind.system.q
    cost = dr.expected_cost(direct, solution, replace(solution.noise, process=G @ W @ G.mT))
    assert cost == pytest.approx(solution.lower, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_every_exogenous_function(seed):
    behind, direct = pair(seed)
    certificate = dr.certify(behind)
    assert certificate.holds and dr.verify(certificate.solution).holds
    proof, value = dr.prove(certificate), pytest.approx(certificate.upper, rel=1e-5)
    assert proof.lower <= dr.solve(direct, tol=1e-12).upper * (1 + 1e-12) and proof.gap < 1e-8
    for measure in (dr.expected_cost, dr.cvar_bound, lambda *x: dr.worst_case(*x).value):
        assert measure(behind, dr.lqg(behind)) == pytest.approx(measure(direct, dr.lqg(direct)))
    for build in (dr.conic.lower_program, dr.conic.upper_program, dr.conic.literal_upper_program):
        assert build(behind, scaled=False).solve() == value
    runs = dr.simulate(behind, certificate.solution, 4000, seed=0, noise="worst")
    assert abs(runs.mean - certificate.upper) < 4 * runs.standard_error
    assert dr.best_response_dynamics(behind, until=1, samples=3).holds


@pytest.mark.parametrize("kind", [dr.WassersteinBall, dr.MomentBall])
def test_other_sets_stay_in_the_channel(kind):
    problem = example1(horizon=5, process=kind(1e-3, 0.05), system=with_G([0.2, 1]))
    certificate, one = dr.certify(problem), kind(np.eye(1) * 1e-3, 0.05).best_response(np.eye(1))
    assert failures(certificate) == []
    known = problem.replace(process=dr.Gaussian(one))
    assert certificate.upper == pytest.approx(dr.solve(known).value, rel=1e-8)


def with_G(G, **names):
    return replace(example1().system, G=G, **names)


def test_an_infinite_horizon_matches_python_control():
    problem = example1(radius=0, horizon=math.inf, system=with_G([0.2, 1]), process=dr.Gaussian(2))
    system, solution = problem.system, dr.solve(problem)
    predictor = control.dlqe(system.A, system.G, system.C, 2, 1e-3)[0]
    assert np.allclose(solution.predictor_gain, predictor) and dr.certify(solution).holds
    runs = dr.simulate(problem, solution, 500, seed=0, steps=50)
    assert abs(runs.mean - solution.value) < 4 * runs.standard_error


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_decision_dependent_set_and_its_baselines(seed):
    behind, direct = pair(seed, dr.EndogenousKLBall)
    certificate = dr.certify(behind)
    assert certificate.holds and dr.verify(certificate.solution).holds
    assert certificate.upper == pytest.approx(dr.solve(direct).upper, rel=1e-5)
    for design in (dr.dlqg, lambda problem: dr.solve(problem, "linearized")):
        costs = [dr.expected_cost(problem, design(problem)) for problem in (behind, direct)]
        assert costs[0] == pytest.approx(costs[1], rel=1e-4)
    for noise in ("worst", "random"):
        runs = dr.simulate(behind, certificate.solution, 2000, seed=0, noise=noise)
        assert abs(runs.mean - runs.expected) < 4 * runs.standard_error
        assert runs.expected <= certificate.upper * (1 + 1e-7)


def test_wdrc_measures_its_distance_in_the_channel():
    problem = example1(horizon=5, process=dr.Gaussian(1e-3))
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    halved = problem.replace(system=with_G(2 * turn), process=dr.Gaussian(1e-3 / 4))
    assert np.allclose(dr.wdrc(halved, 0.01).D, dr.wdrc(problem, 0.02).D, rtol=1e-4)
    single = problem.replace(system=with_G([0.2, 1]), process=dr.Gaussian(1e-3))
    assert not np.allclose(dr.wdrc(single, 0.02).D, dr.lqg(single).D, rtol=1e-3)


def test_calibrate_fits_the_channels_own_noise():
    system = dr.System([[0.8, 0.1], [0, 0.7]], [0.2, 1], np.eye(2), G=[1, 0.5])
    problem = dr.Problem(system, dr.Cost(1, 1), 400, *map(dr.Gaussian, (0, 0.3, 0.1)))
    log = dr.simulate(problem, dr.lqg(problem), 1, seed=0, trajectories=True)
    u, y = log.inputs[0], log.outputs[0]
    fit, older = dr.calibrate(system, u, y), dr.calibrate(replace(system, G=None), u, y, G=[1, 0.5])
    assert np.allclose(system.G @ fit.process.covariance @ system.G.T, older.process.covariance)
    assert dr.solve(problem.replace(process=fit.process)).verified
    with pytest.raises(dr.ProblemError, match="one place"):
        dr.calibrate(system, u, y, G=[1, 0.5])


def test_another_plant_keeps_the_problems_channel():
    problem = example1(horizon=4, system=with_G([0.2, 1]), process=dr.Gaussian(1))
    same, controller = example1().system, dr.lqg(problem)
    assert dr.expected_cost(problem, controller, system=same) == dr.expected_cost(
        problem, controller
    )


A, B, G = np.array([[0.0, 1], [-2, -0.3]]), np.array([[0.0], [1]]), np.array([[1.0], [0.5]])


def test_a_models_noise_is_named_or_given_and_is_sampled_like_an_input():
    model = control.ss(A, np.hstack([G, B]), [1, 0], 0, inputs=["wind", "force"])
    named = dr.System.from_control(model, 0.1, G="wind")
    given = dr.System.from_control(control.ss(A, B, [1, 0], 0), 0.1, G=G)
    assert (named.inputs, named.disturbances) == (("force",), ("wind",))
    for system in (named, given):
        assert np.allclose(system.G, sampled(A, G, 0.1)[1])
        assert np.allclose(system.B, sampled(A, B, 0.1)[1])
    with pytest.raises(dr.ProblemError, match="wind"):
        dr.System.from_control(model, 0.1, G=["wnd"])
    only_noise = dr.System.from_control(model, 0.1, G=["wind", "force"])
    assert (only_noise.m, only_noise.q) == (0, 2)


def test_files(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"A": 2 * A, "B": 2 * B, "C": [[1, 0]], "Bw": 2 * G})
    system = dr.load_system(tmp_path / "p.mat", G="Bw", E=2, continuous=True, dt=0.1)
    assert np.allclose(system.G, sampled(A, G, 0.1)[1])
    assert dr.load_system(tmp_path / "p.mat").G is None
    named = replace(system, disturbances=["wind"])
    solution = dr.solve(example1(horizon=3, system=named, process=dr.KLBall(1, 1)))
    dr.save(solution, tmp_path / "s.toml")
    again = dr.load_solution(tmp_path / "s.toml")
    assert np.array_equal(again.problem.system.G, system.G) and dr.verify(again).holds
    assert again.problem.system.disturbances == ("wind",)


def test_sizes_that_do_not_fit_are_refused():
    with pytest.raises(dr.ProblemError, match="G must have 2 rows"):
        with_G([1, 2, 3])
    with pytest.raises(dr.ProblemError, match="G has 1 column"):
        example1(system=with_G([1, 2]))
    with pytest.raises(dr.ProblemError, match="G varies with time"):
        example1(horizon=math.inf, system=with_G(np.ones((3, 2, 2))))
