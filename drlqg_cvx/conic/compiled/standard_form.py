"""One step of a set, compiled from its `constraints` into the form `b - A x in K`.

In that form the toolkit can scale a user's set, write its dual, and test a solver's primal and
dual points itself.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from ...errors import DRLQGError, ProblemError
from ...sets.base import AmbiguitySet
from ...thresholds import DEPENDENT
from ...utils.cvxpy_private.problem import cone_sizes, require_private_parts
from ...utils.linalg import Array
from ...utils.runtime import users_errstate
from .cones import Cone, ConeProduct, pack, side_of, unpack

# The rounding that is left in an equation after a projection onto it.
FEASIBLE = 1e-13

# A dual cone has no bound, so a repair may go this far along its interior ray.
DUAL_REACH = 1e3


_LADDER = np.concatenate([[0.0], np.logspace(np.log10(FEASIBLE), 0, 40)])
"""The shares of a safe point that a repair tries, in order."""


class SetError(ProblemError):
    """A set that cannot be used. `fault` is `"convex"`, `"not empty"` or `"bounded"`."""

    def __init__(self, message: str, fault: str = "convex") -> None:
        super().__init__(message)
        self.fault = fault


@dataclass(frozen=True, eq=False)
class StandardForm:
    """The set of `sigma = diag(unit) X diag(unit)` for which `b - A x` is in `cones`.

    The packed `X` is `origin + basis x`. As compiled, it is the start of `x`, and the auxiliary
    variables follow. The last cone is `X >= 0`. `rounding` bounds how far a change of coordinates
    has moved each cone's rows of `b - A x`, and both repairs allow for it.
    """

    A: Array
    b: Array
    cones: ConeProduct
    unit: Array
    origin: Array
    basis: Array
    rounding: Array | float = 0.0

    @classmethod
    def plain(cls, A: Array, b: Array, cones: list[Cone], unit: Array) -> "StandardForm":
        """A form whose first variables are the packed `X`."""
        entries = len(unit) * (len(unit) + 1) // 2
        return cls(A, b, ConeProduct(cones), unit, np.zeros(entries), np.eye(entries, A.shape[1]))

    @classmethod
    def point(cls, covariance: Array, unit: Array) -> "StandardForm":
        """The set with one member. Its last cone says only that `1 >= 0`."""
        X = pack(covariance / np.outer(unit, unit))
        rows = np.arange(len(X) + 1)[:, None]
        cones = [*(Cone("zero", row) for row in rows[:-1]), Cone("nonneg", rows[-1])]
        return cls.plain(np.eye(len(X) + 1, len(X)), np.append(X, 1.0), cones, unit)

    @property
    def entries(self) -> int:
        """The length of the packed `X`."""
        return len(self.origin)

    def covariance(self, x: Array) -> Array:
        """The `sigma` of a point."""
        return unpack(self.origin + self.basis @ x) * np.outer(self.unit, self.unit)

    def objective(self, F: Array) -> tuple[Array, float]:
        """The `c` and the constant with `c'x + constant = <F, sigma>`."""
        packed = pack(F * np.outer(self.unit, self.unit))
        return packed @ self.basis, float(packed @ self.origin)

    def repair_primal(self, x: Array, interior: Array) -> Array | None:
        """The first feasible point on the way from `x` to an interior one."""
        rows = self.cones.equalities
        x, interior = (
            z + self._onto_equalities @ (self.b - self.A @ z)[rows] for z in (x, interior)
        )
        points = x + _LADDER[:, None] * (interior - x)
        slack = self.b - points @ self.A.T
        size = 1 + np.abs(points).max(axis=1)
        equal = np.abs(slack[:, rows]).max(axis=1, initial=0.0) <= FEASIBLE * size
        # A set may be confined to singular matrices, whose zero eigenvalues are rounded.
        own = self.cones.cones[-1].rows
        slack[:, own] += FEASIBLE * self.cones.centre[own]
        feasible = equal & self.cones.contains(slack - 2 * self.rounding * self.cones.centre)
        return points[feasible.argmax()] if feasible.any() else None

    def dual_bound(self, y: Array, c: Array, interior: Array) -> float:
        """`b'y >= c'x` at the first point with `A'y = c` in the dual cone, on a ray from `y`.

        `interior` is inside the dual cone with `A' interior = 0`, so adding it keeps the equation.
        The bound is infinite if there is no such point.
        """
        for _ in range(2):
            y = y + self._onto_dual @ (c - self.A.T @ y)
            interior = interior - self._onto_dual @ (self.A.T @ interior)
        points = y + DUAL_REACH * _LADDER[:, None] * interior
        size = 1 + np.abs(points).max(axis=1)
        equal = np.abs(points @ self.A - c).max(axis=1) <= FEASIBLE * size
        feasible = equal & self.cones.contains(points @ self.cones.from_dual.T)
        y = points[feasible.argmax()]
        return float(self.b @ y + (self.rounding * np.abs(y)).sum()) if feasible.any() else np.inf

    def scaled(self, unit: Array) -> "StandardForm":
        """The same set in other units, with rows and auxiliary variables of size one.

        Sizes spread outward from `X` and `b`: a cone takes its size from the entries that have
        one, and passes it on to its other variables.
        """
        i, j = np.triu_indices(len(unit))
        ratio, magnitude = unit / self.unit, np.abs(self.A)
        columns = np.pad(ratio[i] * ratio[j], (0, self.A.shape[1] - self.entries))
        # The last row of an exponential cone may have any size, so it is the last to be given one.
        apart = [cone.rows[2] for cone in self.cones.cones if cone.kind == "exp"]
        while True:
            sizes = np.maximum(np.abs(self.b), (magnitude * columns).max(axis=1))
            weights = np.zeros(len(sizes))
            for cone in self.cones.cones:
                rows = cone.rows[:2] if cone.kind == "exp" and apart else cone.rows
                weights[rows] = 1 / (sizes[rows].max() or np.inf)
                if cone.kind == "psd" and sizes[rows].any():
                    weights[rows] = 1 / _matrix_sizes(magnitude[rows], sizes[rows])
                if constant := _constant_factor(cone, self.A, self.b):
                    weights[cone.rows[:2]] = constant / (sizes[cone.rows[2:]].max() ** 2 or np.inf)
                    weights[cone.rows[2:]] = 1 / (sizes[cone.rows[2:]].max() or np.inf)
            weights[apart] = 1 / np.where(sizes[apart] > 0, sizes[apart], np.inf)
            reach = (magnitude * weights[:, None]).max(axis=0)
            # An infinite reach would give the size zero again, and the loop would never end.
            reached = (columns == 0) & (reach > 0) & np.isfinite(reach)
            if not reached.any():
                if not apart:
                    break
                apart = []
            columns[reached] = 1 / reach[reached]
        Ab = np.column_stack([self.A * np.where(columns > 0, columns, 1.0), self.b])
        for cone in self.cones.cones:
            Ab[cone.rows] = _balanced(cone, Ab[cone.rows])
        return replace(self, A=Ab[:, :-1], b=Ab[:, -1], unit=unit)

    @cached_property
    def _onto_equalities(self) -> Array:
        return np.linalg.pinv(self.A[self.cones.equalities], rcond=DEPENDENT)

    @cached_property
    def _onto_dual(self) -> Array:
        return np.linalg.pinv(self.A.T, rcond=DEPENDENT)


def _matrix_sizes(coefficients: Array, sizes: Array) -> Array:
    """`sqrt(M_ii M_jj)` for each entry of a matrix inequality, where some entries have `sizes`.

    A variable that stands both at `(i, i)` and at `(i, j)`, as in `log_det`, takes its size from
    `M_jj`. Any other diagonal entry without a size is taken to be as large as the largest.
    """
    i, j = np.triu_indices(side_of(len(sizes)))
    diagonal, on_diagonal = sizes[i == j], coefficients[i == j]
    found = np.where(diagonal > 0, diagonal, sizes.max())
    for own, other in ((i, j), (j, i)):
        for row in np.flatnonzero((diagonal[own] == 0) & (diagonal[other] > 0)):
            if (shared := on_diagonal[own[row]] * coefficients[row] > 0).any():
                ratio = (on_diagonal[own[row], shared] / coefficients[row, shared]).max()
                found[own[row]] = 2 * ratio**2 * diagonal[other[row]]
    return np.sqrt(found[i]) * np.sqrt(found[j])


def _constant_factor(cone: Cone, A: Array, b: Array) -> float:
    """`k`, if the cone is `|w|^2 <= k t` written as `|(k - t, 2 w)| <= k + t`; else zero."""
    if cone.kind != "soc" or len(cone.rows) < 3:
        return 0.0
    i, j = cone.rows[:2]
    signs = [sign for sign in (1, -1) if A[i].any() and not (A[i] + sign * A[j]).any()]
    return abs(b[i] + signs[0] * b[j]) if signs else 0.0


def _balanced(cone: Cone, rows: Array) -> Array:
    """A cone's rows at size one, by a map that takes the cone onto itself."""
    sizes = np.abs(rows).max(axis=1)
    sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
    if cone.kind == "psd":
        i, j = np.triu_indices(side_of(len(rows)))
        root = np.sqrt(sizes[i == j])
        return rows / (root[i] * root[j])[:, None]
    if cone.kind == "exp":
        x, y, z = rows
        ratio = sizes[1] / sizes[2]
        return np.array([x + np.log(ratio) * y, y, z * ratio]) / sizes[1]
    if cone.kind == "soc" and len(rows) > 2:  # as u v >= |w|^2, where u and v may differ in size
        u, v = rows[0] + rows[1], rows[0] - rows[1]
        a, b = np.abs(u).max(), np.abs(v).max()
        if a and b and not 0.1 < a / b < 10:
            return np.vstack([(u / a + v / b) / 2, (u / a - v / b) / 2, rows[2:] / np.sqrt(a * b)])
    if cone.kind == "power":
        sizes[2] = sizes[0] ** cone.alpha * sizes[1] ** (1 - cone.alpha)
        return rows / sizes[:, None]
    return rows / sizes.max()


