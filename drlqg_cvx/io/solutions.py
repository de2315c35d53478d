"""The saved solution: its keys, in both directions.

Reading checks types and shapes, and nothing that `verify` is there to judge: an edited gain,
bound or least favourable covariance comes back as it stands in the file.
"""

import dataclasses
from pathlib import Path

from ..design.estimator import solution_for
from ..design.results import Solution
from ..errors import ProblemError, located
from ..games import game_of
from ..linear.controller import Controller, realisation, with_sensor
from ..model.limit import LimitResult
from ..model.noise import Multipliers, Noise, as_noise
from ..model.problem import ROLES, Blocks, Problem, limited_signal
from ..sets.gaussian import Gaussian, known
from ..utils.input import as_array, as_count, frozen, require_shape, require_type
from ..utils.linalg import Array
from ..utils.types import Numbers, Record
from .arrays import read_array, read_number, write_array
from .parsing import fields
from .problems import read_problem, write_problem
from .sets import Kinds

_NUMBERS = "lower", "upper", "estimate"
_LABELS = {"verified": bool, "method": str, "status": str}
_CONTROLLER = [field.name for field in dataclasses.fields(Controller) if field.name != "sensor"]
"""The `sensor` is the problem's own."""
_NAMES = "inputs", "outputs", "references"
_LIMIT = "worst", "price", "lower_price"


def write_solution(solution: Solution) -> Record:
    """The tables that `read_solution` turns back into the same solution."""
    noise = as_noise(solution.problem, solution.noise)
    parts = {role: getattr(noise, role) for role in _roles(solution.problem)}
    laws = {role: _arrays(covariance=x.covariance, mean=x.mean) for role, x in parts.items()}
    controller = {key: getattr(solution.controller, key) for key in _CONTROLLER}
    names = {key: list(signals) for key in _NAMES if (signals := controller.pop(key))}
    tau = solution.multipliers
    by_block = {"multipliers": _arrays(**tau._asdict())} if isinstance(tau, Blocks) else None
    limits = [_arrays(**{key: getattr(x, key) for key in _LIMIT}) for x in solution.limits]
    return {
        **_arrays(**{key: getattr(solution, key) for key in _NUMBERS}),
        **{key: kind(getattr(solution, key)) for key, kind in _LABELS.items()},
        **({"reason": solution.reason} if solution.reason else {}),
        "iterations": int(solution.iterations),
        "problem": write_problem(solution.problem),
        "controller": _arrays(**controller) | names,
        "noise": laws | _arrays(feedback=noise.feedback),
        **(by_block or _arrays(multipliers=tau)),
        **({"limits": limits} if limits else {}),
    }


def read_solution(table: Record, folder: Path, kinds: Kinds) -> Solution:
    """The solution of a file's tables."""
    required = ["lower", "upper", *_LABELS, "iterations", "problem", "controller", "noise"]
    given = fields(table, required, ["multipliers", "estimate", "reason", "limits"])
    require_type("reason", given.get("reason", ""), str)
    for key, kind in _LABELS.items():
        require_type(key, given[key], kind)
    given["iterations"] = as_count("iterations", given["iterations"], least=0)
    for key in (key for key in _NUMBERS if key in given):
        with located(key):
            given[key] = read_number(given[key])
    with located("problem"):
        given["problem"] = problem = read_problem(given["problem"], folder, kinds)
    readers = {"controller": _controller, "noise": _noise, "multipliers": _multipliers}
    for key, read in readers.items():
        with located(key):
            given[key] = read(given[key], problem) if key in given else None
    with located("limits"):
        given["limits"] = _limits(given.get("limits", []), problem)
    return solution_for(**given)


def _arrays(**values: Numbers | None) -> Record:
    return {key: write_array(value) for key, value in values.items() if value is not None}


def _array(table: Record, key: str) -> Array:
    with located(key):
        return frozen(read_array(table[key]))


def _controller(table: object, problem: Problem) -> Controller:
    given = fields(table, _CONTROLLER[:4], _CONTROLLER[4:])
    arrays: Record = {key: _array(given, key)[()] for key in given if key not in _NAMES}
    controller = Controller(**(given | arrays))
    realisation(problem, controller)
    return with_sensor(controller, problem)


def _limits(tables: object, problem: Problem) -> tuple[LimitResult, ...]:
    if not isinstance(tables, list) or len(tables) != len(problem.limits):
        raise ProblemError(f"expected a list of {len(problem.limits)}, as the problem has")
    stored = ({key: read_number(x) for key, x in fields(table, _LIMIT).items()} for table in tables)
    pairs = zip(problem.limits, stored, strict=True)
    return tuple(
        LimitResult(limit.at_most, **numbers, signal=limited_signal(problem))
        for limit, numbers in pairs
    )


def _noise(table: object, problem: Problem) -> Noise:
    given = fields(table, _roles(problem), ["feedback"])
    laws = {}
    for role in _roles(problem):
        with located(role):
            laws[role] = _law(given[role])
    feedback = _array(given, "feedback") if "feedback" in given else None
    return as_noise(problem, Noise(**laws, feedback=feedback))


def _roles(problem: Problem) -> tuple[str, ...]:
    return ROLES if problem.joint is None else ("joint",)


def _law(table: object) -> Gaussian:
    given = fields(table, ["covariance", "mean"])
    return known(**{key: as_array(key, _array(given, key)) for key in given})


def _multipliers(value: object, problem: Problem) -> Multipliers:
    shapes = game_of(problem).multiplier_shapes
    if not isinstance(shapes, Blocks):
        tau = frozen(read_array(value))
        require_shape("tau", tau, shapes, None, "one for each step")
        return tau[()]
    given = fields(value, ROLES)
    parts = [_array(given, role) for role in ROLES]
    for role, part in zip(ROLES, parts, strict=True):
        require_shape(role, part, getattr(shapes, role), None)
    return Blocks(*(part[()] for part in parts))
