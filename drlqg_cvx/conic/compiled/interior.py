"""Explore a set that is known only by its `constraints`: its size, its interior, its faults."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...errors import SolverError
from ...sets.base import AmbiguitySet
from ...thresholds import NOISE
from ...utils.linalg import EPS, Array, outer
from ..solvers.solver import NoOptimum, Solver
from .batch import Batch
from .centring import Centring, analytic_centre
from .cones import pack
from .standard_form import SetError, StandardForm, compile_set, constraints_of

# For the small programs behind a check, where time does not matter.
PRECISE_GAP = 1e-10

# A set of less depth is centred.
THIN = 1e-3

# A unit within this factor of the members will do.
WELL_SCALED = 30.0

# A unit in which the set seems unbounded grows by this factor.
UNIT_GROWTH = 1e4


PRECISE = Solver(options=dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), PRECISE_GAP))
"""Solves the small programs behind a check. A user's limits may cut a search short, but never
the proof of what it found; and no point of this solver's is trusted untested."""

_ROUNDS = 6  # of scaling a set, and of centring it


class Step(NamedTuple):
    """One step's set, scaled and explored.

    Attributes:
        interior: A point well inside, or `None` where there is none.
        depth: How far inside the deepest point is, in the form's units.
        only_nominal: Whether the set holds its nominal and nothing measurably else.
        assumed: Whether that is only what a solver suggests. `form` is then that one point.
    """

    form: StandardForm
    interior: Array | None
    typical: Array
    depth: float
    only_nominal: bool
    assumed: bool = False


def find_interiors(sets: list[AmbiguitySet], name: str) -> list[Step]:
    """Scale each step to the size of its members, which a first guess only finds roughly."""
    names = [f"{name} at step {t}" for t in range(len(sets))] if len(sets) > 1 else [name]
    raw = [compile_set(step, label) for step, label in zip(sets, names, strict=True)]
    nominal = np.array([step.covariance.diagonal() for step in sets])
    fallback = [row.max() or step.radius or 1.0 for row, step in zip(nominal, sets, strict=True)]
    variances = np.where(nominal > 0, nominal, np.array(fallback)[:, None])
    thin = False
    for attempt in range(_ROUNDS):
        forms = [form.scaled(np.sqrt(row)) for form, row in zip(raw, variances, strict=True)]
        try:
            found = list(map(_centred, _deepest(forms, names), names))
            thin = thin if attempt else min(each.depth for each in found) < NOISE
            largest = _largest([each.form for each in found], names)
        except (SolverError, SetError) as error:
            if isinstance(error, SetError) and error.fault != "bounded":
                raise
            if attempt == _ROUNDS - 1:
                raise SetError(f"{name} {_TOO_THIN}", "bounded") if thin else error from None
            # The set may only be far larger than its nominal: in some directions, or in all.
            top = variances.max(axis=1, keepdims=True)
            skewed = (variances < top).any() and attempt < _ROUNDS - 3
            grown = variances * UNIT_GROWTH
            variances = np.minimum(grown * UNIT_GROWTH, top) if skewed else grown
            continue
        pairs = zip(found, largest, strict=True)
        members = [each.form.covariance((each.point + x) / 2) for each, x in pairs]
        sizes = (nominal + np.diagonal(members, axis1=1, axis2=2)) / (2 * variances)
        top = np.maximum(sizes.max(axis=1, keepdims=True), NOISE)
        sizes = np.where((nominal > 0) | (sizes > NOISE * np.maximum(top, 1.0)), sizes, top)
        sizes = np.maximum(sizes, nominal / (2 * variances))
        if np.abs(np.log(sizes)).max() < np.log(WELL_SCALED):
            break
        variances = variances * sizes
    return list(map(_step, sets, found, largest, names))


class _Deepest(NamedTuple):
    """A form with its deepest point.

    Attributes:
        depth: How far the point is inside the set's own constraints.
        definite: How far it is inside them and `X >= 0` too.
    """

    form: StandardForm
    point: Array
    depth: float
    definite: float


def _step(noise_set: AmbiguitySet, found: _Deepest, largest: Array, name: str) -> Step:
    (form, deepest, depth, definite), nominal = found, noise_set.covariance
    units = outer(form.unit)
    away = max(np.abs((form.covariance(x) - nominal) / units).max() for x in (deepest, largest))
    point = depth < NOISE and away < 10 * NOISE and _holds_exactly(noise_set, name)
    # A divergence of at most zero has no interior, and a solver finds it to half its digits.
    if not point and noise_set.radius == 0 and depth < NOISE and away < 10 * NOISE**0.5:
        single = StandardForm.point(nominal, form.unit)
        return Step(single, None, nominal, 0.0, only_nominal=True, assumed=True)
    values, U = np.linalg.eigh(form.covariance((deepest + largest) / 2) / units)
    member = (U * np.where(values > NOISE * (definite < THIN), values, 0.0)) @ U.T * units
    typical = nominal if point else (nominal + member) / 2
    return Step(form, deepest if depth > NOISE / 100 else None, typical, depth, point)


