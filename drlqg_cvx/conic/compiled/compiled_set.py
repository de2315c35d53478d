"""A set that is known only by its `constraints`, over many steps, with checked bounds.

A solver's point falls on the wrong side of the optimum by about its tolerance. So each primal
point is moved toward an interior point until it is feasible, and each dual point likewise. The
bounds then rest on the toolkit's own tests, not on the solver.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from ...errors import SolverError
from ...sets.base import AmbiguitySet, varies
from ...thresholds import NOISE
from ...utils.linalg import Array, deviations, psd_part
from ..solvers.size import SET_TOO_LARGE, require_room
from .batch import Batch
from .cones import pack, unpack_expression, unpacking
from .interior import PRECISE, find_interiors
from .standard_form import StandardForm

# A solver's error on a round set; it grows as one over the set's depth.
SET_RESOLUTION = 1e-8

# But no thinner set is excused for a still larger error.
LEAST_DEPTH = 1e-5


class Covariances(NamedTuple):
    """Covariances `(k, d, d)` in a program, and `recover`, which makes their values feasible.

    `recover` returns the covariances, and whether each one passed the test of membership.
    """

    sigma: cp.Expression
    constraints: list[cp.Constraint]
    recover: Callable[[], tuple[Array, bool]]


class CompiledSet:
    """`count` steps of a set, through its standard form. `name` names it in messages."""

    def __init__(self, noise_set: AmbiguitySet, count: int, name: str) -> None:
        self.set, self.name = noise_set, name
        d = noise_set.covariance.shape[-1]
        require_room(f"the set of {name}", [(1, d)], SET_TOO_LARGE)
        distinct = [noise_set.at(t) for t in range(count if varies(noise_set) else 1)]
        self._distinct = find_interiors(distinct, name)
        self._steps = self._distinct * (count // len(distinct))
        self._certain = not any(step.assumed for step in self._distinct)
        self.unit = np.array([step.form.unit for step in self._steps])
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
        return SET_RESOLUTION / max(min(depths, default=1.0), LEAST_DEPTH)

    def covariances(self) -> Covariances:
        """A member of the set for each step."""
        x, X, constraints = self._batch.points()
        sigma = cp.multiply(self._batch.units, unpack_expression(X))
        return Covariances(sigma, constraints, lambda: self._recover(x.value))

    def support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`max c'x` is the least `b'y` over the dual cone with `A'y = c`."""
        batch, (count, d, _) = self._batch, F.shape
        flat = cp.reshape(cp.multiply(batch.units, F), (count, d * d), order="C")
        packed = flat @ scipy.sparse.csr_array(unpacking(d).T)
        y = cp.Variable(len(batch.b), name="y")
        balance = batch.A.T @ y == batch.basis.T @ cp.vec(packed, order="C")
        values = batch.by_rows(batch.b).T @ y + cp.sum(cp.multiply(batch.origin, packed), axis=1)
        return values, [balance, *batch.cones.constraints(y, dual=True)]

    def bound(self, F: Array) -> tuple[Array, bool]:
        """An upper bound on `max <F, sigma>` for each step, and whether all were checked."""
        batch = self._batch
        costs, constants = zip(*map(StandardForm.objective, batch.forms, F), strict=True)
        sizes = np.array([np.abs(c).max() for c in costs])
        objectives = [c / (size or 1.0) for c, size in zip(costs, sizes, strict=True)]
        y = cp.Variable(len(batch.b), name="y")
        constraints = [batch.A.T @ y == np.concatenate(objectives)]
        constraints += batch.cones.constraints(y, dual=True)
        program = cp.Problem(cp.Minimize(batch.b @ y), constraints)
        least = np.full(len(F), np.inf)
        # On a thin set the repair can cost far more than the solver's error, and by chance. Each
        # attempt gives bounds, so each step keeps its least.
        for outcome in PRECISE.attempts(program, f"the dual of {self.name}"):
            points = batch.split_dual(y.value)
            claimed = np.array([form.b @ z for form, z in zip(batch.forms, points, strict=True)])
            least = np.minimum(least, self._repaired_values(points, objectives))
            total = sizes @ claimed + sum(constants)
            if outcome.clean and sizes @ (least - claimed) <= NOISE * abs(total):
                break
        checked = np.isfinite(least)
        values = np.maximum(sizes * np.where(checked, least, claimed) + constants, 0.0)
        return values, self._certain and bool(checked.all())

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
            centre = batch.origin + (batch.basis @ start).reshape(target.shape)
            ray = centre + cp.multiply(reach, target - centre) == X
            walk = cp.Problem(cp.Maximize(cp.sum(reach)), [*constraints, ray, reach <= 2])
            with suppress(SolverError):
                PRECISE.run(walk, what)
                beyond = np.repeat(np.maximum(reach.value[:, 0], 1), np.diff(batch.column_starts))
                found.append(self._recover(start + (x.value - start) / beyond))
        if not found or self._apart(sigma, found[0][0]).max() > NOISE:
            distance = cp.sum(cp.norm(X - target, 2, axis=1))
            PRECISE.run(cp.Problem(cp.Minimize(distance), constraints), what)
            found.append(self._recover(x.value))
        closer = np.argmin([self._apart(sigma, members) for members, _ in found], axis=0)
        members = np.array([found[which][0][t] for t, which in enumerate(closer)])
        return members, all(found[which][1] for which in closer)

    def distance(self, sigma: Array) -> Array:
        """How far `sigma` is from the set at each step, relative to the set's size."""
        return self._apart(sigma, self.nearest(sigma)[0])

    def _repaired_values(self, points: list[Array], objectives: list[Array]) -> Array:
        """`b'y` for each step, once `y` is made dual feasible; infinite where it cannot be."""
        parts = zip(self._batch.forms, points, objectives, self._dual_interiors, strict=True)
        return np.array([form.dual_bound(y, c, e) if c.any() else 0.0 for form, y, c, e in parts])

    def _apart(self, first: Array, second: Array) -> Array:
        return np.abs((first - second) / self._batch.units).max(axis=(1, 2))

    @cached_property
    def _batch(self) -> Batch:
        return Batch([step.form for step in self._steps])

    @cached_property
    def _dual_interiors(self) -> list[Array]:
        """For each step, a `y` as deep in the dual cone as can be, with `A'y = 0`."""
        batch = Batch([step.form for step in self._distinct])
        y, depth = cp.Variable(len(batch.b)), cp.Variable(len(batch.forms))
        inward = batch.cones.centre.copy()
        for cone in batch.cones.cones:
            if cone.kind == "exp":
                inward[cone.rows] = (-1.0, 0.0, 1.0)
        constraints = batch.cones.constraints(y - batch.by_rows(inward) @ depth, dual=True)
        constraints += [batch.A.T @ y == 0, batch.by_rows(inward).T @ y <= 1]
        PRECISE.run(cp.Problem(cp.Maximize(cp.sum(depth)), constraints), f"the dual of {self.name}")
        return batch.split_dual(y.value) * (len(self._steps) // len(self._distinct))

    def _recover(self, x: Array) -> tuple[Array, bool]:
        covariances, all_checked = [], self._certain
        for t, point in enumerate(self._batch.split_primal(x)):
            step = self._steps[t]
            if step.only_nominal:
                covariances.append(self.set.at(t).covariance)
                continue
            form, interior = step.form, step.interior
            checked = None if interior is None else form.repair_primal(point, interior)
            all_checked &= checked is not None
            covariances.append(form.covariance(point if checked is None else checked))
        return psd_part(np.array(covariances), deviations(self._batch.units)), all_checked
