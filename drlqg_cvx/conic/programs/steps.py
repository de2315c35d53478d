"""The algebra in which each program is stated once, for a stack or for one matrix at each step.

A solver is best served by stacks `(T, k, k)`, which compile far faster. A reader is best served
by `Steps`, which print as `A @ E_0 @ A.T + W_0`. Every function here takes either.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from ...utils import cones
from ...utils.linalg import Array


class Steps:
    """One CVXPY matrix for each step. It is indexed and added like a stack."""

    def __init__(self, matrices: Iterable[cp.Expression]) -> None:
        self.matrices = list(matrices)

    @classmethod
    def constants(cls, names: Sequence[str], values: Array) -> Steps:
        """Data that print by their names."""
        return cls(cp.Constant(X, name=name) for name, X in zip(names, values, strict=True))

    @property
    def mT(self) -> Steps:
        """Each matrix, transposed."""
        return Steps(X.T for X in self)

    def __len__(self) -> int:
        return len(self.matrices)

    def __iter__(self) -> Iterator[cp.Expression]:
        return iter(self.matrices)

    def __getitem__(self, key: slice | tuple[slice, ...]) -> Steps:
        when, *where = key if isinstance(key, tuple) else (key,)
        return Steps(X[tuple(where)] if where else X for X in self.matrices[when])

    def __add__(self, other: Steps) -> Steps:
        return Steps(X + Y for X, Y in zip(self, other, strict=True))


Matrices: TypeAlias = Any
"""`Steps`, or a stack: an array or a CVXPY expression."""


def congruence(M: Matrices | None, X: Matrices) -> Matrices:
    """`M X M'`, where `None` stands for the identity."""
    if M is None:
        return X
    if isinstance(X, Steps):
        return Steps(M_t @ X_t @ M_t.T for M_t, X_t in zip(M, X, strict=True))
    return cones.congruence(M, X)


def adjoint(M: Matrices | None, X: Matrices) -> Matrices:
    """`M' X M`."""
    if M is not None and isinstance(X, Steps):
        return Steps(M_t.T @ X_t @ M_t for M_t, X_t in zip(M, X, strict=True))
    return congruence(None if M is None else M.mT, X)


def block_diagonal(X: Matrices, Y: Matrices) -> Matrices:
    """`diag(X, Y)` at each step."""
    if isinstance(X, Steps):
        zero = np.zeros((X.matrices[0].shape[0], Y.matrices[0].shape[0]))
        above, below = (cp.Constant(Z, name="0") for Z in (zero, zero.T))
        return Steps(cp.bmat([[X_t, above], [below, Y_t]]) for X_t, Y_t in zip(X, Y, strict=True))
    return cones.block_diagonal(X, Y)


def joined(parts: Sequence[Matrices]) -> Matrices:
    """Runs of steps, end to end."""
    if isinstance(parts[0], Steps):
        return Steps(X for part in parts for X in part)
    return cp.concatenate([part for part in parts if part.shape[0]], axis=0)


def stacked(X: Matrices) -> cp.Expression:
    """One expression `(T, k, k)`."""
    if isinstance(X, Steps):  # CVXPY cannot print an index of `None`
        return joined([cp.reshape(X_t, (1, *X_t.shape), order="C") for X_t in X])
    return X


def priced(M: Matrices, X: Matrices) -> cp.Expression:
    """`sum <M_t, X_t>`."""
    if isinstance(X, Steps):
        return total(cones.trace_of(M_t @ X_t) for M_t, X_t in zip(M, X, strict=True))
    return cp.sum(cones.inner(M, X))


def total(terms: Iterable[cp.Expression]) -> cp.Expression:
    """A sum that does not print a leading zero."""
    return reduce(operator.add, terms)


def above(X: Matrices, Y: Matrices | None = None) -> list[cp.Constraint]:
    """`X >= Y` as matrices; by default `X >= 0`."""
    if Y is None:
        return [cp.PSD(X_t) for X_t in (X if isinstance(X, Steps) else [X])]
    return _related(lambda first, second: cp.PSD(first - second), X, Y)


def equal(X: Matrices, Y: Matrices) -> list[cp.Constraint]:
    """`X = Y` for symmetric matrices."""
    return _related(operator.eq, X, Y) if isinstance(X, Steps) else [cones.triangle(X - Y) == 0]


def _related(relation: Callable, X: Matrices, Y: Matrices) -> list[cp.Constraint]:
    return list(map(relation, X, Y)) if isinstance(X, Steps) else [relation(X, Y)]
