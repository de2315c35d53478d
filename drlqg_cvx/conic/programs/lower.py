"""The lower problem (L) and the upper problem (U), both linear in the horizon.

On an infinite horizon they are the same programs with one step, which follows itself.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ... import _cones as cones
from ..._linalg import Array
from ...linear.regulator import Regulator
from ...model.problem import Blocks, Problem
from ..solvers.size import require_room
from ..source import Source
from .program import Program
from .scaling import Scaling


def sandwich_cones(problem: Problem, sources: Blocks[Source]) -> list[tuple[int, int]]:
    """`(count, side)` of the semidefinite cones, which (L) and (U) have alike."""
    filtering = problem.steps, problem.system.n + problem.system.p
    return [filtering, *(size for source in sources for size in source.cone_sizes)]


def require_room_for_sandwich(problem: Problem, sources: Blocks[Source]) -> None:
    """Refuse at once where (L) and (U) will not fit in memory."""
    remedy = 'use method="fast", which needs closed forms, or fewer states or steps'
    require_room("the conic programs (L) and (U)", sandwich_cones(problem, sources), remedy)


def lower_problem(
    regulator: Regulator, sources: Blocks[Source], scaling: Scaling
) -> tuple[Program, Blocks[Callable[[], tuple[Array, bool]]]]:
    """(L), and for each source a function that makes the solver's covariances feasible.

    maximise  <P_0, X0> + sum <P_{t+1}, W_t> + sum <G_t, E_t>
    subject to  diag(S_t, V_t) >= [I; -C] E_t [I; -C]'
                S_0 = X0,  S_{t+1} = A E_t A' + W_t,  X0, W_t, V_t in their sets
    """
    problem, P, G = regulator.problem, regulator.P, regulator.G
    T, n, p, A = problem.steps, problem.system.n, problem.system.p, problem.stages.A
    He, J = scaling.error, scaling.state
    members = [source.covariances() for source in sources]
    X0, W, V = (member.sigma for member in members)
    E = cp.Variable((T, n, n), symmetric=True, name="E")  # whitened by He

    # S is whitened term by term, so that CVXPY never multiplies out a long chain.
    now, before = _successive(problem)
    S = [] if problem.stationary else [cones.congruence(J[:1], X0)]
    if len(J[now]):
        carried = cones.congruence(J[now] @ A[before] @ He[before], E[before])
        S.append(carried + cones.congruence(J[now], W[before]))
    gap = np.zeros((T, n, p))
    prior = cones.bmat(
        [[cp.concatenate(S, axis=0), gap], [gap.mT, cones.congruence(scaling.noise, V)]]
    )
    inequality = prior + scaling.unused - cones.congruence(scaling.coupling, E)

    price = He.mT @ G @ He / scaling.unit
    terms = (P[:1] / scaling.unit, X0), (P[1:] / scaling.unit, W), (price, E)
    program = Program(
        cp.Maximize(sum(cp.sum(cones.inner(weight, X)) for weight, X in terms)),
        [inequality >> 0, *(c for member in members for c in member.constraints)],
        {"X0": X0[0], "W": W, "V": V, "E": cones.congruence(He, E)},
        scaling.unit,
        regulator.mean_cost,
    )
    return program, Blocks(*(member.recover for member in members))


def upper_problem(
    regulator: Regulator, sources: Blocks[Source], scaling: Scaling
) -> tuple[Program, Callable[[], Array]]:
    """(U), and a function that reads the filter gains off its solution.

    minimise  the sum of the sets' support functions at F[x0], F[w_t], F[v_t]
    subject to  Y_t = [[N_t, .], [., F[v_t]]] >= 0,  [I; -C]' Y_t [I; -C] = G_t + A' N_{t+1} A
                F[x0] = P_0 + N_0,  F[w_t] = P_{t+1} + N_{t+1}
    """
    problem, unit = regulator.problem, scaling.unit
    T, n, A = problem.steps, problem.system.n, problem.stages.A
    P, G = regulator.P / unit, regulator.G / unit
    He, J, unused = scaling.error, scaling.state, scaling.unused
    Y = cp.Variable(unused.shape, symmetric=True, name="Y")  # whitened, as (L)'s inequality is
    N = Y[:, :n, :n]

    def ahead(maps: Array) -> cp.Expression:
        """`maps_t' N_{t+1} maps_t` for each step, where `N_T = 0`."""
        now, before = _successive(problem)
        parts = [cones.congruence((J[now] @ maps[before]).mT, N[now])] if len(J[now]) else []
        last = [] if problem.stationary else [cp.Constant(np.zeros((1, n, n)))]
        return cp.concatenate(parts + last, axis=0)

    first = cp.Constant(P[:1]) if problem.stationary else P[:1] + cones.congruence(J[:1].mT, N[:1])
    F = first, P[1:] + ahead(cones.identity(T, n)), cones.congruence(scaling.noise.mT, Y[:, n:, n:])
    supports = [source.support(part) for source, part in zip(sources, F, strict=True)]
    mismatch = cones.congruence(scaling.coupling.mT, Y) - He.mT @ G @ He - ahead(A @ He)
    idle = cp.sum(cones.inner(unused, Y))  # holds unused entries at zero
    program = Program(
        cp.Minimize(sum(cp.sum(value) for value, _ in supports) + idle),
        [Y >> 0, cones.triangle(mismatch) == 0, *(c for _, extra in supports for c in extra)],
        {"F_x0": unit * F[0][0], "F_w": unit * F[1], "F_v": unit * F[2], "Y": Y},
        unit,
        regulator.mean_cost,
    )
    return program, lambda: scaling.recover_gain(Y.value)


def _successive(problem: Problem) -> tuple[slice, slice]:
    """The steps that have a predecessor, and those predecessors."""
    if problem.stationary:
        return slice(0, 1), slice(0, 1)
    return slice(1, problem.steps), slice(0, problem.steps - 1)
