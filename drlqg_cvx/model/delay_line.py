"""A delay at each input, as a linear system whose state `d` stores the inputs on their way.

    d+ = shift d + enter u        late = arrive d + direct u

Here `u` is the commanded input, and `late` is what reaches the plant. An input with a delay of `k`
steps has `k` entries in `d`: its values 1, 2, ..., `k` steps ago. The inputs follow one another.
For example, the delays `(2, 0, 1)` of the inputs `(a, b, c)` give

    d_t = (a_{t-1}, a_{t-2}, c_{t-1})        late_t = (a_{t-2}, b_t, c_{t-1})
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..utils.input import as_array, as_count, require_shape, shaped
from ..utils.labels import arranged, labelled, names_or_numbers
from ..utils.linalg import Array, block
from ..utils.types import Matrix, Numbers
from .system import System, labelled_matrix

# Each step of a delay is one more state, and the work grows as the cube of the number of states.
MAX_STORED = 2000


class DelayLine(NamedTuple):
    """The four matrices of this file's equations, for `m` inputs and `size` entries of `d`.

    Attributes:
        shift: `(size, size)`: makes each stored input one step older, and drops the oldest.
        enter: `(size, m)`: stores each delayed input as its newest entry.
        arrive: `(m, size)`: reads the oldest entry of each delayed input.
        direct: `(m, m)`: passes on the inputs that have no delay.
    """

    shift: Array
    enter: Array
    arrive: Array
    direct: Array

    @classmethod
    def of(cls, delay: tuple[int, ...]) -> DelayLine:
        """Build the line that delays input `j` by `delay[j]` steps."""
        m, size = len(delay), sum(delay)
        line = cls(*map(np.zeros, [(size, size), (size, m), (m, size), (m, m)]))
        newest = 0  # where the entries of input `j` begin in `d`
        for j, steps in enumerate(delay):
            if steps == 0:
                line.direct[j, j] = 1.0
                continue
            own = slice(newest, newest + steps)
            line.enter[newest, j] = 1.0
            line.shift[own, own] = np.eye(steps, k=-1)
            line.arrive[j, own.stop - 1] = 1.0
            newest = own.stop
        return line

    @property
    def size(self) -> int:
        """The number of stored inputs."""
        return len(self.shift)

    def to_plant(self, n: int) -> Array:
        """Return the matrix that maps `(x, d, u)` to `(x, late)`, for a plant with `n` states."""
        m = len(self.direct)
        to_state = np.eye(n, n + self.size + m)
        return np.vstack([to_state, block([[np.zeros((m, n)), self.arrive, self.direct]])])


def conformed_delay(steps: Numbers, system: System) -> tuple[int, ...]:
    """Check a user's delay, and return a whole number for each input, in the system's order."""
    values, labels = labelled("the delay", steps)
    given = as_array("the delay", values)
    if given.ndim == 0:
        given = np.full(system.m, given)
    given = shaped(given, (system.m,)) if given.size == system.m else given
    if given.shape != (system.m,):
        raise ProblemError(
            f"the delay must be one number of steps, or one for each of the {system.m} input(s), "
            f"but has shape {given.shape}"
        )
    given, _ = arranged("the delay", given, labels, system.inputs)
    delay = tuple(as_count("the delay, in steps,", each, least=0) for each in given.tolist())
    if sum(delay) > MAX_STORED:
        raise ProblemError(
            f"the delays add up to {sum(given):,.6g} steps, and each step is one more state; at "
            f"most {MAX_STORED:,} are allowed. Sample more slowly"
        )
    return delay


def conformed_feedthrough(
    D: Matrix | None, delay: tuple[int, ...], system: System, horizon: float
) -> Array | None:
    """Check the `D` of `y = C x + D late`, and put it in the system's order; `None` if zero."""
    if D is None:
        return None
    matrix, labels = labelled_matrix("D", D, "row" if system.m > 1 else "column")
    matrix = shaped(matrix, (system.p, system.m))
    require_shape("D", matrix, (system.p, system.m), horizon, "outputs by inputs")
    matrix, _ = arranged("D", matrix, labels, system.outputs, system.inputs)
    for j, name in enumerate(names_or_numbers(system.inputs, "u", system.m)):
        if delay[j] == 0 and matrix[..., j].any():
            raise ProblemError(
                f"D passes the input {name} to the sensors, so that input needs a delay of at "
                "least 1: the controller cannot compute it from a measurement that depends on it"
            )
    return matrix if matrix.any() else None
