"""Plants in .mat and .npz files."""

import json
import struct
import warnings

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

import drlqg_cvx as dr
from drlqg_cvx.io import files
from tests.io.helpers import EXAMPLE, assert_same, edited, refusal
from tests.support import SHARED, needs_shared

A, B, C = np.array([[0.0, 1], [-2, -3]]), np.array([[0.0], [200]]), np.array([[70_000.0, 1]])


@pytest.fixture
def mat(tmp_path):
    def mat(options=None, **variables):
        scipy.io.savemat(tmp_path / "plant.mat", variables, **(options or {}))
        return tmp_path / "plant.mat"

    return mat


def element(order, kind, content):
    return struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)


def handmade(order, matrices, number_type=3):
    """A version 5 file as MATLAB writes whole-valued doubles: stored as int16."""
    data = b"MATLAB 5.0".ljust(124) + struct.pack(order + "HH", 0x100, 0x4D49)
    for name, X in matrices.items():
        parts = [
            element(order, 6, struct.pack(order + "II", 6, 0)),
            element(order, 5, struct.pack(order + "ii", *X.shape)),
            element(order, 1, name.encode()),
            element(order, number_type, X.astype(order + "i2").tobytes("F")),
        ]
        data += element(order, 14, b"".join(parts))
    return data


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_sparse_and_integer_variables_become_float64(mat, options):
    path = mat(options, A=scipy.sparse.csc_matrix(A), B=B.astype("u1"), C=C.astype("i4"), t="hi")
    assert_same(dr.load_system(path), dr.System(A, B, C))


@pytest.mark.parametrize("order", "<>")
def test_both_byte_orders(tmp_path, order):
    (tmp_path / "P.MAT").write_bytes(handmade(order, {"A": A, "B": B, "C": B.T}))
    assert_same(dr.load_system(tmp_path / "P.MAT"), dr.System(A, B, B.T))


def test_an_object_is_named_and_passed_over(tmp_path):
    parts = [element("<", 6, struct.pack("<II", 17, 0))]
    parts += [element("<", 1, text) for text in (b"model", b"MCOS", b"ss")]
    data = handmade("<", {"A": A, "Bu": B, "C": B.T}) + element("<", 14, b"".join(parts))
    (tmp_path / "p.mat").write_bytes(data)
    assert "Not matrices: model" in refusal(dr.load_system, tmp_path / "p.mat")
    assert_same(dr.load_system(tmp_path / "p.mat", B="Bu").B, B)


def test_a_missing_name_lists_the_matrices_and_nothing_is_guessed(mat):
    path = mat(A=A, b=B, C2=C, plant={"A": 2 * A, "name": "tank", "io": {"B": 3 * B}})
    message = refusal(dr.load_system, path)
    assert "no matrix named 'B' or 'C'" in message
    assert "A (2 x 2), b (2 x 1), C2 (1 x 2), plant.A (2 x 2), plant.io.B (2 x 1)" in message
    system = dr.load_system(path, A="plant.A", B="plant.io.B", C=np.eye(2))
    assert_same(system, dr.System(2 * A, 3 * B, np.eye(2)))


def test_time_is_last_in_matlab_and_first_in_numpy(mat, tmp_path):
    steps = np.arange(8.0).reshape(2, 2, 2)
    np.savez_compressed(tmp_path / "p.npz", A=steps, B=B.ravel(), C=C.ravel())
    for path in (mat(A=np.dstack(list(steps)), B=B, C=C), tmp_path / "p.npz"):
        assert_same(dr.load_system(path), dr.System(steps, B, C))


def test_a_continuous_plant_is_sampled_only_when_that_is_said(mat):
    path = mat(A=A, B=B, C=C, Ts=0.1, varying=np.dstack([2 * A, A]))
    Ad, Bd, *_ = scipy.signal.cont2discrete((A, B, C, 0), 0.1)
    system = dr.load_system(path, continuous=True, dt="Ts")
    np.testing.assert_allclose(np.hstack([system.A, system.B]), np.hstack([Ad, Bd]), rtol=1e-13)
    np.testing.assert_allclose(dr.load_system(path, A="varying", continuous=True, dt=0.1).B[1], Bd)
    assert_same(dr.load_system(path, dt=0.1), dr.System(A, B, C, dt=0.1))
    assert "needs dt" in refusal(dr.load_system, path, continuous=True)


