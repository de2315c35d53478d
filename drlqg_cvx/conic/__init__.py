"""The CVXPY programs. They never import `fast`, so that their agreement is evidence."""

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
