"""Explore a set that is known only by its `constraints`: its size, its interior, its faults."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from .._linalg import Array
from ..errors import SolverError
from ..sets.base import AmbiguitySet
from .backend import NoOptimum, Solver
from .batch import Batch
from .cones import pack, unpack
from .standard import SetError, StandardForm, compile_set, constraints_of

NOISE = 1e-7
"""In a scaled form, sizes below this cannot be told from a solver's error."""

SURVEYOR = Solver(options={"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10})
"""Solves the small programs behind a check. A user's limits may cut a search short, but never
the proof of what it found; and no point of this solver's is trusted untested."""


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


def explore(sets: list[AmbiguitySet], name: str) -> list[Step]:
    """Scale each step to the size of its members, which a first guess only finds roughly."""
    names = [f"{name} at step {t}" for t in range(len(sets))] if len(sets) > 1 else [name]
    raw = [compile_set(step, label) for step, label in zip(sets, names, strict=True)]
    variances = np.array([step.covariance.diagonal() for step in sets])
    fallback = [row.max() or step.radius or 1.0 for row, step in zip(variances, sets, strict=True)]
    variances = np.where(variances > 0, variances, np.array(fallback)[:, None])
    for attempt in range(6):
        forms = [form.scaled(np.sqrt(row)) for form, row in zip(raw, variances, strict=True)]
        try:
            depths, centers, largest = _survey(forms, names)
        except (SolverError, SetError) as error:
            if attempt == 5 or (isinstance(error, SetError) and error.fault != "bounded"):
                raise
            # The set may only be far larger than its nominal: in some directions, or in all.
            top = variances.max(axis=1, keepdims=True)
            skewed = (variances < 1e-4 * top).any()
            variances = np.broadcast_to(top, variances.shape) if skewed else variances * 1e4
            continue
        nominal = np.array(
            [s.covariance / np.outer(f.unit, f.unit) for s, f in zip(sets, forms, strict=True)]
        )
        inner = unpack(np.array([x[: forms[0].entries] for x in centers]))
        members = (inner + largest) / 2
        sizes = ((nominal + members) / 2).diagonal(axis1=1, axis2=2)
        top = np.maximum(sizes.max(axis=1, keepdims=True), NOISE)
        sizes = np.where(sizes > NOISE * np.maximum(top, 1.0), sizes, top)
        if np.abs(np.log(sizes)).max() < np.log(30):
            break
        variances = variances * sizes

    steps = []
    for t, (step, form) in enumerate(zip(sets, forms, strict=True)):
        away = max(np.abs(X[t] - nominal[t]).max() for X in (inner, largest))
        point = depths[t] < NOISE and away < 10 * NOISE and _holds_exactly(step, names[t])
        # A divergence of at most zero has no interior, and a solver finds it to half its digits.
        if not point and step.radius == 0 and depths[t] < NOISE and away < 10 * NOISE**0.5:
            single = StandardForm.point(step.covariance, form.unit)
            steps.append(Step(single, None, step.covariance, 0.0, only_nominal=True, assumed=True))
            continue
        values, U = np.linalg.eigh(members[t])
        member = (U * np.where(values > NOISE, values, 0.0)) @ U.T * np.outer(form.unit, form.unit)
        typical = step.covariance if point else (step.covariance + member) / 2
        interior = centers[t] if depths[t] > NOISE / 100 else None
        steps.append(Step(form, interior, typical, float(depths[t]), point))
    return steps


def _survey(forms: list[StandardForm], names: list[str]) -> tuple[Array, list[Array], Array]:
    """For each form: how deep its deepest point lies, that point, and its largest `X`."""
    batch = Batch(forms)
    x, (depth, definite) = cp.Variable(batch.A.shape[1]), (cp.Variable(len(forms)) for _ in "ab")
    own = np.zeros(len(batch.b))
    for form, end in zip(forms, batch.row_starts[1:], strict=True):
        own[end - form.entries : end] = batch.cones.center[end - form.entries : end]
    slack = batch.b - batch.A @ x - batch.by_rows(batch.cones.center - own) @ depth
    constraints = batch.cones.constraints(slack - batch.by_rows(own) @ definite)
    # If all members are singular, `definite` stays at zero, and `depth` still grows.
    deepest = cp.Maximize(cp.sum(definite + depth / 100))
    fault = "not empty"
    try:
        SURVEYOR.run(cp.Problem(deepest, [*constraints, definite <= depth, depth <= 0.1]), names[0])
        if definite.value.min() > -10 * NOISE:
            fault = "bounded"
            _, X, members = batch.points()
            trace = cp.sum(X @ pack(np.eye(len(forms[0].unit))))
            SURVEYOR.run(cp.Problem(cp.Maximize(trace), members), names[0])
            return depth.value, batch.split_primal(x.value), unpack(X.value)
    except NoOptimum as error:
        fault = "bounded" if error.unbounded else "not empty"
    if len(forms) > 1:  # find the step
        for form, name in zip(forms, names, strict=True):
            _survey([form], [name])
    raise SetError(f"{names[0]} {_FAULTS[fault]}", fault)


_FAULTS = {
    "not empty": (
        "is empty: no positive semidefinite matrix meets its constraints. Check their signs and "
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
