"""A controller's worst case as a log-det semidefinite program: the dual of `upper.py`.

The unknowns are second moments. With `Z = E zeta zeta'` and `Y = E omega zeta'`, the move
`omega` has a mean of second moment `Xi` and a covariance `Gamma` around it:

    maximise    sum <stage' stage, Z> + <terminal' terminal, Sigma_T>
    subject to  Z = diag(Sigma, V)        [[Z, Y'], [Y, Xi]] >= 0
                Sigma+ = [F, H] [[Z, Y'], [Y, Xi + Gamma]] [F, H]' + W0
                tr Xi + tr Gamma - log det Gamma - n <= 2 rho + <z'z, Z>

As written, no solver gets more than a few digits. So every unknown is measured against its
size under a reference adversary: a change of variables, which leaves the optimum alone.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from ...conic.programs.program import Program
from ...conic.solvers.size import require_room
from ...conic.source import Source
from ...thresholds import NEW_DIRECTION, SMALL_RADIUS
from ...utils import cones
from ...utils.linalg import Array, block, reciprocal, whiten
from .augmented import padded
from .steady.bound import AnyBound
from .upper import Loop
from .worst_noise import Play, play

# What rounding leaves of a budget of zero, in nats, which is no unit.
ZERO_BUDGET = 1e-24


NAME = "the worst-case SDP"
_Spread = tuple[cp.Expression, cp.Expression, list[cp.Constraint]]


def cones_of(loop: Loop) -> list[tuple[int, int]]:
    """`(count, side)` of the semidefinite cones."""
    plant = loop.plant
    sets = [size for source in plant.sources for size in source.cone_sizes]
    return [(plant.T, loop.size + plant.p + plant.q), (plant.T, 2 * plant.q), *sets]


def require_fit(loop: Loop) -> None:
    """Refuse a program that will not fit in memory."""
    remedy = 'use worst_case with method="fast", whose value is a true bound without it'
    require_room(NAME, cones_of(loop), remedy)


def build(reference: AnyBound) -> tuple[Program, Callable[[], Array]]:
    """The program for the loop of `reference`, and a function that reads `tau` off its solution.

    It is scaled by the adversary that goes with `reference`.
    """
    loop, plant, moves = reference.loop, reference.loop.plant, play(reference)
    T, n, p, size = plant.T, plant.n, plant.p, loop.size
    units = np.where(moves.budgets > ZERO_BUDGET, moves.budgets, 0.0)
    H = padded(reference.directions, size - n - 1, 0)
    roots, last_root, inverses, idle = _whitening(reference, H, moves)

    # The mean of omega is in units of sqrt(budget), and zeta is whitened.
    Sigma = cp.Variable((T, size, size), symmetric=True, name="Sigma")  # at steps 1 .. T
    Y = cp.Variable((T, plant.q, size + p), name="Y")
    Xi = cp.Variable((T, plant.q, plant.q), symmetric=True, name="Xi")
    (X0, in_X0), (V, in_V) = map(_member, plant.sources, reference.ordinary[:2])
    Gamma, entropy, constraints = _covariances(moves.variances, units)
    if plant.problem.stationary:  # its one step follows itself, which leaves the constant free
        now, one = Sigma, last_root[n]
        constraints += [one @ Sigma[0] @ one == 1, *in_V]
    else:
        first = cones.block_diagonal(X0, cones.identity(1, size - n))
        now = cp.concatenate([first, Sigma[:-1]], axis=0) if T > 1 else first
        constraints += in_X0 + in_V
    Z = cones.block_diagonal(now, V)
    joint = cones.bmat([[Z, cones.transpose(Y)], [Y, Xi]])

    ahead = inverses @ block([[loop.F @ roots, H * np.sqrt(units)[:, None, None]]])
    idle += inverses @ loop.known @ (inverses @ loop.known).mT
    following = cones.congruence(ahead, joint) + cones.congruence(inverses @ H, Gamma) + idle
    rows, columns = np.tril_indices(size)
    per_unit = reciprocal(units)
    z = loop.z @ roots * np.sqrt(per_unit)[:, None, None]
    allowance = np.where(units > 0, 2 * plant.rho * per_unit, 1.0) + cones.inner(z.mT @ z, Z)
    budget = cones.trace(Xi) + entropy <= allowance
    constraints += [joint >> 0, (Sigma - following)[:, rows, columns] == 0, budget]

    scale = reference.value / T or 1.0
    stage, terminal = loop.stage @ roots, loop.terminal @ last_root * (not plant.problem.stationary)
    running = cp.sum(cones.inner(stage.mT @ stage / scale, Z))
    last = cp.sum(cp.multiply(terminal.T @ terminal / scale, Sigma[-1]))
    moments = cones.congruence(np.delete(loop.played @ roots, n, axis=1), Z)
    others = plant.problem.nominal.process - plant.root @ plant.root.mT
    W = others + cones.congruence(plant.root @ reference.rotation, Gamma)
    named = {"moments": moments, "W": W}

    def multipliers() -> Array:
        duals = scale * np.maximum(np.ravel(budget.dual_value), 0.0)
        return np.divide(duals, units, out=np.full_like(duals, np.inf), where=units > 0)

    return Program(cp.Maximize(running + last), constraints, named, scale), multipliers


def _reference(source: Source, worst: Array) -> tuple[Array, Array]:
    """A factor of covariances with the size and the range of a set's members, and its inverse."""
    return whiten((source.typical + worst) / 2)


