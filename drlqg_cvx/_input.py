"""Turn what a user passes into read-only float64 arrays, or say what is wrong with it."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from ._linalg import EPS, Array, cholesky, psd_part
from .errors import ProblemError

ROUNDING = 1e-10
"""Asymmetry and negative eigenvalues up to this share of a matrix's size are cleaned away."""


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def _brief(value: Any) -> str:
    text = " ".join(repr(value).split())
    return text if len(text) <= 60 else text[:57] + "..."


def as_array(name: str, value: Any, rank: int | None = None) -> Array:
    """A finite, real, read-only copy. With `rank`, one axis more than that is time."""
    if scipy.sparse.issparse(value):
        value = value.toarray()
    elif isinstance(value, list | tuple) and value and scipy.sparse.issparse(value[0]):
        value = [item.toarray() if scipy.sparse.issparse(item) else item for item in value]
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ProblemError(f"{name} has masked entries; expected a number in each")
    try:
        raw = np.asarray(value)
    except (ValueError, TypeError):
        raise ProblemError(
            f"{name} must be a rectangular array of numbers, but its rows differ in length"
        ) from None
    if raw.dtype.kind == "c":
        raise ProblemError(f"{name} must be real, but it holds complex numbers")
    numeric = raw.dtype.kind in "fiub" or (
        raw.dtype.kind == "O" and all(isinstance(x, numbers.Real) for x in raw.flat)
    )
    if not numeric or isinstance(value, bool | np.bool_):
        raise ProblemError(f"{name} must hold numbers, but got {_brief(value)}")
    try:
        array = np.array(raw, dtype=np.float64, order="C")
    except OverflowError:
        raise ProblemError(f"{name} holds an integer too large for float64") from None
    if not np.isfinite(array).all():
        index = tuple(int(i) for i in np.argwhere(~np.isfinite(array))[0])
        bad = "NaN" if np.isnan(array[index]) else "infinity"
        if rank is not None and array.ndim == rank + 1:
            name, index = f"{name} at step {index[0]}", index[1:]
        place = f" at entry {list(index)}" if index else ""
        raise ProblemError(f"{name} must be finite, but it holds {bad}{place}")
    return frozen(array)


def as_matrix(name: str, value: Any, flat: str | None = None) -> Array:
    """A matrix or a stack. A number is 1 x 1; a flat list is a `"row"` or a `"column"`."""
    array = as_array(name, value, rank=2)
    if array.ndim < 2 and (flat or array.size == 1):
        array = array.reshape((1, array.size) if flat == "row" else (array.size, 1))
    if array.ndim not in (2, 3) or array.size == 0:
        raise ProblemError(
            f"{name} must be a matrix or a stack (T, rows, columns), but has shape {array.shape}"
        )
    return array


def as_vector(name: str, value: Any) -> Array:
    """A vector `(d,)` or a stack `(T, d)`."""
    array = as_array(name, value, rank=1)
    always_2d = isinstance(value, np.matrix) or scipy.sparse.issparse(value)
    if array.ndim == 0 or (always_2d and 1 in array.shape):
        array = array.reshape(-1)
    if array.ndim > 2:
        raise ProblemError(
            f"{name} must be a vector or a stack (T, d), but has shape {array.shape}"
        )
    return array


def as_psd(name: str, value: Any) -> tuple[Array, Array | None]:
    """A symmetric positive semidefinite matrix or stack, and its Cholesky factor if definite.

    A flat list is a diagonal. A number stays a number until `sized` learns the dimension.
    """
    S = as_array(name, value, rank=2)
    if S.ndim == 0:
        if S < 0:
            raise ProblemError(f"{name} must be positive semidefinite, but is {float(S):g}")
        return S, None
    if S.ndim == 1:
        S = np.diag(S)
    if S.ndim > 3 or S.shape[-1] != S.shape[-2] or S.size == 0:
        raise ProblemError(
            f"{name} must be a number, a diagonal, a square matrix or a stack (T, d, d), "
            f"but has shape {S.shape}"
        )
    rounding = 1e-6 if getattr(value, "dtype", None) == np.float32 else ROUNDING
    if not np.array_equal(S, S.mT):
        S = 0.5 * S
        skew = np.abs(S - S.mT).max(axis=(-2, -1))
        bad = skew > rounding * np.abs(S).max(axis=(-2, -1))
        if bad.any():
            raise ProblemError(
                f"{name}{at_step(bad)} must be symmetric, but differs from its transpose "
                f"by {2 * float(skew[bad].flat[0]):.3g}"
            )
        S = S + S.mT
    factor = cholesky(S)
    if factor is None:
        # What is already clean is left to the bit, so that cleaning twice changes nothing.
        dirty = require_psd(name, S, rounding) < -8 * S.shape[-1] * EPS
        if dirty.any():
            S = np.where(dirty[..., None, None], psd_part(S), S)
    return frozen(S), factor


