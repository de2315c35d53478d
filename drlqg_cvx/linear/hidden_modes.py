"""The Popov-Belevitch-Hautus (PBH) test, which finds the modes that an input cannot reach.

An eigenvalue `mode` of `A` is out of the reach of `B` if `[A - mode I, B]` loses rank. Applied to
`(A', C')`, the same test finds the modes that the output `C` does not see. A rank depends on the
scaling, so the matrices should be in balanced units.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..thresholds import HIDDEN_MODE, TINY
from ..utils.linalg import Array, eigenvalues

# In balanced units, a state whose share of a mode is smaller than this takes no part in it.
_TAKES_PART = 1e-6


class Hidden(NamedTuple):
    """The modes that fail one test.

    Attributes:
        modes: Their eigenvalues; empty if the test passes.
        states: Whether each state takes part in them.
        apart: Whether each of those states is hidden by itself, as an unmeasured position is. The
            common position of two masses, whose distance is measured, is not.
    """

    modes: list[complex]
    states: Array
    apart: bool


def hidden_modes(A: Array, B: Array, is_candidate: Callable[[complex], bool]) -> Hidden:
    """The modes that `B` does not reach: those with a row `v` for which `v [A - mode I, B] = 0`.

    Only the modes for which `is_candidate` is true are tested.

    The plant is deflated by each `v` that is found, so that the test goes on to find every mode of
    a Jordan chain: a hidden speed as well as the position that it drives.
    """
    B = B / np.maximum(np.linalg.norm(B, axis=0), TINY)
    modes: list[complex] = []
    found = np.zeros((len(A), 0))  # a column for each `v` so far, which is its conjugate transpose
    for mode in sorted(filter(is_candidate, eigenvalues(A)), key=abs, reverse=True):
        # To deflate, restrict the plant to `rest`: a basis of the states `x` with every `v x = 0`.
        rest = scipy.linalg.null_space(found.conj().T) if modes else np.eye(len(A))
        pencil = rest.conj().T @ np.hstack([A @ rest - mode * rest, B])
        directions, sizes, _ = np.linalg.svd(pencil, full_matrices=False)
        if sizes[-1] < HIDDEN_MODE * max(abs(mode), 1.0):
            modes.append(mode)
            found = np.column_stack([found, rest @ directions[:, -1]])
    states = np.linalg.norm(found, axis=1) > _TAKES_PART
    # Nothing but these states may drive them, if they are to be hidden each by itself.
    couplings = np.hstack([A[states][:, ~states], B[states]])
    return Hidden(modes, states, apart=bool((np.abs(couplings) < HIDDEN_MODE).all()))
