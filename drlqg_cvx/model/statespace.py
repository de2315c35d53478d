"""Read python-control's and SciPy's linear models, without importing either needlessly."""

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

_SIGNALS = "input", "output", "state"
_DROPPED_BY_SCIPY = 1e-14  # in `scipy.signal.normalize`, beside the denominator's first coefficient


class StateSpace(NamedTuple):
    """A linear model. `dt` is `None` where the period is not known."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    inputs: list[str] | None
    outputs: list[str] | None
    states: list[str] | None


def library_of(model: object) -> str | None:
    """`"control"` or `"scipy"` for one of those libraries' linear models, else `None`."""
    roots = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(model).__mro__}
    if ("control", "InputOutputSystem") in roots:
        return "control"
    return "scipy" if ("scipy", "LinearTimeInvariant") in roots else None


@quiet
def read_model(
    name: str, model: Model, dt: Period | None = None, G: Array | None = None
) -> StateSpace:
    """The discrete matrices of a model; a continuous one is sampled by zero-order hold.

    `G` takes the place of the model's own `B`.
    """
    found, period = _as_it_is(name, model)
    A, B, dt = found.A, found.B if G is None else G, None if dt is None else as_period(dt)
    if period == 0 and len(A):
        if dt is None:
            raise ProblemError(
                f"{name} is a continuous-time model; sample it with from_control(model, dt=...). "
                "Problem.from_continuous samples a plant together with its cost and its noise"
            )
        A, B = zero_order_hold(A, B, dt)
    elif period and period is not True:
        if dt is not None and not np.isclose(dt, period, rtol=SAME_PERIOD, atol=0):
            raise ProblemError(f"{name} is already discrete with period {period:g}, not {dt:g}")
        dt = float(period)
    return found._replace(A=A, B=B, dt=dt)


def read_continuous(name: str, model: Model) -> StateSpace:
    """The matrices of a model in continuous time."""
    found, period = _as_it_is(name, model)
    if period:
        raise ProblemError(f"{name} is a discrete-time model; pass it to Problem itself")
    return found


def _as_it_is(name: str, model: Model) -> tuple[StateSpace, float | None]:
    """A model's own matrices, and its period as python-control writes it."""
    library = library_of(model)
    if library is None:
        raise ProblemError(
            f"{name} must be a python-control or SciPy linear model, got {type(model).__name__}"
        )
    try:
        A, B, C, D = _matrices(model, library)
    except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
        raise ProblemError(f"{name} has no linear state-space form: {error}") from error
    A, B, C, D = (as_array(f"{name}'s {k}", X) for k, X in zip("ABCD", (A, B, C, D), strict=True))
    if library == "scipy" and len(A) == 1 and not (A.any() or B.any() or C.any()):
        A, B, C = A[:0, :0], B[:0], C[:, :0]  # SciPy gives a static gain an idle state

    # For "continuous" SciPy says None; python-control says 0, and None for "either".
    period = 0 if library == "scipy" and model.dt is None else model.dt
    if period is None and len(A):
        raise ProblemError(
            f"{name} has no timebase (dt=None), so it may be continuous or discrete; "
            "build it with dt=0 or with its sampling period"
        )
    inputs, outputs, states = (getattr(model, f"{x}_labels", None) for x in _SIGNALS)
    if library == "control" and not states:  # a transfer function names none
        states = [f"x[{i}]" for i in range(len(A))]
    return StateSpace(A, B, C, D, None, inputs, outputs, states), period


def _matrices(model: Model, library: str) -> tuple[Array, ...]:
    """`A, B, C, D`. The libraries' own conversions drop small coefficients, or need Slycot."""
    if hasattr(model, "A"):
        return model.A, model.B, model.C, model.D
    discrete = bool(model.dt)
    if library == "scipy":
        if hasattr(model, "num"):
            entries = [[(num, model.den)] for num in np.atleast_2d(model.num)]
        else:
            entries = [[(model.gain * np.poly(model.zeros), np.poly(model.poles))]]
        return realise(entries, discrete)
    control = import_extra("control", "control")
    if not isinstance(model, control.TransferFunction):
        return _matrices(control.ss(model), library)
    entries = [list(zip(*row, strict=True)) for row in zip(model.num, model.den, strict=True)]
    # Weights refer to states, so whoever has Slycot keeps the states that it chooses.
    if control.exception.slycot_check():
        matrices = _by_slycot(entries)
        if matrices is not None and has_response(matrices, entries, discrete):
            return matrices
    return realise(entries, discrete)


def _by_slycot(entries: Entries) -> tuple[Array, ...] | None:
    """python-control's own `A, B, C, D`, which may have lost small terms; `None` if it has none."""
    control = import_extra("control", "control")
    numerators = [[_without_small_lead(num, den) for num, den in row] for row in entries]
    denominators = [[den for _, den in row] for row in entries]
    try:
        model = control.ss(control.tf(numerators, denominators))
    except (ArithmeticError, ValueError, Warning):  # a warning, where the user makes those errors
        return None
    return model.A, model.B, model.C, model.D


def _without_small_lead(num: Array, den: Array) -> Array:
    """The numerator without the leading coefficients that SciPy would drop, with a warning."""
    if np.count_nonzero(num) == 1 and num[-1]:  # it never drops the last
        return num
    kept = np.flatnonzero(np.abs(num / den[0]) > _DROPPED_BY_SCIPY)
    return num[kept[0] :] if len(kept) else np.zeros(1)
