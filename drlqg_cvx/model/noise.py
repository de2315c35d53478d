"""One distribution for all the noise of a problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..errors import ProblemError
from ..sets.base import AmbiguitySet, fitted
from ..sets.gaussian import Gaussian, known
from ..utils.input import as_matrix, require_type
from ..utils.labels import Names
from ..utils.linalg import Array, block, block_diagonal, stack
from ..utils.memory import require_memory
from ..utils.types import Matrix, Record
from .joint import fitted_joint, joined, joint_size, split
from .problem import ROLES, Blocks, Problem
from .system import entries_of

_NOT_A_SET = "a noise is one distribution, not a set, so write Gaussian(covariance)"

Multipliers: TypeAlias = Blocks[Array] | Array | None
"""Lagrange multipliers for each source; for a decision-dependent set, `tau` at each step."""


@dataclass(frozen=True, eq=False, init=False)
class Noise:
    """Gaussian noise: what an adversary plays, or a truth to try a controller on.

    Each part is a `Gaussian`. As an argument, a part may also be a bare covariance, which keeps
    the problem's mean, or be left out, which keeps the problem's nominal.

    Attributes:
        initial: The law of `x_0`.
        process: The law of each `w_t`.
        measurement: The law of each `v_t`.
        feedback: Only for a decision-dependent adversary: `(q, n + k + p)`, or a stack of them. The
            mean of `w_t` gains `feedback @ (x_t, s_t, v_t)`, where `s` is the controller's state.
        joint: Instead of all these, on a finite horizon: one law for the vector
            `(x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})`, which may be correlated over time.
    """

    initial: Gaussian
    process: Gaussian
    measurement: Gaussian
    feedback: Array | None
    joint: Gaussian | None = None

    def __init__(
        self,
        initial: Gaussian | Matrix | None = None,
        process: Gaussian | Matrix | None = None,
        measurement: Gaussian | Matrix | None = None,
        feedback: Matrix | None = None,
        *,
        joint: Gaussian | Matrix | None = None,
    ) -> None:
        laws = {"initial": initial, "process": process, "measurement": measurement}
        vars(self).update(laws, feedback=feedback, joint=joint)


def as_noise(problem: Problem, noise: Noise | None) -> Noise:
    """`noise` with full `Gaussian`s that fit the problem; the nominal for `None`.

    It has the three parts, unless it or the problem is joint.
    """
    noise = Noise() if noise is None else noise
    require_type("noise", noise, Noise, "write Noise(process=Gaussian(W)), or pass solution.noise")
    if noise.joint is not None or problem.joint is not None:
        return Noise(joint=_as_joint(problem, noise))
    parts: Record = {}
    stated = problem._arguments()["system"]
    for role in ROLES:
        nominal, part = getattr(problem, role), getattr(noise, role)
        horizon = None if role == "initial" else problem.horizon
        part = known(nominal.covariance, nominal.mean) if part is None else part
        law = part if isinstance(part, AmbiguitySet) else Gaussian(part)
        require_type(f"noise.{role}", law, Gaussian, _NOT_A_SET)
        whole = law.covariance.shape[-1:] == nominal.covariance.shape[-1:]
        size, names, why = entries_of(problem.system if whole else stated, role)
        law = law if law is part else law._with(mean=nominal.mean[..., :size])
        parts[role] = _completed(fitted(law, f"noise.{role}", horizon, size, names, why), nominal)
    feedback = None if noise.feedback is None else as_matrix("noise.feedback", noise.feedback)
    return Noise(**parts, feedback=feedback)


def _completed(law: AmbiguitySet, nominal: AmbiguitySet) -> AmbiguitySet:
    """A law of the plant's own noise, with the nominal for the entries that a servo adds."""
    if (size := law.mean.shape[-1]) == nominal.mean.shape[-1]:
        return law
    covariance = block_diagonal(law.covariance, nominal.covariance[..., size:, size:])
    return known(
        covariance, block([[law.mean[..., None]], [nominal.mean[..., size:, None]]])[..., 0]
    )


def marginals_of(problem: Problem, noise: Noise | None) -> Noise:
    """A noise with three parts; of a joint one, the law of each noise by itself."""
    noise = as_noise(problem, noise)
    return as_noise(problem._with(joint=noise.joint).marginal, None) if noise.joint else noise


def is_white(problem: Problem) -> bool:
    """Whether the nominal noises are independent of each other and over time."""
    joint = problem.joint
    return joint is None or np.array_equal(joint.covariance, joined(problem.nominal, ())[0])


def _as_joint(problem: Problem, noise: Noise) -> Gaussian:
    """A joint law. A single part replaces its block of the nominal, and is independent."""
    system, given = problem.system, [role for role in ROLES if getattr(noise, role) is not None]
    if noise.feedback is not None or (noise.joint is not None and given):
        other = given[0] if noise.feedback is None else "feedback"
        raise ProblemError(f"a joint noise or a joint set cannot go with noise.{other}")
    if noise.joint is not None:
        size = joint_size(system, problem.horizon)
        remedy = "give a noise for each step, or in simulate and compare use a sampler"
        require_memory(f"a joint noise of {size:,} dimensions", 40.0 * size**2, remedy)
        law = noise.joint
        if not isinstance(law, AmbiguitySet):
            law = Gaussian(law, np.concatenate([mean.ravel() for mean in problem.means]))
        require_type("noise.joint", law, Gaussian, _NOT_A_SET)
        return fitted_joint(law, "noise.joint", system, problem.horizon)
    assert problem.joint is not None
    covariance, mean = joined(*moments_of(problem, as_noise(problem.marginal, noise)))
    entries = zip(ROLES, split(system, np.arange(len(mean))), strict=True)
    kept = np.concatenate(
        [np.zeros(0, int), *(i.ravel() for role, i in entries if role not in given)]
    )
    covariance[np.ix_(kept, kept)] = problem.joint.covariance[np.ix_(kept, kept)]
    return known(covariance, mean)


def names_of(problem: Problem, role: str) -> Names:
    """The names of the entries of one source of noise."""
    return entries_of(problem.system, role)[1]


def noise_of(problem: Problem, covariances: Sequence[Array]) -> Noise:
    """Stacks of covariances as a result shows them, with the problem's means."""
    X0, W, V = without_time(problem, Blocks(*covariances))
    if problem.stationary:
        X0 = problem.initial.covariance
    return Noise(*(known(S, s.mean) for S, s in zip((X0, W, V), problem.sets, strict=True)))


def moments_of(problem: Problem, noise: Noise) -> tuple[Blocks[Array], Blocks[Array]]:
    """The covariances and the means of a result of `as_noise`, as stacks."""
    if noise.joint is not None:
        raise ProblemError("this needs a noise for each step, and the noise is joint")
    parts = (noise.initial, 1), (noise.process, problem.steps), (noise.measurement, problem.steps)
    covariances = Blocks(*(stack(part.covariance, count) for part, count in parts))
    return covariances, Blocks(*(stack(part.mean, count, rank=1) for part, count in parts))


def without_time(problem: Problem, blocks: Blocks[Array]) -> Blocks[Array]:
    """Drop the time axis where it means nothing: of `initial`, and on an infinite horizon."""
    if problem.stationary:
        return Blocks(*(part[0] for part in blocks))
    return Blocks(blocks.initial[0], blocks.process, blocks.measurement)
