"""The C header compiles without a warning, and runs as `Run` does."""

import ctypes
import math
import shutil
import subprocess
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import drlqg_cvx as dr
from tests.plants import real_plant, uncertain_plant
from tests.support import example1

STRICT = "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wconversion"
LANGUAGES = {"c": ("cc", "-std=c99"), "c++": ("c++", "-std=c++11")}

# Python can call only functions that are not static.
WRAPPER = """
#include "k.h"
static k_state state;
void init(void) { k_init(&state); }
int step(const REAL *y, const REAL *r, REAL *u) { return k_step(&state, y, r, u); }
"""
APPLIED = "int applied(const REAL *u) { return k_applied(&state, u); }\n"


def build(folder, source, headers, language="c", options=()):
    """Compile a shared library, and return the compiler's complaints."""
    compiler, standard = LANGUAGES[language]
    if shutil.which(compiler) is None:
        pytest.skip(f"there is no {language.upper()} compiler: {compiler} is not on the path")
    for name, text in headers.items():
        (folder / name).write_text(text, encoding="ascii")
    (folder / "main.c").write_text(source)
    command = [compiler, standard, *STRICT, *options, "-shared", "-fPIC", "-x", language, "main.c"]
    done = subprocess.run([*command, "-o", "k.so"], cwd=folder, capture_output=True, text=True)
    assert bool(done.returncode) == bool(done.stderr)
    return done.stderr


class Compiled:
    """A header at work."""

    def __init__(self, folder, design, dtype="double"):
        controller = getattr(design, "estimator", design)
        source = WRAPPER + (APPLIED if controller.B_u is not None else "")
        headers = {"k.h": design.to_c("k", dtype)}
        assert build(folder, source.replace("REAL", dtype), headers, options=["-O2"]) == ""
        self.library = ctypes.CDLL(str(folder / "k.so"))
        self.dtype = {"double": np.float64, "float": np.float32}[dtype]
        self.size = len(controller.D)
        self.library.init()

    def call(self, function, *signals):
        """The function's status. An array of the right type is passed itself, and not a copy."""
        arrays = [None if x is None else np.asarray(x, self.dtype) for x in signals]
        return getattr(self.library, function)(*(x if x is None else x.ctypes for x in arrays))

    def step(self, y, reference=None):
        u = np.empty(self.size, self.dtype)
        assert self.call("step", y, reference, u) == 0
        return u

    def applied(self, u):
        assert self.call("applied", u) == 0


def loop(system, run, references=None, limit=None):
    """The inputs of a noisy closed loop. `references` maps a step to the new one."""
    rng = np.random.default_rng(0)
    x, inputs = np.ones(system.n), []
    for t in range(200):
        y = system.C @ x + 0.1 * rng.standard_normal(system.p)
        u = run.step(y, reference=(references or {}).get(t))
        inputs.append(u.copy())
        if limit is not None:
            run.applied(np.zeros(system.m))  # which the next call replaces
            u = u.clip(-limit, limit)
            run.applied(u)
        x = system.A @ x + system.B @ u + 0.01 * rng.standard_normal(system.n)
    return np.array(inputs)


def assert_close(actual, expected, share=1e-9):
    assert np.abs(np.subtract(actual, expected)).max() <= share * np.abs(expected).max()


STEADY = example1(horizon=math.inf)


def servo():
    return dr.solve(dr.servo(STEADY, [[1, 0]], dr.KLBall(0.01, 0.5))).controller


@pytest.mark.parametrize("limit", [None, 0.3])
def test_a_regulator_with_known_means_runs_as_in_python(tmp_path, limit):
    problem = STEADY.replace(measurement=dr.Gaussian(0.01, mean=0.4))
    controller = dr.solve(problem).controller
    assert controller.a.any() and controller.c.any()
    expected = loop(problem.system, controller.start(), limit=limit)
    assert limit is None or np.abs(expected).max() > limit
    assert_close(loop(problem.system, Compiled(tmp_path, controller), limit=limit), expected)


