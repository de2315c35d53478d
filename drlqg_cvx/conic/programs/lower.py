"""The lower problem (L), linear in the horizon: the adversary moves first.

On an infinite horizon it is the same program with one step, which follows itself.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ... import _cones as cones
from ..._linalg import Array
from ...linear.estimation import Estimation
from ...model.problem import Blocks
from ..solvers.size import require_room
from ..source import Source
from .program import Program
from .scaling import Scaling


def sandwich_cones(estimation: Estimation, sources: Blocks[Source]) -> list[tuple[int, int]]:
    """`(count, side)` of the semidefinite cones, which (L) and (U) have alike."""
    filtering = len(estimation.C), sum(estimation.C.shape[1:])
    return [filtering, *(size for source in sources for size in source.cone_sizes)]


def require_room_for_sandwich(estimation: Estimation, sources: Blocks[Source]) -> None:
    """Refuse at once where (L) and (U) will not fit in memory."""
    remedy = 'use method="fast", which needs closed forms, or fewer states or steps'
    require_room("the conic programs (L) and (U)", sandwich_cones(estimation, sources), remedy)


def lower_problem(
    estimation: Estimation, sources: Blocks[Source], scaling: Scaling
) -> tuple[Program, Blocks[Callable[[], tuple[Array, bool]]]]:
    """(L), and for each source a function that makes the solver's covariances feasible.

    maximise  <P_0, X0> + sum <P_{t+1}, W_t> + sum <error_price_t, E_t>
    subject to  diag(S_t, V_t) >= [I; -C] E_t [I; -C]'
                S_0 = X0,  S_{t+1} = A E_t A' + W_t,  X0, W_t, V_t in their sets
    """
    A, P, (T, p, n) = estimation.A, estimation.noise_price, estimation.C.shape
    He, J = scaling.error, scaling.state
    members = [source.covariances() for source in sources]
    X0, W, V = (member.sigma for member in members)
    E = cp.Variable((T, n, n), symmetric=True, name="E")  # whitened by He

    # S is whitened term by term, so that CVXPY never multiplies out a long chain.
    now, before = successive(estimation)
    S = [] if estimation.stationary else [cones.congruence(J[:1], X0)]
    if len(J[now]):
        carried = cones.congruence(J[now] @ A[before] @ He[before], E[before])
        S.append(carried + cones.congruence(J[now], W[before]))
    gap = np.zeros((T, n, p))
    noise = cones.congruence(scaling.noise, V)
    prior = cones.bmat([[cp.concatenate(S, axis=0), gap], [gap.mT, noise]])
    inequality = prior + scaling.unused - cones.congruence(scaling.coupling, E)

    price = He.mT @ estimation.error_price @ He / scaling.unit
    terms = (P[:1] / scaling.unit, X0), (P[1:] / scaling.unit, W), (price, E)
    objective = cp.Maximize(sum(cp.sum(cones.inner(weight, X)) for weight, X in terms))
    constraints = [inequality >> 0, *(c for member in members for c in member.constraints)]
    named = {"X0": X0[0], "W": W, "V": V, "E": cones.congruence(He, E)}
    program = Program(objective, constraints, named, scaling.unit, estimation.constant)
    return program, Blocks(*(member.recover for member in members))


def successive(estimation: Estimation) -> tuple[slice, slice]:
    """The steps that have a predecessor, and those predecessors."""
    if estimation.stationary:
        return slice(0, 1), slice(0, 1)
    return slice(1, None), slice(0, len(estimation.A) - 1)
