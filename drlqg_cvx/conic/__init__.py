"""The CVXPY programs. They never import `fast`, so that their agreement is evidence."""

from .programs.builders import (
    adversary_program,
    controller_program,
    literal_upper_program,
    lower_program,
    upper_program,
)
from .programs.program import Program

__all__ = [
    "Program",
    "adversary_program",
    "controller_program",
    "literal_upper_program",
    "lower_program",
    "upper_program",
]