@pytest.mark.parametrize(("dtype", "share"), [("double", 1e-9), ("float", 1e-5)])
def test_a_servo_runs_as_in_python_and_starts_again(tmp_path, dtype, share):
    controller = servo()
    options = {"references": {20: [3.0], 120: [-1.0]}, "limit": 2.0}
    expected = loop(STEADY.system, controller.start(), **options)
    assert np.abs(expected).max() > 2
    compiled = Compiled(tmp_path, controller, dtype)
    for _ in range(2):
        assert_close(loop(STEADY.system, compiled, **options), expected, share)
        compiled.library.init()


def test_a_design_for_wrong_plants_runs_as_in_python(tmp_path):
    weak, nominal, strong = (dr.System(1.2, gain, 1) for gain in (0.5, 1, 1.5))
    problem = dr.Problem(nominal, dr.Cost(1, 100), math.inf, None, dr.Gaussian(1), dr.Gaussian(1))
    controller = dr.solve(problem.covering([weak, strong])).controller
    assert_close(loop(weak, Compiled(tmp_path, controller)), loop(weak, controller.start()))


@pytest.mark.parametrize(
    ("B", "predict"), [([[0.2], [1]], False), ([[0], [1]], True), (None, False)]
)
def test_a_filter_runs_as_in_python_and_takes_null_for_zero(tmp_path, B, predict):
    system = dr.System(STEADY.system.A, B, STEADY.system.C, inputs=B and ["force"])
    process = dr.KLBall(np.eye(2), 0.5, mean=[0.1, -0.2])
    design = dr.robust_filter(system, math.inf, None, process, dr.Gaussian(1), predict=predict)
    run, compiled = design.start(), Compiled(tmp_path, design)
    for t, y in enumerate(np.random.default_rng(0).standard_normal((50, 1))):
        u = [1.0 + t] if B and t % 3 else None
        assert_close(compiled.step(y, u), run.step(y, u))
    assert ("r[0]  'force'" in design.to_c("k")) == bool(B)
    assert "k_applied" not in design.to_c("k")


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(0, 3), st.integers(0, 2), st.booleans())
def test_any_sizes_run_as_in_python(tmp_path_factory, seed, k, references, has_observer):
    rng = np.random.default_rng(seed)
    m, p = rng.integers(1, 4, 2)
    shapes = {"A": (k, k), "B": (k, p), "C": (m, k), "D": (m, p), "a": k, "c": m}
    shapes["initial_state"] = k
    if references:
        shapes |= {"B_r": (k, references), "D_r": (m, references)}
    if has_observer and k:
        shapes["B_u"] = k, m
    controller = dr.Controller(**{key: rng.normal(size=shape) for key, shape in shapes.items()})
    run, compiled = controller.start(), Compiled(tmp_path_factory.mktemp("c"), controller)
    for t in range(8):
        y = rng.normal(size=p)
        r = rng.normal(size=references) if references and t % 3 == 1 else None
        assert_close(compiled.step(y, r), run.step(y, reference=r))
        for u in rng.normal(size=(t % 3 if run.has_observer else 0, m)):
            run.applied(u)
            compiled.applied(u)


def test_u_may_be_the_array_of_y_or_of_r(tmp_path):
    controller = servo()
    run, compiled = controller.start(), Compiled(tmp_path, controller)
    y, r = np.array([0.7]), np.array([2.0])
    assert compiled.call("step", y, None, y) == 0
    assert_close(y, run.step(0.7))
    assert compiled.call("step", [0.1], r, r) == 0
    assert_close(r, run.step(0.1, reference=2))
    assert_close(compiled.step([0.3]), run.step(0.3))


