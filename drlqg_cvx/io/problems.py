"""Convert between a `Problem` and the tables of a problem file.

The tables are nested dictionaries, as TOML or JSON gives them. This file knows their top-level
keys, and the tables `cost`, `limits`, `delay`, `servo` and `filter`. It leaves the plant to
`systems.py`, other plants to `plants.py`, and the sets to `sets.py`. `docs/files.md` describes the
format.

Each part is read inside `located(key)`, so that an error names the key at which it arose.
"""

from dataclasses import replace
from pathlib import Path

from ..design.servo import servo, servo_as_stated
from ..errors import ProblemError, located
from ..model.blocks import ROLES
from ..model.cost import Cost
from ..model.features import (
    DELAY,
    ENDOGENOUS,
    FILTER,
    JOINT,
    LIMIT,
    REGRET,
    SERVO,
    SPECTRAL,
    TARGET,
)
from ..model.filtering import FilterProblem
from ..model.limit import RMSLimit
from ..model.problem import Problem, require_supported, stated_arguments, stated_sets
from ..model.servo import ServoProblem
from ..model.system import System
from ..sets.base import is_decision_dependent
from ..utils.input import one_of, require_type
from ..utils.linalg import Array
from ..utils.types import Record
from .arrays import is_text_vector, read_array, read_number, write_array, write_attributes
from .parsing import fields
from .plants import read_plants, write_plants
from .sets import Kinds, read_set, write_set
from .systems import read_system, write_system


def read_problem(table: object, folder: Path, kinds: Kinds) -> Problem:
    """Build the problem that a file's tables state.

    Args:
        table: The top-level table.
        folder: Where to look for a plant that is in a file of its own.
        kinds: The classes of ambiguity sets that the file may name.
    """
    given = _top_level(table)
    filtering = "filter" in given

    # First read what a filter and a control problem have in common.
    arguments: Record = {"description": given.get("description", "")}
    require_type("description", arguments["description"], str, "put it in quotes")
    with located("horizon"):
        arguments["horizon"] = _horizon(given["horizon"])
    time = one_of("time", given.get("time", "discrete"), ("discrete", "continuous"))
    continuous = time == "continuous"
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
    if "joint" in given:
        with located("joint"):
            arguments["joint"] = read_set(given["joint"], kinds)

    if filtering:
        with located("filter"):
            options = fields(given["filter"], [], ["Z", "predict"])
            options["Z"] = _weights(options, "Z", system.n)
        if continuous:
            # Sampling takes a control problem, so state one with a zero cost, and keep only its
            # plant and its sets.
            sampled = _sampled(system, {**arguments, "cost": Cost(0.0, 0.0)})
            system = sampled.system
            arguments |= stated_sets(sampled)
        return FilterProblem(system, **arguments, **options)

    with located("cost"):
        arguments["cost"] = _cost(given["cost"], system.n)
    with located("limits"):
        arguments["limits"] = _limits(given.get("limits", []), system)
    arguments["objective"] = given.get("objective", "cost")
    problem = _sampled(system, arguments) if continuous else Problem(system, **arguments)
    if "delay" in given:
        with located("delay"):
            problem = problem.delayed(**_delay(given["delay"]))
    has_set = problem.joint is None and is_decision_dependent(problem.process)
    if "plants" in given:
        plants = read_plants(given["plants"], given["system"], folder, continuous)
        # A saved problem has the set for its plants already. One that was typed usually has none.
        problem = problem.replace(plants=plants) if has_set else problem.covering(plants)
    if "servo" not in given:
        return problem

    # A servo is built on the finished problem, so its drift is per step even in continuous time.
    with located("servo"):
        options = fields(given["servo"], ["track", "drift"], ["references"])
        with located("drift"):
            options["drift"] = read_set(options["drift"], kinds, system.m)
        options["track"] = _weights(options, "track", system.n)
        # A set that the file states is kept. One that was made from its plants is made anew.
        return (servo_as_stated if has_set else servo)(problem, **options)


def write_problem(problem: Problem) -> Record:
    """Write the tables from which `read_problem` builds the same problem again."""
    # A feature that has no table here would be lost silently, so each must be listed.
    supported = {TARGET, LIMIT, SERVO, FILTER, REGRET, JOINT, SPECTRAL, ENDOGENOUS, DELAY}
    require_supported(problem, "saving", supported)
    stated = stated_arguments(problem)  # for a servo, these are without the bias
    tables: Record = {
        "description": problem.description,
        "horizon": "inf" if problem.stationary else problem.horizon,  # JSON has no infinity
        "system": write_system(stated["system"]),
    }
    if isinstance(problem, FilterProblem):
        tables["filter"] = {"Z": write_array(problem.Z), "predict": problem.predict}
    else:
        tables["cost"] = write_attributes(stated["cost"], ["Q", "R", "terminal", "cross", "target"])
    for role in (*ROLES, "joint"):
        if stated[role] is not None:
            tables[role] = write_set(stated[role])
    if problem.objective != "cost":
        tables["objective"] = problem.objective
    if problem.limits:
        tables["limits"] = [
            write_attributes(limit, ["at_most", "x", "u"]) for limit in problem.limits
        ]
    if "delay" in stated:
        tables["delay"] = {"steps": list(stated["delay"])}
        if stated["D"] is not None:
            tables["delay"]["D"] = write_array(stated["D"])
    if problem.plants:
        tables["plants"] = write_plants(problem.plants)
    if isinstance(problem, ServoProblem):
        tables["servo"] = {"track": write_array(problem.track), "drift": write_set(problem.bias)}
        if problem.references:
            tables["servo"]["references"] = list(problem.references)
    return tables


