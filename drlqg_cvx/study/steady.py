"""How a run on an infinite horizon forgets its start: by a draw, or by a warm-up."""

import math

import numpy as np

from .._linalg import Array, scaled_eigh, spectral_radius
from ..linear.closed_loop import ClosedLoop
from ..linear.lyapunov import equilibrium, stationary_lyapunov
from ..model.noise import Noise
from ..thresholds import FORGOTTEN

MAX_WARMUP = 20_000


def steady_state(loop: ClosedLoop, law: Noise) -> tuple[Array, Array]:
    """The mean of a stable loop's state `z = (x, s)` in the long run, and a root of its covariance.

        mean = A mean + B v + (G w, 0) + a        Z = A Z A' + B V B' + diag(G W G', 0)

    The root is continuous in `Z`, so that like loops start alike on common random numbers.
    """
    A, B, n = loop.A[0], loop.B[0], loop.problem.system.n
    channel = loop.problem.channel
    drive, spread = loop.a[0] + B @ law.measurement.mean, B @ law.measurement.covariance @ B.T
    drive[:n] += channel.vector(law.process.mean)
    spread[:n, :n] += channel.covariance(law.process.covariance)
    unit, values, U = scaled_eigh(stationary_lyapunov(A.T, spread))
    return equilibrium(A, drive), unit[:, None] * U * np.sqrt(values) @ U.T


def settling_time(loop: ClosedLoop) -> int:
    """The steps after which a stable loop has forgotten its start, up to `MAX_WARMUP`."""
    decay = math.log(FORGOTTEN) / math.log(max(spectral_radius(loop.A[0]), FORGOTTEN))
    # A chain of delays has only zero modes, yet remembers for as many steps as it has states.
    return min(math.ceil(decay) + loop.A.shape[-1], MAX_WARMUP)


def transient(loop: ClosedLoop, warmup: int) -> float:
    """The share of the loop's slowest mode that outlasts a warm-up."""
    return min(spectral_radius(loop.A[0]), 1.0) ** warmup
