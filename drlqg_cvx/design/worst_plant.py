"""`worst_plant`: a search of a problem's sets for the plant and the noise that cost most.

A decision-dependent set contains plants with errors in `A` and `B`. The problem's game searches
these, as `games/endogenous/plants.py` describes. On the plant that it finds, only ordinary sets of
noise remain, so the worst noise and the cost there are exact.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..controllers.controller import ControllerLike
from ..games import game_of
from ..model.noise import Noise
from ..model.problem import Problem, stated_system
from ..model.system import System
from ..utils.display import Report, Table, figure
from ..utils.input import as_generator
from ..utils.runtime import quiet
from ..utils.types import Record, Seed
from .expected_cost import expected_cost
from .worst_case import worst_case


@quiet
def worst_plant(problem: Problem, controller: ControllerLike, *, seed: Seed = 0) -> WorstPlant:
    """Search a problem's sets for the plant and the noise on which a controller costs most.

    Use the result to simulate the controller under a harsh model error. The search is a local one
    from many starts, so its `value` is a lower bound on the controller's worst-case cost, whereas
    `worst_case` gives an upper bound. Only an `EndogenousKLBall` contains other plants than the
    problem's own.

    Args:
        problem: The problem whose sets are searched.
        controller: A `Controller`, a `Solution`, or a discrete python-control model.
        seed: The seed of the random starts.

    Examples:
        The plant that is found costs more than the nominal one, and no more than the upper bound.

        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example2").replace(horizon=5)
        >>> controller = dr.lqg(problem)
        >>> round(dr.expected_cost(problem, controller), 2)
        0.3
        >>> round(dr.worst_plant(problem, controller).value, 2)
        0.51
        >>> round(dr.worst_case(problem, controller).value, 2)
        0.68
    """
    on_worst_plant = game_of(problem).costliest_plant(controller, as_generator(seed))
    noise = worst_case(on_worst_plant, controller).noise
    value = expected_cost(on_worst_plant, controller, noise)
    return WorstPlant(system=stated_system(on_worst_plant), noise=noise, value=value)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WorstPlant(Report):
    """The costliest plant that `worst_plant` found. Another admissible one may cost more.

    Attributes:
        system: The plant. On a finite horizon its errors may change at every step, except for
            a servo.
        noise: The worst noise on that plant, with a fixed mean.
        value: The controller's exact mean cost on that plant under that noise. On an infinite
            horizon it is infinite if the loop is unstable.
    """

    system: System
    noise: Noise
    value: float

    def to_dict(self) -> Record:
        """Return the one scalar field, `value`, in a dictionary."""
        return {"value": self.value}

    def _tables(self) -> list[Table]:
        note = "It is the best that a search found, so the worst case is at least this."
        rows = [("value", figure(self.value), "the controller's exact mean cost on this plant")]
        return [Table("Worst plant", rows, notes=[note])]
