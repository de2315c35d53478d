"""The noise as one vector, on which a *joint* set is defined.

    finite horizon      xi = (x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})
    infinite horizon    xi = (w_t, v_t), which is the noise of any one step

This file has the layout of that vector, and the ways between it and the separate noises.
"""

import numpy as np
import scipy.linalg

from ..sets.base import AmbiguitySet, Kind
from ..sets.conforming import conformed
from ..sets.gaussian import Gaussian, known
from ..utils.labels import Names
from ..utils.linalg import Array
from ..utils.memory import require_memory
from .blocks import ROLES, Blocks
from .system import System, entries_of

# The iteration keeps about this many matrices of the size of the joint covariance in memory.
_MATRICES = 100


def joint_roles(horizon: float) -> tuple[str, ...]:
    """The sources of noise that are part of `xi`."""
    return ("process", "measurement") if horizon == np.inf else ROLES


def joint_size(system: System, horizon: float) -> int:
    """The length of `xi`."""
    if horizon == np.inf:
        return system.q + system.p
    return system.n + int(horizon) * (system.q + system.p)


def require_joint_memory(system: System, horizon: float) -> None:
    """Refuse a joint set for which the iteration and the controller would not fit in memory."""
    if horizon == np.inf:
        return
    size = joint_size(system, horizon)
    states = system.n + system.p * horizon  # of the controller, which remembers each measurement
    require_memory(
        f"a joint set of {size:,} dimensions",
        8.0 * (_MATRICES * size**2 + horizon * states**2),
        "shorten the horizon, make it infinite, or give a set for each step. For a joint KLBall "
        "about a white nominal, dlqg with EndogenousKLBall(W, radius / horizon, mean=mean) as the "
        "process noise takes time linear in the horizon, but no limit and no regret",
    )


def conformed_joint(noise_set: Kind, role: str, system: System, horizon: float) -> Kind:
    """A set or a distribution of `xi`, checked against its length and brought to full size."""
    size = joint_size(system, horizon)
    if horizon == np.inf:
        why = f"on an infinite horizon it is one step's: {system.q} for w and {system.p} for v"
        return conformed(noise_set, role, None, size, step_names(system), why)
    T = int(horizon)
    why = f"{system.n} for x_0, then {T} x {system.q} for w and {T} x {system.p} for v"
    return conformed(noise_set, role, None, size, why=why)


def step_names(system: System) -> Names:
    """The names of the entries of `(w_t, v_t)`, if each has a name of its own."""
    _, process, _ = entries_of(system, "process")
    names = (*(process or ()), *(system.outputs or ()))
    return names if len(set(names)) == system.q + system.p else None


def entries_in(system: System, horizon: float) -> Blocks[Array]:
    """The indices in `xi` of each noise, with a row for each step that it has there."""
    indices = np.arange(joint_size(system, horizon))
    if horizon < np.inf:
        return split(system, indices)
    w, v = np.split(indices[None], [system.q], axis=1)
    return Blocks(np.zeros((0, system.n), int), w, v)


def split(system: System, X: Array) -> Blocks[Array]:
    """The rows of `X` that belong to `x_0`, to the `w_t` and to the `v_t`, each as a stack.

    `X` has a row for each entry of a finite horizon's `xi`. For a vector, the shapes are `(1, n)`,
    `(T, q)` and `(T, p)`. The columns of a matrix follow as one more axis.
    """
    n, q, p = system.n, system.q, system.p
    steps = (len(X) - n) // (q + p)
    parts = zip(np.split(X, [n, n + steps * q]), (n, q, p), strict=True)
    return Blocks(*(rows.reshape(-1, size, *X.shape[1:]) for rows, size in parts))


def diagonal_blocks(system: System, S: Array) -> Blocks[Array]:
    """The covariance of each single noise, as stacks, from the covariance `S` of `xi`."""
    entries = split(system, np.arange(len(S)))  # `i[t]` are the indices in `xi` of step t's noise
    return Blocks(*(S[i[:, :, None], i[:, None, :]] for i in entries))


def marginal_distributions(
    system: System, joint: AmbiguitySet, initial: AmbiguitySet | None = None
) -> Blocks[AmbiguitySet]:
    """The Gaussian distribution of each noise by itself, under the nominal of a joint set.

    On an infinite horizon `xi` has no initial state, so that must be given, and is passed on.
    """
    if initial is not None:
        w, v = slice(system.q), slice(system.q, None)
        return Blocks(initial, *(known(joint.covariance[i, i], joint.mean[i]) for i in (w, v)))
    X0, W, V = diagonal_blocks(system, joint.covariance)
    x0, w_means, v_means = split(system, joint.mean)
    return Blocks(known(X0[0], x0[0]), known(W, w_means), known(V, v_means))


def joined(covariances: Blocks[Array], means: Blocks[Array], horizon: float) -> Gaussian:
    """The distribution of `xi`, for stacks of the moments of independent noises."""
    in_xi = slice(1, None) if horizon == np.inf else slice(None)  # with or without `initial`
    covariance = scipy.linalg.block_diag(*(S for part in covariances[in_xi] for S in part))
    return known(covariance, np.concatenate([mean.ravel() for mean in means[in_xi]]))
