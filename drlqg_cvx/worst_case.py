"""`worst_case`: the most that any linear controller can cost."""

import importlib
import math
from typing import Any

from ._runtime import quiet
from .conic.backend import Solver
from .linear.closed_loop import ClosedLoop
from .linear.regulator import total
from .model.noise import noise_of, without_time
from .model.problem import Blocks, Problem
from .results import WorstCase
from .sets.base import respond


@quiet
def worst_case(problem: Problem, controller: Any, method: str = "auto") -> WorstCase:
    """The worst mean cost of a controller over the problem's sets."""
    if problem.endogenous:
        methods = importlib.import_module("drlqg_cvx.endogenous.methods")
        return methods.endogenous_worst_case(problem, controller, method, Solver())
    loop = ClosedLoop(problem, controller)
    if loop.diverges:
        nominal = noise_of(problem, problem.nominal)
        return WorstCase(
            value=math.inf, noise=nominal, multipliers=None, verified=True, method="fast"
        )
    covariances, values, multipliers = zip(
        *map(respond, problem.sets, loop.sensitivities()), strict=True
    )
    return WorstCase(
        value=loop.mean_cost(problem.means) + total(Blocks(*values)),
        noise=noise_of(problem, Blocks(*covariances)),
        multipliers=without_time(problem, Blocks(*multipliers)),
        verified=True,
        method="fast",
    )
