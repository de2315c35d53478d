"""Conform an ambiguity set to its place in a problem.

A user may give a covariance as a number, leave out the mean, or label the entries in any order.
Only a problem knows the size of the noise, the horizon and the names of the entries. `conformed`
checks a set against these, and returns it with full matrices in the problem's order.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError, located
from ..utils.input import frozen, require_shape, shaped, sized
from ..utils.labels import Names, arranged
from .base import (
    COMMON_FIELDS,
    AmbiguitySet,
    Intersection,
    Kind,
    copy_with,
    intersection_fields,
    labels_of,
    ranks_of,
    require_consistent,
)


class Place(NamedTuple):
    """What a problem asks of one of its sets. `conformed` describes the fields."""

    role: str
    horizon: float | None
    size: int
    names: Names
    why: str


def conformed(
    noise_set: Kind, role: str, horizon: float | None, size: int, names: Names = None, why: str = ""
) -> Kind:
    """Return the set with full matrices and a mean, or raise a `ProblemError` if it does not fit.

    Args:
        noise_set: The set as the user gave it.
        role: What an error calls the set, such as "process".
        horizon: The length that a stack over time must have. `None` allows no stack.
        size: The number of entries of the noise.
        names: The names of those entries, to which labelled data are matched.
        why: The reason for the size, for an error.
    """
    return conform_to(noise_set, Place(role, horizon, size, names, why))  # type: ignore[return-value]


@functools.singledispatch
def conform_to(noise_set: AmbiguitySet, place: Place) -> AmbiguitySet:
    """Conform a set that has no parts to its place. Each combination registers its own version."""
    role, horizon, size, names, why = place
    noise_set = _initialised(noise_set, role)
    covariance = sized(f"{role} covariance", noise_set.covariance, size, horizon, why)
    if noise_set.mean is None:
        mean = frozen(np.zeros(size))
    else:
        mean = shaped(noise_set.mean, (size,))
        if size == 1 and mean.shape == (horizon,) != (1,):  # one number for each step
            mean = mean[:, None]
        require_shape(f"{role} mean", mean, (size,), horizon, why)
    # An attribute with more axes than its `rank` at one step is a stack, and must span the horizon.
    for name, rank in {"radius": 0, **noise_set.per_step}.items():
        value = np.asarray(getattr(noise_set, name))
        if value.ndim > rank:
            require_shape(f"{role} {name}", value, value.shape[value.ndim - rank :], horizon)

    # A copy loses cached values, so it is made only for a change.
    if covariance is not noise_set.covariance:
        noise_set = copy_with(noise_set, covariance=covariance, mean=mean)
    elif mean is not noise_set.mean:
        noise_set = copy_with(noise_set, mean=mean)
    with located(role):  # puts the role in front of an error's message
        require_consistent(noise_set)
    return _in_order(noise_set, role, names) if any(labels_of(noise_set).values()) else noise_set


@conform_to.register
def _conformed_intersection(intersection: Intersection, place: Place) -> Intersection:
    parts = [conform_to(part, place) for part in intersection.parts]
    if any((part.mean != parts[0].mean).any() for part in parts):
        raise ProblemError(f"{place.role}: the parts of an intersection must have the same mean")
    return copy_with(intersection, **intersection_fields(parts))


class OwnFields(NamedTuple):
    """How a subclass's own attributes behave when the entries of the noise are reordered.

    Attributes:
        like_covariance: Matrices with a row and a column for each entry, ordered by their labels.
        unaffected: Attributes that do not depend on the order of the entries.
    """

    like_covariance: tuple[str, ...] = ()
    unaffected: tuple[str, ...] = ()


@functools.singledispatch
def own_fields(noise_set: AmbiguitySet) -> OwnFields:
    """Return what a kind of set declares about its own attributes. By default that is nothing."""
    return OwnFields()


def _initialised(noise_set: AmbiguitySet, role: str) -> AmbiguitySet:
    """Refuse a user's set that lacks an attribute.

    If its data have not been through `AmbiguitySet.__init__`, return a copy whose data have.
    """
    kind = type(noise_set)
    if "covariance" not in vars(noise_set):
        raise ProblemError(
            f"{role}: {kind.__name__}.__init__ must call super().__init__(covariance, radius, mean)"
        )
    if dataclasses.is_dataclass(kind) or not isinstance(noise_set.covariance, np.ndarray):
        # A dataclass stores its fields without calling the base class's constructor.
        data = [getattr(noise_set, name, None) for name in COMMON_FIELDS]
        noise_set = copy_with(noise_set)
        AmbiguitySet.__init__(noise_set, *data)  # type: ignore[arg-type]
    for name in ranks_of(noise_set):
        if not hasattr(noise_set, name):
            raise ProblemError(
                f"{role}: {kind.__name__}.per_step names {name!r}, which is not an attribute; "
                "set it in __init__"
            )
    return noise_set


def _in_order(noise_set: AmbiguitySet, role: str, names: Names) -> AmbiguitySet:
    """Return the set with its labelled attributes in the order of `names`."""
    labels = labels_of(noise_set)
    own = own_fields(noise_set)
    ordered = ["covariance", "mean", *filter(labels.get, own.like_covariance)]
    changes = {}
    for key in ordered:
        given = getattr(noise_set, key)
        axes = [names] if key == "mean" else [names, names]
        array, labels[key] = arranged(f"{role} {key}", given, labels.get(key, ()), *axes)
        if array is not given:
            changes[key] = array
    other = copy_with(noise_set, **changes, _labels=labels)
    if "covariance" not in changes:
        return other

    # Any other array of a subclass may follow the labels' order or the system's. A guess could
    # silently give another set.
    for key, value in vars(other).items():
        accounted_for = key in (*ordered, *own.unaffected, "radius", "_labels")
        is_number = np.isscalar(value) or (isinstance(value, np.ndarray) and not value.ndim)
        if not (accounted_for or is_number or value is None or other.per_step.get(key) == 0):
            raise ProblemError(
                f"the labels of {role} covariance are in another order than {list(names or ())}, "
                f"and {type(other).__name__}.{key} cannot be reordered with it; give both in the "
                "system's order"
            )
    return other
