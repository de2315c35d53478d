"""One distribution for all the noise of a problem."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from .._input import as_matrix, require_type
from .._labels import Names
from .._linalg import Array, stack
from .._types import Matrix
from ..sets.base import AmbiguitySet, fitted
from ..sets.gaussian import Gaussian, known
from .problem import ROLES, Blocks, Problem
from .system import entries_of

Multipliers: TypeAlias = Blocks[Array] | Array | None
"""Lagrange multipliers for each source; for a decision-dependent set, `tau` at each step."""


@dataclass(frozen=True, eq=False, init=False)
class Noise:
    """Independent Gaussian noises: what an adversary plays, or a truth to try a controller on.

    Each part is a `Gaussian`. As an argument, a part may also be a bare covariance, which keeps
    the problem's mean, or be left out, which keeps the problem's nominal.

    Attributes:
        initial: The law of `x_0`.
        process: The law of each `w_t`.
        measurement: The law of each `v_t`.
        feedback: Only for a decision-dependent adversary: `(q, n + k + p)`, or a stack of them. The
            mean of `w_t` gains `feedback @ (x_t, s_t, v_t)`, where `s` is the controller's state.
    """

    initial: Gaussian
    process: Gaussian
    measurement: Gaussian
    feedback: Array | None

    def __init__(
        self,
        initial: Gaussian | Matrix | None = None,
        process: Gaussian | Matrix | None = None,
        measurement: Gaussian | Matrix | None = None,
        feedback: Matrix | None = None,
    ) -> None:
        laws = {"initial": initial, "process": process, "measurement": measurement}
        vars(self).update(laws, feedback=feedback)


def as_noise(problem: Problem, noise: Noise | None) -> Noise:
    """`noise` with three full `Gaussian`s that fit the problem; the nominal for `None`."""
    noise = Noise() if noise is None else noise
    require_type("noise", noise, Noise, "write Noise(process=Gaussian(W)), or pass solution.noise")
    parts = {}
    for role in ROLES:
        nominal, part = getattr(problem, role), getattr(noise, role)
        if part is None:
            part = known(nominal.covariance, nominal.mean)
        elif not isinstance(part, AmbiguitySet):
            part = Gaussian(part, nominal.mean)
        require_type(f"noise.{role}", part, Gaussian, "a noise is one distribution, not a set")
        horizon = None if role == "initial" else problem.horizon
        parts[role] = fitted(part, f"noise.{role}", horizon, *entries_of(problem.system, role))
    feedback = None if noise.feedback is None else as_matrix("noise.feedback", noise.feedback)
    return Noise(**parts, feedback=feedback)


def names_of(problem: Problem, role: str) -> Names:
    """The names of the entries of one source of noise."""
    return entries_of(problem.system, role)[1]


def noise_of(problem: Problem, covariances: Blocks[Array]) -> Noise:
    """Stacks of covariances as a result shows them, with the problem's means."""
    X0, W, V = without_time(problem, covariances)
    if problem.stationary:
        X0 = problem.initial.covariance
    return Noise(*(known(S, s.mean) for S, s in zip((X0, W, V), problem.sets, strict=True)))


def moments_of(problem: Problem, noise: Noise) -> tuple[Blocks[Array], Blocks[Array]]:
    """The covariances and the means of a result of `as_noise`, as stacks."""
    parts = (noise.initial, 1), (noise.process, problem.steps), (noise.measurement, problem.steps)
    covariances = Blocks(*(stack(part.covariance, count) for part, count in parts))
    return covariances, Blocks(*(stack(part.mean, count, rank=1) for part, count in parts))


def without_time(problem: Problem, blocks: Blocks[Array]) -> Blocks[Array]:
    """Drop the time axis where it means nothing: of `initial`, and on an infinite horizon."""
    if problem.stationary:
        return Blocks(*(part[0] for part in blocks))
    return Blocks(blocks.initial[0], blocks.process, blocks.measurement)