def constraints_of(step: AmbiguitySet, sigma: cp.Expression, name: str) -> list[cp.Constraint]:
    """Call a user's `constraints`, and check what comes back."""
    try:
        with users_errstate():
            given = step.constraints(sigma)
            constraints = [given] if isinstance(given, cp.Constraint) else given
            constraints = None if constraints is None else list(constraints)
    except (DRLQGError, Warning):
        raise
    except Exception as error:
        singular = isinstance(error, np.linalg.LinAlgError)
        hint = " Is the nominal singular? Use Gaussian for a block with no noise." * singular
        raise SetError(
            f"{name}: constraints raised {type(error).__name__}: {error}.{hint}"
        ) from error
    if constraints is None or not all(isinstance(c, cp.Constraint) for c in constraints):
        raise SetError(
            f"{name}: constraints must return a list of CVXPY constraints, got {given!r}"
        )
    for number, constraint in enumerate(constraints, 1):
        if not constraint.is_dcp():
            text = " ".join(str(constraint).split())
            raise SetError(
                f"{name} is not convex by CVXPY's rules: constraint {number} is {text[:200]}. "
                "Write it as convex <= concave, affine == affine, or affine >> affine"
            )
    return constraints


def compile_set(step: AmbiguitySet, name: str) -> StandardForm:
    """The standard form of one step of a set, in the user's own units."""
    d = len(step.covariance)
    entries = d * (d + 1) // 2
    sigma = cp.Variable((d, d), symmetric=True, name="sigma")
    constraints = constraints_of(step, sigma, name)
    # The objective numbers sigma's entries, which shows the columns that CVXPY gave them.
    numbering = np.zeros((d, d))
    numbering[np.triu_indices(d)] = np.arange(1, entries + 1)
    objective = cp.Minimize(cp.sum(cp.multiply(numbering, sigma)))
    probe = cp.Problem(objective, constraints or [cp.Variable() == 0])
    # CVXPY writes a finite set with integer variables, which appear only on compiling.
    if probe.is_mixed_integer() or any(isinstance(c, cp.FiniteSet) for c in constraints):
        raise SetError(
            f"{name} is not convex: it has an integer variable or a finite set of values. Relax "
            "it to an interval"
        )
    require_private_parts()  # first, so that the set is not blamed for a fault of CVXPY
    try:
        data, _, _ = probe.get_problem_data("SCS", ignore_dpp=True, canon_backend="SCIPY")
    except Exception as error:
        raise SetError(f"{name}: CVXPY cannot compile the constraints: {error}") from error
    order = np.argsort(np.where(data["c"] > 0, data["c"], np.inf), kind="stable")
    A, b = data["A"].toarray()[:, order], np.array(data["b"], dtype=float)
    A[:, :entries] /= pack(np.ones((d, d)))
    if not (np.isfinite(A).all() and np.isfinite(b).all()):
        raise SetError(f"{name}: the constraints hold NaN or infinity. Is the nominal singular?")

    dims = cone_sizes(data)
    cones, start = [], 0
    layout = [("zero", 1, 0.0)] * dims.zero + [("nonneg", 1, 0.0)] * dims.nonneg
    layout += [("soc", size, 0.0) for size in dims.soc]
    layout += [("psd", side * (side + 1) // 2, 0.0) for side in dims.psd]
    layout += [("exp", 3, 0.0)] * dims.exp + [("power", 3, alpha) for alpha in dims.power]
    blank = ~A.any(axis=1) & (b == 0)
    for kind, size, alpha in layout:
        cones += _reduced(Cone(kind, np.arange(start, start + size), alpha), blank)
        start += size
    if start != len(b):
        raise SetError(f"{name} has a constraint that is none of the standard convex cones")
    cones.append(Cone("psd", np.arange(start, start + entries)))
    A, b = np.vstack([A, -np.eye(entries, A.shape[1])]), np.pad(b, (0, entries))
    return StandardForm.plain(A, b, cones, np.ones(d))


def _reduced(cone: Cone, blank: np.ndarray) -> list[Cone]:
    """The cone without the faces that rows of zeros pin it to, as a zero nominal's do."""
    if blank[cone.rows].all():
        flat = np.ones(len(cone.rows), dtype=bool)
    elif cone.kind == "psd":
        i, j = np.triu_indices(side_of(len(cone.rows)))
        zero_diagonal = blank[cone.rows[i == j]]
        flat = zero_diagonal[i] | zero_diagonal[j]
    else:
        return [cone]
    rest = [] if flat.all() else [cone._replace(rows=cone.rows[~flat])]
    return [Cone("zero", row[None]) for row in cone.rows[flat]] + rest
