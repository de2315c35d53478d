"""The upper problem (U), the dual of (L): the controller moves first."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ... import _cones as cones
from ..._linalg import Array
from ...linear.estimation import Estimation
from ...model.problem import Blocks
from ...sets.gaussian import known
from ..solvers.solver import Solver
from ..source import Source
from .lower import successive
from .program import Program
from .scaling import Scaling


def upper_problem(
    estimation: Estimation, sources: Blocks[Source], scaling: Scaling
) -> tuple[Program, Callable[[], Array]]:
    """(U), and a function that reads the filter gains off its solution.

    minimise  the sum of the sets' support functions at F[x0], F[w_t], F[v_t]
    subject to  Y_t = [[N_t, .], [., F[v_t]]] >= 0
                [I; -C]' Y_t [I; -C] = error_price_t + A' N_{t+1} A
                F[x0] = P_0 + N_0,  F[w_t] = P_{t+1} + N_{t+1}
    """
    A, unit, (T, _, n) = estimation.A, scaling.unit, estimation.C.shape
    P, price = estimation.noise_price / unit, estimation.error_price / unit
    He, J, unused = scaling.error, scaling.state, scaling.unused
    Y = cp.Variable(unused.shape, symmetric=True, name="Y")  # whitened, as (L)'s inequality is
    N = Y[:, :n, :n]

    def ahead(maps: Array) -> cp.Expression:
        """`maps_t' N_{t+1} maps_t` for each step, where `N_T = 0`."""
        now, before = successive(estimation)
        parts = [cones.congruence((J[now] @ maps[before]).mT, N[now])] if len(J[now]) else []
        last = [] if estimation.stationary else [cp.Constant(np.zeros((1, n, n)))]
        return cp.concatenate(parts + last, axis=0)

    first = (
        cp.Constant(P[:1]) if estimation.stationary else P[:1] + cones.congruence(J[:1].mT, N[:1])
    )
    F = first, P[1:] + ahead(cones.identity(T, n)), cones.congruence(scaling.noise.mT, Y[:, n:, n:])
    supports = [source.support(part) for source, part in zip(sources, F, strict=True)]
    mismatch = cones.congruence(scaling.coupling.mT, Y) - He.mT @ price @ He - ahead(A @ He)
    idle = cp.sum(cones.inner(unused, Y))  # holds unused entries at zero
    objective = cp.Minimize(sum(cp.sum(value) for value, _ in supports) + idle)
    duals = [c for _, extra in supports for c in extra]
    constraints = [Y >> 0, cones.triangle(mismatch) == 0, *duals]
    named = {"F_x0": unit * F[0][0], "F_w": unit * F[1], "F_v": unit * F[2], "Y": Y}
    program = Program(objective, constraints, named, unit, estimation.constant)
    return program, lambda: scaling.recover_gain(Y.value)


def conic_gains(
    estimation: Estimation, covariances: Blocks[Array], nominal: Blocks[Array], solver: Solver
) -> Array:
    """The controller's best response to fixed covariances, read off the SDP."""
    fixed = Blocks(*(Source(known(S, None), len(S)) for S in covariances))
    # Scaled at the covariances themselves, the SDP would only confirm their Kalman gains.
    reference = Blocks(*((S + N) / 2 for S, N in zip(covariances, nominal, strict=True)))
    program, gains = upper_problem(estimation, fixed, Scaling(estimation, reference))
    solver.run(program, "the controller's best response")
    return gains()
