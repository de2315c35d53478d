"""The noise channels that `Problem.covering` adds to a plant, and the way back to the plant's own.

The covering problem has the channels `[G, H]`, and its process set is a `Product` whose last part
is an `EndogenousKLBall` on `H`. That ball carries the model error. Its noise is *fictitious*: the
design needs it, but the true plant does not have it.
"""

from dataclasses import replace

import numpy as np

from ..sets.base import AmbiguitySet, parts_of
from ..sets.endogenous_kl import is_fictitious
from ..sets.product import Product
from ..utils.linalg import Array, block
from .system import System, entries_of, in_order_of


def with_channels(system: System, H: Array) -> System:
    """Return the system with the channels `[G, H]`. If the old ones have names, so do the new."""
    G = np.eye(system.n) if system.G is None else system.G
    _, names, _ = entries_of(system, "process")
    added_names = [f"model error {k}" for k in range(H.shape[-1])]
    return replace(system, G=block([[G, H]]), disturbances=names and (*names, *added_names))


def count_added(process: AmbiguitySet | None) -> int:
    """Count the last entries of the process noise that are fictitious. Most sets have none."""
    parts = parts_of(process) if isinstance(process, Product) else ()
    has_added = len(parts) > 1 and is_fictitious(parts[-1])
    return parts[-1].covariance.shape[-1] if has_added else 0


def own_system(system: System, process: AmbiguitySet | None) -> System:
    """Return the system without the channels of the fictitious noise in `process`."""
    added = count_added(process)
    if not added:
        return system
    G = np.eye(system.n) if system.G is None else system.G
    names = system.disturbances
    return replace(system, G=G[..., :-added], disturbances=names and names[:-added])


def own_process(process: AmbiguitySet) -> AmbiguitySet:
    """Return the set of the process noise without its fictitious part."""
    if not count_added(process):
        return process
    *own, _ = parts_of(process)
    return own[0] if len(own) == 1 else Product(*own)


def in_place_of(plant: System, nominal: System, process: AmbiguitySet | None) -> System:
    """Return `plant` with the order, the names and the number of channels of `nominal`.

    A plant that lacks the added channels gets zero columns for them. It then fits the problem's
    sets and noises, and the fictitious noise does not reach it.
    """
    added = count_added(process)
    has_all_channels = plant.G is not None and plant.q == nominal.q
    if not added or has_all_channels:
        return in_order_of(plant, nominal)
    ordered = in_order_of(plant, own_system(nominal, process))
    padded = with_channels(ordered, np.zeros((nominal.n, added)))
    return replace(padded, disturbances=nominal.disturbances) if padded.q == nominal.q else padded
