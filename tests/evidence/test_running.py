"""What is certified is what runs: no stored number can be altered without a check noticing."""

import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import drlqg_cvx as dr
from tests.support import failures

PLANT = dr.System(
    [[0.9, 0.3], [-0.1, 0.8]], [0.1, 1], [1, 0], dt=0.1, inputs=["force"], outputs=["position"]
)
BALL = dr.KLBall(0.01, 0.5)
BIASED = dr.KLBall(0.01, 0.5, mean=[0.2])
START = dr.KLBall(0.01, 0.5, mean=[1, -1])
WRONG_PLANT = dr.EndogenousKLBall(0.01, 0.1, E1=[0.5, 0])


def plain(horizon, **changes):
    return dr.Problem(PLANT, dr.Cost(1, 0.1), horizon, START, BALL, BIASED).replace(**changes)


def servo(horizon, **changes):
    return dr.servo(plain(horizon, **changes), [1, 0], BALL, references=["position"])


def limit(horizon):
    return [dr.RMSLimit(0.2 if horizon == 3 else 0.1, u=1)]


KINDS = {
    "plain": lambda T: dr.solve(plain(T)),
    "target": lambda T: dr.solve(plain(T, cost=dr.Cost(1, 0.1, target=[1, 0]))),
    "regret": lambda T: dr.solve(plain(T, objective="regret")),
    "servo": lambda T: dr.solve(servo(T)),
    "limit": lambda T: dr.solve(plain(T, limits=limit(T))),
    "servo with a limit": lambda T: dr.solve(servo(T, limits=[dr.RMSLimit(0.35, u=1)])),
    "filter": lambda T: dr.robust_filter(PLANT, T, START, BALL, BIASED),
    "predictor": lambda T: dr.robust_filter(PLANT, T, START, BALL, BIASED, predict=True),
    "wrong plant": lambda T: dr.solve(plain(T, process=WRONG_PLANT)),
}
FINITE_KINDS = {
    "joint": lambda T: dr.solve(plain(T).pooled(1)),
    "joint with a limit": lambda T: dr.solve(plain(T, limits=limit(T)).pooled(1)),
    "linearized": lambda T: dr.solve(plain(T, process=WRONG_PLANT), "linearized"),
    "linearized predictor": lambda T: dr.solve(
        plain(T, process=WRONG_PLANT), "linearized", timing="predictor"
    ),
}
CASES = [(kind, 3) for kind in KINDS | FINITE_KINDS] + [(kind, math.inf) for kind in KINDS]


@cache
def solved(kind, horizon):
    return (KINDS | FINITE_KINDS)[kind](horizon)


def altered(value):
    """Each entry moved by a few percent, zeros included."""
    value = np.asarray(value, dtype=float)
    return 1.03 * value + 0.02 * (np.abs(value).max() or 1.0)


def alterations(solution):
    """The solution with each of its controller's numbers altered in turn, and its limit's."""
    controller = solution.controller
    for name, value in vars(controller).items():
        if isinstance(value, np.ndarray | float):
            spoiled = replace(controller, **{name: altered(value)[()]})
            yield name, replace(solution, controller=spoiled)
    for result in solution.limits:
        for name in "worst", "price", "lower_price":
            spoiled = replace(result, **{name: float(1.1 * getattr(result, name) + 0.01)})
            yield name, replace(solution, limits=(spoiled,))


def is_refuted(check, solution):
    try:
        return not check(solution).holds
    except dr.ProblemError:
        return True


@pytest.mark.parametrize(("kind", "horizon"), CASES)
def test_verify_notices_each_altered_array(kind, horizon):
    solution = solved(kind, horizon)
    assert failures(dr.verify(solution)) == []
    assert all(result.price > 0 for result in solution.limits)
    spoiled = dict(alterations(solution))
    assert {"A", "B", "C", "D", "a", "c", "initial_state", "dt"} <= spoiled.keys()
    assert [name for name, each in spoiled.items() if not is_refuted(dr.verify, each)] == []


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "horizon"), CASES)
def test_certify_notices_each_altered_array(kind, horizon):
    solution = solved(kind, horizon)
    assert failures(dr.certify(solution)) == []
    assert [name for name, each in alterations(solution) if not is_refuted(dr.certify, each)] == []


@pytest.mark.parametrize("kind", ["plain", "target", "filter", "predictor"])
def test_prove_refuses_each_altered_array_or_proves_a_larger_bound(kind):
    solution = solved(kind, 3)
    assert dr.prove(solution).upper == pytest.approx(solution.upper, rel=1e-9)
    for name, spoiled in alterations(solution):
        try:
            proved = dr.prove(spoiled).upper
        except dr.ProblemError:
            proved = math.inf
        assert proved > solution.upper * (1 + 1e-6), name


@pytest.mark.parametrize("kind", ["plain", "servo", "filter", "wrong plant"])
@pytest.mark.parametrize("name", ["feedback_gain", "filter_gain", "predictor_gain"])
def test_a_gain_is_judged_also_where_the_file_has_no_other(kind, name, tmp_path):
    path = tmp_path / "solution.json"
    dr.save(solved(kind, math.inf), path)
    document = json.loads(path.read_text())
    table = document["controller"]
    gains = {key: table.pop(key) for key in ("feedback_gain", "filter_gain", "predictor_gain")}
    table[name] = altered(gains[name]).tolist()
    path.write_text(json.dumps(document))
    assert "gains are the controller's" in failures(dr.verify(dr.load_solution(path)))


@pytest.mark.parametrize("key", ["inputs", "outputs", "references"])
def test_a_name_that_is_not_the_problems_is_noticed(key):
    solution = solved("servo", math.inf)
    renamed = replace(solution, controller=replace(solution.controller, **{key: ["other"]}))
    assert failures(dr.verify(renamed)) == ["names are the problem's"]


def test_only_a_servo_has_a_reference():
    servo, plain = solved("servo", math.inf), solved("plain", math.inf)
    without = replace(servo.controller, B_r=None, D_r=None, references=None)
    given = replace(plain.controller, B_r=[1, 1], D_r=1)
    for spoiled in replace(servo, controller=without), replace(plain, controller=given):
        assert failures(dr.verify(spoiled)) == ["reference gives the steady state"]


def test_a_servo_in_other_coordinates_verifies_just_if_it_holds_its_set_point():
    solution = solved("servo", math.inf)
    own, M = solution.controller, np.array([[2.0, 1, 0], [0, 300, 1], [1, 0, 0.01]])
    back = np.linalg.inv(M)
    moved = dr.Controller(
        M @ own.A @ back,
        M @ own.B,
        own.C @ back,
        own.D,
        M @ own.a,
        own.c,
        B_r=M @ own.B_r,
        D_r=own.D_r,
    )
    assert failures(dr.verify(replace(solution, controller=moved))) == []
    backwards = replace(moved, B_r=-moved.B_r, D_r=-moved.D_r)
    assert failures(dr.verify(replace(solution, controller=backwards))) == [
        "reference gives the steady state"
    ]
