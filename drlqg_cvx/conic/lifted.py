"""A set that is known only by its `constraints`, over many steps, with checked bounds.

A solver's point falls on the wrong side of the optimum by about its tolerance. So each primal
point is moved toward an interior point until it is feasible, and each dual point likewise. The
bounds then rest on the toolkit's own tests, not on the solver.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from .._linalg import Array, psd_part
from ..errors import SolverError
from ..sets.base import AmbiguitySet, varies
from .backend import NoOptimum, Solver
from .cones import Product, pack, unpack, unpack_expression, unpacking
from .size import require_room
from .standard import SetError, StandardForm, compile_set, constraints_of

_NOISE = 1e-7
"""In a scaled form, sizes below this cannot be told from a solver's error."""

_SURVEYOR = Solver(options={"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10})
"""Solves the small programs behind a check. A user's limits may cut a search short, but never
the proof of what it found; and no point of this solver's is trusted untested."""


class Covariances(NamedTuple):
    """Covariances `(k, d, d)` in a program, and `recover`, which makes their values feasible.

    `recover` returns the covariances, and whether each one passed the test of membership.
    """

    sigma: cp.Expression
    constraints: list[cp.Constraint]
    recover: Callable[[], tuple[Array, bool]]


class _Batch:
    """Several standard forms laid end to end, as one sparse form."""

    def __init__(self, forms: Sequence[StandardForm]) -> None:
        self.forms = forms
        sparse = {id(form): scipy.sparse.csr_array(form.A) for form in forms}
        self.A = scipy.sparse.block_diag([sparse[id(form)] for form in forms], format="csr")
        self.b = np.concatenate([form.b for form in forms])
        self.cones = Product.joined([form.cones for form in forms])
        self.row_starts, self.column_starts = np.cumsum(
            [(0, 0), *(f.A.shape for f in forms)], axis=0
        ).T
        self.packed = self.column_starts[:-1, None] + np.arange(forms[0].entries)
        self.units = np.array([np.outer(form.unit, form.unit) for form in forms])

    def points(self) -> tuple[cp.Variable, cp.Expression, list[cp.Constraint]]:
        """A variable `x`, its packed `X` for each form, and `b - A x in K`."""
        x = cp.Variable(self.A.shape[1], name="x")
        X = cp.reshape(x[self.packed.ravel()], self.packed.shape, order="C")
        return x, X, self.cones.constraints(self.b - self.A @ x)

    def by_rows(self, values: Array) -> scipy.sparse.csr_array:
        """The matrix with a column for each form, which holds that form's part of `values`."""
        owner = np.repeat(np.arange(len(self.forms)), np.diff(self.row_starts))
        return scipy.sparse.csr_array((values, (np.arange(len(owner)), owner)))

    def split_primal(self, x: Array) -> list[Array]:
        return np.split(x, self.column_starts[1:-1])

    def split_dual(self, y: Array) -> list[Array]:
        return np.split(y, self.row_starts[1:-1])


class _Step(NamedTuple):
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


class Lifted:
    """`count` steps of a set, through its standard form. `name` names it in messages."""

    def __init__(self, noise_set: AmbiguitySet, count: int, name: str) -> None:
        self.set, self.name = noise_set, name
        d = noise_set.covariance.shape[-1]
        require_room(f"the set of {name}", [(1, d)], "give it closed forms, or reduce the model")
        distinct = [noise_set.at(t) for t in range(count if varies(noise_set) else 1)]
        self._distinct = _explore(distinct, name)
        self._steps = self._distinct * (count // len(distinct))
        self._certain = not any(step.assumed for step in self._distinct)
        self.typical = np.array([step.typical for step in self._steps])

    @property
    def only_nominal(self) -> bool:
        """Whether, at every step, the set holds its nominal and nothing measurably else."""
        return all(step.only_nominal for step in self._distinct)

    @property
    def has_interior(self) -> bool:
        """Whether feasible points can be checked at every step."""
        usable = (step.interior is not None or step.only_nominal for step in self._distinct)
        return self._certain and all(usable)

    @property
    def resolution(self) -> float:
        """The relative error that a solver may make on this set. It grows as the set thins."""
        depths = [step.depth for step in self._distinct if not step.only_nominal]
        return 1e-8 / max(min(depths, default=1.0), 1e-5)

    def covariances(self) -> Covariances:
        """A member of the set for each step."""
        x, X, constraints = self._batch.points()
        sigma = cp.multiply(self._batch.units, unpack_expression(X))
        return Covariances(sigma, constraints, lambda: self._recover(x.value))

    def support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`max <F, sigma>` is the least `b'y` over the dual cone with `A'y = (F, 0)`."""
        batch, (count, d, _) = self._batch, F.shape
        flat = cp.reshape(cp.multiply(batch.units, F), (count, d * d), order="C")
        packed = cp.vec(flat @ scipy.sparse.csr_array(unpacking(d).T), order="C")
        place = scipy.sparse.eye_array(batch.A.shape[1], format="csc")[:, batch.packed.ravel()]
        y = cp.Variable(len(batch.b), name="y")
        constraints = [batch.A.T @ y == place @ packed, *batch.cones.constraints(y, dual=True)]
        return batch.by_rows(batch.b).T @ y, constraints

    def bound(self, F: Array) -> tuple[Array, bool]:
        """An upper bound on `max <F, sigma>` for each step, and whether all were checked."""
        batch = self._batch
        objectives = [form.objective(F[t]) for t, form in enumerate(batch.forms)]
        sizes = np.array([np.abs(c).max() for c in objectives])
        objectives = [c / (size or 1.0) for c, size in zip(objectives, sizes, strict=True)]
        y = cp.Variable(len(batch.b), name="y")
        constraints = [batch.A.T @ y == np.concatenate(objectives)]
        constraints += batch.cones.constraints(y, dual=True)
        _SURVEYOR.run(cp.Problem(cp.Minimize(batch.b @ y), constraints), f"the dual of {self.name}")
        values, verified = [], self._certain
        for form, point, c, interior in zip(
            batch.forms, batch.split_dual(y.value), objectives, self._dual_interiors, strict=True
        ):
            checked = form.repair_dual(point, c, interior) if c.any() else 0 * point
            verified &= checked is not None
            values.append(form.b @ (point if checked is None else checked))
        return sizes * np.maximum(values, 0.0), verified

    def nearest(self, sigma: Array) -> tuple[Array, bool]:
        """Members at or close to `sigma`, and whether they were checked.

        A solver resolves a distance near zero poorly. So first it walks from the interior point
        through `sigma` to the boundary, which is well posed; only if that ends short of `sigma`
        does it project.
        """
        batch, what = self._batch, f"the distance to {self.name}"
        (x, X, constraints), target, found = batch.points(), pack(sigma / batch.units), []
        if all(step.interior is not None for step in self._steps):
            start = np.concatenate([step.interior for step in self._steps])
            reach = cp.Variable((len(target), 1))
            ray = start[batch.packed] + cp.multiply(reach, target - start[batch.packed]) == X
            with suppress(SolverError):
                _SURVEYOR.run(
                    cp.Problem(cp.Maximize(cp.sum(reach)), [*constraints, ray, reach <= 2]), what
                )
                beyond = np.repeat(np.maximum(reach.value[:, 0], 1), np.diff(batch.column_starts))
                found.append(self._recover(start + (x.value - start) / beyond))
        if not found or self._apart(sigma, found[0][0]).max() > _NOISE:
            _SURVEYOR.run(
                cp.Problem(cp.Minimize(cp.sum(cp.norm(X - target, 2, axis=1))), constraints), what
            )
            found.append(self._recover(x.value))
        closer = np.argmin([self._apart(sigma, members) for members, _ in found], axis=0)
        members = np.array([found[which][0][t] for t, which in enumerate(closer)])
        return members, all(found[which][1] for which in closer)

    def distance(self, sigma: Array) -> Array:
        """How far `sigma` is from the set at each step, relative to the set's size."""
        return self._apart(sigma, self.nearest(sigma)[0])

    def _apart(self, first: Array, second: Array) -> Array:
        return np.abs((first - second) / self._batch.units).max(axis=(1, 2))

    @cached_property
    def _batch(self) -> _Batch:
        return _Batch([step.form for step in self._steps])

    @cached_property
    def _dual_interiors(self) -> list[Array]:
        """For each step, a `y` as deep in the dual cone as can be, with `A'y = 0`."""
        batch = _Batch([step.form for step in self._distinct])
        y, depth = cp.Variable(len(batch.b)), cp.Variable(len(batch.forms))
        inward = batch.cones.center.copy()
        for cone in batch.cones.cones:
            if cone.kind == "exp":
                inward[cone.rows] = (-1.0, 0.0, 1.0)
        constraints = batch.cones.constraints(y - batch.by_rows(inward) @ depth, dual=True)
        constraints += [batch.A.T @ y == 0, batch.by_rows(inward).T @ y <= 1]
        _SURVEYOR.run(
            cp.Problem(cp.Maximize(cp.sum(depth)), constraints), f"the dual of {self.name}"
        )
        return batch.split_dual(y.value) * (len(self._steps) // len(self._distinct))

    def _recover(self, x: Array) -> tuple[Array, bool]:
        covariances, verified = [], self._certain
        for t, (step, point) in enumerate(
            zip(self._steps, self._batch.split_primal(x), strict=True)
        ):
            if step.only_nominal:
                covariances.append(self.set.at(t).covariance)
                continue
            checked = (
                None if step.interior is None else step.form.repair_primal(point, step.interior)
            )
            verified &= checked is not None
            covariances.append(step.form.covariance(point if checked is None else checked))
        return psd_part(np.array(covariances)), verified


def _explore(sets: list[AmbiguitySet], name: str) -> list[_Step]:
    """Scale each step to the size of its members, which a first guess only finds roughly."""
    names = [f"{name} at step {t}" for t in range(len(sets))] if len(sets) > 1 else [name]
    raw = [compile_set(step, label) for step, label in zip(sets, names, strict=True)]
    variances = np.array([step.covariance.diagonal() for step in sets])
    fallback = [row.max() or step.radius or 1.0 for row, step in zip(variances, sets, strict=True)]
    variances = np.where(variances > 0, variances, np.array(fallback)[:, None])
    for attempt in range(4):
        forms = [form.scaled(np.sqrt(row)) for form, row in zip(raw, variances, strict=True)]
        try:
            depths, centers, largest = _survey(forms, names)
        except SolverError:  # the set may only be far larger than its nominal
            if attempt == 3:
                raise
            variances = variances * 1e4
            continue
        except SetError as error:
            if attempt == 3 or error.fault != "bounded":
                raise
            variances = variances * 1e4
            continue
        nominal = np.array(
            [s.covariance / np.outer(f.unit, f.unit) for s, f in zip(sets, forms, strict=True)]
        )
        inner = unpack(np.array([x[: forms[0].entries] for x in centers]))
        members = (inner + largest) / 2
        sizes = ((nominal + members) / 2).diagonal(axis1=1, axis2=2)
        top = np.maximum(sizes.max(axis=1, keepdims=True), _NOISE)
        sizes = np.where(sizes > _NOISE * np.maximum(top, 1.0), sizes, top)
        if np.abs(np.log(sizes)).max() < np.log(30):
            break
        variances = variances * sizes

    steps = []
    for t, (step, form) in enumerate(zip(sets, forms, strict=True)):
        away = max(np.abs(X[t] - nominal[t]).max() for X in (inner, largest))
        point = depths[t] < _NOISE and away < 10 * _NOISE and _holds_exactly(step, names[t])
        # A divergence of at most zero has no interior, and a solver finds it to half its digits.
        if not point and step.radius == 0 and depths[t] < _NOISE and away < 10 * _NOISE**0.5:
            single = StandardForm.point(step.covariance, form.unit)
            steps.append(_Step(single, None, step.covariance, 0.0, only_nominal=True, assumed=True))
            continue
        values, U = np.linalg.eigh(members[t])
        member = (U * np.where(values > _NOISE, values, 0.0)) @ U.T * np.outer(form.unit, form.unit)
        typical = step.covariance if point else (step.covariance + member) / 2
        interior = centers[t] if depths[t] > _NOISE / 100 else None
        steps.append(_Step(form, interior, typical, float(depths[t]), point))
    return steps


def _survey(forms: list[StandardForm], names: list[str]) -> tuple[Array, list[Array], Array]:
    """For each form: how deep its deepest point lies, that point, and its largest `X`."""
    batch = _Batch(forms)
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
        _SURVEYOR.run(
            cp.Problem(deepest, [*constraints, definite <= depth, depth <= 0.1]), names[0]
        )
        if definite.value.min() > -10 * _NOISE:
            fault = "bounded"
            _, X, members = batch.points()
            trace = cp.sum(X @ pack(np.eye(len(forms[0].unit))))
            _SURVEYOR.run(cp.Problem(cp.Maximize(trace), members), names[0])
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