def _member(source: Source, worst: Array) -> tuple[cp.Expression, list[cp.Constraint]]:
    """A whitened covariance in an ordinary set for each step, with 1 where it has no variance."""
    if source.fixed:
        return cp.Constant(cones.identity(*source.centre.shape[:2])), []
    (sigma, constraints, _), (_, inverse) = source.covariances(), _reference(source, worst)
    unused = ~inverse.any(axis=2, keepdims=True) * np.eye(inverse.shape[-1])
    return cones.congruence(inverse, sigma) + unused, constraints


def _whitening(bound: AnyBound, H: Array, moves: Play) -> tuple[Array, Array, Array, Array]:
    """Factors of the reference moments of each `zeta` and of `xi_T`, and each `xi+`'s inverse.

    No adversary changes the range of a moment. Outside it, the last result puts a unit variance
    that affects nothing, so that the program keeps an interior.
    """
    loop, plant, size = bound.loop, bound.loop.plant, bound.loop.size
    (X0_root, _), (V_root, _) = map(_reference, plant.sources, bound.ordinary[:2])
    roots = loop.with_noise(np.zeros((plant.T, size, size)), V_root)
    inverses, idle = np.zeros((2, plant.T, size, size))
    root = bound.start if plant.problem.stationary else loop.start(X0_root[0])
    for t in range(plant.T):
        roots[t, :size, :size] = root
        closed = loop.F[t] + H[t] @ moves.means[t]
        wide = np.hstack([closed @ roots[t], H[t] * np.sqrt(moves.variances[t]), loop.known[t]])
        # Rows are measured before their terms cancel, so that rounding is not taken for a signal.
        d = np.linalg.norm(np.hstack([np.abs(closed) @ np.abs(roots[t]), wide]), axis=1)
        d = np.where(d > 0, d, 1.0)
        U, singular, _ = np.linalg.svd(wide / d[:, None], full_matrices=False)
        kept = singular > NEW_DIRECTION
        root = d[:, None] * U * np.where(kept, singular, 0.0)
        inverses[t, kept] = (U[:, kept] / singular[kept]).T / d
        idle[t] = np.diag(~kept)
    if plant.problem.stationary:
        roots[0, :size, :size] = root
    return roots, root, inverses, idle


def _covariances(variances: Array, units: Array) -> _Spread:
    """Each `Gamma`, and its `tr Gamma - log det Gamma - n` in `units`."""
    small = units < 2 * SMALL_RADIUS
    steps = [np.flatnonzero(mask) for mask in (small, ~small) if mask.any()]
    forms = [(_pade if small[t[0]] else _log_det)(variances[t], units[t]) for t in steps]
    Gamma, entropy = (cones.interleave([form[i] for form in forms], steps) for i in (0, 1))
    return Gamma, entropy, [constraint for form in forms for constraint in form[2]]


def _log_det(variances: Array, units: Array) -> _Spread:
    count, n = variances.shape
    X = cp.Variable((count, n, n), symmetric=True, name="Gamma")
    Gamma = cones.congruence(np.eye(n) * np.sqrt(variances)[:, None], X)
    factors, constraints = cones.determinant_factors(X)
    log_det = cp.sum(cp.log(factors), axis=1) + np.log(variances).sum(axis=1)
    return Gamma, cp.multiply(1 / units, cones.trace(Gamma) - log_det - n), constraints


def _pade(variances: Array, units: Array) -> _Spread:
    """The form that `KLBall` takes below `SMALL_RADIUS`, with the same small error."""
    count, n = variances.shape
    D, Y = (cp.Variable((count, n, n), symmetric=True, name=name) for name in ("D", "entropy"))
    identity, change = cones.identity(count, n), cones.scaled(np.sqrt(units), D)
    pade = cones.bmat([[Y, D], [D, identity + 2 / 3 * change]])
    return identity + change, cones.trace(Y) / 2, [pade >> 0]
