"""The lower problem (L), linear in the horizon: the adversary moves first.

On an infinite horizon it is the same program with one step, which follows itself.
"""

from collections.abc import Callable

import cvxpy as cp

from ...linear.estimation import Estimation
from ...model.problem import Blocks
from ...utils.linalg import Array
from ..solvers.size import require_room
from ..source import Source
from .form import COVARIANCES, Data, Form
from .program import Program, by_name
from .steps import Matrices, above, block_diagonal, congruence, joined, priced, total


def sandwich_cones(estimation: Estimation, sources: Blocks[Source]) -> list[tuple[int, int]]:
    """`(count, side)` of the semidefinite cones, which (L) and (U) have alike."""
    filtering = len(estimation.C), sum(estimation.C.shape[1:])
    return [filtering, *(size for source in sources for size in source.cone_sizes)]


def require_room_for_sandwich(estimation: Estimation, sources: Blocks[Source]) -> None:
    """Refuse at once where (L) and (U) will not fit in memory."""
    remedy = 'use fewer states or steps, or solve with method="fast", which needs closed forms'
    require_room("the conic programs (L) and (U)", sandwich_cones(estimation, sources), remedy)


def lower_statement(
    data: Data, covariances: Blocks[Matrices], E: Matrices
) -> tuple[cp.Expression, Matrices, Matrices]:
    """The objective of (L), and the two sides of its inequality.

    maximise  <P_0, X0> + sum <G' P_{t+1} G, W_t> + sum <Theta_t, E_t>
    subject to  diag(S_t, V_t) >= [I; -C] E_t [I; -C]'
                S_0 = X0,  S_{t+1} = A E_t A' + G W_t G',  X0, W_t, V_t in their sets
    """
    (X0, W, V), entry, t = covariances, data.entry, data.before
    S, terms = [], [(data.P.process, W), (data.Theta, E)]
    if not data.stationary:
        S, terms = [congruence(entry.initial, X0)], [(data.P.initial, X0), *terms]
    if len(data.A):
        S.append(congruence(data.A, E[t]) + congruence(entry.process, W[t]))
    prior = block_diagonal(joined(S), congruence(entry.measurement, V))
    return total(priced(*term) for term in terms), prior, congruence(data.coupling, E)


def lower_problem(
    estimation: Estimation, sources: Blocks[Source], form: Form
) -> tuple[Program, Blocks[Callable[[], tuple[Array, bool]]]]:
    """(L), and for each source a function that makes the solver's covariances feasible."""
    T, _, n = estimation.C.shape
    members = list(map(form.layout.covariances, sources, COVARIANCES))
    covariances, E = Blocks(*(x.sigma for x in members)), form.layout.variable("E", T, n)
    objective, prior, posterior = lower_statement(form.data, covariances, E)
    constraints = above(prior if form.unused is None else prior + form.unused, posterior)
    constraints += [c for member in members for c in member.constraints]
    named = {**by_name(COVARIANCES, covariances), "E": form.error_covariance(E)}
    program = Program(cp.Maximize(objective), constraints, named, form.unit, estimation.constant)
    return program, Blocks(*(member.recover for member in members))
