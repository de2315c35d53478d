"""A container with one entry for each of the three sources of noise."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from ..sets.base import AmbiguitySet
from ..utils.linalg import Array, stack

Part = TypeVar("Part")


class Blocks(NamedTuple, Generic[Part]):
    """One thing for each source of noise, such as its set or its covariances.

    The sources are the initial state `x_0`, the process noise `w_t` and the measurement noise
    `v_t`.

    An array in here is a *stack*, whose first axis is time. The stack for the initial state has one
    entry, and the other two have one for each step. Only results that are ready for the user, from
    `noise.without_time`, drop a time axis that they do not need.
    """

    initial: Part
    process: Part
    measurement: Part


ROLES = Blocks._fields
"""The names of the three sources, which are also the names of `Problem`'s arguments."""


def covariances_of(sets: Sequence[AmbiguitySet], steps: int) -> Blocks[Array]:
    """The nominal covariances of three sets, as stacks. A constant is repeated over time."""
    pairs = zip(sets, (1, steps, steps), strict=True)
    return Blocks(*(stack(each.covariance, length) for each, length in pairs))


def means_of(sets: Sequence[AmbiguitySet], steps: int) -> Blocks[Array]:
    """The means of three sets, as stacks. A constant is repeated over time."""
    pairs = zip(sets, (1, steps, steps), strict=True)
    return Blocks(*(stack(each.mean, length, ndim=1) for each, length in pairs))
