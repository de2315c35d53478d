"""What `solve`, `worst_case`, `certify` and `drlqg verify` do with an `EndogenousKLBall`."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._display import lower_figure, upper_figure
from ..._input import as_positive, frozen, one_of
from ..._runtime import Limits, quiet
from ...bracket import End, judge, relative_gap
from ...conic.programs.program import Program
from ...conic.solvers.size import allowed_work, why_left_out
from ...conic.solvers.solver import Outcome, Solver
from ...design.results import Certificate, Check, Solution, WorstCase
from ...errors import ConvergenceError, ProblemError, SolverError
from ...linear.closed_loop import ClosedLoop
from ...linear.controller import Controller
from ...model.noise import Noise, as_noise, moments_of
from ...model.problem import Problem
from . import linearized, program
from .augmented import Augmented, augmented_endogenous
from .budget import budget_violation
from .descent import Descent, attempt
from .lower import best_lower_bound
from .synthesis import synthesise
from .tilt import at_least, given
from .upper import Bound, Loop, first_bound, least_bound, sigma_limit
from .worst_noise import worst_noise

DEFAULT_TOL = 1e-7
"""The share of the value below which a descent's progress counts as none."""

_ROUNDING = 1e-7
"""The tolerance of checks that no conic solver is behind."""

_CHOICES = {
    "timing": ("filter", "predictor"),
    "linearization": ("nominal", "crude"),
    "descent": ("gradient", "coordinate"),
}


@quiet
def solve_endogenous(
    problem: Problem, method: str, tol: float | None, limits: Limits, **options: Any
) -> Solution:
    """A controller with a valid bracket, which need not close.

    Args:
        problem: Its process noise is an `EndogenousKLBall`.
        method: `"guaranteed"`, which `"auto"` means, or `"linearized"`.
        tol: The descent stops when its progress falls below this share of the value.
        limits: Reaching one raises `ConvergenceError`.
        **options: For `"linearized"` only: `timing` (`"filter"` or `"predictor"`),
            `linearization` (`"nominal"` or `"crude"`), and either `descent` (`"gradient"` or
            `"coordinate"`) or the multipliers `tau` of the relaxed problem.
    """
    plant = augmented_endogenous(problem)
    if method in ("fast", "conic"):
        raise ProblemError(
            f'method "{method}" does not apply to an EndogenousKLBall; '
            'use "guaranteed" or "linearized"'
        )
    method = one_of("method", method, ("auto", "guaranteed", "linearized"))
    tol = DEFAULT_TOL if tol is None else as_positive("tol", tol, below=1.0)
    for name in options:
        one_of("option", name, (*_CHOICES, "tau"))
        if method != "linearized":
            raise ProblemError(f'the option {name} applies only to method="linearized"')

    descent: Descent[Any]
    if method == "linearized":
        descent = _linearized(plant, tol, limits, options)
        estimate, controller = descent.point.value, descent.point.controller()
        start = first_bound(Loop(plant, *plant.policy_of(controller)))
    else:
        descent = synthesise(plant, tol, limits)
        method, estimate, start = "guaranteed", None, descent.point
        controller = plant.controller(start.loop.Theta, start.loop.s0)
    # The cap on iterations is the design's; tightening its two bounds shares only the clock.
    clock = Limits(max(limits.seconds_left, 1e-9))
    bound = least_bound(start, clock).point
    lower = best_lower_bound(plant, clock).value
    status = "time limit" if limits.seconds_left <= 0 else descent.status
    solution = Solution(
        **judge(*_ends(problem, controller, lower, bound.value), stop=status)._asdict(),
        problem=problem,
        method=method,
        iterations=descent.iterations,
        controller=controller,
        noise=worst_noise(bound),
        multipliers=frozen(bound.tau),
        estimate=estimate,
    )
    if status == "time limit" or (status == "iteration limit" and limits.max_iterations):
        raise ConvergenceError(
            f"the {status} was reached after {solution.iterations} iteration(s). The bracket "
            f"[{lower_figure(solution.lower)}, {upper_figure(solution.upper)}] is valid, and is "
            "in this error's .solution; raise the limit to improve it",
            solution,
        )
    return solution


