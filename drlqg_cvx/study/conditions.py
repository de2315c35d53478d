"""What a simulation may add to the linear loop: an actuator that clips, and a servo's reference."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError, located
from ..model.features import FILTER, REGRET
from ..model.problem import Problem, has
from ..model.servo import ServoProblem
from ..reductions.steady_state import steady_state_map
from ..utils.input import as_array, warn
from ..utils.labels import picked
from ..utils.linalg import Array


class Conditions(NamedTuple):
    """The checked arguments `saturation` and `reference` of `simulate`. Either may be `None`.

    Attributes:
        saturation: The lowest and the highest value of each input, as two columns.
        references: The reference at each counted step, `(steps, len(r))`.
        steady_state: The matrix that maps a reference to `(x_s, u_s)`: the state and the input at
            which the plant rests.
    """

    saturation: tuple[Array, Array] | None = None
    references: Array | None = None
    steady_state: Array | None = None

    @property
    def are_plain(self) -> bool:
        """Whether the loop is the linear one at the reference zero, whose cost is known exactly."""
        return self.saturation is None and self.references is None

    def clipped(self, u: Array) -> Array:
        """The input that the actuator delivers for the command `u`, with a column for each run."""
        return u if self.saturation is None else np.clip(u, *self.saturation)

    def reference_at(self, t: int) -> Array | None:
        """The reference at step `t`. It is zero during a warm-up, and holds after the last step."""
        if self.references is None:
            return None
        if t < 0:
            return np.zeros(self.references.shape[1])
        return self.references[min(t, len(self.references) - 1)]

    def from_set_point(self, t: int, x: Array) -> Array:
        """Turn a servo's state `(x, b)` into `(x - x_s, b - u_s)`, for the reference at step `t`.

        A servo's cost weighs `x` and `u + b`. Applied to the result, it therefore weighs the
        distances from the steady state, `x - x_s` and `u + b - u_s`.
        """
        reference = self.reference_at(t)
        if reference is None or self.steady_state is None:
            return x
        return x - (self.steady_state @ reference)[:, None]


def as_conditions(
    problem: Problem, steps: int, saturation: object, reference: object
) -> Conditions:
    """Check a user's `saturation` and `reference`, for runs of `steps` counted steps."""
    bounds = None if saturation is None else _saturation(problem, saturation)
    if reference is None:
        return Conditions(bounds)
    if not isinstance(problem, ServoProblem):
        raise ProblemError(
            "reference applies only to a servo; state the problem with servo(problem, track, drift)"
        )
    if has(problem, REGRET):
        raise ProblemError(
            "reference does not apply to regret, whose benchmark is for the reference zero; "
            'simulate problem.replace(objective="cost")'
        )
    with located("the cost with a reference needs the simulated plant's steady state"):
        steady_state = steady_state_map(problem)
    return Conditions(bounds, _references(problem, steps, reference), steady_state)


def _saturation(problem: Problem, saturation: object) -> tuple[Array, Array]:
    """Read `(low, high)`, each one number or one for each input, which may be infinite."""
    if has(problem, FILTER):
        raise ProblemError("saturation does not apply to a filter, which has no actuator")
    pair = list(saturation) if isinstance(saturation, Iterable) and np.iterable(saturation) else []
    if len(pair) != 2:
        raise ProblemError("saturation must be a pair (low, high), such as (-1, 1)")
    system = problem.system
    columns = []
    for name, given in zip(("low", "high"), pair, strict=True):
        name = f"saturation's {name}"
        limit = _with_infinities(name, picked(name, given, system.inputs))
        if limit.size not in (1, system.m):
            raise ProblemError(
                f"{name} must be one number, or one for each of the {system.m} input(s), but has "
                f"{limit.size}"
            )
        columns.append(np.broadcast_to(limit.reshape(-1, 1), (system.m, 1)))
    low, high = columns
    is_ordered = (low <= high) & (low < np.inf) & (high > -np.inf)
    if not is_ordered.all():
        i = np.flatnonzero(~is_ordered)[0]
        raise ProblemError(
            f"saturation leaves input {i} no value: it is from {low[i, 0]:g} to {high[i, 0]:g}"
        )
    # With two inputs, a pair of pairs could also be meant as each input's own `(low, high)`.
    if system.m == 2 and (low == high).sum() == 1:
        warn(
            f"saturation holds input {np.argmax(low == high)} at one value. It is (lows, highs), "
            "and not a pair (low, high) for each input"
        )
    return low, high


def _with_infinities(name: str, value: object) -> Array:
    """Read numbers as `as_array` does, but let them be infinite."""
    entries = np.array(value, dtype=object)
    signs = np.zeros(entries.shape)
    for index, entry in np.ndenumerate(entries):
        if isinstance(entry, float | np.floating) and np.isinf(entry):
            signs[index], entries[index] = np.sign(entry), 0.0
    finite = as_array(name, entries.tolist())
    return np.where(signs, np.copysign(np.inf, signs), finite)


def _references(problem: ServoProblem, steps: int, reference: object) -> Array:
    """Read one reference, or one for each step, as an array with a row for each step."""
    size = len(problem.track)
    given = as_array("reference", picked("reference", reference, problem.references))
    if given.size == size:
        return np.broadcast_to(given.ravel(), (steps, size))
    if given.shape == (steps, size) or (size == 1 and given.shape == (steps,)):
        return given.reshape(steps, size)
    raise ProblemError(
        f"reference must have {size} entries, or a row of them for each of the {steps} steps, but "
        f"has the shape {given.shape}"
    )
