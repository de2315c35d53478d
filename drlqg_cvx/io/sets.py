"""Ambiguity sets as tables of a file. A file names a class; it never supplies or imports one."""

import functools
import inspect
from collections.abc import Iterable, Mapping
from typing import Any, cast

import numpy as np

from ..errors import ProblemError, located
from ..sets.base import AmbiguitySet
from ..sets.endogenous_kl import EndogenousKLBall, as_covering, is_covering
from ..sets.gaussian import Gaussian
from ..sets.intersection import Intersection
from ..sets.kl import KLBall
from ..sets.moment import MomentBall
from ..sets.product import Product
from ..sets.sinkhorn import SinkhornBall
from ..sets.wasserstein import WassersteinBall
from ..utils.input import one_of, require_type
from ..utils.types import Record
from .arrays import is_text_vector, read_array, read_number, write_array
from .parsing import MAX_DEPTH, fields

Kinds = Mapping[str, type[AmbiguitySet]]
UserSets = type[AmbiguitySet] | Iterable[type[AmbiguitySet]] | Kinds

BUILT_IN: Kinds = {
    "gaussian": Gaussian,
    "kl": KLBall,
    "wasserstein": WassersteinBall,
    "moment": MomentBall,
    "sinkhorn": SinkhornBall,
    "endogenous-kl": EndogenousKLBall,
    "product": Product,
    "intersection": Intersection,
}
_COMMON = "covariance", "radius", "mean"
_ARRAYS = *_COMMON, "E1", "E2"
_DTYPES = sorted({np.dtype(code).name for code in "?bhiqBHIQefd"})


class InvalidSet(ProblemError):
    """A table is well formed, but its numbers are no set's: an indefinite covariance, say."""


def known_kinds(sets: UserSets | None) -> Kinds:
    """The classes that a file may name: the built-in ones, and a user's under their own names."""
    listed: Iterable = () if sets is None else sets if isinstance(sets, Iterable) else [sets]
    kinds = list(listed.values() if isinstance(listed, Mapping) else listed)
    if not all(isinstance(kind, type) and issubclass(kind, AmbiguitySet) for kind in kinds):
        raise ProblemError(f"sets must be subclasses of AmbiguitySet, got {sets!r:.60}")
    names = listed if isinstance(listed, Mapping) else [kind.__name__ for kind in kinds]
    return {**BUILT_IN, **dict(zip(names, kinds, strict=True))}


def read_set(
    table: Any, kinds: Kinds, size: int = 0, states: int = 0, inputs: int = 0
) -> AmbiguitySet:
    """The set of one table. The sizes of its noise and of the signals orient typed vectors."""
    if not isinstance(table, dict) or table.get("set") is None:
        with located(f"set must be one of {', '.join(kinds)}"):
            fields(table, ["set"], [*_ARRAYS, "epsilon", "prior", "parts"])
    kind = _kind(table, kinds)
    if "attributes" in table and kind not in BUILT_IN.values():
        return _restored(kind, table, kinds)
    if kind in (Product, Intersection):
        parts = fields(table, ["set", "parts"])["parts"]
        require_type("parts", parts, list, "write a list of tables, one for each set")
        sets, own = [], size if kind is Intersection else 0
        for number, part in enumerate(parts):
            with located(f"parts[{number}]"):
                sets.append(read_set(part, kinds, own, states, inputs))
        return kind(*sets)  # type: ignore[arg-type]
    if kind is EndogenousKLBall and table.get("covering") is not None:
        require_type("covering", table["covering"], bool)
        rest = {key: value for key, value in table.items() if key != "covering"}
        ball = cast(EndogenousKLBall, read_set(rest, kinds, size, states, inputs))
        return as_covering(ball) if table["covering"] else ball
    required, optional = _arguments(kind)
    given = fields(table, ["set", *required], optional)
    arguments: Record = {}
    arrays = optional + required if kind in BUILT_IN.values() else _ARRAYS
    for key in (key for key in given if key != "set"):
        with located(key):
            arguments[key] = _argument(
                key, given[key], {"E1": states, "E2": inputs}.get(key, size), arrays
            )
    try:
        return kind(**arguments)
    except ProblemError as error:
        raise InvalidSet(str(error)) from None
    except Exception as error:  # a user's constructor may raise anything
        raise ProblemError(f"{kind.__name__} raised {type(error).__name__}: {error}") from error


def write_set(noise_set: AmbiguitySet, depth: int = 0) -> Record:
    """The table of a set. A user's set also keeps every attribute that it has."""
    kind = type(noise_set)
    name = next((name for name, built_in in BUILT_IN.items() if kind is built_in), None)
    if kind in (Product, Intersection):
        return {"set": name, "parts": [write_set(part, depth) for part in noise_set._parts]}
    keys = _COMMON if name is None else [key for keys in _arguments(kind) for key in keys]
    values = {key: getattr(noise_set, key) for key in keys}
    table: Record = {"set": name or kind.__name__}
    table |= {key: write_array(value) for key, value in values.items() if value is not None}
    if name is not None:
        if isinstance(noise_set, EndogenousKLBall) and is_covering(noise_set):
            table["covering"] = True
        return table
    attributes = {}
    for key, value in vars(noise_set).items():
        cached = isinstance(getattr(kind, key, None), functools.cached_property)
        if key not in (*_COMMON, "_labels") and not cached:
            with located(f"{kind.__name__}.{key}"):
                attributes[key] = _write_value(value, depth + 1)
    return {**table, "attributes": attributes}


