"""What `drlqg solve` prints: the bracket, and the design behind it."""

from dataclasses import dataclass

import numpy as np

from ..design.results import Solution
from ..games import game_of
from ..model.problem import FILTER, SERVO, has
from ..utils.display import Report, Table, figure
from ..utils.labels import names_or_numbers
from ..utils.linalg import Array, eigenvalues
from ..utils.types import Record

_MOST_ROWS, _MOST_COLUMNS, _DIGITS = 12, 8, 6


@dataclass(frozen=True, eq=False, repr=False)
class ShownDesign(Report):
    """A solution with its gains, and on an infinite horizon its closed loop's poles."""

    solution: Solution

    def to_dict(self) -> Record:
        """As for the solution. `--output` saves the gains."""
        return self.solution.to_dict()

    def _tables(self) -> list[Table]:
        solution, problem = self.solution, self.solution.problem
        system, K, L = problem.system, solution.feedback_gain, solution.filter_gain
        x = names_or_numbers(system.states, "x", system.n)
        u, y = (
            names_or_numbers(system.inputs, "u", system.m),
            names_or_numbers(system.outputs, "y", system.p),
        )
        if K is None or L is None:
            gains = [_gain("Direct gain D, of u = C s + D y + c", solution.controller.D, u, y)]
        else:
            gains = [
                _gain("Feedback gain K, of u = -K x_hat", K, u, x),
                _gain("Filter gain L, of x_hat = s + L (y - C s)", L, x, y),
            ]
        gains = gains[-1:] if has(problem, FILTER) else gains
        return [*solution._tables(), *gains, *([self._poles()] if problem.stationary else [])]

    def _poles(self) -> Table:
        problem = self.solution.problem
        A = game_of(problem).closed_loop(self.solution.controller).A[0]
        if has(problem, SERVO) or has(problem, FILTER):  # error coordinates add idle states
            A = A[np.ix_(A.any(axis=1), A.any(axis=1))]
        poles = sorted((z for z in eigenvalues(A) if z.imag >= 0), key=abs)[::-1]
        rows = [
            (figure(z.real, _DIGITS) + f" +- {figure(z.imag, _DIGITS)}j" * bool(z.imag), _size(z))
            for z in poles[:_MOST_ROWS]
        ]
        notes = [f"Only the {_MOST_ROWS} slowest are shown."] * (len(poles) > _MOST_ROWS)
        return Table("Poles of the closed loop, slowest first", rows, ("pole", "modulus"), notes)


def _size(pole: complex) -> str:
    """The modulus, with digits enough to tell it from one."""
    return figure(abs(pole), _DIGITS + int(max(0.0, -np.log10(abs(1 - abs(pole)) or 1.0))))


def _gain(title: str, gain: Array, rows: list[str], columns: list[str]) -> Table:
    if gain.ndim == 3:
        title, gain = f"{title}, at step 0 of {len(gain):,}", gain[0]
    corner = gain[:_MOST_ROWS, :_MOST_COLUMNS] + 0.0  # which turns -0 into 0
    body = [
        (name, *(figure(x, _DIGITS) for x in row)) for name, row in zip(rows, corner, strict=False)
    ]
    note = f"This is a corner of {len(rows)} x {len(columns)} entries; --output saves them all."
    return Table(title, body, ("", *columns[:_MOST_COLUMNS]), [note] * (corner.size < gain.size))
