"""`method="fast"`: the saddle-point iteration between the closed forms."""

from .._linalg import Array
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
    return find_saddle(
        regulator.respond,
        lambda F: Blocks(*map(respond, problem.sets, F)),
        problem.nominal if start is None else start,
        tol,
        limits,
    )
