"""The state of a stable closed loop in the long run."""

import numpy as np

from ..model.noise import Noise
from ..utils.linalg import Array, scaled_eigh
from .closed_loop import ClosedLoop
from .lyapunov import equilibrium, stationary_lyapunov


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
