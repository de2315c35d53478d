"""`save` and the loaders keep every bit, and a failed write harms nothing."""

import dataclasses
import functools
import json
import math
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import drlqg_cvx as dr
from tests.io.helpers import assert_same, edited, refusal
from tests.support import example1, random_game, random_psd
from tests.user_sets import TraceLimitedKL, WeightedTrace

both_formats = pytest.mark.parametrize("name", ["saved.json", "saved.toml"])


@functools.cache
def solution_of(kind):
    if kind == "named":
        labels = {"dt": 0.1, "inputs": ["Düse"], "outputs": ["y"], "states": ["a", 'b"']}
        system = dr.System([[1.1, 0.1], [-0.0, 0.95]], [0.2, 1], [1, 0], **labels)
        return dr.solve(example1(system=system, description="two\nlines \\ \x7f \U0001f600"))
    if kind == "stateless":
        none = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0))
        controller = dr.Controller(*none, [[[-1.0]], [[-2.0]]])
        return dataclasses.replace(
            dr.solve(example1(horizon=2)), controller=controller, multipliers=None, upper=math.inf
        )
    if kind == "endogenous":
        ball = dr.EndogenousKLBall(1e-3, 0.1, E1=[0.1, 0.2])
        known = dr.Gaussian(1e-3)
        problem = example1(horizon=3, initial=known, process=ball, measurement=known)
        return dr.solve(problem, method="linearized")
    problems = {
        "varying": random_game(1, means=True),
        "wasserstein": random_game(4, dr.WassersteinBall, means=True),
        "moment": example1(dr.MomentBall, 1e-3),
        "stationary": example1(horizon=math.inf),
        "no multipliers": example1(radius=0, measurement=dr.Gaussian(1.0)),
    }
    return dr.solve(problems[kind])


@both_formats
@pytest.mark.parametrize(
    "kind",
    [
        *("named", "stateless", "endogenous", "varying"),
        *("wasserstein", "moment", "stationary", "no multipliers"),
    ],
)
def test_every_field_comes_back_to_the_bit(tmp_path, name, kind):
    solution, path = solution_of(kind), tmp_path / name
    dr.save(solution, path)
    assert_same(dr.load_solution(path), solution)
    assert_same(dr.load_problem(path), solution.problem)
    dr.save(solution.problem, path)
    assert_same(dr.load_problem(path), solution.problem)
    assert os.listdir(tmp_path) == [name]


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    A=arrays(float, (3, 3), elements=st.floats(allow_nan=False, allow_infinity=False)),
    seed=st.integers(0, 1000),
    description=st.text(),
    name=st.sampled_from(["p.json", "p.toml"]),
)
def test_any_floats_and_any_text_survive(tmp_path_factory, A, seed, description, name):
    # A covariance of rank one is cleaned on the way in, and must not be cleaned again.
    W = random_psd(np.random.default_rng(seed), 3, rank=1) - 1e-13 * (seed % 2) * np.eye(3)
    sets = dr.KLBall(W, 1 / 3, A[0]), dr.WassersteinBall(W, 0.1), dr.Gaussian(W)
    problem = dr.Problem(dr.System(A, A, A), dr.Cost(W, 1), 2, *sets, description)
    path = tmp_path_factory.getbasetemp() / name
    dr.save(problem, path)
    assert_same(dr.load_problem(path), problem)


def test_other_programs_can_read_the_files(tmp_path):
    solution = solution_of("no multipliers")
    for name in ("s.json", "s.toml"):
        dr.save(solution, tmp_path / name)
    document = json.loads((tmp_path / "s.json").read_text(), parse_constant=pytest.fail)
    assert document == tomllib.loads((tmp_path / "s.toml").read_text())
    assert (document["format"], document["version"]) == ("drlqg-solution", 1)
    assert document["controller"]["feedback_gain"] == solution.feedback_gain.tolist()
    assert document["multipliers"]["process"][0] == "inf"
    assert document["multipliers"]["measurement"][0] == "nan"


def test_a_file_of_version_1_still_loads_and_holds(tmp_path):
    path = Path(__file__).with_name("solution_version_1.json")
    solution = dr.load_solution(path)
    assert solution.upper == pytest.approx(dr.solve(solution.problem).upper, rel=2e-9)
    assert dr.verify(solution).holds
    dr.save(solution, tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(path.read_text())


@pytest.fixture
def load_edited(tmp_path):
    def load(changes):
        path = tmp_path / "s.json"
        dr.save(solution_of("named"), path)
        path.write_text(json.dumps(edited(json.loads(path.read_text()), changes)))
        return dr.load_solution(path)

    return load


def test_edits_are_loaded_as_they_stand(load_edited):
    spoiled = [[-1.0, 2.0], [3.0, 4.0]]
    solution = load_edited({"noise.process.covariance.3": spoiled, "lower": 7, "upper": -1})
    assert solution.noise.process.covariance[3].tolist() == spoiled
    assert (solution.lower, solution.upper) == (7, -1)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"version": 2}, "format version 2, and this release reads version 1"),
        ({"version": None}, "version must be a whole number"),
        ({"format": "drlqg-problem"}, "not a saved solution"),
        ({"upper": None}, "missing key 'upper'"),
        ({"verified": "yes"}, "verified must be of type bool"),
        ({"controller.D": lambda D: D[1:]}, "controller: controller D must have shape"),
        ({"problem.horizon": 3}, "the controller covers 20 steps"),
        ({"noise.process.covariance": [[1.0]]}, "noise.process covariance must have shape"),
        ({"multipliers.process": [1.0]}, "multipliers: process must have shape (20,)"),
    ],
)
def test_a_broken_solution_is_refused(load_edited, changes, expected):
    assert expected in refusal(load_edited, changes)


