"""The upper problem (U), the dual of (L): the controller moves first."""

from collections.abc import Callable

import cvxpy as cp

from ...linear.estimation import Estimation
from ...model.problem import Blocks
from ...sets.gaussian import known
from ...utils.linalg import Array
from ..solvers.solver import Solver
from ..source import Source
from .form import COVARIANCES, SENSITIVITIES, Data, Form, Layout, Support
from .program import Program, by_name
from .scaling import Scaling
from .steps import Matrices, above, adjoint, equal, joined, priced, stacked, total


def upper_statement(data: Data, Y: Matrices, n: int) -> tuple[Blocks[Matrices], Matrices, Matrices]:
    """The sensitivities in (U), and the two sides of its equation.

    minimise  the sum of the sets' support functions at F[x0], F[w_t], F[v_t]
    subject to  Y_t = [[N_t, .], [., F[v_t]]] >= 0
                [I; -C]' Y_t [I; -C] = Theta_t + A' N_{t+1} A
                F[x0] = P_0 + N_0,  F[w_t] = G' (P_{t+1} + N_{t+1}) G
    """
    N, entry, P = Y[:, :n, :n], data.entry, data.P

    def ahead(own: Matrices, maps: Matrices | None) -> Matrices:
        """`own_t + maps_t' N_{t+1} maps_t`, where `N_T = 0`."""
        early = [own[data.before] + adjoint(maps, N[data.after])] if len(data.A) else []
        return joined([*early, own[len(data.A) :]])

    first = joined([P.initial]) if data.stationary else P.initial + adjoint(entry.initial, N[:1])
    F = Blocks(first, ahead(P.process, entry.process), adjoint(entry.measurement, Y[:, n:, n:]))
    return F, adjoint(data.coupling, Y), ahead(data.Theta, data.A)


def upper_problem(
    estimation: Estimation, sources: Blocks[Source], form: Form
) -> tuple[Program, Callable[[], Array]]:
    """(U), and a function that reads the filter gains off its solution."""
    T, p, n = estimation.C.shape
    Y = form.layout.variable("Y", T, n + p)
    F, seen, price = upper_statement(form.data, Y, n)
    objective, duals = worst_cost(form.layout, sources, F)
    if form.unused is not None:  # which holds unused entries at zero
        objective += priced(form.unused, Y)
    constraints = [*above(Y), *equal(seen, price), *duals]
    named = {**by_name(SENSITIVITIES, F, form.unit), "Y": form.dual_matrix(Y)}
    program = Program(cp.Minimize(objective), constraints, named, form.unit, estimation.constant)
    return program, lambda: form.recover_gain(stacked(Y).value)


def worst_cost(layout: Layout, sources: Blocks[Source], F: Blocks[Matrices]) -> Support:
    """The sum of the sets' support functions."""
    supports = list(map(layout.support, sources, F, COVARIANCES))
    return total(value for value, _ in supports), [c for _, own in supports for c in own]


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
