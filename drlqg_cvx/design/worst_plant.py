"""`worst_plant`: an admissible plant that costs a controller as much as a search finds."""

from __future__ import annotations

from dataclasses import dataclass

from ..controllers.controller import ControllerLike
from ..games import game_of
from ..model.noise import Noise
from ..model.problem import Problem
from ..model.system import System
from ..utils.display import Report, Table, figure
from ..utils.input import as_generator
from ..utils.runtime import quiet
from ..utils.types import Record, Seed
from .expected_cost import expected_cost
from .worst_case import worst_case


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorstPlant(Report):
    """The costliest plant that was found. Another admissible one may cost more.

    Attributes:
        system: The plant. On a finite horizon its errors may change at every step.
        noise: The worst noise on that plant, with a fixed mean.
        value: The controller's exact mean cost on both; infinite if they make a stationary loop
            unstable.
    """

    system: System
    noise: Noise
    value: float

    def to_dict(self) -> Record:
        """The scalar field, under its own name."""
        return {"value": self.value}

    def _tables(self) -> list[Table]:
        note = "It is the best that a search found, so the worst case is at least this."
        rows = [("value", figure(self.value), "the controller's exact mean cost on this plant")]
        return [Table("Worst plant", rows, notes=[note])]


@quiet
def worst_plant(problem: Problem, controller: ControllerLike, *, seed: Seed = 0) -> WorstPlant:
    """A plant and a noise in the problem's sets, to simulate a controller on.

    The search is a local one from many starts. Its `value` is a lower bound on the controller's
    worst case, as `worst_case` is an upper one. Only an `EndogenousKLBall` holds other plants than
    the problem's own.

    Args:
        problem: Gives the sets.
        controller: A `Controller`, a `Solution`, or a discrete python-control model.
        seed: Of the starts.
    """
    found = game_of(problem).costliest_plant(controller, as_generator(seed))
    noise = worst_case(found, controller).noise
    value = expected_cost(found, controller, noise)
    return WorstPlant(system=found.system, noise=noise, value=value)
