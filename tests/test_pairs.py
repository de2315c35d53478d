"""Every feature works with every other, or is refused by name, as the manual's tables say."""

import functools
import math
import re
from dataclasses import replace
from enum import Enum

import pytest

import drlqg_cvx as dr
from drlqg_cvx.cli import main
from tests.support import ROOT, failures

HORIZONS = {"finite": 3, "infinite": math.inf}
NAMES = {
    "target": "target",
    "servo": "servo",
    "limit": "RMSLimit",
    "regret": "regret",
    "joint set": "joint",
    "wrong plant": "EndogenousKLBall",
    "filter": "filter",
    "delay": "delay",
}


def cells(number):
    """`(row, column, horizon, cell)`, for both horizons and each filled cell of a table."""
    page = (ROOT / "docs" / "limits.md").read_text(encoding="utf-8")
    table = re.findall(r"(?:^\|.*\n)+", page.partition("## What works with what")[2], re.M)[number]
    header, _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in table.splitlines())
    return [
        (name.strip(" `"), column, horizon, cell)
        for names, *row in rows
        for name in names.split(",")
        for column, cell in zip(header[1:], row, strict=True)
        for horizon in HORIZONS
        if cell
    ]


def limited(problem):
    probe = problem.replace(limits=[dr.RMSLimit(1, u=1)])
    free = dr.worst_case(probe, dr.solve(problem)).limits[0].worst
    return problem.replace(limits=[dr.RMSLimit(0.97 * free, u=1)])


def wrong_plant(problem):
    return problem.replace(process=dr.EndogenousKLBall(0.1, 0.1, E2=0.2))


def filter_problem(problem):
    sets = problem.initial, problem.process, problem.measurement
    return dr.robust_filter(problem.system, problem.horizon, *sets).problem


FEATURES = {  # in the order in which they are added
    "plain": lambda problem: problem,
    "continuous time": lambda problem: problem,
    "target": lambda problem: problem.replace(cost=replace(problem.cost, target=[1, 0])),
    "regret": lambda problem: problem.replace(objective="regret"),
    "wrong plant": wrong_plant,
    "servo": lambda problem: dr.servo(problem, [1, 0], dr.KLBall(0.01, 0.3)),
    "delay": lambda problem: problem.delayed(1, D=0.3),
    "joint set": lambda problem: problem.pooled(1),
    "limit": limited,
    "filter": filter_problem,
}


@functools.cache
def solved(horizon, *features):
    sets = dr.Gaussian(0.1), dr.KLBall(0.1, 0.3), dr.KLBall(0.05, 0.3)
    if "continuous time" in features:
        cart = dr.System([[0, 1], [0, -1]], [0, 1], [1, 0])
        problem = dr.Problem.from_continuous(cart, dr.Cost(1, 1), 0.5, HORIZONS[horizon], *sets)
    else:
        plant = dr.System([[0.9, 0.3], [-0.1, 0.8]], [0.1, 1], [1, 0])
        problem = dr.Problem(plant, dr.Cost(1, 1), HORIZONS[horizon], *sets)
    for name in filter(features.__contains__, FEATURES):
        problem = FEATURES[name](problem)
    return dr.solve(problem)


def same(first, second, tol=1e-5):
    return first == pytest.approx(second, rel=tol)


def runs(s, how):
    result = how(s.problem, 4000, 0, "worst", steps=3)
    return abs(result.mean - result.expected) < 4 * result.standard_error


def saves(s):
    dr.save(s, "saved.toml")
    again = dr.load_solution("saved.toml")
    return (
        repr(again) == repr(s) and repr(again.problem) == repr(s.problem) and dr.verify(again).holds
    )


def command_line(s):
    dr.save(s.problem, "problem.json")
    commands = "solve problem.json -o s.json", "verify s.json", "compare s.json --runs 5"
    done = [main(command.split()) for command in commands] == [0, 0, 0]
    return done and same(dr.load_solution("s.json").upper, s.upper)


def value_of(program):
    program.solve()
    return program.cost.value


def no_better(s, controller):
    return dr.worst_case(s.problem, controller).value >= s.lower * (1 - 1e-9)


def traced(s, **options):
    return dr.simulate(s.problem, s, 5, 0, steps=3, trajectories=True, **options)


def applied(s):
    run = s.controller.start()
    u = run.step(1.0)
    before = run.state
    run.applied(u + 1)
    B = s.problem.stages.B[0, :, 0]
    return same((run.state - before)[: len(B)], B)


