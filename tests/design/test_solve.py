import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.fast import saddle
from tests import reference
from tests.support import (
    EXAMPLE1_VALUE,
    example1,
    in_coordinates,
    needs_shared,
    random_game,
    shared_case,
    shared_cases,
    singular,
)

seeds = st.integers(0, 10**6)


def test_example1(capsys):
    problem = example1()
    solution, nominal = dr.solve(problem), dr.lqg(problem)
    assert (
        solution.lower
        <= solution.value
        == solution.upper
        == pytest.approx(EXAMPLE1_VALUE, rel=1e-9)
    )
    assert (solution.method, solution.status, solution.verified) == ("fast", "converged", True)
    assert dr.expected_cost(problem, nominal) == pytest.approx(0.576235, abs=1e-6)
    assert dr.worst_case(problem, nominal).value == pytest.approx(2.118774, abs=1e-6)
    assert dr.expected_cost(problem, solution.controller) == pytest.approx(0.592556, abs=1e-5)
    assert not np.any(solution.noise.initial)
    assert "2.048822358" in str(solution)
    assert "<td" in solution._repr_html_()
    assert capsys.readouterr() == ("", "")


@needs_shared
@pytest.mark.parametrize("name", shared_cases())
def test_benchmark_cases(name):
    problem, expected = shared_case(name)
    solution, nominal = dr.solve(problem), dr.lqg(problem)
    assert 0 <= solution.gap <= 1e-9
    found = (
        solution.value,
        dr.expected_cost(problem, nominal),
        dr.worst_case(problem, nominal).value,
    )
    wanted = expected["value"], expected["lqg_nominal"], expected["lqg_worst_case"]
    assert found == pytest.approx(wanted, rel=1e-8)


@pytest.mark.slow
def test_two_hundred_random_games_close():
    for seed in range(200):
        assert 0 <= dr.solve(random_game(seed, states=8, steps=25), "fast").gap <= 1e-9


@pytest.mark.parametrize("seed", range(6))
def test_the_pair_is_a_saddle_point_by_independent_code(seed):
    problem = random_game(seed, states=3, steps=5, means=True)
    solution = dr.solve(problem)
    assert reference.kl_worst_case(problem, solution.controller) == pytest.approx(
        solution.upper, rel=1e-9
    )
    for t, sigma in enumerate(solution.noise.process.covariance):
        ball = problem.process.at(t)
        assert reference.kl(sigma, ball.covariance) <= ball.radius * (1 + 1e-10)
    noise = solution.noise
    known = problem.replace(
        initial=noise.initial, process=noise.process, measurement=noise.measurement
    )
    assert dr.expected_cost(known, dr.lqg(known)) == pytest.approx(solution.lower, rel=1e-11)


def test_the_multiplier_is_the_values_slope_in_the_radius():
    def value(change):
        return dr.solve(
            example1(process=dr.KLBall(1e-3, 1 + change * np.eye(20)[7])), tol=1e-13
        ).value

    slope = (value(1e-4) - value(-1e-4)) / 2e-4
    assert dr.solve(example1(), tol=1e-13).multipliers.process[7] == pytest.approx(slope, rel=1e-5)


@given(seeds, st.floats(1e-6, 5), st.floats(1.01, 5))
def test_the_value_grows_with_the_radius(seed, radius, factor):
    small, large = (dr.solve(random_game(seed).with_radius(r)) for r in (radius, factor * radius))
    assert small.upper < large.lower


@given(seeds, st.floats(-100, 100))
def test_the_value_scales_with_the_noise(seed, exponent):
    problem, factor = random_game(seed), 10.0**exponent
    balls = problem.sets._asdict().items()
    scaled = problem.replace(**{k: s.replace(covariance=factor * s.covariance) for k, s in balls})
    assert dr.solve(scaled).value / factor == pytest.approx(dr.solve(problem).value, rel=2e-9)


@given(seeds)
def test_the_value_does_not_depend_on_the_coordinates(seed):
    problem, rng = random_game(seed, means=True), np.random.default_rng(seed)
    n = problem.system.n
    M = 10 ** rng.uniform(-3, 3, (n, 1)) * (
        np.linalg.qr(rng.standard_normal((n, n)))[0] + 0.5 * np.eye(n)
    )
    assert dr.solve(in_coordinates(problem, M)).value == pytest.approx(
        dr.solve(problem).value, rel=2e-9
    )


@pytest.mark.parametrize("radius", [1e-300, 1e-20, 1e-10, 1e3, 1e6])
@pytest.mark.parametrize("kind", [dr.KLBall, dr.WassersteinBall, dr.MomentBall])
def test_extreme_radii(kind, radius):
    solution = dr.solve(example1(kind, radius), "fast")
    assert dr.verify(solution).holds
    assert solution.value >= dr.solve(example1(radius=0)).value * (1 - 1e-15)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iterations": 2}, "iteration limit"),
        ({"time_limit": 1e-9}, "time limit"),
        ({"method": "conic", "max_iterations": 3}, "iteration limit"),
        ({"method": "conic", "time_limit": 1e-9}, "time limit"),
    ],
)
def test_a_run_cut_short_keeps_a_valid_bracket(options, status):
    with pytest.raises(dr.ConvergenceError, match=status) as caught:
        dr.solve(example1(), **options)
    solution = caught.value.solution
    assert solution.status == status
    assert solution.lower < EXAMPLE1_VALUE < solution.upper
    assert dr.worst_case(example1(), solution.controller).value == pytest.approx(
        solution.upper, rel=1e-12
    )


def test_the_conic_method_brackets_the_value():
    solution = dr.solve(example1(), "conic")
    assert (solution.method, solution.verified) == ("conic", True)
    assert solution.lower <= dr.solve(example1(), tol=1e-13).value <= solution.upper
    assert solution.gap <= 1e-5


def test_auto_finishes_a_stalled_iteration_with_the_conic_programs(monkeypatch):
    monkeypatch.setattr(saddle, "PATIENCE", -1)
    with pytest.raises(dr.ConvergenceError, match=r'stalled.*method="conic"'):
        dr.solve(example1(), "fast")
    solution = dr.solve(example1())
    assert solution.method == "conic"
    assert solution.value == pytest.approx(EXAMPLE1_VALUE, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(20))
def test_wasserstein_games_solve_also_with_singular_nominals(seed):
    problem = random_game(seed, dr.WassersteinBall, radii=(0.01, 3))
    problem = (
        singular(problem, seed) if seed % 2 else problem.replace(initial=dr.WassersteinBall(0, 1))
    )
    solution = dr.solve(problem)
    assert solution.gap <= (1e-9 if solution.method == "fast" else 1e-5)
    assert dr.verify(solution).holds


def test_a_progress_bar_appears_only_when_asked_for(capsys):
    dr.solve(example1(), progress=True)
    assert "saddle point" in capsys.readouterr().err


@pytest.mark.parametrize("cost", [dr.Cost(1, 1), dr.Cost([1, 0], 1), dr.Cost(1, 1, cross=[0.1, 0])])
@pytest.mark.parametrize("kind", [dr.KLBall, dr.EndogenousKLBall])
def test_every_result_gives_plain_python_scalars(cost, kind):
    known = dr.Gaussian(1)
    problem = example1(horizon=3, cost=cost, initial=known, process=kind(1, 1), measurement=known)
    solution = dr.solve(problem)
    for result in (
        solution,
        dr.worst_case(problem, solution),
        dr.certify(problem),
        dr.verify(solution),
    ):
        assert json.loads(json.dumps(result.to_dict()))["verified"] is True
