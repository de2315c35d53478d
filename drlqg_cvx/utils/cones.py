"""Build CVXPY expressions for a whole stack of matrices at once.

A stack has the shape `(k, rows, columns)`, usually with one matrix for each of `k` time steps.
CVXPY's own matrix functions, such as `cp.trace` and `cp.bmat`, take one matrix. A loop over the
steps would make `k` times as many expressions, which CVXPY compiles much more slowly.
"""

from collections.abc import Sequence
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse

from .linalg import Array

Operand: TypeAlias = cp.Expression | Array

# The functions that CVXPY rewrites with a semidefinite cone. Its own list of them is private. This
# copy serves only to estimate the size of a program, so a missing name cannot make a bound wrong.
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


def transpose(X: Operand) -> cp.Expression:
    """Transpose each matrix of a stack. CVXPY's `.T` would reverse all three axes."""
    return cp.swapaxes(X, 1, 2)


def bmat(rows: Sequence[Sequence[Operand]]) -> cp.Expression:
    """Assemble a stack of block matrices from rows of blocks, each of which is a stack."""
    return cp.concatenate([cp.concatenate(list(row), axis=2) for row in rows], axis=1)


def block_diagonal(*parts: Operand) -> cp.Expression:
    """Assemble a stack of block diagonal matrices, with these stacks on the diagonal."""
    rows = []
    for i, X in enumerate(parts):
        row: list[Operand] = [np.zeros((*X.shape[:2], Y.shape[2])) for Y in parts]
        row[i] = X
        rows.append(row)
    return bmat(rows)


def _flattened(X: cp.Expression) -> cp.Expression:
    """Flatten each matrix of a stack row by row, to the shape `(k, rows * columns)`."""
    count, rows, columns = X.shape
    return cp.reshape(X, (count, rows * columns), order="C")


def diagonal(X: cp.Expression) -> cp.Expression:
    """Return the diagonal of each `d x d` matrix of a stack, in the shape `(k, d)`."""
    # In a flattened matrix, the diagonal entries are `d + 1` places apart.
    return _flattened(X)[:, :: X.shape[2] + 1]


def triangle(X: cp.Expression) -> cp.Expression:
    """Return the upper triangle of each `d x d` matrix, in the shape `(k, d (d + 1) / 2)`.

    Use it to equate symmetric matrices, so that the solver gets no equation twice.
    """
    d = X.shape[1]
    return _flattened(X)[:, np.ravel_multi_index(np.triu_indices(d), (d, d))]


def trace(X: cp.Expression) -> cp.Expression:
    """Return the trace of each matrix of a stack, in the shape `(k,)`."""
    return cp.sum(diagonal(X), axis=1)


def trace_of(X: cp.Expression) -> cp.Expression:
    """Return the trace of a single matrix, as an expression that also prints as a trace.

    `cp.trace` would rewrite the trace of a product as a sum over entries.
    """
    return cp.Trace(X)


def inner(M: Array, X: cp.Expression) -> cp.Expression:
    """Return `<M, X> = tr(M' X)` for each matrix of a stack, in the shape `(k,)`."""
    return cp.sum(_flattened(cp.multiply(np.broadcast_to(M, X.shape), X)), axis=1)


def congruence(M: Array, X: Operand) -> cp.Expression:
    """Return `M X M'` for each matrix of a stack. The constant `M` is one matrix or a stack."""
    M = np.broadcast_to(M, (X.shape[0], *M.shape[-2:]))
    return M @ X @ M.mT


def identity(count: int, d: int) -> Array:
    """Return a constant stack of `count` identity matrices of size `d x d`."""
    return np.broadcast_to(np.eye(d), (count, d, d))


def scatter(
    values: cp.Expression, rows: Array, columns: Array, shape: tuple[int, int]
) -> cp.Expression:
    """Build a stack whose matrix `t` has `values[t, j]` at `(rows[j], columns[j])`, else zero."""
    count, entries = values.shape
    # Row `j` of this sparse matrix of zeros and ones sends value `j` to its flattened position.
    positions = np.ravel_multi_index((rows, columns), shape)
    placement = scipy.sparse.csr_array(
        (np.ones(entries), (np.arange(entries), positions)), shape=(entries, shape[0] * shape[1])
    )
    return cp.reshape(values @ placement, (count, *shape), order="C")


def times_identity(scalars: cp.Expression, d: int) -> cp.Expression:
    """Build the stack whose matrix `t` is `scalars[t]` times the `d x d` identity."""
    count = scalars.shape[0]
    column = cp.reshape(scalars, (count, 1), order="C")
    return cp.reshape(column @ np.eye(d).reshape(1, -1), (count, d, d), order="C")


def scaled(weights: Array, X: Operand) -> cp.Expression:
    """Multiply matrix `t` of a stack by the constant `weights[t]`."""
    return cp.multiply(np.broadcast_to(np.reshape(weights, (-1, 1, 1)), X.shape), X)


def determinant_factors(X: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Express the determinant of each positive definite `d x d` matrix as a product of scalars.

    Halve the rows and columns, so that `X = [[X11, X12], [X21, X22]]`. Then
    `det X = det X11 * det Z`, where `Z` is the Schur complement `X22 - X21 X11^-1 X12`. A variable
    `S` satisfies `S <= Z` exactly if `X - diag(0, S) >= 0`, so `det Z` is the maximum of `det S`
    under that constraint. The same step is applied to `X11` and to `S`, until only scalars remain.

    The largest cone has the side `d`. The textbook form of `log det` needs one of side `2 d`, which
    has four times the entries. A dense factorisation grows with their cube, so it costs a solver 64
    times as much work.

    Returns:
        An expression `z` of shape `(k, d)`, and constraints under which the maximum of
        `sum(log z[t])` is `log det X[t]`.
    """
    count, d, _ = X.shape
    if d == 1:
        return diagonal(X), []
    half = d // 2
    rest = d - half
    S = cp.Variable((count, rest, rest), symmetric=True, name="schur")
    padded = congruence(np.eye(d, rest, k=-half), S)  # diag(0, S)
    below_complement = X - padded >> 0
    first, first_constraints = determinant_factors(X[:, :half, :half])
    second, second_constraints = determinant_factors(S)
    return cp.hstack([first, second]), [below_complement, *first_constraints, *second_constraints]


def has_semidefinite_atom(constraint: cp.Constraint) -> bool:
    """Tell whether CVXPY will rewrite some function in a constraint with a semidefinite cone."""
    return any(atom.__name__ in SEMIDEFINITE_ATOMS for atom in constraint.atoms())


def interleave(parts: Sequence[cp.Expression], steps: Sequence[Array]) -> cp.Expression:
    """Merge stacks into one in time order, where `parts[i]` contains the steps `steps[i]`."""
    if len(parts) == 1:
        return parts[0]
    return cp.concatenate(list(parts), axis=0)[np.argsort(np.concatenate(steps))]
