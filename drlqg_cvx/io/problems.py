"""The problem file: its keys, in both directions."""

from pathlib import Path

from .._input import require_type
from .._types import Record
from ..errors import ProblemError, located
from ..model.cost import Cost
from ..model.problem import ROLES, Problem
from .arrays import is_text_vector, read_array, read_number, write_array
from .parsing import fields
from .sets import Kinds, read_set, write_set
from .systems import read_system, write_system


def read_problem(table: object, folder: Path, kinds: Kinds) -> Problem:
    """The problem of a file's tables. A plant's file is looked for in `folder`."""
    required = ["horizon", "system", "cost", "process", "measurement"]
    given = fields(table, required, ["initial", "description"])
    description = given.get("description", "")
    require_type("description", description, str, "put it in quotes")
    with located("horizon"):
        horizon = _horizon(given["horizon"])
    with located("system"):
        system = read_system(given["system"], folder)
    with located("cost"):
        cost = _cost(given["cost"], system.n)
    sets = {}
    for role, size in zip(ROLES, (system.n, system.q, system.p), strict=True):
        with located(role):
            sets[role] = (
                read_set(given[role], kinds, size, system.n, system.m) if role in given else None
            )
    return Problem(system, cost, horizon, **sets, description=description)


def write_problem(problem: Problem) -> Record:
    """The tables that `read_problem` turns back into the same problem."""
    weights = {key: getattr(problem.cost, key) for key in ("Q", "R", "terminal", "cross")}
    return {
        "description": problem.description,
        "horizon": "inf" if problem.stationary else problem.horizon,
        "system": write_system(problem.system),
        "cost": {key: write_array(X) for key, X in weights.items() if X is not None},
        **{role: write_set(getattr(problem, role)) for role in ROLES},
    }


def _horizon(value: object) -> float:
    try:
        return value if type(value) is int else read_number(value)
    except ProblemError:
        raise ProblemError(f'expected a number of steps or "inf", got {value!r:.60}') from None


def _cost(table: object, n: int) -> Cost:
    weights = {}
    for key, value in fields(table, ["Q", "R"], ["terminal", "cross"]).items():
        with located(key):
            X = read_array(value)
        fits = key == "cross" and X.shape[:1] == (n,)
        weights[key] = X.squeeze() if is_text_vector(value, X) and not fits else X
    return Cost(**weights)
