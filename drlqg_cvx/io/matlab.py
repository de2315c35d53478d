"""The variables of a MATLAB `.mat` file.

SciPy decodes the numbers. Its compiled reader trusts the file's tags, and one damaged byte can
crash Python, so the tags are walked here first and SciPy sees only sound numeric matrices.
From version 5 on, a file is a header and then elements, each a type, a length and content.
A matrix is an element that holds elements: its class, its shape, its name and its data.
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

_HEADER = 128
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 3, 4, 5, range(6, 16), 17
_COMPLEX = 0x800


class _Element(NamedTuple):
    type: int
    content: bytes


def mat_variables(data: bytes) -> Iterator[tuple[str, object]]:
    """Each name with its array, or with `None` for text, cells and objects."""
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")) or data[124:128] in (b"\0\2IM", b"\2\0MI"):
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
        yield from _read(data).items()
        return
    if data[124:128] not in (b"\0\1IM", b"\1\0MI"):
        raise ValueError("it has no MATLAB header")
    order, unpacked = "<" if data[126:128] == b"IM" else ">", 0
    for element in _elements(data[_HEADER:], order):
        if element.type == _COMPRESSED:
            stream = zlib.decompressobj()
            content = stream.decompress(element.content, MAX_BYTES + 1 - unpacked)
            unpacked += len(content)
            require_size(unpacked, "the unpacked file")
            if not stream.eof:  # only there is the checksum compared
                raise ValueError("a compressed variable ends early")
            [element] = _elements(content, order)
        yield from _variables(element, data[:_HEADER], order)


def _read(data: bytes) -> dict[str, object]:
    # A newer SciPy warns unless it is told which sparse type to give, and an older one cannot be.
    asks = "spmatrix" in inspect.signature(scipy.io.loadmat).parameters
    return scipy.io.loadmat(io.BytesIO(data), **({"spmatrix": False} if asks else {}))


def _require_ieee(data: bytes) -> None:
    """Refuse the VAX and Cray numbers of version 4, which SciPy would read as if they were IEEE."""
    start, order = 0, "<" if 0 <= struct.unpack_from("<i", data)[0] <= 5000 else ">"
    while start < len(data):
        code, rows, columns, imaginary, name = struct.unpack_from(order + "5I", data, start)
        if code >= 2000:
            raise ValueError("its numbers are not in IEEE format")
        parts = 2 if imaginary == 1 and code % 10 != 2 else 1  # a sparse one has a column more
        start += 20 + name + rows * columns * parts * (8, 4, 4, 2, 2, 1)[code // 10 % 10]


def _elements(data: bytes, order: str) -> Iterator[_Element]:
    start = 0
    while start < len(data):
        kind, first, last, start, _ = _span(data, start, order)
        yield _Element(kind, data[first:last])


def _span(data: bytes, start: int, order: str) -> tuple[int, int, int, int, int]:
    """An element's type, where its content starts and ends, the next start, and its surplus."""
    kind, length = struct.unpack_from(order + "II", data, start)
    if kind >> 16:  # up to four bytes of content share the eight of their tag
        kind, length, first, end, surplus = kind & 0xFFFF, kind >> 16, start + 4, start + 8, 0
    else:
        first = start + 8
        surplus = _surplus(data, first, length, order) if kind == _MATRIX and length else 0
        length -= surplus
        end = first + length + (0 if kind == _COMPRESSED else -length % 8)
    if not kind or first + length > min(end, len(data)):
        raise ValueError("a variable ends early")
    return kind, first, first + length, end, surplus


def _surplus(data: bytes, first: int, length: int, order: str) -> int:
    """The bytes by which Octave overstates a matrix: four for each short text in it."""
    kind = struct.unpack_from(order + "I", data, first + 8)[0] & 0xFF
    if kind == _CHAR:
        return 4 if length % 8 == 4 else 0
    start, total = first, 0
    while kind in (_CELL, _STRUCT, _OBJECT) and start < first + length - total:
        *_, start, surplus = _span(data, start, order)
        total += surplus
    return total


def _variables(
    matrix: _Element, header: bytes, order: str, name: str = ""
) -> Iterator[tuple[str, object]]:
    """One variable, or the fields of a struct as `name.field`."""
    if matrix.type != _MATRIX:
        raise ValueError("a variable has an unknown tag")
    if not matrix.content:  # an empty field
        return
    flags, shape, label, *parts = _elements(matrix.content, order)
    word, _ = struct.unpack(order + "II", flags.content)
    kind = word & 0xFF
    # An object has no shape, so its name comes one place earlier.
    name = name or (shape if kind == _OPAQUE else label).content.decode("latin-1")
    if not name:  # MATLAB's own store for the insides of objects
        return
    if kind not in (_STRUCT, _SPARSE, *_NUMERIC):
        yield name, None
        return
    sizes = [size for (size,) in struct.iter_unpack(order + "i", shape.content)]
    if len(sizes) < 2 or min(sizes) < 0:
        raise ValueError(f"the shape of {name} is broken")
    if kind != _STRUCT:
        count = (3 if kind == _SPARSE else 1) + bool(word & _COMPLEX)
        if len(parts) != count or any(part.type not in _NUMBER_TYPES for part in parts):
            raise ValueError(f"the numbers of {name} are broken")
        content = _packed([flags, shape, _Element(_INT8, b"X"), *parts], order)
        alone = header + _packed([_Element(_MATRIX, content)], order)
        yield name, _read(alone)["X"]
    elif math.prod(sizes) == 1 and name.count(".") < MAX_DEPTH:
        width, names, *values = parts
        [step] = struct.unpack(order + "i", width.content)
        for index, value in enumerate(values):
            field = names.content[index * step : (index + 1) * step].partition(b"\0")[0]
            yield from _variables(value, header, order, f"{name}.{field.decode('latin-1')}")
    else:
        yield name, None


def _packed(elements: list[_Element], order: str) -> bytes:
    tag = struct.Struct(order + "II").pack
    return b"".join(tag(kind, len(data)) + data + bytes(-len(data) % 8) for kind, data in elements)