class Assorted(dr.AmbiguitySet):
    """Its attributes are not its arguments, so running the constructor again would be wrong."""

    def __init__(self, covariance, radius, scale, **extra):
        super().__init__(covariance, radius * scale)
        vars(self).update(extra, doubled=2 * scale)

    @functools.cached_property
    def function(self):
        return np.sin


@both_formats
def test_a_users_set_keeps_its_attributes_and_needs_its_class(tmp_path, name):
    extra = {
        "arrays": [np.eye(2, dtype=bool), np.arange(3), np.float32(0.1), np.zeros((0, 3))],
        "options": {"type": None, 3: (1, "x", -math.inf), "a.b": [0.1, True]},
        "inner": dr.KLBall(1.0, 2.0),
    }
    problem = example1(
        initial=TraceLimitedKL(1.0, 0.5),
        process=Assorted(1.0, 0.5, 3, **extra),
        measurement=WeightedTrace(1.0, 0.5, weight=np.ones((20, 1, 1))),
    )
    assert problem.process.function is np.sin
    dr.save(problem, tmp_path / name)
    loaded = dr.load_problem(tmp_path / name, sets=[TraceLimitedKL, Assorted, WeightedTrace])
    assert_same(loaded, problem)
    assert "sets=[TraceLimitedKL]" in refusal(dr.load_problem, tmp_path / name)


def test_a_solution_with_a_users_set_verifies_after_loading(tmp_path):
    solution = dr.solve(example1(horizon=2, process=WeightedTrace(1e-3, 1, weight=np.diag([1, 2]))))
    dr.save(solution, tmp_path / "s.json")
    loaded = dr.load_solution(tmp_path / "s.json", sets=WeightedTrace)
    assert_same(loaded, solution)
    assert dr.verify(loaded).holds


@pytest.mark.parametrize("value", [np.sin, np.array([1j]), np.array([2**53 + 1])])
def test_what_cannot_be_saved_exactly_is_refused_by_name(tmp_path, value):
    problem = example1(process=Assorted(1.0, 1.0, 1, odd=value))
    assert "Assorted.odd: " in refusal(dr.save, problem, tmp_path / "p.json")
    assert not os.listdir(tmp_path)


def test_a_file_cannot_replace_a_method(tmp_path):
    path = tmp_path / "p.json"
    dr.save(example1(process=TraceLimitedKL(1.0, 1.0)), path)
    changes = {"process.attributes.constraints": "text"}
    path.write_text(json.dumps(edited(json.loads(path.read_text()), changes)))
    assert "belongs to TraceLimitedKL" in refusal(dr.load_problem, path, sets=[TraceLimitedKL])


@pytest.mark.parametrize("kind", ["varying", "stationary"])
def test_exported_gains_run_as_the_controller_does(tmp_path, kind):
    solution = solution_of(kind)
    dr.save(solution, tmp_path / "g.NPZ")
    dr.save(solution.controller, tmp_path / "g.mat")
    with np.load(tmp_path / "g.NPZ") as exported:
        assert_same(dr.Controller(**exported), solution.controller)

    matlab, run = scipy.io.loadmat(tmp_path / "g.mat"), solution.controller.start()
    s = matlab["initial_state"]
    for t, y in enumerate(np.random.default_rng(0).normal(size=(2, solution.problem.system.p, 1))):
        A, B, C, D = (matlab[x][:, :, t] if kind == "varying" else matlab[x] for x in "ABCD")
        a, c = (matlab[x][:, [t if kind == "varying" else 0]] for x in "ac")
        np.testing.assert_allclose((C @ s + D @ y + c)[:, 0], run.step(y[:, 0]))
        s = A @ s + B @ y + a
    assert "only gains" in refusal(dr.load_solution, tmp_path / "g.mat")


@pytest.mark.parametrize("name", ["s.json", "s.mat", "s.npz"])
@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch, name, step):
    def full_disk(*arguments):
        raise OSError(28, "No space left on device")

    (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, step, full_disk)
    assert "No space left" in refusal(dr.save, solution_of("named"), tmp_path / name)
    assert (tmp_path / name).read_text() == "old"
    assert os.listdir(tmp_path) == [name]


@pytest.mark.skipif(os.name != "posix", reason="needs links and file modes")
def test_saving_over_a_file_keeps_its_link_and_its_mode(tmp_path):
    (tmp_path / "real.json").touch(0o600)
    (tmp_path / "link.json").symlink_to("real.json")
    dr.save(example1(), tmp_path / "link.json")
    assert (tmp_path / "link.json").is_symlink()
    assert (tmp_path / "real.json").stat().st_mode & 0o777 == 0o600
    assert dr.load_problem(tmp_path / "real.json").horizon == 20


def test_what_save_refuses(tmp_path):
    assert "no directory" in refusal(dr.save, example1(), tmp_path / "no" / "p.json")
    assert "a directory" in refusal(dr.save, example1(), tmp_path)
    assert "cannot save a Problem" in refusal(dr.save, example1(), tmp_path / "p.mat")
    assert "cannot save a Controller" in refusal(dr.save, dr.lqg(example1()), tmp_path / "c.json")
    assert "path must be" in refusal(dr.save, "p.json", example1())