def _centred(found: _Deepest, name: str) -> _Deepest:
    """The set in coordinates in which it is far less thin, if there are any."""
    if found.depth >= THIN:
        return found
    centring, latest = Centring(found.form), found
    with suppress(SolverError, SetError, ValueError):
        for _ in range(_ROUNDS):
            # A solver's slack has few digits, so one round stretches a cone only so far.
            inside, form = latest.definite > NOISE, centring.move_to(latest.point, THIN)
            if inside:
                form = centring.move_to(analytic_centre(form), EPS)
            if not form.A.shape[1] or not np.max(form.rounding) < 10 * THIN:
                break
            (latest,) = _deepest([form], [name])
            if inside:
                better = latest.definite > max(2 * found.depth, 10 * np.max(form.rounding))
                return latest if better else found
    return found


def _deepest(forms: list[StandardForm], names: list[str]) -> list[_Deepest]:
    batch = Batch(forms)
    x, (depth, definite) = cp.Variable(batch.A.shape[1]), (cp.Variable(len(forms)) for _ in "ab")
    own = np.zeros(len(batch.b))
    for form, end in zip(forms, batch.row_starts[1:], strict=True):
        own[end - form.entries : end] = batch.cones.centre[end - form.entries : end]
    slack = batch.b - batch.A @ x - batch.by_rows(batch.cones.centre - own) @ depth
    constraints = batch.cones.constraints(slack - batch.by_rows(own) @ definite)
    # If all members are singular, `definite` stays at zero, and `depth` still grows.
    deepest = cp.Maximize(cp.sum(definite + depth / 100))
    with suppress(NoOptimum):
        PRECISE.run(cp.Problem(deepest, [*constraints, definite <= depth, depth <= 0.1]), names[0])
        if definite.value.min() > -10 * NOISE:
            points = batch.split_primal(x.value)
            return list(map(_Deepest, forms, points, depth.value.tolist(), definite.value))
    return _one_by_one("not empty", _deepest, forms, names)


def _largest(forms: list[StandardForm], names: list[str]) -> list[Array]:
    """Each form's point of largest trace."""
    batch = Batch(forms)
    x, X, members = batch.points()
    trace = cp.sum(X @ pack(np.eye(len(forms[0].unit))))
    try:
        PRECISE.run(cp.Problem(cp.Maximize(trace), members), names[0])
    except NoOptimum as error:
        fault = "bounded" if error.unbounded else "not empty"
        return _one_by_one(fault, _largest, forms, names)
    return batch.split_primal(x.value)


def _one_by_one(fault: str, test: Callable, forms: list[StandardForm], names: list[str]) -> list:
    """After the steps have failed a `test` together: each alone, or the error of one that fails."""
    if len(forms) == 1:
        raise SetError(f"{names[0]} {_FAULTS[fault]}", fault) from None
    return [test([form], [name])[0] for form, name in zip(forms, names, strict=True)]


_TOO_THIN = (
    "is unbounded, or so thin beside its nominal that a solver cannot tell. If it is bounded, "
    "write it about the nominal, in variables of size one, or give it a closed form"
)
_FAULTS = {
    "not empty": (
        "is empty: no positive semidefinite matrix meets its constraints. For an intersection, "
        "widen its parts until they overlap. Otherwise check the signs and "
        "the radius; note that `sigma >> 1` compares with the all-ones matrix, not the identity"
    ),
    "bounded": (
        "is unbounded: its covariances can grow without limit, so the worst case is infinite. "
        "Add a constraint that bounds them from above, such as cp.trace(sigma) <= limit"
    ),
}


def _holds_exactly(step: AmbiguitySet, name: str) -> bool:
    """Whether the nominal meets constraints that have no other variable, with no violation.

    A zero nominal needs no test: every member costs at least as much, so it bounds from below.
    """
    if not step.covariance.any():
        return True
    sigma = cp.Variable(step.covariance.shape, symmetric=True, value=step.covariance)
    constraints = constraints_of(step, sigma, name)
    alone = all(variable is sigma for c in constraints for variable in c.variables())
    return alone and all(np.max(c.violation()) <= 0 for c in constraints)
