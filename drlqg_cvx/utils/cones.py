"""CVXPY expressions over stacks `(k, rows, columns)`, where its own atoms take one matrix."""

from collections.abc import Sequence
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse

from .linalg import Array

Operand: TypeAlias = cp.Expression | Array

SEMIDEFINITE_ATOMS = {
    "condition_number",
    "lambda_max",
    "lambda_sum_largest",
    "log_det",
    "MatrixFrac",
    "normNuc",
    "quantum_rel_entr",
    "sigma_max",
    "tr_inv",
    "von_neumann_entr",
}
"""CVXPY's own list of these is private. They serve only to estimate a program's size."""


def transpose(X: Operand) -> cp.Expression:
    """Transpose each matrix. CVXPY's `.T` would reverse all three axes."""
    return cp.swapaxes(X, 1, 2)


def bmat(rows: Sequence[Sequence[Operand]]) -> cp.Expression:
    """A stack of block matrices."""
    return cp.concatenate([cp.concatenate(list(row), axis=2) for row in rows], axis=1)


def block_diagonal(*parts: Operand) -> cp.Expression:
    """A stack of block diagonal matrices."""

    def zero(X: Operand, Y: Operand) -> Array:
        return np.zeros((*X.shape[:2], Y.shape[2]))

    numbered = list(enumerate(parts))
    return bmat([[X if i == j else zero(X, Y) for j, Y in numbered] for i, X in numbered])


def _rows(X: cp.Expression) -> cp.Expression:
    return cp.reshape(X, (X.shape[0], X.shape[1] * X.shape[2]), order="C")


def diagonal(X: cp.Expression) -> cp.Expression:
    """The diagonals, `(k, d)`."""
    return _rows(X)[:, :: X.shape[2] + 1]


def triangle(X: cp.Expression) -> cp.Expression:
    """The upper triangles, `(k, d (d + 1) / 2)`: a symmetric equation with no row twice."""
    d = X.shape[1]
    return _rows(X)[:, np.ravel_multi_index(np.triu_indices(d), (d, d))]


def trace(X: cp.Expression) -> cp.Expression:
    """The traces, `(k,)`."""
    return cp.sum(diagonal(X), axis=1)


def trace_of(X: cp.Expression) -> cp.Expression:
    """The trace of one matrix. `cp.trace` would rewrite a product, and print as something else."""
    return cp.Trace(X)


def inner(M: Array, X: cp.Expression) -> cp.Expression:
    """`<M, X>` for each matrix, `(k,)`."""
    return cp.sum(_rows(cp.multiply(np.broadcast_to(M, X.shape), X)), axis=1)


def congruence(M: Array, X: Operand) -> cp.Expression:
    """`M X M'` for constant `M`, given once or as a stack."""
    M = np.broadcast_to(M, (X.shape[0], *M.shape[-2:]))
    return M @ X @ M.mT


def identity(count: int, d: int) -> Array:
    """A stack of identity matrices."""
    return np.broadcast_to(np.eye(d), (count, d, d))


def scatter(
    values: cp.Expression, rows: Array, columns: Array, shape: tuple[int, int]
) -> cp.Expression:
    """Matrices with `values[:, j]` at `(rows[j], columns[j])`, and zero elsewhere."""
    count, entries = values.shape
    where = np.arange(entries), np.ravel_multi_index((rows, columns), shape)
    place = scipy.sparse.csr_array((np.ones(entries), where), (entries, shape[0] * shape[1]))
    return cp.reshape(values @ place, (count, *shape), order="C")


def times_identity(scalars: cp.Expression, d: int) -> cp.Expression:
    """`scalars[t] I`, `(k, d, d)`."""
    count = scalars.shape[0]
    column = cp.reshape(scalars, (count, 1), order="C")
    return cp.reshape(column @ np.eye(d).reshape(1, -1), (count, d, d), order="C")


def scaled(weights: Array, X: Operand) -> cp.Expression:
    """`weights[t] X[t]`."""
    return cp.multiply(np.broadcast_to(np.reshape(weights, (-1, 1, 1)), X.shape), X)


def determinant_factors(X: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Positive numbers `z`, `(k, d)`, whose largest product under the constraints is `det X`.

    `det X = det X11 det(X / X11)`, and `S` is below that Schur complement exactly if
    `X - diag(0, S) >= 0`. Halving so needs cones of side `d`, `d / 2`, ..., where the textbook
    form has one of side `2 d`, which costs a solver 64 times as much.
    """
    count, d, _ = X.shape
    if d == 1:
        return diagonal(X), []
    half = d // 2
    S = cp.Variable((count, d - half, d - half), symmetric=True, name="schur")
    below = [X - congruence(np.eye(d, d - half, -half), S) >> 0]
    (first, above), (second, inside) = map(determinant_factors, (X[:, :half, :half], S))
    return cp.hstack([first, second]), below + above + inside


def has_semidefinite_atom(constraint: cp.Constraint) -> bool:
    """Whether CVXPY will write some function in the constraint with a semidefinite cone."""
    return any(atom.__name__ in SEMIDEFINITE_ATOMS for atom in constraint.atoms())


def interleave(parts: Sequence[cp.Expression], steps: Sequence[Array]) -> cp.Expression:
    """One stack from several, where `parts[i]` holds the steps `steps[i]`."""
    if len(parts) == 1:
        return parts[0]
    return cp.concatenate(list(parts), axis=0)[np.argsort(np.concatenate(steps))]
