"""A controller's worst-case cost as a semidefinite program (SDP) with a log-determinant.

This is the dual of the recursion in `upper.py`, so a conic solver can check that recursion. The
notation is that of `loop.py`: the loop's state is `xi`, `zeta = (xi, v)`, and
`xi+ = F zeta + H omega + w0`. The unknowns of each step are second moments:

    Sigma = E xi xi',        Z = E zeta zeta',        Y = E omega zeta'.

The adversary's noise `omega`, of size `q`, has a mean that depends on `zeta` and whose second
moment is `Xi`. Its covariance about that mean is `Gamma`. The program is

    maximise    sum_t <stage' stage, Z> + <terminal' terminal, Sigma_T>
    subject to  Z = diag(Sigma, V),        [[Z, Y'], [Y, Xi]] >= 0,
                Sigma+ = [F, H] [[Z, Y'], [Y, Xi + Gamma]] [F, H]' + W0,
                tr Xi + tr Gamma - log det Gamma - q <= 2 rho + <z'z, Z>.

The last line is the budget, and its dual variable is `tau`. The covariances of `x_0` and of `v`,
and the covariance `W0` of `w0`, range over their sets.

From the program as it is written here, no solver gets more than a few digits. So every unknown is
measured against its size under a *reference* adversary, which comes from the recursion. That is
only a change of variables: a poor reference can cost accuracy, but does not move the optimum.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...conic.programs.program import Program
from ...conic.solvers.size import require_room
from ...conic.source import Source
from ...thresholds import NEW_DIRECTION, SMALL_RADIUS
from ...utils import cones
from ...utils.linalg import Array, block, reciprocal, whiten
from .loop import Loop
from .steady.bound import AnyBound
from .worst_noise import Moves, moves_within_budget

# A budget below this, in nats, is what rounding leaves of a budget of zero. It cannot serve as the
# unit of the adversary's move.
ZERO_BUDGET = 1e-24

NAME = "the worst-case SDP"


def build(reference: AnyBound) -> tuple[Program, Callable[[], Array]]:
    """Build the program for the loop of a bound, scaled by the adversary of that bound.

    Returns:
        The program, and a function that reads the multipliers `tau` off it once it is solved.
    """
    loop, plant = reference.loop, reference.loop.plant
    T, n, q, size = plant.T, plant.n, plant.q, loop.size
    stationary = plant.problem.stationary
    moves = moves_within_budget(reference)
    # Each step's budget is measured in units of the reference's budget.
    units = np.where(moves.budgets > ZERO_BUDGET, moves.budgets, 0.0)
    H = loop.lifted(reference.modes.directions)  # `omega` is in the coordinates of the modes
    scaling = _state_scaling(reference, H, moves)

    # The variables are the moments of scaled signals. The true `zeta` is `scaling.roots` times the
    # scaled one, and the true mean of `omega` is `sqrt(units)` times the scaled one. Only `Gamma`
    # is in its true units. Below, `cones.congruence(M, X)` is `M X M'` at each step.
    Sigma = cp.Variable((T, size, size), symmetric=True, name="Sigma")  # at the steps 1 .. T
    Y = cp.Variable((T, q, size + plant.p), name="Y")
    Xi = cp.Variable((T, q, q), symmetric=True, name="Xi")
    X0, X0_constraints = _whitened_member(plant.x0_source, reference.worst.X0)
    V, V_constraints = _whitened_member(plant.v_source, reference.worst.V)
    Gamma, divergence, constraints = _covariance_model(moves.variances, units)
    if stationary:
        # The one step follows itself. That leaves the second moment of the state's constant free,
        # so it is fixed at 1.
        current = Sigma
        constant = scaling.last_root[n]
        constraints += [constant @ Sigma[0] @ constant == 1, *V_constraints]
    else:
        first = cones.block_diagonal(X0, cones.identity(1, size - n))
        current = cp.concatenate([first, Sigma[:-1]], axis=0) if T > 1 else first
        constraints += X0_constraints + V_constraints
    Z = cones.block_diagonal(current, V)
    joint = cones.bmat([[Z, cones.transpose(Y)], [Y, Xi]])

    # The dynamics of the moments. Both sides are symmetric, so one triangle is enough.
    transition = scaling.inverses @ block(
        [[loop.F @ scaling.roots, H * np.sqrt(units)[:, None, None]]]
    )
    others, others_constraints, _ = plant.w0_source.covariances()
    G = loop.lifted(plant.problem.channel.stacked(T, n))
    following = (
        cones.congruence(transition, joint)
        + cones.congruence(scaling.inverses @ H, Gamma)
        + cones.congruence(scaling.inverses @ G, others)
        + scaling.filler
    )
    rows, columns = np.tril_indices(size)
    dynamics = (Sigma - following)[:, rows, columns] == 0

    # The budget, divided by its unit. Where the unit is zero, the scaled move has no effect on the
    # state, and an allowance of 1 keeps the constraint strictly feasible.
    per_unit = reciprocal(units)
    z = loop.z @ scaling.roots * np.sqrt(per_unit)[:, None, None]
    allowance = np.where(units > 0, 2 * plant.rho * per_unit, 1.0) + cones.inner(z.mT @ z, Z)
    budget = cones.trace(Xi) + divergence <= allowance
    constraints += [joint >> 0, dynamics, budget, *others_constraints]

    # The objective is in units of the reference's cost per step.
    cost_unit = reference.value / T or 1.0
    stage = loop.stage @ scaling.roots
    cost = cp.sum(cones.inner(stage.mT @ stage / cost_unit, Z))
    if not stationary:
        terminal = loop.terminal @ scaling.last_root
        cost += cp.sum(cp.multiply(terminal.T @ terminal / cost_unit, Sigma[-1]))

    # What a user may read off the solution, in the problem's own units.
    named = {
        "moments": cones.congruence(np.delete(loop.state_input @ scaling.roots, n, axis=1), Z),
        "W": others + cones.congruence(plant.root @ reference.modes.rotation, Gamma),
    }

    def multipliers() -> Array:
        """Undo the scaling of the budgets' dual variables. Without a budget, `tau` is infinite."""
        duals = cost_unit * np.maximum(np.ravel(budget.dual_value), 0.0)
        return np.divide(duals, units, out=np.full_like(duals, np.inf), where=units > 0)

    return Program(cp.Maximize(cost), constraints, named, cost_unit), multipliers


