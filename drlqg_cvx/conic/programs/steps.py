"""Matrix algebra over all steps at once, in which (L) and (U) are each stated only once.

A solver is best served by a stack: one CVXPY expression `(T, k, k)`, which compiles far faster than
`T` separate ones. A reader is best served by `Steps`: one named matrix for each step, which prints
as `A @ E_0 @ A.T + W_0`. Every function here takes either, and works step by step.
"""

from __future__ import annotations

import operator
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from ...utils import cones


class Steps:
    """One CVXPY matrix for each step. It is sliced, added and subtracted like a stack."""

    def __init__(self, matrices: Iterable[cp.Expression]) -> None:
        self.matrices = list(matrices)

    def __len__(self) -> int:
        return len(self.matrices)

    def __iter__(self) -> Iterator[cp.Expression]:
        return iter(self.matrices)

    def __getitem__(self, key: slice | tuple[slice, ...]) -> Steps:
        """Take some steps with `X[steps]`, or a block of each with `X[steps, rows, columns]`."""
        if isinstance(key, slice):
            return Steps(self.matrices[key])
        steps, rows, columns = key
        return Steps(X[rows, columns] for X in self.matrices[steps])

    def __add__(self, other: Steps) -> Steps:
        return Steps(X + Y for X, Y in zip(self, other, strict=True))

    def __sub__(self, other: Steps) -> Steps:
        return Steps(X - Y for X, Y in zip(self, other, strict=True))


Matrices: TypeAlias = Any
"""A matrix for each step: `Steps`, or a stack, which is an array or a CVXPY expression."""


def congruence(M: Matrices | None, X: Matrices) -> Matrices:
    """Return `M X M'` at each step. An `M` of `None` stands for the identity."""
    if M is None:
        return X
    if isinstance(X, Steps):
        return Steps(M_t @ X_t @ M_t.T for M_t, X_t in zip(M, X, strict=True))
    return cones.congruence(M, X)


def transposed_congruence(M: Matrices | None, X: Matrices) -> Matrices:
    """Return `M' X M` at each step. An `M` of `None` stands for the identity."""
    if M is None:
        return X
    if isinstance(X, Steps):
        return Steps(M_t.T @ X_t @ M_t for M_t, X_t in zip(M, X, strict=True))
    return cones.congruence(M.mT, X)


def block_diagonal(X: Matrices, Y: Matrices) -> Matrices:
    """Return `diag(X, Y)` at each step."""
    if isinstance(X, Steps):
        # The zero blocks get a name, or they would print with all their entries.
        zero = np.zeros((X.matrices[0].shape[0], Y.matrices[0].shape[0]))
        above = cp.Constant(zero, name="0")
        below = cp.Constant(zero.T, name="0")
        return Steps(cp.bmat([[X_t, above], [below, Y_t]]) for X_t, Y_t in zip(X, Y, strict=True))
    return cones.block_diagonal(X, Y)


def joined(runs: Sequence[Matrices]) -> Matrices:
    """Join runs of steps end to end. A run may be empty."""
    if isinstance(runs[0], Steps):
        return Steps(X for run in runs for X in run)
    return cp.concatenate([run for run in runs if run.shape[0]], axis=0)


def stacked(X: Matrices) -> cp.Expression:
    """Return the matrices of all steps as one stack `(T, k, k)`."""
    if isinstance(X, Steps):
        # `X_t[None]` would do the same, but CVXPY cannot print an index of `None`.
        return joined([cp.reshape(X_t, (1, *X_t.shape), order="C") for X_t in X])
    return X


def inner_product(M: Matrices, X: Matrices) -> cp.Expression:
    """Return `sum <M_t, X_t>` over the steps, for constant symmetric weights `M`."""
    if isinstance(X, Steps):
        return total(cones.trace_of(M_t @ X_t) for M_t, X_t in zip(M, X, strict=True))
    return cp.sum(cones.inner(M, X))


def total(terms: Iterable[cp.Expression]) -> cp.Expression:
    """Add expressions. Python's `sum` would make the result print with a leading zero."""
    return reduce(operator.add, terms)


def semidefinite(X: Matrices) -> list[cp.Constraint]:
    """Constrain `X` to be positive semidefinite at each step."""
    return list(map(cp.PSD, X)) if isinstance(X, Steps) else [cp.PSD(X)]


def equal(X: Matrices, Y: Matrices) -> list[cp.Constraint]:
    """Constrain the symmetric matrices `X` and `Y` to be equal at each step."""
    if isinstance(X, Steps):
        return list(map(operator.eq, X, Y))
    # The lower triangle would repeat the upper one, and dependent equations trouble a solver.
    return [cones.triangle(X - Y) == 0]
