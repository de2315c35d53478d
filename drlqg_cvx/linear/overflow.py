"""The refusal of a recursion that has left the range of float64."""

import numpy as np

from ..errors import ProblemError
from ..utils.linalg import Array


def require_finite(
    what: str, X: Array, backward: bool = False, suspect: str = "that is not controlled or not seen"
) -> None:
    """Refuse a stack `X` that is not finite, and name the step at which it first overflowed.

    Args:
        what: What the stack contains, for the message.
        X: The results of a recursion, with time first.
        backward: Whether the recursion ran backward in time.
        suspect: Describes the kind of unstable mode that would cause the overflow.
    """
    if not np.isfinite(X).all():
        steps = np.flatnonzero(~np.isfinite(X.reshape(len(X), -1)).all(axis=1))
        raise ProblemError(
            f"{what} overflows at step {steps[-1 if backward else 0]}: it exceeds 1e308. Look "
            f"for an unstable mode {suspect}, shorten the horizon, or rescale the data"
        )
