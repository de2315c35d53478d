"""Numbers and arrays as files spell them: nested lists, or MATLAB text such as `"[1 2; 3 4]"`."""

import math
import re
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..utils.linalg import Array
from ..utils.memory import require_memory
from .parsing import fields

_NUMBER = re.compile(
    r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE
)
_LARGE, _SPARSE_SHARE = 100_000, 0.1
"""Of an array with so many entries, and at most this share of them not zero, only those are saved.

A controller that remembers every measurement has such matrices, since it mostly copies its state.
"""

_DECIMAL_COMMA = "write a decimal point, or a space after each comma that separates entries"


def read_number(value: object) -> float:
    """One number, also in quotes; `"inf"` and `"nan"` are how strict JSON spells those."""
    if isinstance(value, str):
        text = value.strip().replace("\u2212", "-")
        if _NUMBER.fullmatch(text):
            return float(text.lower().replace("d", "e"))
        if re.fullmatch(r"[+-]?[\d.]+,\d[\d.,eE+-]*", text):
            raise ProblemError(f"{value!r:.60} has a decimal comma; write a decimal point")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ProblemError(f"expected a number, got {value!r:.60}")
    try:
        return float(value)
    except OverflowError:
        raise ProblemError("a whole number is too large for float64") from None


def read_array(value: object) -> Array:
    """A number, nested lists, MATLAB text, a list of such texts, or a sparse table, as float64."""
    if isinstance(value, dict) and "shape" in value:
        return _read_sparse(**fields(value, ["shape"], ["places", "values"]))
    if isinstance(value, str) and "[" in value:
        return _matlab_matrix(value)
    if not isinstance(value, list):
        return np.array(read_number(value))
    if set(map(type, value)) <= {float}:
        return np.array(value, dtype=float)
    parts = []
    for index, item in enumerate(value):
        try:
            parts.append(read_array(item))
        except ProblemError as error:
            deeper = re.match(r"entry \[(.*?)\]: (.*)", str(error))
            place, cause = (f"{index}, {deeper[1]}", deeper[2]) if deeper else (index, error)
            raise ProblemError(f"entry [{place}]: {cause}") from None
        if parts[-1].shape != parts[0].shape:
            raise ProblemError(
                f"ragged rows: entry {index} is {_size(parts[-1])}, but entry 0 is "
                f"{_size(parts[0])}; all rows must have the same length"
            )
    if parts[0].ndim >= 8:
        raise ProblemError("lists are nested too deeply; a stack of matrices has three levels")
    return np.array(parts)


def is_text_vector(value: object, array: Array) -> bool:
    """Whether `array` was typed as one row or one column of MATLAB text."""
    return isinstance(value, str) and 1 in array.shape


def write_array(array: ArrayLike) -> object:
    """What `read_array` turns back into the same bits, in terms that strict JSON has."""
    array = np.asarray(array)
    if array.size == 0:
        return {"shape": list(array.shape)}  # nested lists cannot tell 0 x 2 from 0 x 3
    if array.size >= _LARGE and array.dtype == np.float64:
        entries = array.reshape(-1)
        bits = entries.view(np.uint64)  # by which -0.0 is not zero, and so comes back as it is
        if np.count_nonzero(bits) <= _SPARSE_SHARE * array.size:
            places = np.flatnonzero(bits)
            values = _write_lists(entries[places])
            return {"shape": list(array.shape), "places": places.tolist(), "values": values}
    return _write_lists(array)


def _write_lists(array: Array) -> object:
    if np.isfinite(array).all():
        return array.tolist()
    return [_write_lists(part) for part in array] if array.ndim else str(float(array))


def _read_sparse(shape: Any, places: Any = None, values: object = None) -> Array:
    """Zeros, but for the `values` at these `places`, which count the entries row by row."""
    if not _is_list_of_counts(shape) or len(shape) > 8 or math.prod(filter(None, shape)) > 2**40:
        raise ProblemError(f"shape must list the sizes of an array, got {shape!r:.60}")
    size = math.prod(shape)
    if places is None and values is None and size == 0:
        return np.zeros(shape)
    if places is None or not isinstance(values, list):
        raise ProblemError(
            f"shape must be that of an array with no entries, or come with the lists places and "
            f"values, got {shape!r:.60}"
        )
    rising = _is_list_of_counts(places) and all(a < b for a, b in pairwise([*places, size]))
    if not rising:
        raise ProblemError(f"places must be rising whole numbers from 0 to {size - 1}")
    entries = read_array(values)
    if entries.shape != (len(places),):
        raise ProblemError(f"values must be {len(places):,} numbers, one for each of places")
    # Checking the array takes a copy of it.
    require_memory(f"an array of shape {tuple(shape)}", 20.0 * size, "load it on a larger machine")
    array = np.zeros(size)
    array[places] = entries
    return array.reshape(shape)


def _is_list_of_counts(value: object) -> bool:
    return isinstance(value, list) and all(type(k) is int and k >= 0 for k in value)


def _size(part: Array) -> str:
    if part.ndim > 1:
        return f"of shape {part.shape}"
    return f"a row of {len(part)}" if part.ndim else "one number"


def _matlab_matrix(text: str) -> Array:
    """A literal of plain numbers, with MATLAB's comments, continuations and transpose."""
    code = re.sub(r"\.\.\..*\n?", " ", re.sub(r"%.*", "", text))
    literal = re.fullmatch(r"\s*\[([^\[\]]*)\](\.?')?[\s;]*", code)
    if literal is None:
        raise ProblemError(
            f'MATLAB text must be plain numbers in one pair of brackets, as in "[1 2; 3 4]", '
            f"got {text!r:.60}"
        )
    lines = [line.strip() for line in re.split(r"[;\n]", literal[1]) if line.strip()]
    if not lines:
        raise ProblemError("the matrix is empty")
    rows: list[list[float]] = []
    for count, line in enumerate(lines, start=1):
        try:
            rows.append(_matlab_row(line))
            if len(rows[-1]) != len(rows[0]):
                commas = re.search(r"\d,\d", literal[1])
                raise ProblemError(
                    f"ragged rows: it has {len(rows[-1])} entries, but row 1 has {len(rows[0])}"
                    + (f"; if these are decimal commas, {_DECIMAL_COMMA}" if commas else "")
                )
        except ProblemError as error:
            raise ProblemError(f"row {count} of the MATLAB text: {error}") from None
    return np.array(rows).T if literal[2] else np.array(rows)


def _matlab_row(line: str) -> list[float]:
    # MATLAB reads "1,5 2,5" as four numbers and "0,05" as two, which nobody means.
    joined = re.search(r"(?<![\d.])\d++,\d++(?!\.)", line)
    if joined and (re.search(r"\s", line) or re.search(r",0\d", line)):
        raise ProblemError(f"{joined[0]!r:.60} looks like a decimal comma; {_DECIMAL_COMMA}")
    entries = re.split(r",\s*+|\s++,?\s*+", line.removesuffix(",").rstrip())
    return [read_number(entry) for entry in entries]
