"""The exact costs of a controller, and of LQG, on each of the plants that a problem names.

The bound of a decision-dependent set also covers errors that vary with time, so it can be far above
the cost on any fixed plant. These costs show how far, and what the design gains over LQG.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..controllers.controller import Controller
from ..errors import ProblemError
from ..model.problem import Problem
from ..model.system import System
from ..utils.display import Table, figure
from .covering import without_covering
from .expected_cost import expected_cost
from .lqg import lqg

# `expected_cost` refuses a cost with fewer than three correct digits, and usually has many more.
PRINTED_DIGITS = 6


class PlantCost(NamedTuple):
    """The exact mean costs on one plant, under the nominal noise.

    A cost is infinite if the loop is unstable on an infinite horizon. It is NaN if rounding has
    left it fewer than three correct digits.

    Attributes:
        cost: The cost of the robust controller.
        lqg: The cost of the LQG controller, which is designed for the nominal plant.
    """

    cost: float
    lqg: float


def plant_costs(problem: Problem, controller: Controller) -> tuple[PlantCost, ...]:
    """Evaluate a controller and LQG on each of `problem.plants`, without any fictitious noise."""
    if not problem.plants:
        return ()
    original = without_covering(problem)
    baseline = lqg(original)
    return tuple(
        PlantCost(_cost_on(plant, original, controller), _cost_on(plant, original, baseline))
        for plant in problem.plants
    )


def plant_table(costs: tuple[PlantCost, ...], objective: str) -> Table:
    """Write the table of these costs. The `objective` is a noun such as "average cost per step"."""
    rows = [
        (f"plants[{number}]", _cell(each.cost), _cell(each.lqg))
        for number, each in enumerate(costs)
    ]
    notes = [
        "Only a plant's A and B count: the noise enters as in the problem.",
        "The bound also covers errors that vary with time, so it can be far above these costs.",
    ]
    return Table(
        f"The exact {objective} on each plant, under the nominal noise",
        rows,
        header=("", "this controller", "LQG"),
        notes=notes,
    )


def _cost_on(plant: System, problem: Problem, controller: Controller) -> float:
    """Return the exact cost on a plant, or NaN if rounding has spoilt it."""
    try:
        return float(expected_cost(problem, controller, system=plant))
    except ProblemError:  # one such cost must not keep a valid solution from being shown
        return math.nan


def _cell(cost: float) -> str:
    """Format one cost for the table."""
    if math.isnan(cost):
        return "lost to rounding"
    return "unstable" if cost == math.inf else figure(cost, PRINTED_DIGITS)