def _top_level(table: object) -> Record:
    """Return the top-level entries, after checking that their keys state one kind of problem."""
    # An entry whose value is JSON's `null` counts as left out. `fields` refuses what is no table.
    entries = table if isinstance(table, dict) else {}
    # The keys of the other kind of sets stay allowed, so that `Problem` can explain a conflict.
    sets = ["process", "measurement"]
    other_sets = ["joint"]
    if entries.get("joint") is not None:
        sets, other_sets = other_sets, sets

    if entries.get("filter") is not None:
        if entries.get("cost") is not None:
            raise ProblemError("a filter has no cost: give the table filter or cost, not both")
        required = ["horizon", "system", "filter", *sets]
        return fields(table, required, ["initial", "description", "time", *other_sets])
    optional = ["initial", "description", "time", "objective"]
    features = ["limits", "delay", "plants", "servo", "filter"]
    return fields(table, ["horizon", "system", "cost", *sets], optional + features + other_sets)


def _horizon(value: object) -> float:
    """Read the horizon, which is a number of steps or the text `"inf"`."""
    try:
        # An integer is kept as it is, since a float would round a huge one or overflow.
        return value if type(value) is int else read_number(value)
    except ProblemError:
        raise ProblemError(f'expected a number of steps or "inf", got {value!r:.60}') from None


def _system(table: object, folder: Path, continuous: bool) -> System:
    """Read the plant. If the problem's time is `continuous`, leave its matrices unsampled.

    The result then only carries the matrices and the period `dt` to `_sampled`, which needs them
    in continuous time to sample the cost and the noise too.
    """
    if not (continuous and isinstance(table, dict)):
        return read_system(table, folder)
    if table.get("continuous") not in (None, True):
        raise ProblemError('continuous must be true or left out, since time is "continuous"')
    system = read_system({**table, "continuous": False}, folder)
    if system.dt is None:
        raise ProblemError("a continuous plant needs dt, the step at which it is sampled")
    return system


def _sampled(system: System, arguments: Record) -> Problem:
    """Sample a problem in continuous time, at the period that its `system` carries."""
    return Problem.from_continuous(replace(system, dt=None), dt=system.dt or 0, **arguments)


def _cost(table: object, n: int) -> Cost:
    """Read the table `cost`, for a plant with `n` states."""
    weights = {}
    for key, value in fields(table, ["Q", "R"], ["terminal", "cross", "target"]).items():
        with located(key):
            X = read_array(value)
        # One row or column of MATLAB text stands for a flat list, such as a diagonal or a target.
        # But a cross weight with `n` rows is a matrix already.
        is_cross_matrix = key == "cross" and X.shape[:1] == (n,)
        weights[key] = X.squeeze() if is_text_vector(value, X) and not is_cross_matrix else X
    return Cost(**weights)


def _delay(entry: object) -> Record:
    """Read the entry `delay`, which is a table, or only its `steps`."""
    table = entry if isinstance(entry, dict) else {"steps": entry}
    arguments = {}
    for key, value in fields(table, ["steps"], ["D"]).items():
        with located(key):
            arguments[key] = read_array(value)
    return arguments


def _limits(tables: object, system: System) -> list[RMSLimit]:
    """Read the entry `limits`, which is a list of tables or a single table."""
    limits = []
    for table in tables if isinstance(tables, list) else [tables]:
        given = fields(table, ["at_most"], ["x", "u"])
        with located("at_most"):
            at_most = read_number(given["at_most"])
        limits.append(
            RMSLimit(at_most, x=_weights(given, "x", system.n), u=_weights(given, "u", system.m))
        )
    return limits


def _weights(table: Record, key: str, size: int) -> Array | None:
    """Read `table[key]` as rows of `size` weights each, or return `None` if it is left out."""
    if key not in table:
        return None
    with located(key):
        X = read_array(table[key])
    # MATLAB text has no flat lists, so a vector may have been written in either direction.
    is_transposed = is_text_vector(table[key], X) and X.shape[1] != size
    return X.T if is_transposed else X