def _kind(table: Record, kinds: Kinds) -> type[AmbiguitySet]:
    name = table["set"]
    if isinstance(name, str) and name not in kinds:
        if "attributes" in table:
            raise ProblemError(
                f"the set {name!r:.60} is a user's own, and a file holds no code; load it from "
                f"Python, and pass its class: sets=[{name:.60}]"
            )
        name = name.strip().lower() if name.strip().lower() in BUILT_IN else name
    try:
        return kinds[one_of("set", name, kinds)]
    except ProblemError as error:
        raise ProblemError(f"{error}, or pass your own class in sets=[...] from Python") from None


def _arguments(kind: type) -> tuple[list[str], list[str]]:
    """The names that a constructor requires, and those that it may take."""
    parameters = inspect.signature(kind).parameters.values()
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = [p.name for p in named if p.default is p.empty]
    passed_on = _COMMON if len(named) < len(parameters) else ()
    names = dict.fromkeys([*(p.name for p in named), *passed_on])
    return required, [name for name in names if name not in required]


def _argument(key: str, value: object, size: int, arrays: Iterable[str]) -> object:
    """A typed value as a constructor takes it. MATLAB text has no flat lists, only thin ones."""
    if key not in arrays:
        is_array = isinstance(value, list) or (isinstance(value, str) and value.startswith("["))
        return read_array(value) if is_array else value
    array = read_array(value)
    if not is_text_vector(value, array):
        return array
    if key in ("E1", "E2"):
        return array if array.shape[1] == size else array.T
    if key == "mean" and size == 1 and array.size > 1:
        return array.reshape(-1, 1)  # one number for each step
    return array.squeeze()


def _restored(kind: type[AmbiguitySet], table: Record, kinds: Kinds) -> AmbiguitySet:
    """A user's set as it was saved. Its constructor is not run: it may change its arguments."""
    given = fields(table, ["set", "covariance", "radius", "attributes"], ["mean"])
    noise_set = object.__new__(kind)
    common = {}
    for key in _COMMON:
        with located(key):
            common[key] = read_array(given[key]) if key in given else None
    AmbiguitySet._store(noise_set, **common)
    if not isinstance(given["attributes"], dict):
        raise ProblemError(f"attributes must be a table, got {given['attributes']!r:.60}")
    for key, value in given["attributes"].items():
        with located(f"attributes.{key:.60}"):
            if key in _COMMON or hasattr(AmbiguitySet, key) or callable(getattr(kind, key, None)):
                raise ProblemError(f"this name belongs to {kind.__name__} itself")
            vars(noise_set)[key] = _read_value(value, kinds)
    missing = [key for key in kind.per_step if not hasattr(noise_set, key)]
    if missing:
        raise ProblemError(f"attributes: missing key {missing[0]!r}")
    return noise_set


def _write_value(value: Any, depth: int) -> object:
    """Plain data as it is, and anything else as a table that says its `type`."""
    if depth > MAX_DEPTH:
        raise ProblemError("cannot be saved: it is nested too deeply, or holds itself")
    if type(value) in (bool, int, str) or (type(value) is float and np.isfinite(value)):
        return value
    if value is None:
        return {"type": "none"}
    if type(value) is float:
        return {"type": "float", "value": str(value)}
    if type(value) in (list, tuple):
        items = [_write_value(item, depth + 1) for item in value]
        return items if type(value) is list else {"type": "tuple", "value": items}
    if type(value) is dict:
        return {"type": "dict", "value": [_write_value(list(x), depth + 1) for x in value.items()]}
    if isinstance(value, AmbiguitySet):
        return {"type": "set", "value": write_set(value, depth)}
    if (type(value) is np.ndarray or isinstance(value, np.generic)) and value.dtype.name in _DTYPES:
        numbers = value.astype(float)
        if np.array_equal(numbers.astype(value.dtype), value, equal_nan=True):
            return {"type": value.dtype.name, "value": write_array(numbers)}
    raise ProblemError(
        f"a {type(value).__name__} cannot be saved exactly. A file holds numbers, text, real "
        "arrays, sets, and lists, tuples and dicts of them; make anything else a method or a "
        "cached_property"
    )


def _read_value(value: Any, kinds: Kinds) -> Any:
    if isinstance(value, list):
        return [_read_value(item, kinds) for item in value]
    if not isinstance(value, dict):
        return value
    given = fields(value, ["type"], ["value"])
    kind = one_of("type", given["type"], ["none", "float", "tuple", "dict", "set", *_DTYPES])
    content = given.get("value")
    if kind == "none":
        return None
    if kind == "float":
        return read_number(content)
    if kind == "set":
        return read_set(content, kinds)
    if kind in _DTYPES:
        return read_array(content).astype(kind)[()]
    items = _read_value(content, kinds)
    try:
        return tuple(items) if kind == "tuple" else dict(items)
    except (TypeError, ValueError):
        raise ProblemError(f"{content!r:.60} is not the content of a {kind}") from None
