"""The tables that `drlqg solve` prints below the bounds: the gains, and the closed-loop poles."""

import numpy as np

from ..controllers.loops import closed_loop
from ..design.results import Solution
from ..model.features import FILTER, SERVO
from ..model.problem import has
from ..reductions import standard_form
from ..utils.display import Table, figure
from ..utils.labels import names_or_numbers
from ..utils.linalg import Array, eigenvalues

# A table is cut to this size, which fits in a terminal. `--output` saves the whole gains.
MOST_ROWS = 12
MOST_COLUMNS = 8

# The number of significant digits of a gain or a pole.
DIGITS = 6


def design_tables(solution: Solution) -> list[Table]:
    """Tabulate a solution's gains, and on an infinite horizon the poles of its closed loop."""
    problem = solution.problem
    system = standard_form(problem).system  # whose inputs, for a filter, are its corrections
    states = names_or_numbers(system.states, "x", system.n)
    inputs = names_or_numbers(system.inputs, "u", system.m)
    outputs = names_or_numbers(system.outputs, "y", system.p)
    K, L = solution.feedback_gain, solution.filter_gain

    tables = []
    if K is None or L is None:  # a general linear controller, not a filter and a state feedback
        title = "Direct gain D, of u = C s + D y + c"
        tables.append(_gain_table(title, solution.controller.D, inputs, outputs))
    else:
        if not has(problem, FILTER):  # a filter alone feeds nothing back to the plant
            tables.append(_gain_table("Feedback gain K, of u = -K x_hat", K, inputs, states))
        tables.append(_gain_table("Filter gain L, of x_hat = s + L (y - C s)", L, states, outputs))
    if problem.stationary:
        tables.append(_poles_table(solution))
    return tables


def _gain_table(title: str, gain: Array, rows: list[str], columns: list[str]) -> Table:
    """Tabulate a gain under these names of its rows and columns; if it varies, its first step."""
    if gain.ndim == 3:
        title += f", at step 0 of {len(gain):,}"
        gain = gain[0]
    corner = gain[:MOST_ROWS, :MOST_COLUMNS] + 0.0  # adding zero turns -0 into 0
    body = [
        (name, *(figure(x, DIGITS) for x in row)) for name, row in zip(rows, corner, strict=False)
    ]
    note = f"This is a corner of {len(rows)} x {len(columns)} entries; --output saves them all."
    notes = [note] if corner.size < gain.size else []
    return Table(title, body, ("", *columns[:MOST_COLUMNS]), notes)


def _poles_table(solution: Solution) -> Table:
    """Tabulate the slowest poles of the closed loop, with one row for each complex pair."""
    problem = solution.problem
    A = closed_loop(problem, solution.controller).A[0]
    if has(problem, SERVO) or has(problem, FILTER):
        # These loops are written in error coordinates, which add states whose rows are zero.
        # Each would show as a pole at 0 that the real loop does not have.
        active = A.any(axis=1)
        A = A[np.ix_(active, active)]
    poles = sorted((z for z in eigenvalues(A) if z.imag >= 0), key=abs)[::-1]
    rows = []
    for pole in poles[:MOST_ROWS]:
        text = figure(pole.real, DIGITS)
        if pole.imag:
            text += f" +- {figure(pole.imag, DIGITS)}j"
        # A modulus such as 0.99999993 gets a further digit for each leading nine, so that it does
        # not print as 1.
        distance = abs(1 - abs(pole)) or 1.0
        nines = int(max(0.0, -np.log10(distance)))
        rows.append((text, figure(abs(pole), DIGITS + nines)))
    notes = [f"Only the {MOST_ROWS} slowest are shown."] if len(poles) > MOST_ROWS else []
    return Table("Poles of the closed loop, slowest first", rows, ("pole", "modulus"), notes)
