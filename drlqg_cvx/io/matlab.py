"""Read the variables of a MATLAB `.mat` file, without letting a damaged file crash Python.

SciPy decodes the numbers. But its compiled reader trusts the structure of the file, and one damaged
byte can crash the process. So this file walks that structure first, in Python, and hands SciPy one
well-formed numeric matrix at a time.

From version 5 of the format on, a file is a header followed by *elements*. Each element is a tag,
which gives its type and length, and then its content, padded to a multiple of 8 bytes. A variable
is an element of the type "matrix", which may be wrapped in one of the type "compressed". Its
content is again a series of elements: the flags with the class, the shape, the name, and the data.

Throughout, `order` is the file's byte order as `struct` writes it, `"<"` or `">"`. Damage raises
a `ValueError` or another built-in error, which `Workspace` turns into one message.
"""

import inspect
import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import scipy.io

from ..errors import ProblemError
from .files import MAX_BYTES, require_size
from .parsing import MAX_DEPTH

_HEADER_BYTES = 128

# The types of an element.
_INT8 = 1
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}  # the integers and floats of each width
_MATRIX = 14
_COMPRESSED = 15

# The classes of a matrix, which are in the lowest byte of its flags.
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHAR = 4
_SPARSE = 5
_NUMERIC = range(6, 16)
_OPAQUE = 17  # an object of a newer kind, such as a string or an ss model

# The bit of the flags that marks a complex matrix.
_COMPLEX = 0x800


class _Element(NamedTuple):
    """One element of a file, without its tag and its padding."""

    type: int
    content: bytes


class _Span(NamedTuple):
    """The place of an element in the data."""

    type: int
    content: slice
    end: int  # where the next element starts
    surplus: int  # the bytes by which its tag overstates its length; see `_octave_surplus`


def mat_variables(data: bytes) -> Iterator[tuple[str, object]]:
    """Yield each variable's name with its array, or with `None` for text, cells and objects."""
    # The header ends in the version and the letters "MI", both in the file's byte order.
    signature = data[124:_HEADER_BYTES]
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or signature in (b"\0\2IM", b"\2\0MI"):
        raise ProblemError(
            "this is a MATLAB version 7.3 (HDF5) file, which cannot be read. In MATLAB, load "
            "it and save it again with save('plant.mat', '-v7')"
        )
    if data.startswith((b"# Created by Octave", b"# name:", b"Octave-1-", b"\x1f\x8b")):
        raise ProblemError(
            "this is Octave's own format, or gzip; save it again with save -v7 plant.mat"
        )
    if 0 in data[:4]:  # version 4 has no header, and SciPy reads it in plain Python
        _require_ieee(data)
        yield from _read_with_scipy(data).items()
        return
    if signature not in (b"\0\1IM", b"\1\0MI"):
        raise ValueError("it has no MATLAB header")

    order = "<" if signature.endswith(b"IM") else ">"
    unpacked = 0
    for element in _elements(data[_HEADER_BYTES:], order):
        if element.type == _COMPRESSED:
            # Unpack at most one byte beyond the limit, which is enough to tell that it is passed.
            stream = zlib.decompressobj()
            content = stream.decompress(element.content, MAX_BYTES + 1 - unpacked)
            unpacked += len(content)
            require_size(unpacked, "the unpacked file")
            if not stream.eof:  # zlib compares the checksum only at the end of the stream
                raise ValueError("a compressed variable ends early")
            [element] = _elements(content, order)
        yield from _variables(element, data[:_HEADER_BYTES], order)