FUNCTIONS = {
    "solve": lambda s: (again := dr.solve(s.problem)).verified and 0 < again.lower <= again.upper,
    "lqg": lambda s: dr.expected_cost(s.problem, dr.lqg(s.problem)) <= s.upper,
    "certify": lambda s: (c := dr.certify(s)).holds and c.verified and not failures(c),
    "verify": lambda s: dr.verify(s).holds,
    "worst_case": lambda s: same(dr.worst_case(s.problem, s).value, s.upper),
    "worst_plant": lambda s: dr.worst_plant(s.problem, s).value <= s.upper * (1 + 1e-9),
    "sweep": lambda s: dr.sweep(s.problem, [0.05])[0]["upper"] < s.upper,
    "expected_cost": lambda s: dr.expected_cost(s.problem, s) < s.upper,
    "simulate": lambda s: runs(s, lambda p, *rest, **steps: dr.simulate(p, s, *rest, **steps)),
    "compare": lambda s: runs(s, lambda p, *x, **steps: dr.compare(p, {"s": s}, *x, **steps)["s"]),
    "save": saves,
    "drlqg": command_line,
    "lower_program": lambda s: same(value_of(dr.conic.lower_program(s.problem)), s.upper),
    "upper_program": lambda s: same(value_of(dr.conic.upper_program(s.problem)), s.upper),
    "controller_program": lambda s: same(
        value_of(dr.conic.controller_program(s.problem)),
        dr.expected_cost(s.problem, dr.lqg(s.problem)),
    ),
    "adversary_program": lambda s: same(
        value_of(dr.conic.adversary_program(s.problem, s)), s.upper
    ),
    "literal_upper_program": lambda s: same(
        value_of(dr.conic.literal_upper_program(s.problem)), s.upper
    ),
    "best_response_dynamics": lambda s: (
        (run := dr.best_response_dynamics(s.problem, 1, samples=3)).holds
        and run.lower[-1] <= s.upper <= run.upper[-1]
    ),
    "prove": lambda s: same(dr.prove(s).upper, s.upper),
    "cvar_bound": lambda s: dr.cvar_bound(s.problem, s) > dr.simulate(s.problem, s, seed=0).cvar(),
    "wdrc": lambda s: no_better(s, dr.wdrc(s.problem, 0.1)),
    "dlqg": lambda s: no_better(s, dr.dlqg(s.problem)),
    "to_purified": lambda s: same(
        dr.expected_cost(
            s.problem, dr.Controller.from_purified(s.problem, *s.controller.to_purified(s.problem))
        ),
        dr.expected_cost(s.problem, s),
    ),
    "to_control": lambda s: same(
        dr.worst_case(s.problem, s.controller.to_control()).value, s.upper
    ),
    "to_c": lambda s: "machine_step(" in s.controller.to_c("machine"),
    "missing": lambda s: same(
        s.controller.start().step([math.nan], missing=[True]), s.controller.start().skip()
    ),
    "applied": applied,
    "saturation": lambda s: abs(traced(s, saturation=(-1e-3, 1e-3)).inputs).max() == 1e-3,
    "reference": lambda s: traced(s, reference=50).states[:, -1, 0].min() > 1,
    "skip": lambda s: s.controller.start().skip().shape == s.controller.c.shape[-1:],
}


def cause(cell, *features):
    """What the refusal of a cell must name: the horizon if the other one works, or the features."""
    return [NAMES[feature] for feature in features] if cell == "no" else ["horizon"]


@pytest.mark.slow
@pytest.mark.parametrize(("first", "second", "horizon", "cell"), cells(0))
def test_two_features(first, second, horizon, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if cell in ("yes", horizon):
        solution = solved(horizon, first, second)
        for name in "solve", "certify", "worst_case", "simulate", "save":
            assert FUNCTIONS[name](solution), name
        return
    with pytest.raises(dr.ProblemError) as refusal:
        solved(horizon, first, second)
    # The message names the feature that is in the way; `pooled` is what makes the joint set.
    message = str(refusal.value).replace("pooled", "joint")
    assert [word for word in cause(cell, first, second) if word not in message] == []


@pytest.mark.parametrize(("function", "feature", "horizon", "cell"), cells(1))
def test_a_function_with_a_feature(function, feature, horizon, cell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution = solved(horizon, feature)
    if cell in ("yes", horizon):
        assert FUNCTIONS[function](solution)
        return
    with pytest.raises(dr.ProblemError) as refusal:
        FUNCTIONS[function](solution)
    refuser = "simulate" if function in ("saturation", "reference") else function
    assert refuser in [frame.name for frame in refusal.traceback]
    # `dlqg` has nothing against these, but lacks the set that it needs.
    lacks_its_set = function == "dlqg" and feature in ("plain", "target", "delay")
    lacking = "wrong plant" if lacks_its_set else "servo" if function == "reference" else feature
    (word,) = cause(cell, lacking)
    assert word in str(refusal.value)


# These take no problem, or only pass it on and report the refusal in their own way.
NEED_NO_LIST = {"to_control", "to_c", "skip", "missing", "applied", "drlqg", "sweep"}


class Quantised(dr.Problem):
    """A problem with a feature that no function has heard of."""

    def _features(self):
        return {**super()._features(), Enum("New", {"QUANTISER": "a quantiser"}).QUANTISER: True}


@pytest.mark.parametrize("function", sorted(FUNCTIONS.keys() - NEED_NO_LIST))
def test_a_new_feature_is_refused_until_a_function_lists_it(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solution = solved("finite", "plain")
    plain = solution.problem
    quantised = Quantised(plain.system, plain.cost, plain.horizon, *plain.sets)
    with pytest.raises(dr.ProblemError, match="does not apply to a quantiser"):
        FUNCTIONS[function](replace(solution, problem=quantised))
