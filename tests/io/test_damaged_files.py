"""Whatever has happened to a file, a reader ends in a result or in a `ProblemError`."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from drlqg_cvx.io.arrays import read_array
from drlqg_cvx.io.bundled import example_path
from tests.io.helpers import EXAMPLE, assert_same, edited

seeded = settings(max_examples=150, deadline=None, derandomize=True, database=None)

SOLUTION = Path(__file__).with_name("solution_version_1.json").read_bytes()


def plant_file(write, **options):
    file = io.BytesIO()
    variables = {"A": np.eye(2), "B": np.ones((2, 1), "u1"), "C": np.ones((1, 2))}
    if write is np.savez:
        write(file, **variables)
    else:
        others = {"C": scipy.sparse.csc_matrix(variables["C"]), "text": "hi"}
        others |= {} if "format" in options else {"s": {"a": 1j, "b": np.array([1, "x"], object)}}
        write(file, variables | others, **options)
    return file.getvalue()


SAMPLES = {
    "p.toml": (dr.load_problem, dr.Problem, example_path("example1").read_bytes()),
    "p.json": (dr.load_problem, dr.Problem, json.dumps(EXAMPLE).encode()),
    "wide.json": (dr.load_problem, dr.Problem, json.dumps(EXAMPLE).encode("utf-16")),
    "s.json": (dr.load_solution, dr.Solution, SOLUTION),
    "v4.mat": (dr.load_system, dr.System, plant_file(scipy.io.savemat, format="4")),
    "v5.mat": (dr.load_system, dr.System, plant_file(scipy.io.savemat)),
    "v7.mat": (dr.load_system, dr.System, plant_file(scipy.io.savemat, do_compression=True)),
    "p.npz": (dr.load_system, dr.System, plant_file(np.savez)),
}


def check(folder, name, content):
    load, kind, _ = SAMPLES[name]
    path = folder.getbasetemp() / name
    path.write_bytes(content)
    try:
        assert isinstance(load(path), kind)
    except dr.ProblemError as error:
        assert str(error).startswith(f"{path}: ")
        assert "\n" not in str(error)


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(seed=st.integers(0, 2**32))
def test_damaged_bytes(tmp_path_factory, name, seed):
    rng, content = np.random.default_rng(seed), bytearray(SAMPLES[name][2])
    for place in rng.integers(len(content), size=rng.integers(1, 4)):
        content[place] = rng.choice([rng.integers(256), *b'\0\1\5\16\377[]{}",.\n'])
    check(tmp_path_factory, name, content[: rng.integers(4 * len(content))])


def places(value, path=""):
    items = value.items() if isinstance(value, dict) else enumerate(value[:1])
    for key, item in items:
        yield f"{path}{key}"
        if isinstance(item, dict | list):
            yield from places(item, f"{path}{key}.")


words = st.sampled_from(["set", "shape", "file", "attributes", "kl", "inf", "nan", "[1 2]", "[]"])
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | words,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words, inner, max_size=2),
    max_leaves=5,
)
OPTIONAL = [f"system.{key}" for key in ("file", "D", "dt", "continuous", "states")]
OPTIONAL += ["cost.cross", "process.mean", "process.attributes", "format", "version"]


@settings(seeded, max_examples=400)
@given(place=st.sampled_from([*places(EXAMPLE), *OPTIONAL]), value=values)
def test_any_value_in_a_problem(tmp_path_factory, place, value):
    check(tmp_path_factory, "p.json", json.dumps(edited(EXAMPLE, {place: value})).encode())


@settings(seeded, max_examples=400)
@given(place=st.sampled_from(list(places(json.loads(SOLUTION)))), value=values)
def test_any_value_in_a_solution(tmp_path_factory, place, value):
    document = edited(json.loads(SOLUTION), {place: value})
    check(tmp_path_factory, "s.json", json.dumps(document).encode())


@seeded
@given(text=st.text("0123456789 ,;.-e[]'%\n", max_size=20))
def test_any_matlab_text(tmp_path_factory, text):
    document = edited(EXAMPLE, {"system.B": f"[{text}]"})
    check(tmp_path_factory, "p.json", json.dumps(document).encode())


@seeded
@given(
    rows=st.lists(st.tuples(st.floats(allow_nan=False), st.floats(allow_nan=False)), min_size=1),
    comma=st.sampled_from([" ", ",", ", ", "\t"]),
    semicolon=st.sampled_from([";", "; ", "\n", ";\n "]),
)
def test_matlab_text_is_read_to_the_bit(rows, comma, semicolon):
    text = "[" + semicolon.join(comma.join(map(repr, row)) for row in rows) + "]"
    assert_same(read_array(text), np.array(rows))
