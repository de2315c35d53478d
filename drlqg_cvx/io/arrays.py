"""Convert numbers and arrays to and from the forms that they take in a JSON or TOML file.

An array is written in one of three ways:

- as nested lists, such as `[[1, 2], [3, 4]]`;
- as MATLAB text in quotes, such as `"[1 2; 3 4]"`, which is read but never written;
- as a sparse table, such as `{"shape": [2, 2], "places": [0, 3], "values": [1.0, 4.0]}`.
"""

import math
import re
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError
from ..utils.linalg import Array
from ..utils.memory import require_memory
from ..utils.types import Record
from .parsing import fields

# A number in quotes. Its exponent may start with `d`, as in Fortran. The possessive quantifiers
# (`++`, `*+`) never backtrack, so a long run of digits is matched or refused quickly.
_NUMBER = re.compile(
    r"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[ed][+-]?\d++)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE
)

# An array is saved as a sparse table if it has at least this many entries, and at most this share
# of them is not zero. A controller that remembers every measurement has such matrices, since it
# mostly copies its state.
SPARSE_SIZE = 100_000
SPARSE_SHARE = 0.1

# No array of a problem comes near these limits, which keep a damaged file within what NumPy allows.
MOST_AXES = 8
MOST_ENTRIES = 2**40

_DECIMAL_COMMA = "write a decimal point, or a space after each comma that separates entries"


def read_number(value: object) -> float:
    """Read one number, which may be in quotes. Strict JSON needs them for `"inf"` and `"nan"`."""
    if isinstance(value, str):
        text = value.strip().replace("\u2212", "-")  # the minus sign of a word processor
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
    """Read a number, nested lists, MATLAB text, a list of such texts, or a sparse table."""
    if isinstance(value, dict) and "shape" in value:
        return _read_sparse(**fields(value, ["shape"], ["places", "values"]))
    if isinstance(value, str) and "[" in value:
        return _matlab_matrix(value)
    if not isinstance(value, list):
        return np.array(read_number(value))
    if set(map(type, value)) <= {float}:  # the usual row of a saved file, which needs no checks
        return np.array(value, dtype=float)

    parts = []
    for index, item in enumerate(value):
        try:
            parts.append(read_array(item))
        except ProblemError as error:
            # Each level of the nesting puts its index in front, as in "entry [2, 0]: ...".
            message = str(error)
            if message.startswith("entry ["):
                message = message.replace("[", f"[{index}, ", 1)
            else:
                message = f"entry [{index}]: {message}"
            raise ProblemError(message) from None
        if parts[-1].shape != parts[0].shape:
            raise ProblemError(
                f"ragged rows: entry {index} is {_describe(parts[-1])}, but entry 0 is "
                f"{_describe(parts[0])}; all rows must have the same length"
            )
    if parts[0].ndim >= MOST_AXES:
        raise ProblemError("lists are nested too deeply; a stack of matrices has three levels")
    return np.array(parts)


def is_text_vector(value: object, array: Array) -> bool:
    """Tell whether `array` was read from a `value` that is one row or column of MATLAB text.

    MATLAB text has no flat lists, so the caller may have to transpose or flatten such an array.
    """
    return isinstance(value, str) and 1 in array.shape


def write_array(array: ArrayLike) -> object:
    """Convert an array to strict JSON values, which `read_array` turns back into the same bits."""
    array = np.asarray(array)
    if array.size == 0:
        return {"shape": list(array.shape)}  # nested lists cannot tell 0 x 2 from 0 x 3
    if array.size >= SPARSE_SIZE and array.dtype == np.float64:
        entries = array.reshape(-1)
        # Look at the bits, so that -0.0 counts as not zero and keeps its sign.
        bits = entries.view(np.uint64)
        if np.count_nonzero(bits) <= SPARSE_SHARE * array.size:
            places = np.flatnonzero(bits)
            values = _write_lists(entries[places])
            return {"shape": list(array.shape), "places": places.tolist(), "values": values}
    return _write_lists(array)