def cones_of(loop: Loop) -> list[tuple[int, int]]:
    """List the program's semidefinite cones as pairs `(count, side)`, without building it."""
    plant = loop.plant
    of_sets = [size for source in plant.sources for size in source.cone_sizes]
    return [(plant.T, loop.size + plant.p + plant.q), (plant.T, 2 * plant.q), *of_sets]


def require_fit(loop: Loop) -> None:
    """Raise an error if the program of this loop would not fit in memory."""
    remedy = 'use worst_case with method="fast", whose value is a true bound without it'
    require_room(NAME, cones_of(loop), remedy)


class _StateScaling(NamedTuple):
    """The coordinates in which the loop's second moments under the reference are the identity.

    Attributes:
        roots: Factors of the reference's second moment of each `zeta`.
        last_root: A factor of its second moment of `xi_T`.
        inverses: The maps from each `xi+` to its whitened coordinates.
        filler: A unit variance for each whitened coordinate that no adversary can excite. It
            affects nothing, but without it the program would have no strictly feasible point.
    """

    roots: Array
    last_root: Array
    inverses: Array
    filler: Array


def _state_scaling(reference: AnyBound, H: Array, moves: Moves) -> _StateScaling:
    """Propagate the loop's second moments under the reference's `moves`, which enter through `H`.

    The moments have the same range under every adversary, so this scaling excludes none.
    """
    loop, plant, size = reference.loop, reference.loop.plant, reference.loop.size
    X0_root, _ = _set_scaling(plant.x0_source, reference.worst.X0)
    V_root, _ = _set_scaling(plant.v_source, reference.worst.V)
    H0 = loop.lifted(plant.state_factor((plant.w0_source.typical + reference.worst.others) / 2))
    roots = loop.with_noise(np.zeros((plant.T, size, size)), V_root)
    inverses, filler = np.zeros((2, plant.T, size, size))
    root = reference.state_root if plant.problem.stationary else loop.initial_root(X0_root[0])
    for t in range(plant.T):
        roots[t, :size, :size] = root
        closed = loop.F[t] + H[t] @ moves.means[t]
        wide_root = np.hstack([closed @ roots[t], H[t] * np.sqrt(moves.variances[t]), H0[t]])
        # Find the range of the next moment. Each row is measured by its terms before they cancel,
        # so that their rounding error is not taken for a direction of that range.
        terms = np.hstack([np.abs(closed) @ np.abs(roots[t]), wide_root])
        row_size = np.linalg.norm(terms, axis=1)
        row_size[row_size == 0] = 1.0
        U, singular_values, _ = np.linalg.svd(wide_root / row_size[:, None], full_matrices=False)
        kept = singular_values > NEW_DIRECTION
        root = row_size[:, None] * U * np.where(kept, singular_values, 0.0)
        inverses[t, kept] = (U[:, kept] / singular_values[kept]).T / row_size
        filler[t] = np.diag(~kept)
    if plant.problem.stationary:
        # `xi` and `xi+` are the same variable, so they must have the same coordinates.
        roots[0, :size, :size] = root
    return _StateScaling(roots, root, inverses, filler)