def require_psd(name: str, S: Array, rounding: float = ROUNDING) -> Array:
    """Refuse real indefiniteness; return each least eigenvalue over the matrix's size."""
    values = np.linalg.eigvalsh(S)
    least = values[..., 0] / np.maximum(np.abs(values).max(axis=-1), 1e-300)
    bad = least < -rounding
    if bad.any():
        raise ProblemError(
            f"{name}{at_step(bad)} must be positive semidefinite, but has the eigenvalue "
            f"{float(values[..., 0][bad].flat[0]):.3g}"
        )
    return least


def at_step(bad: Any) -> str:
    """`" at step t"` for the first true entry of a mask over time; nothing for one value."""
    return f" at step {int(np.argmax(bad))}" if np.ndim(bad) else ""


def sized(name: str, S: Array, size: int, horizon: float | None, why: str) -> Array:
    """A result of `as_psd` as `size x size` matrices."""
    if S.ndim == 0:
        return frozen(S * np.eye(size))
    require_shape(name, S, (size, size), horizon, why)
    return S


def require_shape(
    name: str, array: Array, shape: tuple[int, ...], horizon: float | None, why: str = ""
) -> None:
    """Require `shape` once, or for each step of a finite `horizon`. `None` allows no stack."""
    if array.shape == shape or array.shape == (horizon, *shape):
        return
    if array.shape[1:] == shape and horizon == math.inf:
        raise ProblemError(
            f"{name} varies with time (shape {array.shape}), which has no meaning on an "
            "infinite horizon; give it once"
        )
    wanted = f"have shape {shape}" if shape else "be one number"
    if horizon is not None and horizon != math.inf:
        wanted += f", or have shape {(horizon, *shape)} with one for each step of the horizon"
    raise ProblemError(f"{name} must {wanted}{why and f' ({why})'}, but has shape {array.shape}")


def as_count(name: str, value: Any, least: int = 1) -> int:
    """A whole number; `20.0` counts as one."""
    whole = isinstance(value, numbers.Integral) or (
        isinstance(value, numbers.Real) and float(value).is_integer()
    )
    if isinstance(value, bool) or not whole or value < least:
        raise ProblemError(f"{name} must be a whole number from {least} up, got {_brief(value)}")
    return int(value)


def as_positive(name: str, value: Any, below: float = math.inf) -> float:
    """A number strictly between 0 and `below`."""
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Real)
        or not 0 < float(value) < below
    ):
        wanted = "a positive number" if below == math.inf else f"between 0 and {below:g}"
        raise ProblemError(f"{name} must be {wanted}, got {_brief(value)}")
    return float(value)


def one_of(name: str, value: Any, choices: Iterable[str]) -> str:
    """One of `choices`; otherwise an error that suggests the nearest."""
    options = list(choices)
    if isinstance(value, str) and value in options:
        return value
    by_lower = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(value).lower(), by_lower, n=1)
    hint = f" (did you mean {by_lower[near[0]]!r}?)" if near else ""
    raise ProblemError(f"unknown {name} {_brief(value)}{hint}; choose from {', '.join(options)}")


def require_type(name: str, value: Any, kind: type, hint: str = "") -> None:
    """Refuse an argument of the wrong class."""
    if not isinstance(value, kind):
        raise ProblemError(
            f"{name} must be of type {kind.__name__}, got {type(value).__name__}"
            f"{hint and '; ' + hint}"
        )
