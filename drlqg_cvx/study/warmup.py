"""How a simulation on an infinite horizon starts: in the steady state, or with a warm-up.

Under Gaussian noise the steady state is Gaussian, and can be drawn. Otherwise the runs must go on
until they have forgotten their start. After `t` steps, the effect of the initial state has decayed
about as `r^t`, where `r` is the spectral radius of the closed loop. The start counts as forgotten
once `r^t <= FORGOTTEN`.
"""

import math
from typing import NamedTuple

import numpy as np

from ..linear.closed_loop import ClosedLoop
from ..linear.spectral.loop import driven_covariance
from ..model.noise import Noise, marginals_of, moments_of
from ..model.problem import Problem
from ..reductions import reduce
from ..thresholds import FORGOTTEN
from ..utils.linalg import Array, block_diagonal, continuous_root, spectral_radius

# The longest warm-up that is chosen automatically, since a barely stable loop would need a huge
# one. If this is too short, the report of the simulation says so.
MAX_WARMUP = 20_000


class SteadyStart(NamedTuple):
    """The Gaussian distribution from which the runs of one loop start.

    Attributes:
        mean: The mean of the loop's state `(x, s)`.
        root: A square root of the covariance of three things in turn: that state, the `memory` of
            a regret's benchmark, and the state of the noise's shaping filter.
        boundaries: The rows at which the second and the third begin. Both may be empty.
    """

    mean: Array
    root: Array
    boundaries: tuple[int, int]


def steady_start(problem: Problem, loop: ClosedLoop, noise: Noise) -> SteadyStart:
    """The steady state of a stable loop, under a noise that `as_noise` has completed."""
    covariances, means = moments_of(problem, marginals_of(problem, noise))
    mean, root = loop.steady_state(covariances, means)
    if noise.shaping is None:
        # White noise is independent of the benchmark's memory, so only that memory's mean counts.
        return SteadyStart(mean, root, (len(mean), len(mean)))

    A, B = loop.A[0], loop.noise_input
    reduction = reduce(problem)
    if reduction.benchmark:  # its memory moves as in `Hindsight.step`
        plant = reduction.steady_plant
        A = block_diagonal(A, plant.Ac)
        B = np.vstack([B, plant.Gw - plant.Gamma @ plant.P @ plant.Gw])
    root = continuous_root(driven_covariance(A, B, noise.shaping))
    return SteadyStart(mean, root, (len(mean), len(A)))


def settling_time(loop: ClosedLoop) -> int:
    """Count the steps after which a stable loop has forgotten its start, up to `MAX_WARMUP`."""
    radius = max(spectral_radius(loop.A[0]), FORGOTTEN)  # a radius of zero has no logarithm
    decay_steps = math.ceil(math.log(FORGOTTEN) / math.log(radius))
    # A chain of delays has only zero modes, yet remembers for as many steps as it has states.
    return min(decay_steps + loop.A.shape[-1], MAX_WARMUP)


def transient(loop: ClosedLoop, warmup: int) -> float:
    """Compute the share of the loop's slowest mode that is left after `warmup` steps, at most 1."""
    return min(spectral_radius(loop.A[0]), 1.0) ** warmup
