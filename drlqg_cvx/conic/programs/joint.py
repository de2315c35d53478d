"""(L) and (U) for one set on the whole noise. They are dense, and so for small problems.

With the notation of `linear/joint.py`, and `Y` causal:

    (U)  minimise  max over M in the set of <F, M>    subject to  F >= F* + (Z + Y D)' (Z + Y D)
    (L)  maximise  <F*, M> + 2 <G, Z> - tr Lambda     subject to  Lambda >= G M^-1 G',
                                                                  causal(G D') = 0,  M in the set

At the optimum `G = (Z + Y D) M`, and the equation says that what the controller misses is
uncorrelated with all that it has seen.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...linear.youla import Youla
from ...utils import cones
from ...utils.linalg import Array, reciprocal, whiten
from ..evaluation import Evaluation
from ..solvers.size import require_room
from ..source import Source
from .program import Program


class _Scaled(NamedTuple):
    """The data where the typical member is the identity, and its innovations are white.

    The variable is then `(Y - reference) J^-1 / sqrt(unit)`, which is causal exactly if `Y` is.
    """

    Z: Array
    D: Array
    inverse: Array
    reference: Array
    J: Array
    unit: float


def joint_cones(youla: Youla, source: Source) -> list[tuple[int, int]]:
    """`(count, side)` of the semidefinite cones, which (L) and (U) have alike."""
    return [(1, sum(youla.Z.shape)), *source.cone_sizes]


def joint_lower(
    youla: Youla, source: Source, scaled: bool = True
) -> tuple[Program, Callable[[], tuple[Array, bool]]]:
    """(L), and a function that makes the solver's `M` feasible."""
    (Z, D, inverse, _, J, unit), (M, constraints, recover) = (
        _scaled(youla, source, scaled),
        source.covariances(),
    )
    G, Lambda = (
        cp.Variable(Z.shape, name="G"),
        cp.Variable((len(Z),) * 2, symmetric=True, name="Lambda"),
    )
    seen = np.nonzero(youla.causal & J.any(axis=1))
    constraints = [cp.PSD(cp.bmat([[Lambda, G], [G.T, inverse @ M[0] @ inverse.T]])), *constraints]
    constraints += [(G @ D.T)[seen] == 0] if len(seen[0]) else []
    value = cones.inner(youla.least / unit, M)[0] + 2 * cp.sum(cp.multiply(Z, G)) - cp.trace(Lambda)
    return Program(cp.Maximize(value), constraints, {"M": M[0]}, unit, youla.constant), recover


def joint_upper(
    youla: Youla, source: Source, scaled: bool = True
) -> tuple[Program, Callable[[], Array]]:
    """(U), and a function that reads `Y` off its solution."""
    Z, D, inverse, reference, J, unit = _scaled(youla, source, scaled)
    rows, columns = np.nonzero(youla.causal & J.any(axis=1))
    change = cp.Constant(np.zeros(youla.causal.shape))
    if len(rows):
        free = cp.Variable((1, len(rows)), name="Y")
        change = cones.scatter(free, rows, columns, youla.causal.shape)[0]
    Phi, miss = cp.Variable((len(inverse),) * 2, symmetric=True, name="Phi"), Z + change @ D
    F, Y = youla.least / unit + inverse.T @ Phi @ inverse, reference + unit**0.5 * change @ J
    value, constraints = source.support(F[None])
    constraints = [cp.PSD(cp.bmat([[Phi, miss.T], [miss, np.eye(len(Z))]])), *constraints]
    named = {"F": unit * F, "Y": Y}
    return Program(cp.Minimize(value[0]), constraints, named, unit, youla.constant), lambda: Y.value


def evaluate_joint_lower(youla: Youla, source: Source, M: Array) -> Evaluation:
    """(L) at `M`, with `G = (Z + Y D) M` and `Lambda = G M^-1 G'` for the best `Y` against it."""
    miss = youla.Z + youla.respond(M) @ youla.D
    G, variances = miss @ M, abs(M.diagonal())
    objective = np.vdot(youla.least, M) + 2 * np.vdot(G, youla.Z) - np.vdot(G, miss)
    sizes = [np.sqrt(X**2 @ variances) for X in (abs(youla.Z) + abs(miss), youla.D)]
    faults = {
        "causal(G D') = 0": (
            abs(G @ youla.D.T) * youla.causal * reciprocal(np.outer(*sizes))
        ).max(),
        f"the set of {source.name}": source.distance(M[None])[0],
    }
    name = max(faults, key=faults.__getitem__)
    return Evaluation(float(objective), float(faults[name]), name)


def _scaled(youla: Youla, source: Source, scaled: bool) -> _Scaled:
    remedy = 'use fewer steps, or solve with method="fast", which needs a closed form'
    require_room("the conic programs of a joint set", joint_cones(youla, source), remedy)
    (Z, D), typical = (youla.Z, youla.D), source.typical[0]
    if not (scaled and typical.any()):
        return _Scaled(Z, D, np.eye(len(typical)), 0.0 * youla.causal, np.eye(len(D)), 1.0)
    (H, inverse), Y, J = whiten(typical), youla.respond(typical), youla.whitening(typical)[0]
    H, inverse = H[:, H.any(axis=0)], inverse[H.any(axis=0)]
    unit = float(np.vdot(youla.sensitivity(Y), typical)) / youla.form.steps or 1.0
    return _Scaled((Z + Y @ D) @ H / unit**0.5, J @ D @ H, inverse, Y, J, unit)
