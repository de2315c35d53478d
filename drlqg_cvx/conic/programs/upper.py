"""The upper problem (U), in which the controller moves first and plays a linear policy.

It is written here as the conic dual of (L), whose symbols `lower.py` defines. Its variable `Y_t` is
the Lagrange multiplier of the matrix inequality of (L), and `h` is a set's support function,
`h(F) = max <F, Sigma>`:

    minimise    h(F[x0]) + sum h(F[w_t]) + sum h(F[v_t])
    subject to  Y_t = [[N_t, .], [., F[v_t]]] >= 0
                [I; -C]' Y_t [I; -C] = Theta_t + A' N_{t+1} A,  N_T = 0
                F[x0] = P_0 + N_0,  F[w_t] = G' (P_{t+1} + N_{t+1}) G

`N_t` and `F[v_t]` are names for the diagonal blocks of `Y_t`, of the sizes of the state and of the
output. The dots stand for its other two blocks. Below, `F_i` is any of the three kinds of `F`, and
`Sigma_i` is the covariance of the same noise.

**Weak duality.** Take a feasible point of each program. The inner product of two semidefinite
matrices is not negative, so the inequality of (L) and the equation of (U) give

    <Theta_t + A' N_{t+1} A, E_t> <= <N_t, S_t> + <F[v_t], V_t>.

Add these over `t`, with `S_{t+1} = A E_t A' + G W_t G'`. The terms `<A' N_{t+1} A, E_t>` cancel,
and what is left says that the objective of (L) is at most `sum <F_i, Sigma_i>`. Each `Sigma_i` is
in its set, so that is at most the objective of (U).

**The controller.** Filter gains `L_t` give the feasible point `Y_t = J_t' M_t J_t`, where
`J_t = [I - L_t C, -L_t]` and `M_t = Theta_t + A' N_{t+1} A`. There the `F_i` are the sensitivities
of those gains, and the objective is their worst-case cost. The gains are read back from a solution
through this relation.

The program grows linearly with the horizon. `literal.py` has the dense form of (U) that Fochesato
et al. (2025) state.
"""

from collections.abc import Callable

import cvxpy as cp

from ...linear.estimation import Estimation
from ...model.blocks import Blocks
from ...sets.gaussian import known
from ...utils.linalg import Array
from ..compiled.compiled_set import Support
from ..solvers.solver import Solver
from ..source import Source
from .form import COVARIANCES, SENSITIVITIES, Data, Formulation, Layout, add_supports
from .program import Program, by_name
from .scaling import Scaling, halfway
from .steps import (
    Matrices,
    equal,
    inner_product,
    joined,
    semidefinite,
    stacked,
    transposed_congruence,
)


def upper_statement(data: Data, Y: Matrices, n: int) -> tuple[Blocks[Matrices], Matrices, Matrices]:
    """State (U) in a CVXPY variable `Y`, or evaluate it at an array, for `n` states.

    Returns:
        The sensitivities `F`, and the sides `[I; -C]' Y [I; -C]` and `Theta + A' N A` of the
        equation.
    """
    N = Y[:, :n, :n]
    entry, P = data.entry, data.P

    def plus_cost_to_go(weight: Matrices, Z: Matrices | None) -> Matrices:
        """Return `weight_t + Z_t' N_{t+1} Z_t`. A step without a successor keeps its weight."""
        last = weight[len(data.A) :]
        if not len(data.A):
            return joined([last])
        return joined([weight[data.before] + transposed_congruence(Z, N[data.after]), last])

    # `transposed_congruence(Z, X)` is `Z' X Z`. It takes each block of `Y` back through the matrix
    # by which that noise enters (L). `P.process` is `G' P_{t+1} G` already.
    if data.stationary:  # an average cost forgets the initial state, and its `P_0` is zero
        F_initial = joined([P.initial])
    else:
        F_initial = P.initial + transposed_congruence(entry.initial, N[:1])
    F = Blocks(
        F_initial,
        plus_cost_to_go(P.process, entry.process),
        transposed_congruence(entry.measurement, Y[:, n:, n:]),
    )
    return F, transposed_congruence(data.coupling, Y), plus_cost_to_go(data.Theta, data.A)


def upper_problem(
    estimation: Estimation, sources: Blocks[Source], form: Formulation
) -> tuple[Program, Callable[[], Array]]:
    """Build (U) in the coordinates and the layout of `form`.

    Returns:
        The program, and a function that reads the filter gains from its solution.
    """
    T, p, n = estimation.C.shape
    Y = form.layout.variable("Y", T, n + p)
    F, left, right = upper_statement(form.data, Y, n)
    objective, support_constraints = worst_cost(form.layout, sources, F)
    if form.unused is not None:
        # Where `S` or `V` has no variance, the entries of `Y` cost nothing and could grow without
        # limit. This term holds them at zero. It is the dual of the term that (L) adds there.
        objective += inner_product(form.unused, Y)
    constraints = [*semidefinite(Y), *equal(left, right), *support_constraints]
    named = {**by_name(SENSITIVITIES, F, form.unit), "Y": form.dual_matrix(Y)}
    program = Program(cp.Minimize(objective), constraints, named, form.unit, estimation.constant)
    return program, lambda: form.recover_gain(stacked(Y).value)


def worst_cost(layout: Layout, sources: Blocks[Source], F: Blocks[Matrices]) -> Support:
    """Write the worst-case cost `sum h(F_i)`, over all sources and all steps.

    Each maximum `h` is written as its dual. So the result is an expression and constraints, under
    which the minimum of that expression is the worst-case cost.
    """
    return add_supports(map(layout.support, sources, F, COVARIANCES))


def conic_gains(
    estimation: Estimation, covariances: Blocks[Array], nominal: Blocks[Array], solver: Solver
) -> Array:
    """Find the best filter gains for known covariances by a solver, to compare with Kalman's.

    The program is (U), with sets that have one member each.
    """
    # `known` makes a Gaussian, which is a set with one member.
    points = Blocks(*(Source(known(sigma, mean=None), len(sigma)) for sigma in covariances))
    # Scaled at the covariances themselves, the program would start from their Kalman gains, and
    # would only confirm them.
    scaling = Scaling(estimation, halfway(covariances, nominal))
    program, read_gains = upper_problem(estimation, points, scaling)
    solver.run(program, "the controller's best response")
    return read_gains()
