"""Read the linear models of python-control and SciPy as state-space matrices.

`read_model` gives the discrete-time matrices of `x+ = A x + B u`, `y = C x + D u`, and samples a
continuous-time model if necessary. `read_continuous` gives the matrices of a continuous-time model.
Transfer functions are converted by `transfer.py`.

python-control is optional, and slow to import. So a model is recognised by the names of its base
classes, and the library is imported only for a model that has no matrices of its own.
"""

import datetime
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..thresholds import SAME_PERIOD
from ..utils.input import as_array, as_period
from ..utils.linalg import Array
from ..utils.runtime import import_extra, quiet
from ..utils.types import Model
from .sampling import zero_order_hold
from .transfer import Entries, has_response, realise

Period = float | datetime.timedelta | np.timedelta64
"""A time step, as a user may give it."""

# `scipy.signal.normalize` drops the leading coefficients of a numerator that are at most this share
# of the denominator's first coefficient.
_DROPPED_BY_SCIPY = 1e-14


class StateSpace(NamedTuple):
    """The matrices of a linear model, with its sampling period and the names of its signals.

    The period `dt` and each list of names are `None` where they are not known.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    inputs: list[str] | None
    outputs: list[str] | None
    states: list[str] | None


@quiet
def read_model(
    name: str, model: Model, dt: Period | None = None, G: Array | None = None
) -> StateSpace:
    """Return the discrete-time form of a model. A continuous one is sampled by zero-order hold.

    Args:
        name: What to call the model in an error message.
        model: A linear model of python-control or SciPy.
        dt: The sampling period. A continuous model needs it, and a discrete one must agree with it.
        G: An input matrix to use in place of the model's own `B`.
    """
    # `period` is 0 in continuous time, and `True` in discrete time with an unknown period.
    found, period = _read_unsampled(name, model)
    A = found.A
    B = found.B if G is None else G
    if dt is not None:
        dt = as_period(dt)
    if period == 0 and len(A):  # a static gain has no states, and needs no sampling
        if dt is None:
            raise ProblemError(
                f"{name} is a continuous-time model; sample it with from_control(model, dt=...). "
                "Problem.from_continuous samples a plant together with its cost and its noise"
            )
        A, B = zero_order_hold(A, B, dt)
    elif period and period is not True:  # discrete, with a known period
        if dt is not None and not np.isclose(dt, period, rtol=SAME_PERIOD, atol=0):
            raise ProblemError(f"{name} is already discrete with period {period:g}, not {dt:g}")
        dt = float(period)
    return found._replace(A=A, B=B, dt=dt)


def read_continuous(name: str, model: Model) -> StateSpace:
    """Return the matrices of a continuous-time model, which error messages call `name`."""
    found, period = _read_unsampled(name, model)
    if period:
        raise ProblemError(f"{name} is a discrete-time model; pass it to Problem itself")
    return found


def is_continuous(name: str, model: Model) -> bool:
    """Tell whether a model has states that move in continuous time."""
    found, period = _read_unsampled(name, model)
    return period == 0 and len(found.A) > 0


def library_of(model: object) -> str | None:
    """Return `"control"` or `"scipy"` for a model of that library, and `None` for anything else."""
    bases = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(model).__mro__}
    if ("control", "InputOutputSystem") in bases:
        return "control"
    return "scipy" if ("scipy", "LinearTimeInvariant") in bases else None


def _read_unsampled(name: str, model: Model) -> tuple[StateSpace, float | None]:
    """Return a model's matrices without sampling them, and its timebase.

    The timebase follows python-control: 0 for continuous time, the period for discrete time, and
    `True` for discrete time with an unknown period. A static gain may also have `None`.
    """
    library = library_of(model)
    if library is None:
        raise ProblemError(
            f"{name} must be a python-control or SciPy linear model, got {type(model).__name__}"
        )
    try:
        matrices = _matrices(model, library)
    except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
        raise ProblemError(f"{name} has no linear state-space form: {error}") from error
    A, B, C, D = (as_array(f"{name}'s {k}", X) for k, X in zip("ABCD", matrices, strict=True))

    # SciPy gives a static gain one state that is connected to nothing. Remove it.
    if library == "scipy" and len(A) == 1 and not (A.any() or B.any() or C.any()):
        A = A[:0, :0]
        B = B[:0]
        C = C[:, :0]

    # In SciPy, `dt=None` means continuous time. In python-control, it means "either".
    period = 0 if library == "scipy" and model.dt is None else model.dt
    if period is None and len(A):
        raise ProblemError(
            f"{name} has no timebase (dt=None), so it may be continuous or discrete; "
            "build it with dt=0 or with its sampling period"
        )
    inputs, outputs, states = (
        getattr(model, f"{x}_labels", None) for x in ("input", "output", "state")
    )
    if library == "control" and not states:  # a transfer function has no state names
        states = [f"x[{i}]" for i in range(len(A))]
    return StateSpace(A, B, C, D, None, inputs, outputs, states), period


def _matrices(model: Model, library: str) -> tuple[Array, ...]:
    """Return the `A, B, C, D` of a model in any of its library's representations.

    A transfer function goes through `realise`, because the libraries' own conversions drop small
    coefficients, or need Slycot.
    """
    if hasattr(model, "A"):
        return model.A, model.B, model.C, model.D
    discrete = bool(model.dt)
    if library == "scipy":
        if hasattr(model, "num"):
            entries = [[(num, model.den)] for num in np.atleast_2d(model.num)]
        else:  # zeros, poles and gain
            entries = [[(model.gain * np.poly(model.zeros), np.poly(model.poles))]]
        return realise(entries, discrete)
    control = import_extra("control", "control")
    if not isinstance(model, control.TransferFunction):
        return _matrices(control.ss(model), library)
    entries = [list(zip(*row, strict=True)) for row in zip(model.num, model.den, strict=True)]
    # A user's weights may refer to the states of `control.ss(model)`. So where Slycot provides that
    # realisation, keep it, unless it has the wrong frequency response.
    if control.exception.slycot_check():
        matrices = _by_slycot(entries)
        if matrices is not None and has_response(matrices, entries, discrete):
            return matrices
    return realise(entries, discrete)


def _by_slycot(entries: Entries) -> tuple[Array, ...] | None:
    """Convert a transfer matrix to `A, B, C, D` with python-control; `None` if that fails.

    The result may have lost small coefficients, so the caller must check it.
    """
    control = import_extra("control", "control")
    numerators = [[_without_small_lead(num, den) for num, den in row] for row in entries]
    denominators = [[den for _, den in row] for row in entries]
    try:
        model = control.ss(control.tf(numerators, denominators))
    except (ArithmeticError, ValueError, Warning):  # a warning, if warnings are set to raise
        return None
    return model.A, model.B, model.C, model.D


def _without_small_lead(num: Array, den: Array) -> Array:
    """Remove the small leading coefficients of a numerator, which SciPy would drop and warn of."""
    if np.count_nonzero(num) == 1 and num[-1]:  # SciPy never drops the constant term
        return num
    kept = np.flatnonzero(np.abs(num / den[0]) > _DROPPED_BY_SCIPY)
    return num[kept[0] :] if len(kept) else np.zeros(1)
