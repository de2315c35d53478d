"""The decision-dependent Kullback-Leibler ball."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from .._input import as_matrix, at_step, frozen, require_shape, shaped
from .._labels import Labels, Names, along, arranged, labelled, names_in, order
from .._linalg import Array, whiten
from .._semidefinite import as_psd
from .._types import Matrix, Numbers, Vector
from ..errors import ProblemError
from ..thresholds import NEW_DIRECTION
from .base import AmbiguitySet


class EndogenousKLBall(AmbiguitySet):
    """Process noise whose KL budget is `radius + |E1 x + E2 u|^2 / 2`; its mean may move.

    With the nominal covariance `W`, the set holds every plant whose matrices are off by
    `[dA, dB] = W^(1/2) Delta_t [E1, E2]` with `|Delta_t| <= 1`. The budget is taken in
    expectation over `x` and `u`, which admits more than a budget on each path.

    Args:
        covariance: The nominal covariance, as for every set.
        radius: The part of the budget that does not depend on `x` and `u`.
        E1: `(q, n)` or `(T, q, n)`; zero by default. A flat list is a row.
        E2: `(q, m)` or `(T, q, m)`; zero by default. A flat list is a row.
        mean: The nominal mean.
    """

    E1: Array
    E2: Array
    per_step: ClassVar[Mapping[str, int]] = {"E1": 2, "E2": 2}

    def __init__(
        self,
        covariance: Matrix,
        radius: Numbers,
        E1: Matrix | None = None,
        E2: Matrix | None = None,
        mean: Vector | None = None,
    ) -> None:
        self._store(covariance=covariance, radius=radius, mean=mean, E1=E1, E2=E2)

    @classmethod
    def covering(
        cls,
        covariance: Matrix,
        dA: Matrix | None = None,
        dB: Matrix | None = None,
        radius: Numbers = 0.0,
        mean: Vector | None = None,
    ) -> Self:
        """A set that holds every plant whose `A` and `B` are wrong by at most `dA` and `dB`.

        Column `j` of the error, with the bounds `b_j`, moves the noise by at most
        `g_j = sqrt(b_j' |W^-1| b_j)` standard deviations for each unit of its state or input.
        With `k` such columns, Cauchy's inequality gives `[E1, E2] = sqrt(k) diag(g)`. The set
        is not the smallest that would do, and the errors may change at every step.

        Args:
            covariance: The nominal `W`. Each state with an error must have noise of its own.
            dA: A bound on the error in each entry of `A`: `(n, n)` or `(T, n, n)`.
            dB: The same for `B`: `(n, m)` or `(T, n, m)`; a flat list is a column.
            radius: A budget for the noise itself, on top of the errors'. For a change of the
                noise's covariance the two add exactly.
            mean: The nominal mean.
        """
        W, _, labels = as_psd(f"{cls.__name__} covariance", covariance)
        bounds, axes = _read_bounds(dA, dB, W)
        n = W.shape[-1] if W.ndim else next(iter(bounds.values())).shape[-2]
        # The bounds meet the covariance here, before any system gives the order of the states.
        rows = [names_in(x[0]) if x else None for x in [labels] * (W.ndim > 0) + [*axes.values()]]
        states = next(filter(None, rows), None)
        for name, X in bounds.items():
            bounds[name], axes[name] = arranged(name, X, axes[name], states, None)
        W = W if W.ndim else W * np.eye(n)
        if len({len(X) for X in (W, *bounds.values()) if X.ndim == 3}) > 1:
            shapes = ", ".join(f"{k} {X.shape}" for k, X in {"covariance": W, **bounds}.items())
            raise ProblemError(f"the stacks differ in their number of steps: {shapes}")
        gains = {name: _column_gains(name, bound, W) for name, bound in bounds.items()}
        columns = sum((g > 0).sum(axis=-1) for g in gains.values())
        q, first, E = sum(g.shape[-1] for g in gains.values()), 0, {}
        for name, g in gains.items():
            place = np.eye(q, g.shape[-1], -first)
            E[name] = place * (np.sqrt(columns)[..., None] * g)[..., None, :]
            first += g.shape[-1]
        ball = cls(covariance, radius, E.get("dA"), E.get("dB"), mean)
        for name, key in (("dA", "E1"), ("dB", "E2")):
            ball._label(key, ((None,) * q, axes[name][1]) if axes.get(name) else ())
        if states and not all(row and set(row) == set(states) for row in rows):
            ball._label("assumed", (states,))
        return ball

    def _store(self, **data: object) -> None:
        super()._store(**data)
        for name in self.per_step.keys() & data.keys():
            E, labels = labelled(name, data[name])
            vars(self)[name] = None if E is None else as_matrix(name, E, flat="row")
            self._label(name, labels)


def with_both_gains(
    ball: EndogenousKLBall, n: int, m: int, horizon: float, states: Names, inputs: Names
) -> EndogenousKLBall:
    """The ball with a full `E1` and `E2`, whose columns are in the order of the names."""
    if horizon == math.inf:
        raise ProblemError("an EndogenousKLBall is not supported on an infinite horizon")
    for assumed in ball._labels.get("assumed", ()):
        if order("process", assumed, states) not in (None, list(range(n))):
            raise ProblemError(
                "only some of the covariance, dA and dB have labels, and those are not in the "
                f"order of the states {list(states or ())}; label all of them alike, or none"
            )
    gains = {}
    for name, size in (("E1", n), ("E2", m)):
        E = getattr(ball, name)
        E = np.zeros((1, 1)) if E is None else E
        if E.shape[-1] == 1 and not E.any():  # the number 0, or what covering makes of it
            E = frozen(np.zeros((*E.shape[:-1], size)))
        gains[name] = shaped(E, (max(E.size // size, 1), size))
    # A gain that is zero takes the other's rows, so that either can be replaced alone.
    live = [E.shape[-2] for E in gains.values() if E.any()]
    q = live[0] if live else max(E.shape[-2] for E in gains.values())
    ball, rows = ball._with(), None
    for name, size, names, why in (
        ("E1", n, states, "a column for each state"),
        ("E2", m, inputs, "the rows of E1, and a column for each input"),
    ):
        E = gains[name]
        E = frozen(np.zeros((q, size))) if E.shape[-2] != q and not E.any() else E
        require_shape(name, E, (q, size), horizon, why)
        vars(ball)[name], labels = arranged(name, E, ball._labels.get(name, ()), rows, names)
        ball._label(name, labels)
        rows = labels[0] if labels else None
    return ball


def _read_bounds(dA: object, dB: object, W: Array) -> tuple[dict[str, Array], dict[str, Labels]]:
    """The bounds that are given, as matrices, and the labels of their rows and columns."""
    bounds, axes = {}, {}
    for name, given, flat in (("dA", dA, None), ("dB", dB, "column")):
        if given is not None:
            value, axes[name] = labelled(name, given)
            bounds[name] = as_matrix(name, value, flat)
    if not bounds:
        raise ProblemError("give dA, dB or both: the bounds on the errors to cover")
    # The number 0 has the size of whatever else is given.
    sizes = [X.shape[-2] for X in bounds.values() if X.size > 1 or X.any()]
    n = W.shape[-1] if W.ndim else next(iter(sizes), 1)
    for name, X in bounds.items():
        if name == "dA" or n == 1:
            bounds[name] = shaped(X, (n, n if name == "dA" else X.size))
        elif X.size == 1 and not X.any():
            bounds[name] = np.zeros((n, 1))
    return bounds, {k: x and along(x, bounds[k].shape[-2:]) for k, x in axes.items()}


def _column_gains(name: str, bound: Array, W: Array) -> Array:
    """`sqrt(b' |W^-1| b)` for each column `b` of `bound`."""
    n = W.shape[-1]
    if bound.shape[-2] != n or (name == "dA" and bound.shape[-1] != n):
        wanted = f"be {n} x {n}" if name == "dA" else f"have {n} row(s)"
        raise ProblemError(
            f"{name} must {wanted}, like the covariance, but has shape {bound.shape}"
        )
    if (bound < 0).any():
        raise ProblemError(
            f"{name}{at_step((bound < 0).any(axis=(-2, -1)))} bounds the size of each error, "
            f"so it must not be negative, but holds {bound.min():g}"
        )
    H, inverse = whiten(W)
    # This diagonal is 1 just where a state's own axis lies in the range of W.
    reached = np.abs((H * inverse.mT).sum(axis=-1) - 1) < NEW_DIRECTION
    missed = bound.any(axis=-1) & ~reached
    if missed.any():
        raise ProblemError(
            f"{name}{at_step(missed.any(axis=-1))} allows an error in row "
            f"{np.argwhere(missed)[0][-1]}, but the covariance is singular and cannot move that "
            "state alone, so no KL budget covers it; add a little noise to that state"
        )
    return np.sqrt((bound * (np.abs(inverse.mT @ inverse) @ bound)).sum(axis=-2))
