"""The horizon and the sets of a `Problem`, checked and fitted to its system."""

import math
import numbers

import numpy as np

from ..errors import ProblemError
from ..sets.base import AmbiguitySet, fitted, leaves
from ..sets.endogenous_kl import EndogenousKLBall, with_both_gains
from ..sets.gaussian import Gaussian
from ..sets.product import Product
from ..utils.input import as_count, require_type
from ..utils.memory import require_memory
from ..utils.types import Record
from .joint import fitted_joint, require_dense
from .system import System, entries_of

MAX_HORIZON = 10_000_000


def decision_dependent(process: AmbiguitySet) -> tuple[EndogenousKLBall, slice]:
    """The decision-dependent part of the process noise, and the entries of `w` that it covers."""
    whole = [(process, slice(0, process.covariance.shape[-1]))]
    groups = process.groups() if isinstance(process, Product) else whole
    return next((part, i) for part, i in groups if isinstance(part, EndogenousKLBall))


def with_gains(process: AmbiguitySet, system: System, horizon: float) -> AmbiguitySet:
    """The process noise, with a full `E1` and `E2` in its decision-dependent part."""
    (ball, entries), parts = decision_dependent(process), process._parts or (process,)
    if len(others := [part for part in parts if not isinstance(part, Gaussian)]) > 1:
        raise ProblemError(
            "process may have one EndogenousKLBall, and beside it only Gaussian parts, but has "
            + " and ".join(type(part).__name__ for part in others)
        )
    G = np.eye(system.n) if system.G is None and len(parts) > 1 else system.G
    sizes, names = (system.n, system.m, horizon), (system.states, system.inputs)
    full = with_both_gains(ball, None if G is None else G[..., entries], *sizes, *names)
    return Product(*(full if part is ball else part for part in parts)) if process._parts else full


def is_known(noise_set: AmbiguitySet) -> bool:
    return all(isinstance(part, Gaussian) for part in leaves(noise_set))


def as_horizon(horizon: object, size: int) -> float:
    if isinstance(horizon, numbers.Real) and horizon == math.inf:
        return math.inf
    if isinstance(horizon, str):
        raise ProblemError(
            f"horizon must be a whole number, got {horizon!r:.60}; for an infinite one use math.inf"
        )
    steps = as_count("horizon", horizon)
    remedy = (
        'shorten it, or for the steady state use an infinite horizon (math.inf, or "inf" in a '
        "file), with a set for each noise"
    )
    if steps > MAX_HORIZON:
        raise ProblemError(f"horizon must be at most {MAX_HORIZON:,}, got {horizon}; {remedy}")
    require_memory(f"a horizon of {steps:,} steps", 80.0 * steps * size**2, remedy)
    return steps


def as_joint(joint: AmbiguitySet, others: Record, system: System, horizon: float) -> AmbiguitySet:
    require_type("joint", joint, AmbiguitySet, "write KLBall(covariance, radius)")
    for role in (role for role, given in others.items() if given is not None):
        raise ProblemError(f"give joint or {role}, not both: a joint set holds all the noise")
    if any(isinstance(part, EndogenousKLBall) for part in leaves(joint)):
        raise ProblemError("joint cannot be an EndogenousKLBall; only the process noise can")
    require_dense(system, horizon)
    return fitted_joint(joint, "joint", system, horizon)


def as_set(
    role: str, noise_set: AmbiguitySet | None, system: System, horizon: float | None
) -> AmbiguitySet:
    hint = "write Gaussian(covariance) for known noise, or KLBall(covariance, radius)"
    if noise_set is None:
        raise ProblemError(f"{role} is missing; {hint}")
    require_type(role, noise_set, AmbiguitySet, hint)
    if any(isinstance(x, EndogenousKLBall) for x in leaves(noise_set)) and role != "process":
        raise ProblemError(f"{role} cannot be an EndogenousKLBall; only the process noise can")
    return fitted(noise_set, role, horizon, *entries_of(system, role))
