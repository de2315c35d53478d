"""The whole noise of a run as one vector: `(x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})`."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from ..errors import ProblemError
from ..sets.base import Kind, fitted
from ..utils.linalg import Array
from ..utils.memory import require_memory
from .system import System

_MATRICES = 100
"""The iteration keeps about so many matrices of the size of the joint covariance."""


def joint_size(system: System, horizon: float) -> int:
    """The length of the vector."""
    if horizon == np.inf:
        raise ProblemError(
            "joint noise needs a finite horizon, but the problem's is infinite; give a number of "
            "steps, or give process and measurement instead of joint"
        )
    return system.n + int(horizon) * (system.q + system.p)


def require_dense(system: System, horizon: float) -> None:
    """Refuse a joint set for which the iteration and the controller would not fit in memory."""
    size, states = joint_size(system, horizon), system.n + system.p * horizon
    require_memory(
        f"a joint set of {size:,} dimensions",
        8.0 * (_MATRICES * size**2 + horizon * states**2),
        "shorten the horizon, or give a set for each step. For a joint KLBall about a white "
        "nominal, dlqg with EndogenousKLBall(W, radius / horizon, mean=mean) as the process noise "
        "takes time linear in the horizon, but no limit and no regret",
    )


def fitted_joint(noise_set: Kind, role: str, system: System, horizon: float) -> Kind:
    """`fitted`, for a set or a law of the whole vector."""
    size, T = joint_size(system, horizon), int(horizon)
    why = f"{system.n} for x_0, then {T} x {system.q} for w and {T} x {system.p} for v"
    return fitted(noise_set, role, None, size, why=why)


def split(system: System, X: Array) -> tuple[Array, Array, Array]:
    """The rows of `X` that belong to `x_0`, `w` and `v`, each with time first."""
    n, q, p = system.n, system.q, system.p
    parts = np.split(X, [n, n + (len(X) - n) // (q + p) * q])
    x0, w, v = (Y.reshape(-1, d, *X.shape[1:]) for Y, d in zip(parts, (n, q, p), strict=True))
    return x0, w, v


def diagonal_blocks(system: System, S: Array) -> tuple[Array, Array, Array]:
    """The covariance of each single noise, as stacks."""
    X0, W, V = (S[i[:, :, None], i[:, None, :]] for i in split(system, np.arange(len(S))))
    return X0, W, V


def joined(covariances: Iterable[Array], means: Iterable[Array]) -> tuple[Array, Array]:
    """The covariance and the mean of the vector, for stacks of independent noises."""
    covariance = scipy.linalg.block_diag(*(S for part in covariances for S in part))
    return covariance, np.concatenate([[], *(mean.ravel() for mean in means)])
