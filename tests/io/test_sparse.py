"""A large array that is nearly all zeros is saved without them."""

import json

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.io.arrays import read_array, write_array
from tests.support import example1


@pytest.mark.parametrize("name", ["joint.json", "joint.toml"])
def test_a_joint_solution_comes_back_to_the_bit_from_a_small_file(name, tmp_path):
    solution = dr.solve(example1(horizon=50).pooled(1))
    dr.save(solution, tmp_path / name)
    loaded = dr.load_solution(tmp_path / name)
    assert loaded.controller.A.tobytes() == solution.controller.A.tobytes()
    assert dr.verify(loaded).holds
    # Written in full, each zero of A alone would take five characters.
    noise_bytes = 25 * solution.noise.joint.covariance.size
    assert (tmp_path / name).stat().st_size < noise_bytes + 4 * solution.controller.A.size


def test_signed_zeros_and_infinities_survive():
    array = np.zeros((400, 300)).T
    array[0, 1], array[7, 7], array[-1, -1] = -0.0, -np.inf, 5e-324
    table = json.loads(json.dumps(write_array(array), allow_nan=False))
    assert table["places"] == [1, 2807, 119999]
    assert read_array(table).tobytes() == array.tobytes()


def test_the_manuals_example():
    table = {"shape": [2, 2], "places": [0, 3], "values": [5.0, 7.0]}
    assert read_array(table).tolist() == [[5, 0], [0, 7]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"places": [0, 4]}, "places must be rising whole numbers from 0 to 3"),
        ({"places": [3, 3]}, "places must be rising"),
        ({"places": [-1, 2]}, "places must be rising"),
        ({"places": [0, 1.0]}, "places must be rising"),
        ({"values": [5.0]}, "values must be 2 numbers"),
        ({"values": None}, "places and values"),
        ({"shape": [2, "2"]}, "shape must list"),
        ({"shape": [10**6, 10**6]}, "GB of memory"),
    ],
)
def test_a_damaged_table_is_refused(changes, message):
    with pytest.raises(dr.ProblemError, match=message):
        read_array({"shape": [2, 2], "places": [0, 3], "values": [5.0, 7.0], **changes})
