"""`servo`: a set point that may move, held in spite of a drifting bias."""

from __future__ import annotations

from collections.abc import Sequence

from ..model.problem import Problem
from ..model.servo import ServoProblem
from ..reductions.steady_state import steady_state_map
from ..sets.base import AmbiguitySet
from ..utils.runtime import quiet
from ..utils.types import Matrix


@quiet
def servo(
    problem: Problem, track: Matrix, drift: AmbiguitySet, *, references: Sequence[str] | None = None
) -> Problem:
    """The problem in which `track @ x` follows a reference `r`, in spite of a bias at the input.

        x+ = A x + B (u + b) + G w        b+ = b + omega,  b_0 = 0

    The cost and any limit apply to `x - x_s` and `u + b - u_s`, where `x_s` and `u_s` hold the
    plant at rest with `track @ x_s = r`. The controller estimates the bias `b`, which gives it
    integral action, and takes the reference in `run.step(y, reference=r)`.

    The new problem has the state `(x, b)` and the process noise `(w, omega)`. Its `replace` takes
    `track`, `drift`, `references`, and the arguments of `problem` in their own sizes.

    Args:
        problem: The plant, the cost and the other noises. `A` and `B` must not vary with time.
        track: A row of weights on the state for each entry of the reference.
        drift: The set for each step `omega` of the bias, which has an entry for each input. A
            larger one gives faster integral action.
        references: A name for each entry of the reference; by default the row labels of `track`,
            if that is a data frame. A reference that is a series then goes by these names.

    Raises:
        ProblemError: The plant cannot reach every set point, or cannot detect the bias.
    """
    tracking = ServoProblem(problem, track, drift, references)
    steady_state_map(tracking)
    return tracking