def write_attributes(thing: object, keys: Iterable[str]) -> Record:
    """Make a table of these attributes of `thing`, each by `write_array`. `None` is left out."""
    values = {key: getattr(thing, key) for key in keys}
    return {key: write_array(value) for key, value in values.items() if value is not None}


def _write_lists(array: Array) -> object:
    """Convert an array to nested lists, with each entry that is not finite as text."""
    if np.isfinite(array).all():
        return array.tolist()
    return [_write_lists(part) for part in array] if array.ndim else str(float(array))


def _read_sparse(shape: Any, places: Any = None, values: object = None) -> Array:
    """Read an array that is zero except for the `values` at the `places`, counted row by row."""
    # Leave zero sizes out of the product: they would hide a huge size of another axis.
    plausible = (
        _is_list_of_counts(shape)
        and len(shape) <= MOST_AXES
        and math.prod(filter(None, shape)) <= MOST_ENTRIES
    )
    if not plausible:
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
    # An entry takes 8 bytes. The checks that follow need a copy, and some room to work.
    require_memory(f"an array of shape {tuple(shape)}", 20.0 * size, "load it on a larger machine")
    array = np.zeros(size)
    array[places] = entries
    return array.reshape(shape)


def _is_list_of_counts(value: object) -> bool:
    """Tell whether `value` is a list of whole numbers that are not negative."""
    return isinstance(value, list) and all(type(k) is int and k >= 0 for k in value)


def _describe(part: Array) -> str:
    """Describe the size of an array for an error message."""
    if part.ndim > 1:
        return f"of shape {part.shape}"
    return f"a row of {len(part)}" if part.ndim else "one number"


def _matlab_matrix(text: str) -> Array:
    """Read a MATLAB matrix of plain numbers. It may have comments, `...` and a transpose."""
    code = re.sub(r"%.*", "", text)  # drop the comments
    code = re.sub(r"\.\.\..*\n?", " ", code)  # join each continued line to the next
    literal = re.fullmatch(r"\s*\[([^\[\]]*)\](\.?')?[\s;]*", code)
    if literal is None:
        raise ProblemError(
            f'MATLAB text must be plain numbers in one pair of brackets, as in "[1 2; 3 4]", '
            f"got {text!r:.60}"
        )
    body, transposed = literal.groups()
    lines = [line.strip() for line in re.split(r"[;\n]", body) if line.strip()]
    if not lines:
        raise ProblemError("the matrix is empty")
    rows: list[list[float]] = []
    for count, line in enumerate(lines, start=1):
        try:
            rows.append(_matlab_row(line))
            if len(rows[-1]) != len(rows[0]):
                commas = re.search(r"\d,\d", body)
                raise ProblemError(
                    f"ragged rows: it has {len(rows[-1])} entries, but row 1 has {len(rows[0])}"
                    + (f"; if these are decimal commas, {_DECIMAL_COMMA}" if commas else "")
                )
        except ProblemError as error:
            raise ProblemError(f"row {count} of the MATLAB text: {error}") from None
    return np.array(rows).T if transposed else np.array(rows)


def _matlab_row(line: str) -> list[float]:
    """Read one row of MATLAB text, whose entries are separated by commas or by spaces."""
    # MATLAB reads "1,5 2,5" as four numbers and "0,05" as two, which nobody means. So a comma
    # between two whole numbers is refused if the row also has a space, or a zero leads after it.
    joined = re.search(r"(?<![\d.])\d++,\d++(?!\.)", line)
    if joined and (re.search(r"\s", line) or re.search(r",0\d", line)):
        raise ProblemError(f"{joined[0]!r:.60} looks like a decimal comma; {_DECIMAL_COMMA}")
    entries = re.split(r",\s*+|\s++,?\s*+", line.removesuffix(",").rstrip())
    return [read_number(entry) for entry in entries]
