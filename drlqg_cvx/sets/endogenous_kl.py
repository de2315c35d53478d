"""The decision-dependent Kullback-Leibler ball."""

from __future__ import annotations

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np

from ..errors import ProblemError
from ..thresholds import LARGEST_SQUARED, NEW_DIRECTION
from ..utils.input import as_matrix, at_step, frozen, require_shape, shaped, sized
from ..utils.labels import Labels, Names, along, arranged, labelled, names_in, order
from ..utils.linalg import Array, whiten
from ..utils.semidefinite import as_psd
from ..utils.types import Matrix, Numbers, Vector
from .base import AmbiguitySet


class EndogenousKLBall(AmbiguitySet):
    """Process noise whose KL budget is `radius + |E1 x + E2 u|^2 / 2`; its mean may move.

    With the nominal covariance `W`, the set holds every plant whose matrices are off by
    `[dA, dB] = G W^(1/2) Delta_t [E1, E2]` with `|Delta_t| <= 1`, where `G` holds the channels by
    which this noise enters. The budget is taken in expectation over `x` and `u`, which admits more
    than a budget on each path. In a `Product`, the other parts must be `Gaussian`.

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
    _largest_radius = LARGEST_SQUARED  # as for a `KLBall`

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
        *,
        G: Matrix | None = None,
    ) -> Self:
        """A set that holds every plant whose `A` and `B` are wrong by at most `dA` and `dB`.

        Column `j` of the error, with the bounds `b_j`, moves the noise by at most
        `g_j = sqrt(b_j' |W^-1| b_j)` standard deviations for each unit of its state or input.
        With `k` such columns, Cauchy's inequality gives `[E1, E2] = sqrt(k) diag(g)`. The set
        is not the smallest that would do, and the errors may change at every step.

        Where the noise enters through channels, `W` stands for `G W G'`. A channel that moves
        several states together carries only errors along it: a column of bounds must then be a
        multiple of it, as `dB = 0.2 abs(B)` is for `G = B`, and the set holds those errors.

        Args:
            covariance: The nominal `W`. Each state with an error must have noise of its own.
            dA: A bound on the error in each entry of `A`: `(n, n)` or `(T, n, n)`.
            dB: The same for `B`: `(n, m)` or `(T, n, m)`; a flat list is a column.
            radius: A budget for the noise itself, on top of the errors'. For a change of the
                noise's covariance the two add exactly.
            mean: The nominal mean.
            G: The columns of the system's `G` that this ball drives. A `Problem` takes them from
                its system, so they are needed here only if `covariance` is a smaller matrix.
        """
        W, _, labels = as_psd(f"{cls.__name__} covariance", covariance)
        if G is not None:
            G, G_axes = labelled("G", G)
            G = as_matrix("G", G, flat="column")
            G, G_axes = arranged("G", G, G_axes, None, names_in(*labels))
            W = sized("covariance", W, G.shape[-1], len(W) if W.ndim == 3 else None, "as G has")
            W, labels = G @ W @ G.mT, G_axes[:1] * 2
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
        E = _covering_gains(bounds, W, G)
        ball = cls(covariance, radius, E.get("dA"), E.get("dB"), mean)
        vars(ball)["_covers"] = bounds, axes, G is not None
        q = next(iter(E.values())).shape[-2]
        for name, key in (("dA", "E1"), ("dB", "E2")):
            ball._label(key, ((None,) * q, axes[name][1]) if axes.get(name) else ())
        if G is None and states and not all(row and set(row) == set(states) for row in rows):
            ball._label("assumed", (states,))
        return ball

    def _store(self, **data: object) -> None:
        super()._store(**data)
        if data.keys() & {"covariance", "E1", "E2"}:
            vars(self).pop("_covers", None)
        for name in self.per_step.keys() & data.keys():
            E, labels = labelled(name, data[name])
            vars(self)[name] = None if E is None else as_matrix(name, E, flat="row")
            self._label(name, labels)


def is_covering(ball: EndogenousKLBall) -> bool:
    """Whether its gains come from `covering`, and so suit only the channels they were made for."""
    return "_covers" in vars(ball)


def as_covering(ball: EndogenousKLBall) -> EndogenousKLBall:
    """The ball, marked as one whose gains `covering` made for the channels of its problem."""
    return ball._with(_covers=(None, None, False))


def with_both_gains(
    ball: EndogenousKLBall,
    G: Array | None,
    n: int,
    m: int,
    horizon: float,
    states: Names,
    inputs: Names,
) -> EndogenousKLBall:
    """The ball with a full `E1` and `E2`, whose columns are in the order of the names.

    `G` holds the columns by which it enters the state, unless it is all the noise of each state.
    """
    ball = ball._with()
    bounds, axes, along_G = vars(ball).get("_covers", (None, None, False))
    if bounds:
        vars(ball)["_covers"] = None, None, False  # from here on, the gains are what it holds
    if bounds and (along_G or G is not None):  # only now is it known how the noise enters
        rows = {key: arranged(key, X, axes[key], states, None)[0] for key, X in bounds.items()}
        W = ball.covariance if G is None else G @ ball.covariance @ G.mT
        covers = _covering_gains(rows, W, G)
        vars(ball).update(E1=covers.get("dA"), E2=covers.get("dB"))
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
        gains[name] = shaped(E, (max(E.size // max(size, 1), 1), size))
    # A gain that is zero takes the other's rows, so that either can be replaced alone.
    live = [E.shape[-2] for E in gains.values() if E.any()]
    q = live[0] if live else max(E.shape[-2] for E in gains.values())
    order_of_z = None
    for name, size, names, why in (
        ("E1", n, states, "a column for each state"),
        ("E2", m, inputs, "the rows of E1, and a column for each input"),
    ):
        E = gains[name]
        E = frozen(np.zeros((q, size))) if E.shape[-2] != q and not E.any() else E
        origin = f", which covering made of {'dA' if name == 'E1' else 'dB'}," * bool(bounds)
        require_shape(name + origin, E, (q, size), horizon, why)
        vars(ball)[name], labels = arranged(name, E, ball._labels.get(name, ()), order_of_z, names)
        ball._label(name, labels)
        order_of_z = labels[0] if labels else None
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


def _covering_gains(bounds: dict[str, Array], W: Array, G: Array | None) -> dict[str, Array]:
    """`E1` for `dA` and `E2` for `dB`, where the noise gives the state the covariance `W`."""
    gains = {name: _column_gains(name, bound, W, G) for name, bound in bounds.items()}
    columns = sum((g > 0).sum(axis=-1) for g in gains.values())
    q, first, E = sum(g.shape[-1] for g in gains.values()), 0, {}
    for name, g in gains.items():
        place = np.eye(q, g.shape[-1], -first)
        E[name] = frozen(place * (np.sqrt(columns)[..., None] * g)[..., None, :])
        first += g.shape[-1]
    return E


def _column_gains(name: str, bound: Array, W: Array, G: Array | None) -> Array:
    """`sqrt(b' |W^-1| b)` for each column `b` of `bound`."""
    n = W.shape[-1]
    if bound.shape[-2] != n or (name == "dA" and bound.shape[-1] != n):
        wanted = f"be {n} x {n}" if name == "dA" else f"have {n} row(s)"
        raise ProblemError(
            f"{name} must {wanted}, like {'the covariance' if G is None else 'G'}, but has shape "
            f"{bound.shape}" + "; for noise that enters through channels, give G" * (G is None)
        )
    if (bound < 0).any():
        raise ProblemError(
            f"{name}{at_step((bound < 0).any(axis=(-2, -1)))} bounds the size of each error, "
            f"so it must not be negative, but holds {bound.min():g}"
        )
    H, inverse = whiten(W)
    # This diagonal is 1 just where a state's own axis lies in the range of W.
    reached = np.abs((H * inverse.mT).sum(axis=-1) - 1) < NEW_DIRECTION
    missed = (bound > 0) & ~reached[..., None]
    for channel in () if G is None else np.moveaxis(G, -1, 0):
        error = np.where(channel < 0, -1.0, 1.0)[..., None] * bound * ~reached[..., None]
        rest, size = error - H @ (inverse @ error), abs(error) + abs(H) @ abs(inverse) @ abs(error)
        missed = missed & (abs(rest) > NEW_DIRECTION * size).any(axis=-2, keepdims=True)
    if (rows := missed.any(axis=-1)).any():
        cause = "the covariance is singular and cannot move that state alone"
        remedy = "add a little noise to that state"
        if G is not None:
            cause = "the channel cannot carry that error"
            remedy = (
                "make each column of bounds a multiple of a channel, or add a channel. A channel "
                "counts only if its noise has a positive variance"
            )
        raise ProblemError(
            f"{name}{at_step(rows.any(axis=-1))} allows an error in row "
            f"{np.argwhere(rows)[0][-1]}, but {cause}, so no KL budget covers it; {remedy}"
        )
    return np.sqrt((bound * (np.abs(inverse.mT @ inverse) @ bound)).sum(axis=-2))
