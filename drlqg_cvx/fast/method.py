"""`method="fast"`: the saddle-point iteration between the closed forms."""

from .._linalg import Array, stack
from .._runtime import Limits
from ..linear.bracket import Bracket
from ..linear.regulator import Regulator
from ..model.problem import Blocks, Problem
from ..sets.forms import respond
from .saddle import find_saddle


def solve_fast(
    regulator: Regulator, tol: float, limits: Limits, start: Blocks[Array] | None = None
) -> Bracket:
    """The bracket of the game without its `mean_cost`. `start` need not be feasible."""
    problem = regulator.problem
    bracket = find_saddle(
        regulator.respond,
        lambda F: Blocks(*map(respond, problem.sets, F)),
        start or _start(problem),
        tol,
        limits,
    )
    # Between two ends that are zero to rounding, a relative gap means nothing.
    if bracket.status == "stalled":
        noise = max(sigma.max() for sigma in bracket.lower.covariances)
        if bracket.upper.value <= 1e-15 * noise * max(regulator.P.max(), regulator.G.max()):
            bracket.status = "converged"
    return bracket


def _start(problem: Problem) -> Blocks[Array]:
    """The nominal noise, unless it is singular and may have no stable filter, as others do."""
    definite = problem.measurement.factor[..., 0].any(axis=-1).all()  # no zero first column
    if definite and not problem.stationary:
        return problem.nominal
    pairs = zip(problem.sets, problem.nominal, strict=True)
    return Blocks(*(stack(noise_set.typical(), len(nominal)) for noise_set, nominal in pairs))
