"""Match the labels of a pandas object, or of a model, to the names of a system's signals.

*Names* belong to the system: those of its states, inputs or outputs. *Labels* come with an
argument, such as the index and the columns of a data frame. If the labels contain all the names,
the data are put in the order of the names. If they are unrelated, the data go by position. A
partial match that would misplace a signal is an error.

`labelled` reads the labels of an argument, and `arranged` reorders the converted array. A frame is
recognised by its `index` and `columns`, so that pandas is never imported.
"""

import re
from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from .input import frozen
from .linalg import Array
from .types import Frame

# The labels along one axis of an array.
Axis = tuple[Hashable, ...]

# The labels of the last axes of an array, one `Axis` for each. It is empty if there are none.
Labels = tuple[Axis, ...]

# The names of a system's states, inputs or outputs, or `None` if they have no names.
Names = tuple[str, ...] | None

# An exported controller may have extra inputs with these names: a constant, and a servo's
# references.
OFFSET = "offset"
REFERENCE = re.compile(r"reference\[(.*)\]")

# The common types that never carry labels, and need no further look.
_PLAIN = np.ndarray, float, int, type(None)

# python-control's default names, such as `u[0]`. Any two models share some of them by chance.
_NUMBERED = re.compile(r"[uxy]\[\d+\]")


class Labelled(NamedTuple):
    """An array with the labels of its last axes. A constructor takes it like a data frame."""

    values: Array
    labels: Labels


def labelled(name: str, value: object) -> tuple[Frame, Labels]:
    """Return an argument and its labels. Throughout this file, `name` is only for error messages.

    In a list of series or frames, all items are put in the order of the first one's labels.
    """
    if isinstance(value, _PLAIN):
        return value, ()
    if isinstance(value, Labelled):
        return value
    if not isinstance(value, list | tuple):
        return value, _labels_of(value)
    first = _labels_of(value[0]) if value else ()
    if not first:
        return value, ()
    items = []
    for item in value:
        if own := _labels_of(item):
            item, _ = arranged(name, np.array(item), own, *first)
        items.append(item)
    # The list adds a leading axis, labelled by position. Only the last two axes keep labels.
    positions = tuple(range(len(items)))
    return items, (positions, *first)[-2:]


def _labels_of(value: Frame) -> Labels:
    """Return the labels of a series or a frame, provided that at least one of them is text."""
    columns = getattr(value, "columns", None)
    index: Frame = getattr(value, "index", None)
    if columns is None and (index is None or callable(index)):  # `list.index` is a method
        return ()
    # The rows of a long log have time stamps or numbers, which are not names and are slow to list.
    index_type = getattr(index, "dtype", None)
    may_be_text = getattr(index_type, "kind", None) in ("O", "U")
    rows = tuple(index if may_be_text else range(len(value)))
    axes = (rows,) if columns is None else (rows, tuple(columns))
    has_text = any(isinstance(label, str) for axis in axes for label in axis)
    return axes if has_text else ()


def arranged(name: str, array: Array, labels: Labels, *names: Axis | None) -> tuple[Array, Labels]:
    """Put the last axes of an array in the order of `names`, and return it with its new labels.

    There is one item of `names` for each of those axes. An axis of the wrong length is left as it
    is, for the check of shapes to refuse.
    """
    if not any(labels) or array.ndim < len(names):
        return array, labels
    axes = list(along(labels, array.shape[-len(names) :]))
    if len(names) == 2 and _is_transposed(axes, names):
        raise ProblemError(
            f"by its labels, {name} has its rows and columns exchanged; transpose it"
        )
    for k, wanted in enumerate(names):
        if not wanted or len(axes[k]) != len(wanted):
            continue
        places = order(name, axes[k], wanted)
        if places is not None and places != sorted(places):
            array = frozen(np.take(array, places, axis=k - len(names)))
            axes[k] = tuple(axes[k][place] for place in places)
    return array, tuple(axes)


def _is_transposed(axes: Sequence[Axis], names: Sequence[Axis | None]) -> bool:
    """Tell whether a matrix has the names of its columns on its rows, or the other way round."""
    rows, columns = (set(names_in(axis) or ()) for axis in axes)
    row_names, column_names = (set(axis or ()) for axis in names)
    if rows & row_names or columns & column_names:
        return False
    # A single label in common could be chance.
    return (len(rows) > 1 and rows == column_names) or (len(columns) > 1 and columns == row_names)


