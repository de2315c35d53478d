"""Read python-control's and SciPy's linear models, without importing either needlessly."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._input import as_array, as_positive
from .._linalg import Array
from .._runtime import import_extra, quiet
from ..errors import ProblemError


class StateSpace(NamedTuple):
    """A discrete-time model. `dt` is `None` where the period is not known."""

    A: Array
    B: Array
    C: Array
    D: Array
    dt: float | None
    inputs: list[str] | None
    outputs: list[str] | None
    states: list[str] | None


def library_of(model: Any) -> str | None:
    """`"control"` or `"scipy"` for one of those libraries' linear models, else `None`."""
    roots = {(cls.__module__.partition(".")[0], cls.__name__) for cls in type(model).__mro__}
    if ("control", "InputOutputSystem") in roots:
        return "control"
    return "scipy" if ("scipy", "LinearTimeInvariant") in roots else None


@quiet
def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Sample `x' = A x + B u` exactly, for an input that is held over each step `dt`."""
    n, m = B.shape
    held = scipy.linalg.expm(dt * np.block([[A, B], [np.zeros((m, n + m))]]))
    if not np.isfinite(held).all():
        raise ProblemError(f"sampling with dt={dt:g} overflows; choose a shorter step")
    return held[:n, :n], held[:n, n:]


@quiet
def read_model(name: str, model: Any, dt: float | None = None) -> StateSpace:
    """The discrete matrices of a model; a continuous one is sampled by zero-order hold."""
    library = library_of(model)
    if library is None:
        raise ProblemError(
            f"{name} must be a python-control or SciPy linear model, got {type(model).__name__}"
        )
    if dt is not None:
        dt = as_positive("dt", dt)
    try:
        if not hasattr(model, "A"):
            model = (
                model.to_ss()
                if library == "scipy"
                else import_extra("control", "control").ss(model)
            )
        A, B, C, D = (getattr(model, key) for key in "ABCD")
    except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
        raise ProblemError(f"{name} has no linear state-space form: {error}") from error
    A, B, C, D = (as_array(f"{name}'s {k}", X) for k, X in zip("ABCD", (A, B, C, D), strict=True))

    # For "continuous" SciPy says None; python-control says 0, and None for "either".
    period = 0 if library == "scipy" and model.dt is None else model.dt
    if period is None and len(A):
        raise ProblemError(
            f"{name} has no timebase (dt=None), so it may be continuous or discrete; "
            "build it with dt=0 or with its sampling period"
        )
    if period == 0 and len(A):
        if dt is None:
            raise ProblemError(
                f"{name} is a continuous-time model; sample it with from_control(model, dt=...)"
            )
        A, B = zero_order_hold(A, B, dt)
    elif period and period is not True:
        if dt is not None and not np.isclose(dt, period, rtol=1e-9, atol=0):
            raise ProblemError(f"{name} is already discrete with period {period:g}, not {dt:g}")
        dt = float(period)
    labels = (getattr(model, f"{kind}_labels", None) for kind in ("input", "output", "state"))
    return StateSpace(A, B, C, D, dt, *labels)
