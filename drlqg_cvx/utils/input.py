"""Turn what a user passes into read-only float64 arrays, or say what is wrong with it."""

import datetime
import difflib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable

import numpy as np
import scipy.sparse

from ..errors import ProblemError
from .linalg import Array
from .types import Frame


def warn(message: str) -> None:
    """Warn of input that may not mean what it is taken for, at the line of the user's call."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "drlqg_cvx":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def frozen(array: Array) -> Array:
    """The same array, made read-only."""
    array.flags.writeable = False
    return array


def _brief(value: object) -> str:
    try:
        text = " ".join(repr(value).split())
    except ValueError:  # Python refuses to print an integer of thousands of digits
        return "a number with thousands of digits"
    return text if len(text) <= 60 else text[:57] + "..."


def as_array(name: str, value: Frame, rank: int | None = None, missing: bool = False) -> Array:
    """A finite, real, read-only copy. With `rank`, one axis more than that is time.

    With `missing`, an entry may be NaN, and one that is masked or not available becomes NaN.
    """
    if missing and hasattr(value, "isna"):
        value = np.where(value.isna(), np.nan, np.asarray(value))
    elif missing and isinstance(value, np.ma.MaskedArray):
        value = np.where(value.mask, np.nan, value.data)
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
    kind = raw.dtype.kind
    numeric = kind in "fiub" or (kind == "O" and all(isinstance(x, numbers.Real) for x in raw.flat))
    if not numeric or isinstance(value, bool | np.bool_):
        raise ProblemError(f"{name} must hold numbers, but got {_brief(value)}")
    try:
        array = np.array(raw, dtype=np.float64, order="C")
    except OverflowError:
        raise ProblemError(f"{name} holds an integer too large for float64") from None
    allowed = ~np.isinf(array) if missing else np.isfinite(array)
    if np.count_nonzero(allowed) < array.size:
        index = tuple(int(i) for i in np.argwhere(~allowed)[0])
        bad = "NaN" if np.isnan(array[index]) else "infinity"
        if rank is not None and array.ndim == rank + 1:
            name, index = f"{name} at step {index[0]}", index[1:]
        place = f" at entry {list(index)}" if index else ""
        raise ProblemError(f"{name} must be finite, but it holds {bad}{place}")
    return frozen(array)


def as_matrix(name: str, value: object, flat: str | None = None) -> Array:
    """A matrix or a stack. A number is 1 x 1; a flat list is a `"row"` or a `"column"`."""
    array = as_array(name, value, rank=2)
    if array.ndim < 2 and (flat or array.size == 1):
        array = array.reshape((1, array.size) if flat == "row" else (array.size, 1))
    if array.ndim not in (2, 3) or array.size == 0:
        raise ProblemError(
            f"{name} must be a matrix or a stack (T, rows, columns), but has shape {array.shape}"
        )
    return array


def as_vector(name: str, value: object) -> Array:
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


def shaped(array: Array, shape: tuple[int, ...]) -> Array:
    """The array in `shape`, where it can mean nothing else: one zero, or a vector on its side.

    Any other array is left as it is, for `require_shape` to judge.
    """
    if array.shape == shape or array.ndim > 2:
        return array
    if array.size == 1 and not array.any():
        return frozen(np.zeros(shape))
    vectors = array.size == math.prod(shape) == max(shape) == max(array.shape, default=1)
    return array.reshape(shape) if vectors else array


def at_step(bad: Array | np.bool_) -> str:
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


def require_at_most(name: str, values: Array, most: float) -> None:
    """Refuse numbers so large that the arithmetic on them would overflow."""
    largest = values.max(initial=0.0)
    if largest > most:
        raise ProblemError(
            f"{name} must be at most {most:g}, or the arithmetic would overflow, but reaches "
            f"{largest:g}"
        )


def as_count(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    """A whole number; `20.0` counts as one."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64):
        number = _as_float(name, value)
        if number > most:
            raise ProblemError(f"{name} must be at most {most:,}, got {_brief(value)}")
        if number.is_integer() and number >= least:
            # A long integer would lose its last digits as a float.
            return int(value) if isinstance(value, numbers.Integral) else int(number)
    raise ProblemError(f"{name} must be a whole number from {least} up, got {_brief(value)}")


def as_positive(name: str, value: object, below: float = math.inf) -> float:
    """A number strictly between 0 and `below`."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64):
        number = _as_float(name, value)
        if 0 < number < below:
            return number
    wanted = "a positive number" if below == math.inf else f"between 0 and {below:g}"
    raise ProblemError(f"{name} must be {wanted}, got {_brief(value)}")


def _as_float(name: str, value: numbers.Real) -> float:
    """Python's integers and fractions have no limit on their size, but a float has."""
    try:
        return float(value)
    except OverflowError:
        raise ProblemError(f"{name} is too large for float64, which ends near 1e308") from None


def as_period(value: object) -> float:
    """A time step: a positive number, or a `timedelta`, which is taken in seconds."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.flat[0]
    if isinstance(value, datetime.timedelta):
        value = value / datetime.timedelta(seconds=1)
    elif isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
            raise ProblemError(f"dt must have a fixed length in seconds, got {_brief(value)}")
        value = float(value / np.timedelta64(1, "s"))
    return as_positive("dt", value)


def as_generator(seed: object) -> np.random.Generator:
    """A generator from a whole number; a fresh one for `None`; a `Generator` as it is."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return np.random.default_rng(seed)
    if type(seed) is int and seed >= 0:  # unlike a count, a seed may have any number of digits
        return np.random.default_rng(seed)
    return np.random.default_rng(as_count("seed", seed, least=0))


def one_of(name: str, value: object, choices: Iterable[str]) -> str:
    """One of `choices`; otherwise an error that suggests the nearest."""
    options = list(choices)
    if isinstance(value, str) and value in options:
        return value
    by_lower = {option.lower(): option for option in options}
    near = difflib.get_close_matches(str(value).lower(), by_lower, n=1)
    hint = f" (did you mean {by_lower[near[0]]!r}?)" if near else ""
    raise ProblemError(f"unknown {name} {_brief(value)}{hint}; choose from {', '.join(options)}")


def require_type(name: str, value: object, kind: type, hint: str = "") -> None:
    """Refuse an argument of the wrong class."""
    if not isinstance(value, kind):
        raise ProblemError(
            f"{name} must be of type {kind.__name__}, got {type(value).__name__}"
            f"{hint and '; ' + hint}"
        )


def set_fields(instance: object, /, **fields: object) -> None:
    """Set the fields of an immutable object. Only the object's own methods may call this.

    A frozen dataclass refuses `self.name = value`, even in its constructor.
    """
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