def _linearized(
    plant: Augmented, tol: float, limits: Limits, options: dict[str, Any]
) -> Descent[linearized.Estimate]:
    timing, linearization, descent = (
        one_of(name, options.get(name, choices[0]), choices) for name, choices in _CHOICES.items()
    )
    scheme = linearized.Scheme(plant, timing == "predictor", linearization == "crude")
    if options.get("tau") is None:
        if descent == "coordinate":
            return linearized.coordinate_descent(scheme, tol, limits)
        return linearized.gradient_descent(scheme, tol, limits)
    if "descent" in options:
        raise ProblemError("give tau or descent, not both: a given tau is not optimised")
    return Descent(linearized.Estimate(scheme, given(plant.as_tau(options["tau"]))), "converged", 0)


@quiet
def endogenous_worst_case(
    problem: Problem, controller: Any, method: str, solver: Solver, tau: ArrayLike | None = None
) -> WorstCase:
    """A true bound on a controller's cost, and the admissible noise that comes closest to it.

    The value is always the recursion's. Its multipliers are `tau` if that is given; otherwise
    they come from a descent (`"fast"`, or `"auto"`) or from the SDP's solver (`"conic"`).
    """
    loop = _loop(problem, controller)
    conic = one_of("method", method, ("auto", "fast", "conic")) == "conic"
    if tau is not None and conic:
        raise ProblemError('give tau or method="conic", not both: the SDP chooses its own tau')
    if tau is not None:
        bound = Bound(loop, given(loop.plant.as_tau(tau)))
    elif conic:
        program.require_fit(loop)
        bound = _conic_bound(_fast_bound(loop, Limits()), solver)
    else:
        bound = _fast_bound(loop, solver.limits)
    verdict = judge(*_ends(problem, controller, 0.0, bound.value))
    return WorstCase.of(
        verdict, worst_noise(bound), frozen(bound.tau), "conic" if conic else "fast"
    )


@quiet
def worst_case_sdp(problem: Problem, controller: Controller | Any) -> Program:
    """The log-det SDP whose `cost` is a controller's worst mean cost, scaled and not yet solved.

    Its `named` are stacks: `moments`, the second moments of `(x, u)`, and `W`, the covariance of
    the process noise around its moving mean.

    Args:
        problem: A problem whose process noise is an `EndogenousKLBall`.
        controller: Any linear controller.
    """
    loop = _loop(problem, controller)
    program.require_fit(loop)
    return program.build(_fast_bound(loop, Limits()))[0]


def _ends(problem: Problem, controller: Any, lower: float, upper: float) -> tuple[End, End, float]:
    """Two bounds with the rounding of the loop behind them, and its nominal cost."""
    loop = ClosedLoop(problem, controller)
    lost = loop.rounding(problem.nominal, problem.means) + _ROUNDING * upper / 2
    return End(lower, lost), End(upper, lost), loop.cost(problem.nominal, problem.means)


def _cost(problem: Problem, controller: Controller, noise: Noise) -> float:
    noise = as_noise(problem, noise)
    return ClosedLoop(problem, controller, noise.feedback).cost(*moments_of(problem, noise))


def _loop(problem: Problem, controller: Any) -> Loop:
    plant = augmented_endogenous(problem)
    return Loop(plant, *plant.policy_of(controller))


def _fast_bound(loop: Loop, limits: Limits) -> Bound:
    return least_bound(first_bound(loop), limits).point


