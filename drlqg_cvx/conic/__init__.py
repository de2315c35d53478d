"""The convex programs of the game, as CVXPY problems that can be read, extended and solved.

Two programs enclose the value of the game. In the lower problem (L) the adversary moves first, and
in the upper problem (U) the controller does. The functions exported here build these two, and each
player's best response. To read the code, start with `programs/lower.py` and `programs/upper.py`,
which state the programs, and `bounds.py`, which turns a solver's result into checked bounds.

Nothing here imports `fast`, which solves the same game by closed forms. Their agreement is evidence
only for as long as they are independent.
"""

from .programs.builders import (
    adversary_program,
    controller_program,
    literal_upper_program,
    lower_program,
    upper_program,
)
from .programs.literal import LiteralProgram
from .programs.program import Program
from .programs.signal import Signal

__all__ = [
    "LiteralProgram",
    "Program",
    "Signal",
    "adversary_program",
    "controller_program",
    "literal_upper_program",
    "lower_program",
    "upper_program",
]
