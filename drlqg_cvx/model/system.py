"""The plant."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._input import as_matrix, as_positive
from .._linalg import Array
from ..errors import ProblemError
from .statespace import library_of, read_model


@dataclass(frozen=True, eq=False, init=False, repr=False)
class System:
    """The plant `x+ = A x + B u + w`, `y = C x + v`.

    Each matrix is given once, or as a stack `(T, rows, columns)`.

    Args:
        A: `(n, n)`.
        B: `(n, m)`; a flat list is a column.
        C: `(p, n)`; a flat list is a row.
        dt: The sampling period. It only labels exported controllers.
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
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        *,
        dt: float | None = None,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        states: Sequence[str] | None = None,
    ) -> None:
        A, B, C = as_matrix("A", A), as_matrix("B", B, "column"), as_matrix("C", C, "row")
        n = A.shape[-1]
        if A.shape[-2] != n:
            raise ProblemError(f"A must be square, but has shape {A.shape}")
        if B.shape[-2] != n:
            raise ProblemError(f"B must have {n} rows, as A is {A.shape}, but has shape {B.shape}")
        if C.shape[-1] != n:
            raise ProblemError(
                f"C must have {n} columns, as A is {A.shape}, but has shape {C.shape}"
            )
        vars(self).update(
            A=A,
            B=B,
            C=C,
            dt=None if dt is None else as_positive("dt", dt),
            inputs=signal_names("inputs", inputs, B.shape[-1]),
            outputs=signal_names("outputs", outputs, C.shape[-2]),
            states=signal_names("states", states, n),
        )

    @classmethod
    def from_control(cls, model: Any, dt: float | None = None) -> "System":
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


def as_system(system: Any) -> System:
    """A `System`, also from a discrete python-control or SciPy model."""
    if isinstance(system, System):
        return system
    if library_of(system) is None:
        raise ProblemError(
            "system must be a System(A, B, C), or a python-control or SciPy model, "
            f"got {type(system).__name__}"
        )
    return System.from_control(system)


def signal_names(kind: str, names: Any, count: int) -> tuple[str, ...] | None:
    """`count` distinct names, or `None`."""
    if names is None:
        return None
    listed = tuple(names) if isinstance(names, list | tuple) else (names,)
    if not all(isinstance(x, str) for x in listed) or not len(listed) == len(set(listed)) == count:
        raise ProblemError(f"{kind} must be {count} distinct name(s), got {names!r}")
    return listed
