"""Matrix operations in ball arithmetic, on top of python-flint.

A ball (`arb`) is an interval, stored as a midpoint and a radius. Every operation of python-flint
returns a ball that contains the exact result for all members of its operands. So a formula that
is evaluated in balls encloses the exact value of that formula. This file adds three things:

- `above` and `below` bound every symmetric matrix in a matrix of balls by one exact matrix;
- `eliminate`, `log_det` and `inverse_form` prove that a matrix is positive (semi)definite;
- `float_below` turns a ball into a float without losing the inequality.

Between matrices, `X >= Y` means that `X - Y` is positive semidefinite, and `X'` is the transpose.

A comparison of balls is true only if it holds for all their members. If the ball `x` contains
zero, then `x > 0` and `x <= 0` can both be false. The code therefore draws a conclusion only
from a comparison that is true.
"""

import math

import numpy as np
from flint import arb, arb_mat, fmpq

from ...utils.linalg import Array

Columns = list[list[arb | fmpq]]
"""The columns of a matrix of balls or of fractions."""


class Undecided(Exception):
    """A step of the proof could not be shown at this precision. More bits may decide it."""


def exact(X: Array) -> arb_mat:
    """Convert a matrix of floats, without any rounding, to balls of radius zero."""
    return arb_mat(*X.shape, X.ravel().tolist())


def identity(size: int) -> arb_mat:
    """Return the identity matrix, as balls of radius zero."""
    return exact(np.eye(size))


def midpoints(X: arb_mat) -> Array:
    """Round the midpoints to floats. These may guide a choice, but never enter a bound."""
    return np.array([float(x) for x in X.entries()]).reshape(X.nrows(), X.ncols())


def part(X: arb_mat, rows: slice, columns: slice | None = None) -> arb_mat:
    """Return the block `X[rows, columns]`, or without `columns` the block `X[rows, rows]`."""
    return arb_mat([row[columns or rows] for row in X.tolist()[rows]])


def congruence(T: arb_mat, X: arb_mat) -> arb_mat:
    """Enclose `T' X T`, which is the quadratic form `X` after the change of variables `T`."""
    return T.transpose() * X * T


def inner(X: arb_mat, Y: arb_mat) -> arb:
    """Enclose the inner product `<X, Y> = trace(X' Y)`."""
    return sum((x * y for x, y in zip(X.entries(), Y.entries(), strict=True)), arb(0))


def above(X: arb_mat) -> arb_mat:
    """Return one exact symmetric matrix `Y` with `Y >= S` for every symmetric `S` in `X`.

    `Y` is the matrix of midpoints, with the sum of each row's radii added to its diagonal entry.
    An entry of `S` differs from its midpoint by at most its radius. So each diagonal entry of
    `Y - S` is at least the sum of the absolute values of the other entries in its row, and by
    Gershgorin's theorem `Y - S` has no negative eigenvalue.

    The recursions restart from such a `Y` at every step. If they carried the balls along instead,
    the radii would grow by a factor at each step, and a long horizon would need many more bits.
    """
    # This makes the midpoints symmetric, and keeps every symmetric member.
    X = (X + X.transpose()) / 2
    Y = X.mid()
    for i, row in enumerate(X.tolist()):
        # The sum is itself rounded, so take the upper endpoint of its ball.
        Y[i, i] = sum((x.rad() for x in row), Y[i, i]).upper()
    return Y


def below(X: arb_mat) -> arb_mat:
    """Return one exact symmetric matrix `Y` with `Y <= S` for every symmetric `S` in `X`."""
    return -above(-X)


def float_below(x: arb) -> float:
    """Return a float that is at most every member of the ball. It may be minus infinity."""
    if not x.is_finite():
        return -math.inf
    # `float` rounds to the nearest float, which may be too large. Step down until it is not.
    bound = float(x.lower())
    while bound > -math.inf and not arb(bound) <= x:
        bound = math.nextafter(bound, -math.inf)
    return bound


def eliminate(S: Columns) -> Columns | None:
    """Try to prove that the symmetric matrix `S` is positive semidefinite, by elimination.

    A symmetric matrix with a positive first entry (the pivot) is positive semidefinite exactly
    if the Schur complement of that entry is. If the first column is zero, the same holds for the
    matrix without that row and column. Repeating this gives `S = L D L'`, with a unit lower
    triangular `L`, and the pivots on the diagonal of `D`.

    Returns:
        The columns of `L D`, each from the diagonal down, so that each starts with its pivot.
        `None` if a pivot is neither proved positive, nor exactly zero together with its column.
    """
    columns = []
    remaining = [column[i:] for i, column in enumerate(S)]  # the lower triangle
    while remaining:
        column = remaining.pop(0)
        columns.append(column)
        pivot = column[0]
        if pivot > 0:
            # Replace the remaining columns by those of the Schur complement.
            for i, later in enumerate(remaining, start=1):
                ratio = column[i] / pivot
                later[:] = [x - ratio * y for x, y in zip(later, column[i:], strict=True)]
        elif not _all_zero(column):
            return None
    return columns


def log_det(S: arb_mat) -> arb | None:
    """Enclose `log det S`, or return `None` unless `S` is proved to be positive definite."""
    columns = eliminate(S.tolist())
    if columns is None:
        return None
    pivots = [column[0] for column in columns]
    if not all(pivot > 0 for pivot in pivots):
        return None
    return math.prod(pivots, start=arb(1)).log()


def inverse_form(S: arb_mat, B: arb_mat, name: str) -> arb_mat:
    """Enclose `B' S^-1 B`, and prove that `S` is positive definite.

    A row that is exactly zero in both `S` and `B` is left out. It belongs to a variable that plays
    no part, such as an input that has no effect and no cost.

    Raises:
        Undecided: If the proof fails. The message calls the matrix `S` by `name`.
    """
    S = arb_mat(S)  # a copy, so that the caller's matrix is not changed
    for i, (row_of_S, row_of_B) in enumerate(zip(S.tolist(), B.tolist(), strict=True)):
        if _all_zero(row_of_S + row_of_B):
            # This makes `S` invertible, and adds nothing to the result as the row of `B` is zero.
            S[i, i] = 1
    if log_det(S) is not None:
        # With `nonstop`, a solve that fails gives balls that are not finite, and does not raise.
        X = S.solve(B, nonstop=True)
        if all(x.is_finite() for x in X.entries()):
            return B.transpose() * X
    raise Undecided(f"{name} cannot be shown to be positive definite")


def _all_zero(entries: list) -> bool:
    """Tell whether every entry is exactly zero. A ball that merely contains zero is not."""
    return all(x == 0 for x in entries)
