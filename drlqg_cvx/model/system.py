"""The plant."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._input import as_matrix, as_period
from .._labels import Labels, Names, along, arranged, labelled, names_in
from .._linalg import Array
from .._types import Matrix, Model
from ..errors import ProblemError
from .statespace import Period, library_of, read_model


@dataclass(frozen=True, eq=False, init=False, repr=False)
class System:
    """The plant `x+ = A x + B u + w`, `y = C x + v`.

    Each matrix is given once, or as a stack `(T, rows, columns)`. Data frames are matched by
    their labels, which also serve as the names where none are given.

    Args:
        A: `(n, n)`.
        B: `(n, m)`; a flat list is a column, or with one state a row.
        C: `(p, n)`; a flat list is a row, or with one state a column.
        dt: The sampling period: a number, or a `timedelta`. It only labels exported controllers.
        inputs: A name for each input.
        outputs: A name for each output.
        states: A name for each state.
    """

    A: Array
    B: Array
    C: Array
    dt: float | None
    inputs: tuple[str, ...] | None
    outputs: tuple[str, ...] | None
    states: tuple[str, ...] | None

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix,
        *,
        dt: Period | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
    ) -> None:
        A, a = labelled_matrix("A", A)
        n = A.shape[-1]
        B, b = labelled_matrix("B", B, "column" if n > 1 else "row")
        C, c = labelled_matrix("C", C, "row" if n > 1 else "column")
        if A.shape[-2] != n:
            raise ProblemError(f"A must be square, but has shape {A.shape}")
        if B.shape[-2] != n:
            raise ProblemError(f"B must have {n} rows, as A is {A.shape}, but has shape {B.shape}")
        if C.shape[-1] != n:
            raise ProblemError(
                f"C must have {n} columns, as A is {A.shape}, but has shape {C.shape}"
            )
        inputs = signal_names("inputs", inputs, B.shape[-1]) or names_in(b[1])
        outputs = signal_names("outputs", outputs, C.shape[-2]) or names_in(c[0])
        # Where only B or C names the states, A is by position, and so in their order.
        states = signal_names("states", states, n) or names_in(a[1], a[0], b[0], c[1])
        vars(self).update(
            A=arranged("A", A, a, states, states)[0],
            B=arranged("B", B, b, states, inputs)[0],
            C=arranged("C", C, c, outputs, states)[0],
            dt=None if dt is None else as_period(dt),
            inputs=inputs,
            outputs=outputs,
            states=states,
        )

    @classmethod
    def from_control(cls, model: Model, dt: Period | None = None) -> System:
        """The plant of a python-control or SciPy model, with its period and signal names.

        Args:
            model: A linear model with `D = 0`.
            dt: The step at which a continuous model is sampled, by zero-order hold.
        """
        A, B, C, D, dt, inputs, outputs, states = read_model("the plant", model, dt)
        if D.any():
            raise ProblemError(
                f"the plant has a non-zero D (largest entry {abs(D).max():.3g}), but here "
                "y = C x + v. Subtract D u from the measurements; if bilinear sampling made "
                "it, pass the continuous model and dt instead"
            )
        return cls(A, B, C, dt=dt, inputs=inputs, outputs=outputs, states=states)

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    @property
    def m(self) -> int:
        """The number of inputs."""
        return self.B.shape[-1]

    @property
    def p(self) -> int:
        """The number of outputs."""
        return self.C.shape[-2]

    def __repr__(self) -> str:
        period = "" if self.dt is None else f", dt={self.dt:g}"
        return f"System(n={self.n}, m={self.m}, p={self.p}{period})"


SystemLike: TypeAlias = System | Model


def as_system(system: SystemLike) -> System:
    """A `System`, also from a discrete python-control or SciPy model."""
    if isinstance(system, System):
        return system
    if library_of(system) is None:
        raise ProblemError(
            "system must be a System(A, B, C), or a python-control or SciPy model, "
            f"got {type(system).__name__}"
        )
    return System.from_control(system)


def in_order_of(system: System, other: System) -> System:
    """`system` with its signals in the order, and under the names, of `other`."""
    x, u, y = (own or () for own in (system.states, system.inputs, system.outputs))
    A, _ = arranged("the system's states", system.A, (x, x), other.states, other.states)
    B, _ = arranged("the system's inputs", system.B, (x, u), other.states, other.inputs)
    C, _ = arranged("the system's outputs", system.C, (y, x), other.outputs, other.states)
    names = {k: getattr(other, k) or getattr(system, k) for k in ("inputs", "outputs", "states")}
    return System(A, B, C, dt=system.dt, **names)


def labelled_matrix(name: str, value: object, flat: str | None = None) -> tuple[Array, Labels]:
    """A result of `as_matrix`, and the labels of its rows and columns, which may be empty."""
    value, labels = labelled(name, value)
    matrix = as_matrix(name, value, flat)
    if len(labels) == 1 and matrix.ndim == 2:
        return matrix, ((), *labels) if flat == "row" else (*labels, ())
    return matrix, along(labels, matrix.shape[-2:]) if labels else ((), ())


def signal_names(kind: str, names: object, count: int) -> Names:
    """`count` distinct names, or `None`."""
    if names is None:
        return None
    names = np.asarray(names).tolist() if hasattr(names, "tolist") else names
    listed = tuple(names) if isinstance(names, list | tuple) else (names,)
    if not all(isinstance(x, str) for x in listed) or not len(listed) == len(set(listed)) == count:
        raise ProblemError(f"{kind} must be {count} distinct name(s), got {names!r}")
    return listed