def test_what_python_refuses_returns_one_and_changes_nothing(tmp_path):
    controller = servo()
    run, compiled = controller.start(), Compiled(tmp_path, controller)
    assert compiled.call("applied", [1.0]) == 1
    assert_close(compiled.step([1.0], [2.0]), run.step(1, reference=2))
    u = np.array([7.0])
    for bad in (math.nan, math.inf):
        assert compiled.call("step", [bad], [5.0], u) == 1
        assert compiled.call("step", [1.0], [bad], u) == 1
        assert compiled.call("applied", [bad]) == 1
    assert u == 7
    assert_close(compiled.step([0.5]), run.step(0.5))


@pytest.mark.parametrize("language", LANGUAGES)
def test_headers_go_together_twice_and_unused_whatever_the_signals_are_called(tmp_path, language):
    names = ["*/ oops /*", "/*/", "a??/", "???/\n", "b\\", "*\\\n/ oops", "θ in °C 🌡", "\r\0"]
    static = dr.Controller(np.zeros((0, 0)), np.zeros((0, 8)), np.zeros((1, 0)), np.ones((1, 8)))
    named = dr.Controller(1, np.ones((1, 8)), 1, np.ones((1, 8)), inputs=names, outputs=["*/"])
    headers = {
        "a.h": static.to_c("k"),
        "b.h": named.to_c("K", "float"),
        "c.h": servo().to_c("k_initial", "float"),
    }
    source = "".join(f'#include "{name}"\n' for name in headers) * 2
    assert build(tmp_path, source, headers, language) == ""
    comment = headers["b.h"].partition("*/")[0]
    assert "K_init" in comment and "??" not in comment


def test_two_controllers_of_one_name_do_not_compile(tmp_path):
    headers = {f"{gain}.h": dr.Controller(1, 1, gain, 0).to_c("k") for gain in (1, 2)}
    assert "k_state" in build(tmp_path, '#include "1.h"\n#include "2.h"\n', headers)


def test_applied_does_not_compile_without_an_observer(tmp_path):
    header = dr.Controller(1, 1, 1, 0).to_c("k")
    assert "There is no k_applied" in header
    source = (WRAPPER + APPLIED).replace("REAL", "double")
    assert "k_applied" in build(tmp_path, source, {"k.h": header})


def test_the_opening_comment_gives_the_period_and_the_signals_in_order():
    names = {"inputs": ["speed, m/s", "angle"], "outputs": ["N*m"], "references": ["goal"]}
    controller = dr.Controller(1, [[1, 2]], 1, [[0, 0]], B_r=1, D_r=0, dt=0.002, **names)
    comment = controller.to_c("k").partition("*/")[0]
    assert comment.startswith("/*") and "Sampling period: 0.002\n" in comment
    for entry in ("y[0]  'speed, m/s'", "y[1]  'angle'", "r[0]  'goal'", "u[0]  'N*m'"):
        assert entry in comment


@pytest.mark.parametrize("name", ["", "2nd", "a-b", "a b", "a\n", "é", "_Bool", "int", None, 3])
def test_a_name_that_is_no_identifier_is_refused(name):
    with pytest.raises(dr.ProblemError, match="name must be a C identifier"):
        dr.Controller(1, 1, 1, 0).to_c(name)


def test_other_types_and_varying_gains_are_refused():
    with pytest.raises(dr.ProblemError, match="unknown dtype 'float32'"):
        dr.Controller(1, 1, 1, 0).to_c("k", "float32")
    with pytest.raises(dr.ProblemError, match="horizon of 20, and a C header"):
        dr.lqg(example1()).to_c("k")
    noise = dr.Gaussian(1)
    with pytest.raises(dr.ProblemError, match="filter is for a horizon of 3, and a C header"):
        dr.robust_filter(dr.System(1, 1, 1), 3, noise, noise, noise).to_c("k")


