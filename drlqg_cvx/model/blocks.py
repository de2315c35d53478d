"""A container with one entry for each of the three sources of noise."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from ..sets.base import AmbiguitySet
from ..utils.linalg import Array, stack

Part = TypeVar("Part")


class Blocks(NamedTuple, Generic[Part]):
    """One thing for each source of noise: the initial state `x_0`, the `w_t` and the `v_t`.

    Inside the toolkit, an array in here is a *stack*, whose first axis is time. The stack for the
    initial state has one entry, and the other two have one entry for each step.
    """

    initial: Part
    process: Part
    measurement: Part


ROLES = Blocks._fields
"""The names of the three sources, which are also the names of `Problem`'s arguments."""


def covariances_of(sets: Sequence[AmbiguitySet], steps: int) -> Blocks[Array]:
    """The nominal covariances of three sets or Gaussians, as stacks."""
    pairs = zip(sets, (1, steps, steps), strict=True)
    return Blocks(*(stack(each.covariance, length) for each, length in pairs))


def means_of(sets: Sequence[AmbiguitySet], steps: int) -> Blocks[Array]:
    """The means of three sets or Gaussians, as stacks."""
    pairs = zip(sets, (1, steps, steps), strict=True)
    return Blocks(*(stack(each.mean, length, rank=1) for each, length in pairs))