def order(name: str, labels: Axis | None, names: Axis | None) -> list[int] | None:
    """Find the position of each of `names` among `labels`, or `None` if the data go by position.

    Raises:
        ProblemError: If only some names are found, and going by position would misplace one.
    """
    if not labels or not names or not names_in(names) or labels == names:
        return None
    have = list(labels)
    want = list(names)
    if not set(want) <= set(have):
        # One side may have been through an export to python-control, which respells some names.
        have = _as_exported(have)
        want = _as_exported(want)
    if all(have.count(key) == 1 for key in want):
        return [have.index(key) for key in want]

    for place, label in enumerate(have):
        misplaced = label in want and want.index(label) != place
        if misplaced and not _NUMBERED.fullmatch(str(label)):
            missing = [x for x, key in zip(names, want, strict=True) if key not in have]
            cause = f"{missing[0]!r} is missing" if missing else "one of them comes twice"
            raise ProblemError(
                f"the labels of {name} match the names {list(names)!s:.200} only in part: {cause}, "
                f"and {labels[place]!r} is out of its place. Correct the labels, or remove them "
                "to go by position"
            )
    return None


def along(labels: Labels, sizes: Sequence[int]) -> Labels:
    """Assign an argument's labels to the axes, of these sizes, of the array that was made of it.

    The two may differ in shape, since a labelled vector can become a row, a column or a diagonal.
    """
    last = labels[-len(sizes) :]
    # An empty `Axis` is one without labels, and fits any size.
    same_shape = len(last) == len(sizes) and all(
        len(axis) in (0, size) for axis, size in zip(last, sizes, strict=True)
    )
    if same_shape:
        return last
    # Each axis takes the first labels that have its length, if there are any.
    return tuple(next((axis for axis in labels if len(axis) == size), ()) for size in sizes)


def picked(name: str, value: object, names: Names) -> object:
    """Select by `names` the entries of a series or the columns of a frame, which may have more."""
    value, labels = labelled(name, value)
    if not labels:
        return value
    rows = labels[0]
    columns = labels[-1]  # a series has one axis, so these two are the same
    # A frame with a single column stands for a series, if its rows have names.
    is_named_column = len(columns) == 1 and len(rows) > 1 and names_in(rows)
    places = order(name, rows if is_named_column else columns, names)
    if places is None:
        return value
    if is_named_column:
        return np.asarray(value)[places]
    if hasattr(value, "iloc"):  # stay in pandas: other columns may be text, and the index is kept
        return value.iloc[:, places] if len(labels) == 2 else value.iloc[places]
    return np.asarray(value)[..., places]


def names_in(*axes: Axis) -> Names:
    """Return the first of these axes whose labels can serve as names: all text, and distinct."""
    for axis in filter(None, axes):
        names = tuple(dict.fromkeys(label for label in axis if isinstance(label, str)))
        if len(names) == len(axis):
            return names
    return None


def names_or_numbers(names: Names, letter: str, count: int) -> list[str]:
    """Return the names of `count` signals, or else `u[0]`, `u[1]`, ... for the letter `u`."""
    return list(names or (f"{letter}[{i}]" for i in range(count)))


def portable(names: Sequence[Hashable], reserved: Collection[Hashable] = ()) -> list[Hashable]:
    """Respell names for python-control, which allows no dot in a name and no name twice.

    A dot becomes `_`. A name that is then taken, or is `reserved` for another signal, gets
    trailing underscores until it is free.
    """
    result = list(names)
    unusable = {x for x in names if isinstance(x, str) and ("." in x or x in reserved)}
    for name in sorted(unusable):  # sorted, so that the spelling does not depend on the order
        new = name.replace(".", "_")
        while new in result or new in reserved:
            new += "_"
        result = [new if old == name else old for old in result]
    return result


def _as_exported(names: Sequence[Hashable]) -> list[Hashable]:
    """Respell names as an exported controller does, which reserves those of its extra inputs."""
    reserved = [x for x in names if x == OFFSET or REFERENCE.fullmatch(str(x))]
    return portable(names, reserved)
