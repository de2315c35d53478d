"""What the tests of files share."""

import copy
import functools

import numpy as np
import pytest

import drlqg_cvx as dr

EXAMPLE = {
    "description": "Example 1",
    "horizon": 20,
    "system": {"A": [[1.1, 0.1], [0, 0.95]], "B": [[0.2], [1]], "C": [[1, 0]]},
    "cost": {"Q": 1, "R": 0.1, "terminal": 10},
    "initial": {"set": "kl", "covariance": 0, "radius": 1},
    "process": {"set": "kl", "covariance": 0.001, "radius": 1},
    "measurement": {"set": "kl", "covariance": 0.001, "radius": 1},
}


def edited(document, changes):
    """A copy with new values at dotted places, such as `{"system.A.0.1": 2}`."""
    document = copy.deepcopy(document)
    for place, value in changes.items():
        *parents, last = (int(key) if key.isdigit() else key for key in place.split("."))
        table = functools.reduce(lambda table, key: table[key], parents, document)
        table[last] = value(table[last]) if callable(value) else value
    return document


def refusal(function, *arguments, **options):
    """The one-line message of the `ProblemError` that the call must raise."""
    with pytest.raises(dr.ProblemError) as caught:
        function(*arguments, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)


def assert_same(a, b, place="it"):
    """Equal to the bit, in every field of every part."""
    if isinstance(a, np.ndarray | np.generic | float):
        a, b = np.asarray(a), np.asarray(b)
        assert (a.shape, a.dtype) == (b.shape, b.dtype), place
        assert a.tobytes() == b.tobytes(), place
        return
    assert type(a) is type(b), place
    if isinstance(a, list | tuple | dict):
        assert len(a) == len(b), place
        for key in a if isinstance(a, dict) else range(len(a)):
            assert_same(a[key], b[key], f"{place}[{key!r}]")
    elif hasattr(a, "__dict__"):
        assert_same(_state(a), _state(b), place)
    else:
        assert a == b, place


def _state(thing):
    return {
        name: value
        for name, value in vars(thing).items()
        if not isinstance(getattr(type(thing), name, None), functools.cached_property)
    }
