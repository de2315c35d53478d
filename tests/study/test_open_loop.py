"""`open_loop` and `plot.loops` give the loop `L = -K P`, as it follows from its definition."""

import io
import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import drlqg_cvx as dr
from tests.study.loops import integrators, loop_at, on, random_loop, shaft, static
from tests.study.test_margins import MOTOR, ON_THE_MOTOR
from tests.support import example1

control = pytest.importorskip("control")

ANGLES = np.array([0.01, 0.3, 3.0])
KINDS = ON_THE_MOTOR | {
    "joint": MOTOR.pooled(0.1),
    "limit": MOTOR.replace(limits=[dr.RMSLimit(0.5, u=1)]),
    "mean": MOTOR.replace(measurement=dr.KLBall(0.01, 0.5, mean=1)),
}


def response(model):
    return np.moveaxis(model(np.exp(1j * ANGLES), squeeze=False), -1, 0)


@pytest.mark.parametrize("kind", KINDS)
def test_the_loop_depends_only_on_the_plant_and_the_controller(kind):
    solution = dr.solve(KINDS[kind])
    expected = loop_at(MOTOR, solution.controller, ANGLES)
    for controller in solution, solution.controller.to_control():
        np.testing.assert_allclose(response(dr.open_loop(KINDS[kind], controller)), expected, 1e-8)


def test_negative_feedback_closes_the_loop():
    problem, controller = random_loop(0, inputs=3)
    L = dr.open_loop(problem.replace(horizon=7), controller)
    np.testing.assert_allclose(response(L), loop_at(problem, controller, ANGLES), 1e-8)
    assert max(abs(control.feedback(L, np.eye(3)).poles())) < 1
    assert L.dt is True


def test_the_loop_has_the_plants_period_and_names():
    names = {"inputs": ["motor.left", "right"], "states": ["x", "controller[0]"]}
    problem = on(dr.System(np.eye(2), np.eye(2), np.eye(2), dt=0.1, **names))
    L = dr.open_loop(problem, static(np.diag([0.5, 3.0])))  # which is not stable
    assert L.dt == 0.1
    assert L.input_labels == L.output_labels == ["motor_left", "right"]
    assert L.state_labels == ["x", "controller[0]_", "controller[0]"]
    assert L["right", "right"](2.0) == pytest.approx(3.0)


def test_what_is_no_time_invariant_loop_is_refused():
    finite = example1(horizon=3)
    varying = finite.replace(
        system=dr.System(np.arange(3.0)[:, None, None] * np.eye(2), [0, 1], [1, 0])
    )
    estimator = dr.robust_filter(finite.system, math.inf, None, dr.Gaussian(1), dr.Gaussian(1))
    for problem, controller, message in [
        (finite, dr.lqg(finite), "time-invariant controller"),
        (varying, static(1), "time-invariant plant"),
        (estimator.problem, estimator, "closes no loop"),
        (finite, static(np.eye(2)), "maps 2 measurement"),
        (finite.system, static(1), "problem"),
    ]:
        with pytest.raises(dr.ProblemError, match=message):
            dr.open_loop(problem, controller)


def drawn(problem, controllers, **options):
    comparison = dr.compare(problem, controllers, runs=2, seed=0, **options)
    figure = plt.Figure()
    left, right = dr.plot.loops(comparison, ax=figure.subplots(1, 2))
    figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return comparison, left, right


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return np.array(line.get_data())


def test_only_open_loop_needs_python_control(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    problem, controller = integrators(0.5)
    with pytest.raises(dr.MissingExtraError):
        dr.open_loop(problem, controller)
    # The Nyquist curve of `0.5 / (z - 1)` is a vertical line, which ends at `z = -1`.
    _, left, _ = drawn(problem, {"P": controller}, steps=2)
    real, imaginary = curve(left, "P")[:, 1:]
    np.testing.assert_allclose(real, -0.25)
    assert (imaginary < 1e-12).all()


@pytest.mark.parametrize("damping", [0.0, 0.05])
def test_the_picture_shows_the_peak_of_a_resonant_loop(damping):
    problem = shaft(damping)
    comparison, left, right = drawn(problem, {"LQG": dr.lqg(problem)}, steps=2)
    peak = comparison.margins["LQG"].peak_sensitivity
    real, imaginary = curve(left, "LQG")
    assert np.nanmin(np.hypot(real + 1, imaginary)) == pytest.approx(1 / peak, rel=1e-3)
    assert curve(right, "LQG")[1].max() == pytest.approx(peak, rel=1e-3)
    assert peak < right.get_ylim()[1]


def test_the_picture_has_a_continuous_locus_for_each_input():
    problem, controller = random_loop(0, inputs=3)
    _, left, _ = drawn(problem, {"LQG": controller}, steps=2)
    bold = [line for line in left.lines if line.get_color() == "#D55E00" and not line.get_alpha()]
    loci = np.array([line.get_xydata() @ [1, 1j] for line in bold])
    assert len(loci) == 3
    assert abs(np.diff(loci / (1 + loci))).max() < 0.1
    (at_nyquist,) = loop_at(problem, controller, [math.pi])
    assert loci[:, -1].sum() == pytest.approx(np.trace(at_nyquist))


def test_the_picture_is_of_the_problems_plant_and_names_what_it_cannot_draw():
    problem = integrators(0.5)[0].replace(horizon=3, initial=dr.Gaussian(1))
    controllers = {"P": static(0.5), "wild": static(3), "LQG": dr.lqg(problem)}
    _, left, right = drawn(problem, controllers, system=dr.System(1, 2, 1))
    assert curve(left, "P")[0, -1] == pytest.approx(-0.25)
    for ax in left, right:
        assert ax.get_legend_handles_labels()[1] == ["P", "wild: unstable", "LQG: varies with time"]
    drawn(problem, {"wild": static(3)})


def test_a_comparison_without_a_loop_is_refused():
    problem = example1(horizon=3)
    varying = dr.compare(problem, {"LQG": dr.lqg(problem)}, runs=2)
    bare = dr.Comparison(nominal={}, worst={}, simulations={})
    for comparison, message in (varying, "time-invariant"), (bare, "problem"), (1, "compare"):
        with pytest.raises(dr.ProblemError, match=message):
            dr.plot.loops(comparison)
