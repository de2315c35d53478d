"""`Noise`: one distribution for all the noise of a problem, as opposed to a set of them.

A user may leave parts of a `Noise` out. `as_noise` completes it for a problem, and `moments_of` and
`noise_of` go between it and the stacks that the algorithms use.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..errors import ProblemError
from ..sets.base import AmbiguitySet
from ..sets.conforming import conformed
from ..sets.gaussian import Gaussian, known
from ..utils.input import as_matrix, require_type, set_fields
from ..utils.labels import Names
from ..utils.linalg import Array, block, block_diagonal, outer
from ..utils.memory import require_memory
from ..utils.types import Matrix, Record
from .blocks import ROLES, Blocks, covariances_of, means_of
from .joint import conformed_joint, joined, joint_size, marginal_distributions, split
from .problem import Problem, stated_system
from .system import entries_of

_NOT_A_SET = "a noise is one distribution, not a set, so write Gaussian(covariance)"

Multipliers: TypeAlias = Blocks[Array] | Array | None
"""The Lagrange multipliers of the sets' radii, with an array for each source of noise.

A joint set has a single array. So has a decision-dependent set, with an entry for each step.
"""


@dataclass(frozen=True, eq=False, init=False)
class Noise:
    """Gaussian noise: what an adversary plays, or a truth to try a controller on.

    Each part is a `Gaussian`. As an argument, a part may also be a bare covariance, which keeps
    the problem's mean, or be left out, which keeps the problem's nominal.

    Attributes:
        initial: The distribution of `x_0`.
        process: The distribution of each `w_t`.
        measurement: The distribution of each `v_t`.
        feedback: Only for a decision-dependent adversary: `(q, n + k + p)`, or a stack of them. The
            mean of `w_t` gains `feedback @ (x_t, s_t, v_t)`, where `s` is the controller's state,
            which has `k` entries.
        joint: Instead of all these, on a finite horizon: one distribution for the vector
            `(x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})`, which may be correlated over time.

    Examples:
        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example1")
        >>> noisy_sensor = dr.Noise(measurement=0.01)
        >>> round(dr.expected_cost(problem, dr.lqg(problem), noisy_sensor), 3)
        1.037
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
        parts = Blocks(initial, process, measurement)._asdict()
        set_fields(self, **parts, feedback=feedback, joint=joint)


def as_noise(problem: Problem, noise: Noise | None) -> Noise:
    """A user's `noise` with full `Gaussian`s that fit the problem; the nominal for `None`.

    The result has the three separate parts, unless the noise or the problem is joint.
    """
    noise = Noise() if noise is None else noise
    require_type("noise", noise, Noise, "write Noise(process=Gaussian(W)), or pass solution.noise")
    if noise.joint is not None or problem.joint is not None:
        return Noise(joint=_as_joint(problem, noise))
    parts: Record = {role: _as_part(problem, role, getattr(noise, role)) for role in ROLES}
    feedback = None if noise.feedback is None else as_matrix("noise.feedback", noise.feedback)
    return Noise(**parts, feedback=feedback)


def marginals_of(problem: Problem, noise: Noise | None) -> Noise:
    """A noise with three separate parts. Those of a joint noise are its marginal distributions."""
    noise = as_noise(problem, noise)
    if noise.joint is None:
        return noise
    return Noise(**marginal_distributions(problem.system, noise.joint)._asdict())


def moments_of(problem: Problem, noise: Noise) -> tuple[Blocks[Array], Blocks[Array]]:
    """The covariances and the means of a noise that `as_noise` has completed, as stacks."""
    if noise.joint is not None:
        raise ProblemError("this needs a noise for each step, and the noise is joint")
    parts = noise.initial, noise.process, noise.measurement
    return covariances_of(parts, problem.steps), means_of(parts, problem.steps)


