"""The whole noise of a run as one vector, on which a *joint* set is defined:

    xi = (x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})

This file has the layout of that vector, and the ways between it and the three separate noises.
"""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from ..errors import ProblemError
from ..sets.base import AmbiguitySet, Kind
from ..sets.conforming import conformed
from ..sets.gaussian import known
from ..utils.linalg import Array
from ..utils.memory import require_memory
from .blocks import Blocks
from .system import System

# The iteration keeps about this many matrices of the size of the joint covariance in memory.
_MATRICES = 100


def joint_size(system: System, horizon: float) -> int:
    """The length of `xi`."""
    if horizon == np.inf:
        raise ProblemError(
            "joint noise needs a finite horizon, but the problem's is infinite; give a number of "
            "steps, or give process and measurement instead of joint"
        )
    return system.n + int(horizon) * (system.q + system.p)


def require_joint_memory(system: System, horizon: float) -> None:
    """Refuse a joint set for which the iteration and the controller would not fit in memory."""
    size = joint_size(system, horizon)
    states = system.n + system.p * horizon  # of the controller, which remembers each measurement
    require_memory(
        f"a joint set of {size:,} dimensions",
        8.0 * (_MATRICES * size**2 + horizon * states**2),
        "shorten the horizon, or give a set for each step. For a joint KLBall about a white "
        "nominal, dlqg with EndogenousKLBall(W, radius / horizon, mean=mean) as the process noise "
        "takes time linear in the horizon, but no limit and no regret",
    )


def conformed_joint(noise_set: Kind, role: str, system: System, horizon: float) -> Kind:
    """A set or a distribution of `xi`, checked against its length and brought to full size."""
    size = joint_size(system, horizon)
    T = int(horizon)
    why = f"{system.n} for x_0, then {T} x {system.q} for w and {T} x {system.p} for v"
    return conformed(noise_set, role, None, size, why=why)


def split(system: System, X: Array) -> Blocks[Array]:
    """The rows of `X` that belong to `x_0`, to the `w_t` and to the `v_t`, each as a stack.

    `X` has a row for each entry of `xi`. For a vector, the shapes are `(1, n)`, `(T, q)` and
    `(T, p)`. The columns of a matrix follow as one more axis.
    """
    n, q, p = system.n, system.q, system.p
    steps = (len(X) - n) // (q + p)
    parts = zip(np.split(X, [n, n + steps * q]), (n, q, p), strict=True)
    return Blocks(*(rows.reshape(-1, size, *X.shape[1:]) for rows, size in parts))


def diagonal_blocks(system: System, S: Array) -> Blocks[Array]:
    """The covariance of each single noise, as stacks, from the covariance `S` of `xi`."""
    entries = split(system, np.arange(len(S)))  # `i[t]` are the indices in `xi` of step t's noise
    return Blocks(*(S[i[:, :, None], i[:, None, :]] for i in entries))


def marginal_distributions(system: System, joint: AmbiguitySet) -> Blocks[AmbiguitySet]:
    """The Gaussian distribution of each noise by itself, under the nominal of a joint set."""
    X0, W, V = diagonal_blocks(system, joint.covariance)
    x0, w, v = split(system, joint.mean)
    return Blocks(known(X0[0], x0[0]), known(W, w), known(V, v))


def joined(covariances: Iterable[Array], means: Iterable[Array]) -> tuple[Array, Array]:
    """The covariance and the mean of `xi`, for stacks of independent noises."""
    covariance = scipy.linalg.block_diag(*(S for part in covariances for S in part))
    return covariance, np.concatenate([[], *(mean.ravel() for mean in means)])
