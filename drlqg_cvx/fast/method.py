"""`method="fast"`: the saddle-point iteration between the closed forms."""

from .._linalg import Array, stack
from .._runtime import Limits
from ..linear.bracket import Bracket
from ..linear.regulator import Regulator
from ..model.problem import Blocks
from ..sets.base import respond
from .saddle import find_saddle


def solve_fast(
    regulator: Regulator, tol: float, limits: Limits, start: Blocks[Array] | None = None
) -> Bracket:
    """The bracket of the game without its `mean_cost`. `start` need not be feasible."""
    problem = regulator.problem
    if start is None:
        start = problem.nominal
        if problem.stationary:  # a singular nominal may have no stabilising filter
            start = Blocks(*(stack(noise_set.typical(), 1) for noise_set in problem.sets))
    return find_saddle(
        regulator.respond,
        lambda F: Blocks(*map(respond, problem.sets, F)),
        start,
        tol,
        limits,
    )