def noise_of(problem: Problem, covariances: Sequence[Array]) -> Noise:
    """The noise that has these stacks of covariances, and the problem's means."""
    X0, W, V = without_time(problem, Blocks(*covariances))
    if problem.stationary:  # the game ignored the initial state, so it stays as it was stated
        X0 = problem.initial.covariance
    # `known` makes a `Gaussian` of these arrays exactly as they are.
    pairs = zip((X0, W, V), problem.sets, strict=True)
    return Noise(*(known(covariance, noise_set.mean) for covariance, noise_set in pairs))


def without_time(problem: Problem, blocks: Blocks[Array]) -> Blocks[Array]:
    """Drop the time axis where it means nothing: of `initial`, and on an infinite horizon."""
    if problem.stationary:
        return Blocks(*(part[0] for part in blocks))
    return blocks._replace(initial=blocks.initial[0])


def is_white(problem: Problem) -> bool:
    """Whether the nominal noises are independent of each other and over time."""
    if problem.joint is None:
        return True
    uncorrelated, _ = joined(problem.nominal, means=())
    return np.array_equal(problem.joint.covariance, uncorrelated)


def names_of(problem: Problem, role: str) -> Names:
    """The names of the entries of one source of noise."""
    _, names, _ = entries_of(problem.system, role)
    return names


def _as_part(problem: Problem, role: str, given: Gaussian | Matrix | None) -> AmbiguitySet:
    """One of the three parts of a noise, as a `Gaussian` of the full size."""
    nominal = getattr(problem, role)
    if given is None:
        return known(nominal.covariance, nominal.mean)
    part = given if isinstance(given, AmbiguitySet) else Gaussian(given)
    require_type(f"noise.{role}", part, Gaussian, _NOT_A_SET)

    # A servo's noise has entries for the bias too. A part may cover those, or only the plant's.
    full_size = part.covariance.shape[-1:] == nominal.covariance.shape[-1:]
    size, names, why = entries_of(problem.system if full_size else stated_system(problem), role)
    if part is not given:  # a bare covariance keeps the problem's mean
        part = Gaussian(given, nominal.mean[..., :size])
    horizon = None if role == "initial" else problem.horizon
    part = conformed(part, f"noise.{role}", horizon, size, names, why)
    if size == nominal.mean.shape[-1]:
        return part
    # The part covers only the plant, so the entries for the servo's bias keep their nominal.
    covariance = block_diagonal(part.covariance, nominal.covariance[..., size:, size:])
    mean = block([[part.mean[..., None]], [nominal.mean[..., size:, None]]])[..., 0]
    return known(covariance, mean)


def _as_joint(problem: Problem, noise: Noise) -> Gaussian:
    """The distribution of the whole noise `xi = (x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})`.

    A separate part replaces its block of the problem's nominal, and is independent of the rest.
    """
    system = problem.system
    given = [role for role in ROLES if getattr(noise, role) is not None]
    if noise.feedback is not None or (noise.joint is not None and given):
        other = given[0] if noise.feedback is None else "feedback"
        raise ProblemError(f"a joint noise or a joint set cannot go with noise.{other}")
    if noise.joint is not None:
        size = joint_size(system, problem.horizon)
        remedy = "give a noise for each step, or in simulate and compare use a sampler"
        # This allows for five matrices of doubles.
        require_memory(f"a joint noise of {size:,} dimensions", 40.0 * size**2, remedy)
        joint = noise.joint
        if not isinstance(joint, AmbiguitySet):  # a bare covariance keeps the problem's means
            joint = Gaussian(joint, np.concatenate([mean.ravel() for mean in problem.means]))
        require_type("noise.joint", joint, Gaussian, _NOT_A_SET)
        return conformed_joint(joint, "noise.joint", system, problem.horizon)

    assert problem.joint is not None
    if not given:
        return known(problem.joint.covariance, problem.joint.mean)
    covariance, mean = joined(*moments_of(problem, as_noise(problem.marginal, noise)))
    # The noises that were not given keep their nominal correlations with each other.
    kept = np.ones(len(mean), bool)
    entries = split(system, np.arange(len(mean)))
    for role in given:
        kept[getattr(entries, role)] = False
    return known(np.where(outer(kept), problem.joint.covariance, covariance), mean)
