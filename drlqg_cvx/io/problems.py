"""The problem file: its keys, in both directions."""

from dataclasses import replace
from pathlib import Path

from ..design.servo import servo
from ..errors import ProblemError, located
from ..model.blocks import ROLES
from ..model.cost import Cost
from ..model.features import ENDOGENOUS, FILTER, JOINT, LIMIT, REGRET, SERVO, TARGET
from ..model.filtering import FilterProblem
from ..model.limit import RMSLimit
from ..model.problem import Problem, require_supported, stated_arguments, stated_sets
from ..model.servo import ServoProblem
from ..model.system import System
from ..utils.input import one_of, require_type
from ..utils.types import Record
from .arrays import is_text_vector, read_array, read_number, write_array, write_attributes
from .parsing import fields
from .sets import Kinds, read_set, write_set
from .systems import read_system, write_system

_TIMES = "discrete", "continuous"


def read_problem(table: object, folder: Path, kinds: Kinds) -> Problem:
    """The problem of a file's tables. A plant's file is looked for in `folder`."""
    filtering = isinstance(table, dict) and table.get("filter") is not None
    if isinstance(table, dict) and filtering and table.get("cost") is not None:
        raise ProblemError("a filter has no cost: give the table filter or cost, not both")
    joint = isinstance(table, dict) and table.get("joint") is not None and not filtering
    required = ["horizon", "system", "filter" if filtering else "cost"]
    required += ["joint"] if joint else ["process", "measurement"]
    optional = ["time", "objective", "limits", "servo", "filter", "joint", "process", "measurement"]
    optional = ["time"] if filtering else [key for key in optional if key not in required]
    given = fields(table, required, ["initial", "description", *optional])
    arguments: Record = {"description": given.get("description", "")}
    require_type("description", arguments["description"], str, "put it in quotes")
    with located("horizon"):
        arguments["horizon"] = _horizon(given["horizon"])
    continuous = one_of("time", given.get("time", "discrete"), _TIMES) == "continuous"
    with located("system"):
        plant = given["system"]
        if filtering and isinstance(plant, dict) and plant.get("file") is None:
            plant = {"B": [], **plant}  # a filter's plant need not have inputs
        system = _system(plant, folder, continuous)
    for role, size in zip(ROLES, (system.n, system.q, system.p), strict=True):
        with located(role):
            arguments[role] = (
                read_set(given[role], kinds, size, system.n, system.m) if role in given else None
            )
    if filtering:
        with located("filter"):
            own = fields(given["filter"], [], ["Z", "predict"])
            own |= _weights(own, Z=system.n)
        if continuous:
            sampled = _sampled(system, {**arguments, "cost": Cost(0.0, 0.0)})
            system = sampled.system
            arguments |= stated_sets(sampled)
        return FilterProblem(system, **arguments, **own)
    with located("cost"):
        arguments["cost"] = _cost(given["cost"], system.n)
    with located("limits"):
        arguments["limits"] = _limits(given.get("limits", []), system)
    arguments["objective"] = given.get("objective", "cost")
    if joint:
        with located("joint"):
            arguments["joint"] = read_set(given["joint"], kinds)
    problem = _sampled(system, arguments) if continuous else Problem(system, **arguments)
    if "servo" not in given:
        return problem
    with located("servo"):
        own = fields(given["servo"], ["track", "drift"], ["references"])
        with located("drift"):
            drift = read_set(own["drift"], kinds, system.m)
        track = _weights(own, track=system.n)["track"]
        return servo(problem, track, drift, references=own.get("references"))


def write_problem(problem: Problem) -> Record:
    """The tables that `read_problem` turns back into the same problem."""
    # A feature that had no table here would be lost without a word.
    supported = {TARGET, LIMIT, SERVO, FILTER, REGRET, JOINT, ENDOGENOUS}
    require_supported(problem, "saving", supported)
    stated = stated_arguments(problem)
    tables: Record = {
        "description": problem.description,
        "horizon": "inf" if problem.stationary else problem.horizon,
        "system": write_system(stated["system"]),
    }
    if isinstance(problem, FilterProblem):
        tables["filter"] = {"Z": write_array(problem.Z), "predict": problem.predict}
    else:
        tables["cost"] = write_attributes(stated["cost"], ["Q", "R", "terminal", "cross", "target"])
    tables |= {
        role: write_set(stated[role]) for role in (ROLES if problem.joint is None else ["joint"])
    }
    if problem.objective != "cost":
        tables["objective"] = problem.objective
    if problem.limits:
        tables["limits"] = [
            write_attributes(limit, ["at_most", "x", "u"]) for limit in problem.limits
        ]
    if isinstance(problem, ServoProblem):
        tables["servo"] = {"track": write_array(problem.track), "drift": write_set(problem.bias)}
        if problem.references:
            tables["servo"]["references"] = list(problem.references)
    return tables


def _sampled(system: System, arguments: Record) -> Problem:
    return Problem.from_continuous(replace(system, dt=None), dt=system.dt or 0, **arguments)


def _system(table: object, folder: Path, continuous: bool) -> System:
    """In continuous time the plant is not sampled here, but with the rest of the problem."""
    if not (continuous and isinstance(table, dict)):
        return read_system(table, folder)
    if table.get("continuous") not in (None, True):
        raise ProblemError('continuous must be true or left out, since time is "continuous"')
    system = read_system({**table, "continuous": False}, folder)
    if system.dt is None:
        raise ProblemError("a continuous plant needs dt, the step at which it is sampled")
    return system


def _limits(tables: object, system: System) -> list[RMSLimit]:
    limits = []
    for table in tables if isinstance(tables, list) else [tables]:
        given = fields(table, ["at_most"], ["x", "u"])
        with located("at_most"):
            at_most = read_number(given["at_most"])
        limits.append(RMSLimit(at_most, **_weights(given, x=system.n, u=system.m)))
    return limits


def _weights(table: Record, **sizes: int) -> Record:
    """Those keys that the table has, each with rows of weights of this size."""
    weights = {}
    for key in sizes.keys() & table.keys():
        with located(key):
            X = read_array(table[key])
        weights[key] = X.T if is_text_vector(table[key], X) and X.shape[1] != sizes[key] else X
    return weights


def _horizon(value: object) -> float:
    try:
        return value if type(value) is int else read_number(value)
    except ProblemError:
        raise ProblemError(f'expected a number of steps or "inf", got {value!r:.60}') from None


def _cost(table: object, n: int) -> Cost:
    weights = {}
    for key, value in fields(table, ["Q", "R"], ["terminal", "cross", "target"]).items():
        with located(key):
            X = read_array(value)
        fits = key == "cross" and X.shape[:1] == (n,)
        weights[key] = X.squeeze() if is_text_vector(value, X) and not fits else X
    return Cost(**weights)