def test_a_coefficient_out_of_the_range_of_float(tmp_path):
    with pytest.raises(dr.ProblemError, match=r"C has an entry of size 1e\+39, which overflows"):
        dr.Controller(0.5, 1, 1e39, 0).to_c("k", "float")
    with pytest.warns(UserWarning, match="entries of B too small for a float"):
        dr.Controller(0.5, 1e-50, 1e30, 0).to_c("k", "float")
    # A mode that is gone within one step loses nothing. Any warning here would be an error.
    assert Compiled(tmp_path, dr.Controller(1e-60, 1, 1, 2), "float").step([1.0]) == 2


@pytest.mark.parametrize("pole", [1 - 1e-9, 1 - 1e-6, 1 + 1e-8, -1 + 1e-6])
def test_float_warns_of_a_slow_pole_that_moves(pole):
    controller = dr.Controller(pole, 1, 1, 0)
    controller.to_c("k")
    with pytest.warns(UserWarning, match="moves a pole from the modulus") as caught:
        controller.to_c("k", "float")
    assert caught[0].filename == __file__


def test_float_warns_of_a_filter_in_companion_form_that_becomes_unstable():
    A, B, C, D = scipy.signal.tf2ss(*scipy.signal.butter(6, 0.01))
    radii = [np.abs(np.linalg.eigvals(X.astype(float))).max() for X in (A, A.astype(np.float32))]
    assert radii[0] < 1 < radii[1]
    with pytest.warns(UserWarning, match=r"modulus 0\.99\d+ to 1\.0"):
        dr.Controller(A, B, C, D).to_c("k", "float")


def test_float_warns_of_large_terms_that_cancel():
    controller = dr.Controller(0.5 * np.eye(2), [[1], [1]], [[1e6 + 0.1, -1e6]], 0)
    with pytest.warns(UserWarning, match="by 25% of its peak gain; export in double"):
        controller.to_c("k", "float")


def test_an_integrator_may_leak_only_far_slower_than_it_integrates():
    def proportional_integral(rate, mixing):
        A = mixing @ np.diag([1, 0.3]) @ np.linalg.inv(mixing)
        return dr.Controller(A, mixing @ [[rate], [0.7]], [[1, 1]] @ np.linalg.inv(mixing), 0)

    mixing = np.array([[1, 0.3], [0.7, 1.1]])
    proportional_integral(1e-2, mixing).to_c("k", "float")
    proportional_integral(1e-7, np.eye(2)).to_c("k", "float")  # here the pole stays at 1
    with pytest.warns(UserWarning, match="moves a pole from the modulus 1 to"):
        proportional_integral(1e-7, mixing).to_c("k", "float")


@pytest.mark.parametrize(("seed", "matters"), [(8, False), (63, False), (98, True)])
def test_a_controller_with_an_observer_is_judged_by_its_loop(seed, matters):
    """On these plants, the controller's response alone gives the opposite verdict."""
    problem = real_plant(seed, horizon=math.inf)
    controller, plant = dr.lqg(problem), problem.system
    z = np.exp(1j * np.geomspace(1e-6, np.pi, 300))[:, None, None]

    def transfer(A, B, C, D=0):
        return C @ np.linalg.inv(z * np.eye(len(A)) - A) @ B + D

    def complementary_sensitivity(dtype):
        K = transfer(*(getattr(controller, key).astype(dtype) for key in "ABCD"))
        gain = K @ transfer(plant.A, plant.B, plant.C)
        return gain / (1 - gain)  # there is one input

    before, after = map(complementary_sensitivity, (np.float64, np.float32))
    assert (np.abs(after - before).max() > 1e-3 * np.abs(before).max()) == matters
    with pytest.warns(UserWarning, match="rounding to float") if matters else nullcontext():
        controller.to_c("k", "float")


@given(st.integers(0, 10**6))
def test_physical_plants_in_mixed_units_get_no_warning(seed):
    problem = uncertain_plant(seed)[0]
    dr.lqg(problem).to_c("k", "float")
    sets = problem.process, problem.measurement
    dr.robust_filter(problem.system, math.inf, None, *sets).to_c("k", "float")
