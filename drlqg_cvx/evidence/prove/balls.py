"""Matrices of balls. A ball is a midpoint and a radius, and surely holds the exact result.

A comparison of balls is true only if it holds for all their members, so `not x > 0` does not
mean `x <= 0`.
"""

import math

import numpy as np
from flint import arb, arb_mat, fmpq

from ...utils.linalg import Array


class Undecided(Exception):
    """A step of the proof could not be shown at this precision."""


def exact(X: Array) -> arb_mat:
    """The floats of a matrix, as balls of radius zero."""
    return arb_mat(*X.shape, X.ravel().tolist())


def midpoints(X: arb_mat) -> Array:
    """Floats near the balls: good for making a choice, never for a bound."""
    return np.array([float(x) for x in X.entries()]).reshape(X.nrows(), X.ncols())


def part(X: arb_mat, rows: slice, columns: slice | None = None) -> arb_mat:
    """`X[rows, columns]`; a diagonal block by default."""
    return arb_mat([row[columns or rows] for row in X.tolist()[rows]])


def congruence(T: arb_mat, X: arb_mat) -> arb_mat:
    """`T' X T`."""
    return T.transpose() * X * T


def inner(X: arb_mat, Y: arb_mat) -> arb:
    """`<X, Y> = tr(X'Y)`."""
    return sum((x * y for x, y in zip(X.entries(), Y.entries(), strict=True)), arb(0))


def above(X: arb_mat) -> arb_mat:
    """One exact matrix `Y` with `Y >= S` for every symmetric `S` in `X`.

    Each row's radii go onto the diagonal, which makes `Y - S` diagonally dominant. A monotone
    recursion can go on from `Y`. Balls that went on would widen by a factor at every step.
    """
    X = (X + X.transpose()) / 2
    Y = X.mid()
    for i, row in enumerate(X.tolist()):
        Y[i, i] = sum((x.rad() for x in row), Y[i, i]).upper()
    return Y


def below(X: arb_mat) -> arb_mat:
    """One exact matrix `Y` with `Y <= S` for every symmetric `S` in `X`."""
    return -above(-X)


def float_below(x: arb) -> float:
    """A float that is at most every member of the ball."""
    if not x.is_finite():
        return -math.inf
    bound = float(x.lower())  # which rounds to the nearest float
    while bound > -math.inf and not arb(bound) <= x:
        bound = math.nextafter(bound, -math.inf)
    return bound


def eliminate(S: list[list[arb | fmpq]]) -> list[list[arb | fmpq]] | None:
    """The columns of `L D` in `S = L D L'`, from the diagonal down, if they show `S >= 0`.

    The entries are balls or fractions. Each pivot must be positive, or exactly zero together
    with its column.
    """
    columns, rest = [], [row[i:] for i, row in enumerate(S)]
    while rest:
        column, *rest = rest
        columns.append(column)
        if column[0] > 0:
            for i, row in enumerate(rest, start=1):
                ratio = column[i] / column[0]
                row[:] = [x - ratio * y for x, y in zip(row, column[i:], strict=True)]
        elif not all(x == 0 for x in column):
            return None
    return columns


def log_det(S: arb_mat) -> arb | None:
    """`log det S`, or `None` unless `S` is shown to be positive definite."""
    columns = eliminate(S.tolist())
    if columns is None or not all(column[0] > 0 for column in columns):
        return None
    return math.prod((column[0] for column in columns), start=arb(1)).log()


def inverse_form(S: arb_mat, B: arb_mat, name: str) -> arb_mat:
    """`B' S^-1 B`, for an `S` that is shown to be positive definite.

    A row that is exactly zero in both, such as that of an input with no effect and no price,
    takes no part.
    """
    S = arb_mat(S)
    for i, rows in enumerate(zip(S.tolist(), B.tolist(), strict=True)):
        if all(x == 0 for row in rows for x in row):
            S[i, i] = 1
    if log_det(S) is not None:
        X = S.solve(B, nonstop=True)
        if all(x.is_finite() for x in X.entries()):
            return B.transpose() * X
    raise Undecided(f"{name} cannot be shown to be positive definite")
