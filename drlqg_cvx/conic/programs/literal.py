"""The paper's (U) as printed: a dense causal `U` on purified observations.

It assumes neither Riccati's recursion nor the separation principle, so it is the check on all
the other programs. Its size grows with the square of the horizon.
"""

import cvxpy as cp
import numpy as np
import scipy.linalg

from ... import _cones as cones
from ..._linalg import Array, cholesky, whiten
from ...errors import ProblemError
from ...linear.purified import Purified
from ...model.problem import Blocks, Problem
from ..solvers.size import require_room
from ..source import Source
from .program import Program


def literal_problem(problem: Problem, sources: Blocks[Source]) -> Program:
    """Minimise the sum of the sets' support functions at the diagonal blocks of `F(U)`.

    Completing the square, with `M = Delta' Delta`, the cost is `|Delta (u - u*)|^2` plus the
    cost of `u*`, the input that knows all the noise in advance. So `F_i(U)` is a constant plus
    `Gamma_i' Gamma_i` with `Gamma_i` affine in `U`, which is one Schur complement.
    """
    T, n, m, p = problem.steps, problem.system.n, problem.system.m, problem.system.p
    if not problem.stationary:
        sizes = [(T, n + m * T // 2), (T, p + m * T // 2)]
        require_room("the paper's literal (U)", sizes, "use upper_program, which is linear in T")
    dense = Purified(problem)
    Delta = dense.square_root()
    foresight = np.linalg.solve(Delta.T, dense.X)  # -Delta u*
    constant = dense.costs_of(-np.linalg.solve(Delta, foresight))

    # The variable is Delta U, over whitened innovations and less its optimum at the typical
    # noise. Both factors are lower triangular, so it is causal exactly if U is.
    state = np.concatenate([sources.initial.typical, sources.process.typical])
    W, V = scipy.linalg.block_diag(*state), scipy.linalg.block_diag(*sources.measurement.typical)
    root = cholesky(dense.D @ W @ dense.D.T + V)
    if root is None:
        raise ProblemError(
            "the paper's literal (U) needs observations whose covariance is definite in floating "
            "point; here it is singular, or the open loop grows too much over the horizon"
        )
    innovations = scipy.linalg.solve_triangular(root, np.eye(p * T), lower=True)
    seen = innovations @ dense.D
    center = np.where(dense.causal, -foresight @ W @ seen.T, 0.0)
    miss_w, miss_v = center @ seen + foresight, center @ innovations
    reference = np.sum(miss_w @ W * miss_w) + np.sum(miss_v @ V * miss_v) + np.sum(constant * state)
    unit = reference / T or 1.0

    rows, columns = np.nonzero(dense.causal)
    free = cp.Variable((1, len(rows)), name="Y")
    Y = cones.scatter(free, rows, columns, dense.causal.shape)[0]
    constraints: list[cp.Constraint] = []

    def sensitivity(gain: Array, miss: Array, typical: Array, step: int) -> cp.Expression:
        """`Gamma' Gamma / unit` from above, for a noise that inputs see from `step` on."""
        H, inverse = whiten(typical)
        early, late = miss[: m * step] / np.sqrt(unit), miss[m * step :] / np.sqrt(unit)
        if not (len(late) and H.any()):
            return cp.Constant(miss.T @ miss / unit)
        H, inverse = H[:, H.any(axis=0)], inverse[H.any(axis=0)]
        Gamma = Y[m * step :] @ (gain @ H) + late @ H
        Phi = cp.Variable((H.shape[1], H.shape[1]), symmetric=True, name="Phi")
        constraints.append(cp.bmat([[Phi, Gamma.T], [Gamma, np.eye(len(late))]]) >> 0)
        return early.T @ early + inverse.T @ Phi @ inverse

    def blocks(gain: Array, miss: Array, typical: Array) -> cp.Expression:
        d = typical.shape[-1]
        parts = [slice(d * t, d * (t + 1)) for t in range(len(typical))]
        each = [sensitivity(gain[:, s], miss[:, s], typical[t], t) for t, s in enumerate(parts)]
        return cp.concatenate([cp.reshape(F, (1, d, d), order="C") for F in each], axis=0)

    F_state = constant / unit + blocks(seen, miss_w, state)
    F = F_state[:1], F_state[1:], blocks(innovations, miss_v, sources.measurement.typical)
    supports = [source.support(part) for source, part in zip(sources, F, strict=True)]
    objective = cp.Minimize(sum(cp.sum(value) for value, _ in supports))
    constraints += [c for _, extra in supports for c in extra]
    U = np.linalg.inv(Delta) @ (center + np.sqrt(unit) * Y) @ innovations
    named = {"U": U, "F_x0": unit * F[0][0], "F_w": unit * F[1], "F_v": unit * F[2]}
    return Program(objective, constraints, named, unit, dense.mean_cost())
