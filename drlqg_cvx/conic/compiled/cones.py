"""A product of the standard cones: its CVXPY constraints, and a test of membership in NumPy."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

from ...utils.linalg import Array


class Cone(NamedTuple):
    """One cone over some rows of a vector.

    `kind` is `"zero"`, `"nonneg"`, `"soc"`, `"psd"` (rows in the order of `unpack`), `"exp"`
    or `"power"` (with the exponent `alpha`).
    """

    kind: str
    rows: np.ndarray
    alpha: float = 0.0


def side_of(entries: int) -> int:
    """The side of a symmetric matrix with this many free entries."""
    return int(np.sqrt(2 * entries))


def unpacking(d: int) -> Array:
    """The map from an upper triangle, by rows and with `sqrt 2` off the diagonal, to `d x d`."""
    i, j = np.triu_indices(d)
    basis = np.zeros((len(i), d, d))
    basis[np.arange(len(i)), i, j] = basis[np.arange(len(i)), j, i] = np.where(i == j, 1, 0.5**0.5)
    return basis.reshape(len(i), d * d)


def unpack(x: Array) -> Array:
    """Symmetric matrices from their packed triangles. Inner products are preserved."""
    d = side_of(x.shape[-1])
    return (x @ unpacking(d)).reshape(*x.shape[:-1], d, d)


def pack(X: Array) -> Array:
    """The inverse of `unpack`."""
    d = X.shape[-1]
    return X.reshape(*X.shape[:-2], d * d) @ unpacking(d).T


def unpack_expression(x: cp.Expression) -> cp.Expression:
    """`unpack` for a CVXPY expression `(k, entries)`."""
    d = side_of(x.shape[1])
    return cp.reshape(x @ scipy.sparse.csr_array(unpacking(d)), (x.shape[0], d, d), order="C")


class ConeProduct:
    """A product `K` of cones that together cover a vector's rows."""

    def __init__(self, cones: Sequence[Cone]) -> None:
        self.cones = list(cones)
        self.size = sum(len(cone.rows) for cone in cones)
        alike = defaultdict(list)
        for kind, rows, alpha in cones:
            alike[kind, len(rows), alpha].append(rows)
        self._groups = [(kind, np.array(rows), alpha) for (kind, _, alpha), rows in alike.items()]

    @classmethod
    def joined(cls, products: Sequence["ConeProduct"]) -> "ConeProduct":
        """The product for several vectors laid end to end."""
        starts = np.cumsum([0] + [product.size for product in products])
        placed = zip(products, starts, strict=False)
        return cls([c._replace(rows=c.rows + start) for each, start in placed for c in each.cones])

    @cached_property
    def equalities(self) -> np.ndarray:
        """The rows of the zero cone."""
        rows = [cone.rows for cone in self.cones if cone.kind == "zero"]
        return np.concatenate(rows) if rows else np.zeros(0, dtype=int)

    @cached_property
    def centre(self) -> Array:
        """A point well inside every cone but the zero cone."""
        point = np.zeros(self.size)
        for kind, rows, _ in self._groups:
            if kind == "psd":
                point[rows] = pack(np.eye(side_of(rows.shape[1])))
            elif kind == "soc":
                point[rows[:, 0]] = 1.0
            elif kind != "zero":
                point[rows] = {"nonneg": [1], "exp": [-1, 1, 1], "power": [1, 1, 0]}[kind]
        return point

    @cached_property
    def from_dual(self) -> scipy.sparse.csr_array:
        """The map `T` for which `y` is in the dual cone exactly if `T y` is in `K`."""
        T = scipy.sparse.lil_array(scipy.sparse.eye_array(self.size))
        for kind, rows, alpha in self._groups:
            if kind == "zero":
                T[rows.ravel(), rows.ravel()] = 0.0
            elif kind == "exp":
                u, v, _ = rows.T
                T[u, v], T[v, u], T[v, v] = -1.0, -1.0, 0.0
            elif kind == "power":
                u, v, _ = rows.T
                T[u, u], T[v, v] = 1 / alpha, 1 / (1 - alpha)
        return scipy.sparse.csr_array(T)

    def constraints(self, s: cp.Expression, dual: bool = False) -> list[cp.Constraint]:
        """`s` is in `K`, or in its dual: one batched constraint for each kind of cone."""
        s, constraints = self.from_dual @ s if dual else s, []
        for kind, rows, alpha in self._groups:
            part = cp.reshape(s[rows.ravel()], rows.shape, order="C")
            if kind == "zero":
                constraints += [] if dual else [part == 0]
            elif kind == "nonneg":
                constraints.append(part >= 0)
            elif kind == "soc":
                constraints.append(cp.SOC(part[:, 0], part[:, 1:], axis=1))
            elif kind == "psd":
                constraints.append(unpack_expression(part) >> 0)
            elif kind == "exp":
                constraints.append(cp.ExpCone(part[:, 0], part[:, 1], part[:, 2]))
            else:
                constraints.append(cp.PowCone3D(part[:, 0], part[:, 1], part[:, 2], alpha))
        return constraints

    def contains(self, points: Array) -> np.ndarray:
        """Which rows of `points` lie in `K`, with no tolerance. Equalities are not tested."""
        inside = np.asarray(np.isfinite(points).all(axis=1))
        points = np.where(inside[:, None], points, 0.0)
        for kind, rows, alpha in self._groups:
            s = points[:, rows]
            if kind == "zero":
                continue
            if kind == "nonneg":
                holds = s[..., 0] >= 0
            elif kind == "soc":
                holds = s[..., 0] >= np.linalg.norm(s[..., 1:], axis=-1)
            elif kind == "psd":
                holds = np.linalg.eigvalsh(unpack(s))[..., 0] >= 0
            elif kind == "exp":
                x, y, z = np.moveaxis(s, -1, 0)
                holds = (y > 0) & (z > 0) & (x <= y * np.log(z / y))
            else:
                x, y, z = np.moveaxis(s, -1, 0)
                holds = (x >= 0) & (y >= 0) & (np.abs(z) <= x**alpha * y ** (1 - alpha))
            inside &= holds.all(axis=1)
        return inside