def test_a_feedthrough_is_refused_unless_it_is_waved_away(mat):
    path = mat(A=A, B=B, C=C, D=1.0, B2=B)
    assert "non-zero D" in refusal(dr.load_system, path)
    assert "non-zero D" in refusal(dr.load_system, path, B="B2", D="D")
    assert_same(dr.load_system(path, D=0), dr.System(A, B, C))


def test_a_problem_file_finds_its_plant_beside_itself(mat, tmp_path):
    path = mat(A=A, Bu=B)
    (tmp_path / "problems").mkdir()
    plant = {"file": "..\\plant.mat", "B": "Bu", "C": "[1 0]", "continuous": True, "dt": 0.1}
    file = tmp_path / "problems" / "p.json"
    file.write_text(json.dumps(edited(EXAMPLE, {"system": plant})))
    expected = dr.load_system(path, B="Bu", C=[1, 0], continuous=True, dt=0.1)
    assert_same(dr.load_problem(file).system, expected)
    path.unlink()
    assert "plant.mat: no such file" in refusal(dr.load_problem, file)


def test_complex_numbers_are_not_cut_to_their_real_part(mat):
    assert "variable A must be real" in refusal(dr.load_system, mat(A=A + 1j, B=B, C=C))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "version 7.3.*'-v7'"),
        (b"# Created by Octave 9", "save -v7"),
        (b"A = [1 2; 3 4]", "neither a MATLAB"),
        (handmade("<", {"A": A})[:-4], "cut short"),
        (handmade("<", {"A": A}, number_type=200), "the numbers of A are broken"),
        (b"PK\3\4 and no more", "cut short"),
    ],
    ids=["7.3", "octave", "text", "truncated", "bad tag", "zip"],
)
def test_a_file_that_cannot_be_read_says_why(tmp_path, content, expected):
    (tmp_path / "p.mat").write_bytes(content)
    with pytest.raises(dr.ProblemError, match=expected):
        dr.load_system(tmp_path / "p.mat")


def test_the_limit_holds_for_what_a_file_expands_to(mat, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 10_000)
    zeros = np.zeros((100, 100))
    np.savez_compressed(tmp_path / "p.npz", A=zeros)
    assert "unpacked file is too large" in refusal(dr.load_system, tmp_path / "p.npz")
    assert "unpacked file is" in refusal(dr.load_system, mat({"do_compression": True}, A=zeros))
    assert "made dense" in refusal(dr.load_system, mat(A=scipy.sparse.eye(100), B=B, C=C))


def test_nothing_is_unpickled(tmp_path):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.savez(tmp_path / "p.npz", A=np.array([Witness()]), B=B, C=C)
    assert "Not matrices: A" in refusal(dr.load_system, tmp_path / "p.npz")
    assert not (tmp_path / "unpickled").exists()


@needs_shared
@pytest.mark.parametrize(
    ("name", "variables", "sizes"),
    [
        ("lah", "A B C", (48, 1, 1)),
        ("ih", "A B C", (21, 11, 10)),
        ("ac10", "A B C", (55, 2, 2)),
        ("ac13_14", "A B2 C2", (40, 3, 4)),
        ("ac13_14", "Ag Bg Cg", (28, 3, 4)),
        ("DoyleData", "A Bu C", (2, 1, 1)),
    ],
)
def test_files_as_their_authors_saved_them(name, variables, sizes):
    path, names = (
        SHARED / "matlab" / f"{name}.mat",
        dict(zip("ABC", variables.split(), strict=True)),
    )
    system = dr.load_system(path, **names)
    assert (system.n, system.m, system.p) == sizes
    with warnings.catch_warnings():  # SciPy 1.18 announces another type of sparse matrix
        warnings.filterwarnings("ignore", "The default value for `spmatrix`")
        stored = scipy.io.loadmat(path, variable_names=names.values())
    for key, variable in names.items():
        X = stored[variable]
        assert_same(
            getattr(system, key), (X.toarray() if hasattr(X, "toarray") else X).astype(float)
        )
    if variables != "A B C":
        assert f"{names['B']} ({system.n} x {system.m})" in refusal(dr.load_system, path)