def _conic_bound(reference: Bound, solver: Solver) -> Bound:
    """The recursion at the SDP's multipliers. `reference` only scales the program."""
    (sdp, multipliers), loop, bounds = program.build(reference), reference.loop, []
    most = sigma_limit(loop.plant)
    for outcome in solver.attempts(sdp, program.NAME):
        # Next to a threshold, a solver's error on the low side costs far more than on the high.
        for margin in (0.0, *np.logspace(-8, -1, 8)):
            tau = (1 + margin) * multipliers()
            if bound := attempt(lambda tau: Bound(loop, at_least(tau, most)), tau):
                bounds.append(bound)
        if any(_differ(bound.value, sdp.unit * outcome.objective) <= 1e-5 for bound in bounds):
            break
    if not bounds:
        raise SolverError(
            f'{solver.name} gave multipliers at which the cost overflows; use method="fast"',
            solver.name,
            outcome.status,
        )
    return min(bounds, key=lambda bound: bound.value)


@quiet
def certify_endogenous(problem: Problem, solver: Solver, tol: float) -> Certificate:
    """The `"guaranteed"` solution, with its upper bound checked against the SDP."""
    checks = []
    try:
        solution = solve_endogenous(problem, "guaranteed", None, solver.limits)
    except ConvergenceError as error:
        solution = error.solution
        checks.append(Check("the design finished", math.inf, 0.0, note=solution.status))
    bound = Bound(_loop(problem, solution.controller), given(solution.multipliers))
    objective, agreement = _cross_check(bound, solver, tol)
    checks += [
        agreement,
        *_audit(solution, bound, best_lower_bound(bound.loop.plant, solver.limits).value),
    ]
    return Certificate(
        lower_conic=None, upper_conic=objective, fast=None, checks=tuple(checks), solution=solution
    )


def _cross_check(bound: Bound, solver: Solver, tol: float) -> tuple[float | None, Check]:
    name = "SDP = upper"
    cones = program.cones_of(bound.loop)
    if reason := why_left_out(program.NAME, cones, allowed_work(solver.limits)):
        return None, Check(name, None, tol, note=reason)
    sdp, _ = program.build(bound)

    def error_of(outcome: Outcome) -> float:
        return _differ(sdp.unit * outcome.objective, bound.value)

    outcomes = []
    try:
        for outcome in solver.attempts(sdp, program.NAME):
            outcomes.append(outcome)
            if error_of(outcome) <= tol:
                break
    except SolverError as error:
        return None, Check(name, math.inf, tol, solver.name, error.status, str(error))
    best = min(outcomes, key=error_of)
    return sdp.unit * best.objective, Check(name, error_of(best), tol, solver.name, best.status)


def _audit(solution: Solution, bound: Bound, lower: float) -> list[Check]:
    """The checks that need no conic solver."""
    problem, controller, noise = solution.problem, solution.controller, solution.noise
    cost = _cost(problem, controller, noise)
    return [
        Check("noise keeps the budget", budget_violation(problem, controller, noise), _ROUNDING),
        Check("noise's cost <= upper", max(relative_gap(bound.value, cost), 0.0), _ROUNDING),
        Check("lower <= upper", max(relative_gap(bound.value, lower), 0.0), _ROUNDING),
    ]


@quiet
def recompute_bracket(solution: Solution) -> tuple[End, End, float, tuple[Check, ...]]:
    """`lower`, `upper` and checks of the noise, trusting none of the solution's figures.

    The lower bound depends on the problem alone. The stored `tau` is only a point to try: the
    bound there is computed afresh, and if there is none, `tau` is searched for.
    """
    problem, controller = solution.problem, solution.controller
    loop = _loop(problem, controller)
    try:
        tried = Bound(loop, given(loop.plant.as_tau(solution.multipliers)))
    except ProblemError:
        tried = first_bound(loop)
    bound, lower = least_bound(tried, Limits()).point, best_lower_bound(loop.plant, Limits()).value
    # A run that was cut short stored the noise of its own tau, which is not the best one.
    costs = [_cost(problem, controller, worst_noise(other)) for other in (tried, bound)]
    stored = _cost(problem, controller, solution.noise)
    worst = Check("noise is the worst case", min(_differ(stored, c) for c in costs), _ROUNDING)
    checks = (*_audit(solution, bound, lower), worst)
    return *_ends(problem, controller, lower, bound.value), checks


def _differ(a: float, b: float) -> float:
    return abs(relative_gap(a, b))
