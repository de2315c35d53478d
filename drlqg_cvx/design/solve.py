"""`solve`: choose a method, run it, and keep the promise of a bracket."""

from collections.abc import Mapping
from typing import Any

from .._display import lower_figure, upper_figure
from .._input import as_positive, one_of, require_type
from .._linalg import Array
from .._runtime import Limits, progress_bar, quiet
from ..bracket import SAMPLED, End, judge
from ..conic.sandwich import Sandwich, nominal_cost, rechecked
from ..conic.solvers.solver import Solver
from ..conic.source import sources_of
from ..errors import ConvergenceError, ProblemError, SolverError
from ..evidence.check_set import require_sound_closed_forms
from ..fast.method import solve_fast
from ..games.endogenous.game import solve_endogenous
from ..linear.incumbent import Incumbent
from ..linear.regulator import Regulator
from ..linear.rounding import design_rounding
from ..model.noise import Noise, as_noise, moments_of, noise_of, without_time
from ..model.problem import Blocks, Problem
from ..sets.forms import has_closed_form
from .results import Solution

FAST_TOLERANCE, CONIC_TOLERANCE = 1e-9, 1e-5


@quiet
def solve(
    problem: Problem,
    method: str = "auto",
    tol: float | None = None,
    *,
    solver: str = "CLARABEL",
    time_limit: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
    progress: bool = False,
    start: Noise | None = None,
    **options: Any,
) -> Solution:
    """The robust controller, with a bracket on the value of the game.

    Args:
        problem: The game.
        method: `"fast"` (closed forms), `"conic"` (CVXPY programs), or `"auto"`, which takes the
            conic programs where the fast path does not apply or stalls. For an
            `EndogenousKLBall`: `"guaranteed"` (what `"auto"` picks) or `"linearized"`.
        tol: The relative gap to reach: by default 1e-9 for `"fast"` and 1e-5 for `"conic"`.
        solver: The conic solver, by its CVXPY name.
        time_limit: In seconds. It is tested between iterations.
        max_iterations: A cap on the method's iterations, or on the conic solver's.
        solver_options: Passed to the conic solver.
        progress: Show a progress bar.
        start: A guess at the least favourable noise, such as a nearby problem's, for `"fast"`.
        **options: Only for `"linearized"`; see the page on decision-dependent sets.

    Raises:
        ConvergenceError: The gap was not reached. Its `solution` has the best valid bracket.
    """
    require_type("problem", problem, Problem)
    tol = None if tol is None else as_positive("tol", tol)
    backend = Solver.named(solver, solver_options, Limits(time_limit, max_iterations, progress))
    if problem.endogenous:
        if start is not None:
            raise ProblemError("start does not apply to an EndogenousKLBall")
        return solve_endogenous(problem, method, tol, backend.limits, **options)
    if method in ("guaranteed", "linearized"):
        raise ProblemError(f"method {method!r} needs an EndogenousKLBall as the process noise")
    for name in options:
        raise ProblemError(f"solve takes no argument {name!r} for this problem")

    regulator, bracket = Regulator(problem), None
    if takes_closed_forms(problem, method):
        guess = None if start is None else moments_of(problem, as_noise(problem, start))[0]
        bracket = _fast(regulator, tol or FAST_TOLERANCE, backend.limits, guess)
        solution = as_solution(regulator, bracket, "fast", tol or FAST_TOLERANCE)
        limited = bracket.status == "time limit" or (max_iterations and bracket.status != "stalled")
        if method == "fast" or solution.status == "converged" or limited:
            return _finish(solution, tol or FAST_TOLERANCE)
    tol = tol or CONIC_TOLERANCE
    try:
        bracket = _conic(regulator, backend, tol, bracket)
    except (ProblemError, SolverError):
        if bracket is None:
            raise
        # No more was to be asked of the conic programs than the stalled iteration may have.
        return solution if solution.gap <= tol else _finish(solution, tol)
    return _finish(as_solution(regulator, bracket, "conic", tol), tol)


def takes_closed_forms(problem: Problem, method: str) -> bool:
    """Whether `method` goes by closed forms; `"fast"` is refused where a set has none."""
    one_of("method", method, ("auto", "fast", "conic"))
    lacking = [type(s).__name__ for s in problem.sets if not has_closed_form(s)]
    if method == "fast" and lacking:
        raise ProblemError(
            f'method "fast" needs a closed form, and {lacking[0]} has no best_response(F) '
            'that goes with its constraints; write one, or use method="conic"'
        )
    return method != "conic" and not lacking


def as_solution(regulator: Regulator, bracket: Incumbent, method: str, tol: float) -> Solution:
    """A bracket as the user sees it, once it has been judged."""
    problem, lower, upper = regulator.problem, bracket.lower, bracket.upper
    offset, worst = regulator.mean_cost, Blocks(*(part.covariance for part in upper.worst))
    lost = design_rounding(regulator, upper.gains, upper.F, lower.covariances, worst)
    verdict = judge(
        End(offset + lower.value, max(lost, lower.rounding), lower.doubt),
        End(offset + upper.value, lost, upper.doubt),
        offset + nominal_cost(problem, upper.F, upper.value),
        tol,
        bracket.status,
    )
    return Solution(
        **verdict._asdict(),
        problem=problem,
        method=method,
        iterations=bracket.iterations,
        controller=regulator.controller(upper.gains),
        noise=noise_of(problem, lower.covariances),
        multipliers=without_time(problem, Blocks(*(part.multiplier for part in upper.worst))),
    )


def _fast(
    regulator: Regulator, tol: float, limits: Limits, start: Blocks[Array] | None
) -> Incumbent:
    bracket = solve_fast(regulator, tol, limits, start)
    problem = regulator.problem
    trust = require_sound_closed_forms(problem, bracket.upper.F, bracket.lower.covariances)
    if not trust.complete:
        bracket.doubt(SAMPLED)
    elif trust.refuted:
        return rechecked(regulator, sources_of(problem), bracket, tol)
    return bracket


def _conic(regulator: Regulator, solver: Solver, tol: float, known: Incumbent | None) -> Incumbent:
    """The conic bracket, which improves on a `known` one. (U) runs only if it is needed."""
    sandwich = Sandwich(regulator, sources_of(regulator.problem), solver, tol, bracket=known)
    failure = None
    with progress_bar(solver.limits.progress, "conic programs", total=2) as advance:
        for program in (sandwich.solve_lower, sandwich.solve_upper):
            try:
                program()
            except SolverError as error:
                failure = failure or error
            advance("")
            if sandwich.bracket is not None and sandwich.bracket.status == "converged":
                return sandwich.bracket
    if solver.limits.seconds_left <= 0:
        sandwich.fall_back("time limit")
        sandwich.bracket.status = "time limit"
    elif failure is not None and sandwich.lower is None and sandwich.upper is None:
        raise failure
    return sandwich.bracket


def _finish(solution: Solution, tol: float) -> Solution:
    if solution.status == "converged":
        return solution
    remedy = {
        "time limit": "raise time_limit, or accept",
        "iteration limit": "raise max_iterations, or accept",
        "stalled": "accept" if solution.method == "conic" else 'try method="conic", or accept',
    }[solution.status]
    raise ConvergenceError(
        f"the {solution.method} method stopped ({solution.status}) at a relative gap of "
        f"{solution.gap:.2g}, short of {tol:g}; {remedy} a larger tol. The error's "
        f"solution holds the bracket [{lower_figure(solution.lower)}, "
        f"{upper_figure(solution.upper)}]"
        + ("" if solution.verified else f", which is not verified: {solution.reason}"),
        solution,
    )
