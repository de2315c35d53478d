"""`worst_case`: the most that any linear controller can cost."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._input import require_type
from .._runtime import quiet
from ..bracket import NO_INTERIOR, SAMPLED, End, judge
from ..conic.sandwich import nominal_cost
from ..conic.solvers.solver import Solver
from ..conic.source import sources_of
from ..errors import ProblemError
from ..evidence.check_set import require_sound_closed_forms
from ..games.endogenous.game import endogenous_worst_case
from ..linear.closed_loop import ClosedLoop
from ..linear.controller import Controller
from ..linear.costs import payoff, total
from ..model.noise import noise_of, without_time
from ..model.problem import Blocks, Problem
from ..sets.forms import checks_itself, respond
from .results import WorstCase
from .solve import takes_closed_forms


@quiet
def worst_case(
    problem: Problem,
    controller: Controller | Any,
    method: str = "auto",
    *,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
    tau: ArrayLike | None = None,
) -> WorstCase:
    """A true bound on a controller's mean cost over the problem's sets, and the worst noise.

    Args:
        problem: The game.
        controller: A `Controller`, or a discrete python-control model from `y` to `u`.
        method: `"fast"` (closed forms), `"conic"`, or `"auto"`, which takes closed forms where
            it can. `"conic"` bounds each block by a checked dual point from the set's
            constraints; by its closed form only where the solver finds no tight one.
        solver: The conic solver that finds the worst noise, by its CVXPY name.
        solver_options: Passed to that solver.
        tau: Only for an `EndogenousKLBall`: the multipliers to use, instead of the best.
    """
    require_type("problem", problem, Problem)
    backend = Solver.named(solver, solver_options)
    if problem.endogenous:
        return endogenous_worst_case(problem, controller, method, backend, tau)
    if tau is not None:
        raise ProblemError("tau needs an EndogenousKLBall as the process noise")
    fast, loop = takes_closed_forms(problem, method), ClosedLoop(problem, controller)
    name = "fast" if fast else "conic"
    if loop.diverges:
        return WorstCase.of(
            judge(End(0.0), End(math.inf)), noise_of(problem, problem.nominal), None, name
        )

    F, responses, doubt = loop.sensitivities(), [], ""
    for source, part in zip(sources_of(problem), F, strict=True):
        if fast or (method == "auto" and checks_itself(source.set)):
            responses.append(respond(source.set, part))
        else:
            bound, checked = source.bound(part, closed_form=False)
            sigma = source.maximise(part, backend)[0]
            tight = bound.value.sum() <= (1 + 1e-6) * np.vdot(part, sigma)
            if checks_itself(source.set) and not (checked and tight):
                bound, checked = source.bound(part)
            responses.append(bound._replace(covariance=sigma))
            doubt = doubt if checked else NO_INTERIOR
    covariances, values, multipliers = (Blocks(*x) for x in zip(*responses, strict=True))
    if fast:
        complete, refuted = require_sound_closed_forms(problem, F, covariances)
        if complete and refuted:
            return worst_case(
                problem, controller, "conic", solver=solver, solver_options=solver_options
            )
        doubt = "" if complete else SAMPLED
    offset, lost = loop.mean_cost(problem.means), loop.rounding(covariances, problem.means)
    verdict = judge(
        End(offset + payoff(F, covariances), lost),
        End(offset + total(values), lost, doubt),
        offset + nominal_cost(problem, F, total(values)),
    )
    noise = noise_of(problem, covariances)
    return WorstCase.of(verdict, noise, without_time(problem, multipliers), name)