def _set_scaling(source: Source, worst: Array) -> tuple[Array, Array]:
    """Factor covariances with the size and the range of a set's members; give the inverse too."""
    # The worst member has the size that matters, and the typical one has the whole range.
    return whiten((source.typical + worst) / 2)


def _whitened_member(source: Source, worst: Array) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Model the whitened covariances of an exogenous set, and give the set's constraints.

    A coordinate in which no member has any variance gets a variance of 1, which affects nothing.
    """
    if source.fixed:
        return cp.Constant(cones.identity(*source.centre.shape[:2])), []
    covariances, constraints, _ = source.covariances()
    _, inverse = _set_scaling(source, worst)
    filler = ~inverse.any(axis=2, keepdims=True) * np.eye(inverse.shape[-1])
    return cones.congruence(inverse, covariances) + filler, constraints


class _CovarianceModel(NamedTuple):
    """The covariance of `omega` at some steps, as CVXPY expressions.

    Attributes:
        Gamma: The covariances.
        divergence: `tr Gamma - log det Gamma - q` at each step, divided by the budget's unit.
        constraints: What the auxiliary variables of the two must satisfy.
    """

    Gamma: cp.Expression
    divergence: cp.Expression
    constraints: list[cp.Constraint]


def _covariance_model(variances: Array, units: Array) -> _CovarianceModel:
    """Model `Gamma` at all steps, from the reference's `variances` and its budgets, the `units`."""
    small = units < 2 * SMALL_RADIUS  # a budget is twice a radius
    steps = []
    models = []
    for chosen, model in ((small, _pade_model), (~small, _log_det_model)):
        if chosen.any():
            steps.append(np.flatnonzero(chosen))
            models.append(model(variances[chosen], units[chosen]))
    return _CovarianceModel(
        cones.interleave([model.Gamma for model in models], steps),
        cones.interleave([model.divergence for model in models], steps),
        [constraint for model in models for constraint in model.constraints],
    )


def _log_det_model(variances: Array, units: Array) -> _CovarianceModel:
    """Model `Gamma` and its divergence exactly, in a variable `X` that is `I` at the reference."""
    count, q = variances.shape
    X = cp.Variable((count, q, q), symmetric=True, name="Gamma")
    Gamma = cones.congruence(np.eye(q) * np.sqrt(variances)[:, None], X)
    # Under these constraints, the largest sum of the logarithms of the `factors` is `log det X`.
    factors, constraints = cones.determinant_factors(X)
    log_det = cp.sum(cp.log(factors), axis=1) + np.log(variances).sum(axis=1)
    divergence = cp.multiply(1 / units, cones.trace(Gamma) - log_det - q)
    return _CovarianceModel(Gamma, divergence, constraints)


def _pade_model(variances: Array, units: Array) -> _CovarianceModel:
    """Model `Gamma` for budgets so small that a solver cannot resolve `log det Gamma`.

    With `X = Gamma - I`, the divergence is replaced by `tr X (I + 2 X / 3)^-1 X / 2`. `KLBall` uses
    the same Pade approximation below `SMALL_RADIUS`, with the same small error.
    """
    count, q = variances.shape
    D = cp.Variable((count, q, q), symmetric=True, name="D")  # X in units of sqrt(budget)
    epigraph = cp.Variable((count, q, q), symmetric=True, name="entropy")
    identity = cones.identity(count, q)
    X = cones.scaled(np.sqrt(units), D)
    # By a Schur complement, this says that epigraph >= D (I + 2 X / 3)^-1 D.
    pade = cones.bmat([[epigraph, D], [D, identity + 2 / 3 * X]]) >> 0
    return _CovarianceModel(identity + X, cones.trace(epigraph) / 2, [pade])
