"""Match the labels of a series, a data frame or a model to a system's names.

A frame is known by its `index` and `columns`, so that pandas is never imported.
"""

import re
from collections.abc import Collection, Hashable, Sequence

import numpy as np

from ..errors import ProblemError
from .input import frozen
from .linalg import Array
from .types import Frame

Axis = tuple[Hashable, ...]
"""The labels along one axis."""

Labels = tuple[Axis, ...]
"""Those of the last axes of an array; empty if it has none."""

Names = tuple[str, ...] | None

OFFSET = "offset"  # the name of an exported controller's constant input
REFERENCE = re.compile(r"reference\[(.*)\]")  # and those of an exported servo's references
_PLAIN = np.ndarray, float, int, type(None)

_NUMBERED = re.compile(r"[uxy]\[\d+\]")
"""python-control's default names, some of which any two models share by chance."""


def labelled(name: str, value: object) -> tuple[Frame, Labels]:
    """The value and its labels. Series or frames in a list are put in the order of the first."""
    if isinstance(value, _PLAIN):
        return value, ()
    if isinstance(value, list | tuple):
        first = _axes(value[0]) if value else ()
        if not first:
            return value, ()
        items = [
            arranged(name, np.array(x), own, *first)[0] if (own := _axes(x)) else x for x in value
        ]
        return items, (tuple(range(len(items))), *first)[-2:]
    return value, _axes(value)


def _axes(value: Frame) -> Labels:
    columns, index = getattr(value, "columns", None), getattr(value, "index", None)
    if columns is None and (index is None or callable(index)):
        return ()
    # The rows of a long log are stamps or numbers, which are no names and slow to list.
    named = getattr(getattr(index, "dtype", None), "kind", None) in ("O", "U")
    rows = tuple(index if named and index is not None else range(len(value)))
    axes = (rows,) if columns is None else (rows, tuple(columns))
    return axes if any(isinstance(label, str) for axis in axes for label in axis) else ()


def names_in(*axes: Axis) -> Names:
    """The labels of the first axis whose labels are all distinct text."""
    for axis in filter(None, axes):
        names = tuple(dict.fromkeys(label for label in axis if isinstance(label, str)))
        if len(names) == len(axis):
            return names
    return None


def names_or_numbers(names: Names, letter: str, count: int) -> list[str]:
    """The names of `count` signals; without any, `u[0]`, `u[1]`, ... for the letter `u`."""
    return list(names or (f"{letter}[{i}]" for i in range(count)))


def portable(names: Sequence[Hashable], reserved: Collection[Hashable] = ()) -> list[Hashable]:
    """The names as python-control takes them, which is without a dot and each only once.

    A dot becomes `_`. A name that is taken, or is `reserved` for another signal, gains more `_`.
    """
    result = list(names)
    unusable = {x for x in names if isinstance(x, str) and ("." in x or x in reserved)}
    for name in sorted(unusable):
        new = name.replace(".", "_")
        while new in result or new in reserved:
            new += "_"
        result = [new if old == name else old for old in result]
    return result


def _as_exported(names: Sequence[Hashable]) -> list[Hashable]:
    """The names as an export spells them, where it has a constant input and references too."""
    extras = [x for x in names if x == OFFSET or REFERENCE.fullmatch(str(x))]
    return portable(names, extras)


def order(name: str, labels: Axis | None, names: Axis | None) -> list[int] | None:
    """Where each of `names` stands among `labels`; `None` if the data go by position."""
    if not labels or not names or not names_in(names) or labels == names:
        return None
    have, want = list(labels), list(names)
    if not set(want) <= set(have):
        have, want = _as_exported(have), _as_exported(want)
    if all(have.count(x) == 1 for x in want):
        return [have.index(x) for x in want]
    for place, label in enumerate(have):
        if label in want and want.index(label) != place and not _NUMBERED.fullmatch(str(label)):
            missing = [x for x, key in zip(names, want, strict=True) if key not in have]
            cause = f"{missing[0]!r} is missing" if missing else "one of them comes twice"
            raise ProblemError(
                f"the labels of {name} match the names {list(names)!s:.200} only in part: {cause}, "
                f"and {labels[place]!r} is out of its place. Correct the labels, or remove them "
                "to go by position"
            )
    return None


def along(labels: Labels, sizes: Sequence[int]) -> Labels:
    """The labels for axes of these sizes, where a vector has become a row, column or diagonal."""
    last = labels[-len(sizes) :]
    if len(last) == len(sizes) and all(len(x) in (0, k) for x, k in zip(last, sizes, strict=True)):
        return last
    return tuple(next((axis for axis in labels if len(axis) == size), ()) for size in sizes)


def arranged(name: str, array: Array, labels: Labels, *names: Axis | None) -> tuple[Array, Labels]:
    """The array with its last axes in the order of `names`, and its labels in that order.

    An axis of the wrong length is left as it is, for the check of shapes to refuse.
    """
    if not any(labels) or array.ndim < len(names):
        return array, labels
    axes = list(along(labels, array.shape[-len(names) :]))
    if len(names) == 2 and _transposed(axes, names):
        raise ProblemError(
            f"by its labels, {name} has its rows and columns exchanged; transpose it"
        )
    for k, wanted in enumerate(names):
        places = order(name, axes[k], wanted) if len(axes[k]) == len(wanted or ()) else None
        if places is not None and places != sorted(places):
            array = frozen(np.take(array, places, axis=k - len(names)))
            axes[k] = tuple(axes[k][place] for place in places)
    return array, tuple(axes)


def _transposed(axes: Sequence[Axis], names: Sequence[Axis | None]) -> bool:
    have, want = [set(names_in(axis) or ()) for axis in axes], [set(x or ()) for x in names]
    crossed = any(len(have[k]) > 1 and have[k] == want[1 - k] for k in (0, 1))
    return crossed and not (have[0] & want[0] or have[1] & want[1])


def picked(name: str, value: object, names: Names) -> object:
    """The named entries of a series or columns of a frame, which may hold others too."""
    value, labels = labelled(name, value)
    if not labels:
        return value
    columns = labels[-1]
    if len(labels) == 2 and len(columns) == 1 and len(labels[0]) > 1 and names_in(labels[0]):
        places = order(name, labels[0], names)  # a column vector
        return value if places is None else np.asarray(value)[places]
    places = order(name, columns, names)
    if places is None:
        return value
    if hasattr(value, "iloc"):  # the other columns may be text, and the index is kept
        return value.iloc[:, places] if len(labels) == 2 else value.iloc[places]
    return np.asarray(value)[..., places]