def _variables(
    matrix: _Element, header: bytes, order: str, name: str = ""
) -> Iterator[tuple[str, object]]:
    """Yield the variable in a matrix element, or each field of a struct as `name.field`.

    A field has no name of its own in the file, so it gets one through `name`.
    """
    if matrix.type != _MATRIX:
        raise ValueError("a variable has an unknown tag")
    if not matrix.content:  # an empty field
        return
    flags, shape, label, *parts = _elements(matrix.content, order)
    flag_bits, _ = struct.unpack(order + "II", flags.content)
    matrix_class = flag_bits & 0xFF
    # An opaque object has no shape, so its name comes one place earlier.
    name = name or (shape if matrix_class == _OPAQUE else label).content.decode("latin-1")
    if not name:  # MATLAB's own store for the insides of objects
        return
    if matrix_class not in (_STRUCT, _SPARSE, *_NUMERIC):
        yield name, None
        return

    sizes = [size for (size,) in struct.iter_unpack(order + "i", shape.content)]
    if len(sizes) < 2 or min(sizes) < 0:
        raise ValueError(f"the shape of {name} is broken")
    if matrix_class != _STRUCT:
        # A sparse matrix has two arrays of indices before its values. Imaginary parts come last.
        expected_parts = (3 if matrix_class == _SPARSE else 1) + bool(flag_bits & _COMPLEX)
        if len(parts) != expected_parts or any(part.type not in _NUMBER_TYPES for part in parts):
            raise ValueError(f"the numbers of {name} are broken")
        # Give SciPy a new file that contains only this matrix, under the name X.
        content = _packed([flags, shape, _Element(_INT8, b"X"), *parts], order)
        alone = header + _packed([_Element(_MATRIX, content)], order)
        yield name, _read_with_scipy(alone)["X"]
    elif math.prod(sizes) == 1 and name.count(".") < MAX_DEPTH:
        # The names of the fields follow one another, each padded with zeros to the same width.
        name_width, names, *values = parts
        [width] = struct.unpack(order + "i", name_width.content)
        for index, value in enumerate(values):
            field, _, _ = names.content[index * width : (index + 1) * width].partition(b"\0")
            yield from _variables(value, header, order, f"{name}.{field.decode('latin-1')}")
    else:  # an array of structs, or a struct that is nested too deeply
        yield name, None


def _elements(data: bytes, order: str) -> Iterator[_Element]:
    """Yield the elements that follow one another in `data`."""
    start = 0
    while start < len(data):
        span = _span(data, start, order)
        yield _Element(span.type, data[span.content])
        start = span.end


def _span(data: bytes, start: int, order: str) -> _Span:
    """Read the tag at `start`, and check that its element lies within the data."""
    kind, length = struct.unpack_from(order + "II", data, start)
    surplus = 0
    if kind >> 16:
        # A small element: its length and type share four bytes, and its content has the next four.
        length, kind = divmod(kind, 2**16)
        first = start + 4
        end = start + 8
    else:
        first = start + 8
        if kind == _MATRIX and length:
            surplus = _octave_surplus(data, first, length, order)
        length -= surplus
        padding = 0 if kind == _COMPRESSED else -length % 8
        end = first + length + padding
    if not kind or first + length > min(end, len(data)):
        raise ValueError("a variable ends early")
    return _Span(kind, slice(first, first + length), end, surplus)


def _octave_surplus(data: bytes, first: int, length: int, order: str) -> int:
    """Count the bytes by which Octave overstates the length of the matrix that starts at `first`.

    It counts four bytes too many for a short text, and so also for each such text inside a cell, a
    struct or an object. The true length of a matrix is a multiple of 8, which gives this away.
    """
    [flag_bits] = struct.unpack_from(order + "I", data, first + 8)  # after the tag of the flags
    matrix_class = flag_bits & 0xFF
    if matrix_class == _CHAR:
        return 4 if length % 8 == 4 else 0
    start = first
    total = 0
    while matrix_class in (_CELL, _STRUCT, _OBJECT) and start < first + length - total:
        span = _span(data, start, order)
        start = span.end
        total += span.surplus
    return total


def _packed(elements: list[_Element], order: str) -> bytes:
    """Write elements as a file has them, each with its tag and its padding."""
    return b"".join(
        struct.pack(order + "II", kind, len(content)) + content + bytes(-len(content) % 8)
        for kind, content in elements
    )


def _read_with_scipy(data: bytes) -> dict[str, object]:
    """Decode the variables of a file whose structure is known to be safe."""
    # A newer SciPy warns unless it is told which sparse type to give, and an older one cannot be.
    has_option = "spmatrix" in inspect.signature(scipy.io.loadmat).parameters
    return scipy.io.loadmat(io.BytesIO(data), **({"spmatrix": False} if has_option else {}))


def _require_ieee(data: bytes) -> None:
    """Refuse the VAX and Cray numbers of version 4, which SciPy would read as if they were IEEE.

    Each variable of such a file starts with five integers. The first is a code, whose thousands
    give the format of the numbers, whose tens give their type, and whose units give the class.
    """
    # In the wrong byte order, the first code would be negative or far too large.
    [first_code] = struct.unpack_from("<i", data)
    order = "<" if 0 <= first_code <= 5000 else ">"
    start = 0
    while start < len(data):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(order + "5I", data, start)
        if code >= 2000:
            raise ValueError("its numbers are not in IEEE format")
        number_bytes = (8, 4, 4, 2, 2, 1)[code // 10 % 10]
        # A sparse matrix (class 2) keeps its imaginary parts in a column that is counted already.
        parts = 2 if imaginary == 1 and code % 10 != 2 else 1
        start += 20 + name_bytes + rows * columns * parts * number_bytes
