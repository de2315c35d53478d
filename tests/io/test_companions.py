"""A file's feedthrough and mass matrix, and what Octave and other code pages write."""

import json
import struct
import zlib

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

import drlqg_cvx as dr
from drlqg_cvx.cli import main
from tests.io.helpers import EXAMPLE, assert_same, edited, refusal

A, B, C = np.array([[0.9, 0.3], [-0.1, 0.8]]), np.array([[0.1], [1]]), np.array([[1.0, 0]])
E, PLANT = np.array([[0.02, 0.01], [0, 0.05]]), dr.System(A, B, C)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plant.mat"


def saved(path, names, **others):
    scipy.io.savemat(path, dict(zip(names.split(), (A, B, C), strict=True)) | others)
    return dict(zip("ABC", names.split(), strict=True))


@pytest.mark.parametrize("letters", ["ABCD", "abcd"])
def test_the_feedthrough_of_a_struct_is_refused(path, letters):
    scipy.io.savemat(path, {"sys": dict(zip(letters, (A, B, C, -3), strict=True))})
    names = {key: f"sys.{x}" for key, x in zip("ABC", letters, strict=False)}
    assert "non-zero D" in refusal(dr.load_system, path, **names)
    assert_same(dr.load_system(path, **names, D=0), PLANT)


@pytest.mark.parametrize(
    ("names", "other"),
    [
        ("a b c", "d"),
        ("Ad Bd C", "D"),
        ("Ad Bd Cd", "Dd"),
        ("A B1 C2", "D21"),
        ("A Bu C", "Du"),
        ("my_A my_B my_C", "my_D"),
        ("A B C", "E"),
        ("A_r B_r C_r", "E_r"),
    ],
)
def test_a_likely_part_gives_a_warning_at_the_callers_line(path, names, other):
    role, value, neutral = ("E", scipy.sparse.csc_array(E), 1) if "E" in other else ("D", -3, 0)
    names = saved(path, names, **{other: value})
    with pytest.warns(UserWarning, match=f"'{other}' may be.*{role}={neutral}") as seen:
        assert_same(dr.load_system(path, **names), PLANT)
    assert [warning.filename for warning in seen] == [__file__]
    assert_same(dr.load_system(path, **names, **{role: neutral}), PLANT)


@pytest.mark.parametrize(
    "others",
    [
        {"D": 0, "E": np.eye(2)},
        {"D": E, "E": 2.1e11, "d": 3},
        {"A": A, "B": B, "C": C, "D": 3, "E": E},
    ],
)
def test_what_is_neutral_or_belongs_elsewhere_gives_none(path, others):
    assert_same(dr.load_system(path, **saved(path, "Ad Bd Cd", **others)), PLANT)


@pytest.mark.parametrize("rows", [[1, 1], [1e-9, 1e9]])
def test_a_mass_matrix_is_used_where_it_is_named(path, rows):
    S = np.diag(rows)
    scipy.io.savemat(path, {"A": -S @ A, "B": S @ B, "C": C, "M": S @ E})
    model = np.linalg.solve(E, -A), np.linalg.solve(E, B), C, 0
    system = dr.load_system(path, E="M", continuous=True, dt=0.1)
    right = scipy.signal.cont2discrete(model, 0.1)
    np.testing.assert_allclose(np.c_[system.A, system.B], np.c_[right[:2]], rtol=1e-10)
    for singular in S @ np.outer([0.1, 0.3], [0.7, 0.9]), 0, [1, 0]:
        assert "E is singular" in refusal(dr.load_system, path, E=singular)
    assert "E must have shape (2, 2)" in refusal(dr.load_system, path, E=np.eye(3))


def test_a_problem_file_names_E_and_the_command_line_warns(path, capsys):
    saved(path, "A B C", E=E)
    file = path.with_name("p.json")
    typed = {"A": A.tolist(), "B": B.tolist(), "C": C.tolist(), "E": "[0.02 0.01; 0 0.05]"}
    for system in typed, {"file": path.name, "E": "E"}:
        file.write_text(json.dumps(edited(EXAMPLE, {"system": system})))
        np.testing.assert_allclose(E @ dr.load_problem(file).system.B, B)
    file.write_text(json.dumps(edited(EXAMPLE, {"system": {"file": path.name}})))
    assert main(["solve", str(file)]) == 0
    [line] = capsys.readouterr().err.splitlines()
    assert line.startswith("drlqg: warning: ") and 'E="E"' in line


def element(kind, content):
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def matrix(kind, shape, name, parts, surplus=0):
    head = element(6, struct.pack("<II", kind, 1)) + element(5, struct.pack("<ii", *shape))
    content = head + element(1, name.encode()) + b"".join(parts)
    return struct.pack("<II", 14, len(content) + surplus) + content


@pytest.mark.parametrize("compressed", [True, False])
def test_octave_overstates_the_length_of_short_text(path, compressed):
    text = matrix(4, (3, 1), "", [struct.pack("<HH", 16, 3) + b"abc\0"], 4)
    cell = matrix(1, (1, 2), "", [text, text], 8)
    numbers = [matrix(6, X.shape, "", [element(9, X.tobytes("F"))]) for X in (A, B, C)]
    names = [element(5, struct.pack("<i", 2)), element(1, b"t\0u\0A\0B\0C\0")]
    variables = [text, matrix(2, (1, 1), "s", [*names, text, cell, *numbers], 12)]
    if compressed:
        variables = [struct.pack("<II", 15, len(z)) + z for z in map(zlib.compress, variables)]
    path.write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + b"\0\1IM" + b"".join(variables))
    assert_same(dr.load_system(path, A="s.A", B="s.B", C="s.C"), PLANT)


def test_octaves_own_format_and_vax_numbers_are_named(path):
    path.write_bytes(b"Octave-1-L\0\1\0\0\0A")
    assert "save -v7" in refusal(dr.load_system, path)
    scipy.io.savemat(path, {"A": A, "B": B, "C": C}, format="4")
    assert_same(dr.load_system(path), PLANT)
    path.write_bytes(path.read_bytes() + struct.pack("<5i", 2000, 1, 1, 0, 2) + b"D\0" + bytes(8))
    assert "not in IEEE format" in refusal(dr.load_system, path)


def test_shift_jis_is_garbled_or_refused(tmp_path):
    def write(description):
        text = json.dumps(EXAMPLE | {"description": description}, ensure_ascii=False)
        (tmp_path / "p.json").write_bytes(text.encode("shift_jis"))
        return tmp_path / "p.json"

    problem = dr.load_problem(write("温度"))
    assert problem.description == "温度".encode("shift_jis").decode("cp1252")
    assert np.array_equal(problem.system.A, EXAMPLE["system"]["A"])
    assert "not in UTF-8" in refusal(dr.load_problem, write("性能試験"))
