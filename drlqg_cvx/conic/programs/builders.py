"""The public builders. Each returns a `Program`, unsolved, to be read, extended and solved."""

from __future__ import annotations

from collections.abc import Callable

import cvxpy as cp

from ... import _cones as cones
from ..._runtime import quiet
from ...errors import ProblemError
from ...linear.closed_loop import ClosedLoop
from ...linear.controller import ControllerLike
from ...linear.costs import payoff
from ...linear.regulator import Regulator
from ...model.noise import Noise, as_noise
from ...model.problem import ROLES, Problem
from ..solvers.size import require_room
from ..source import sources_of, typical_of
from .literal import literal_problem
from .lower import lower_problem, require_room_for_sandwich
from .program import Program, require_exogenous
from .scaling import Scaling
from .upper import upper_problem


@quiet
def lower_program(problem: Problem) -> Program:
    """The lower problem (L): the worst Gaussian noise against the best controller for it.

    It maximises `<P_0, X0> + sum <P_{t+1}, W_t> + sum <price_t, E_t>`, where a matrix inequality
    keeps `E_t` below the Kalman filter's error covariance. Its `named` are `X0`, and the stacks
    `W`, `V` and `E`.
    """
    return _sandwich(lower_problem, problem, "the lower problem (L)")


@quiet
def upper_program(problem: Problem) -> Program:
    """The upper problem (U): the best linear controller against the worst noise for it.

    It minimises the sum of the sets' support functions at the controller's sensitivities. Its
    `named` are those sensitivities, `F_x0` and the stacks `F_w` and `F_v`, and the scaled
    semidefinite variable `Y`.
    """
    return _sandwich(upper_problem, problem, "the upper problem (U)")


@quiet
def literal_upper_program(problem: Problem) -> Program:
    """The paper's (U) over a dense, causal `U` on purified observations; for small problems.

    Its `named` are `U`, which `Controller.from_purified` takes, and `F_x0`, `F_w` and `F_v`.
    """
    require_exogenous(problem, "the paper's literal (U)")
    return literal_problem(problem, sources_of(problem))


@quiet
def controller_program(problem: Problem, noise: Noise | None = None) -> Program:
    """The controller's best response to known noise, by default the nominal: an SDP.

    It is (U) with sets that hold one member each, and has the same `named`.
    """
    noise = as_noise(problem, noise)
    if noise.feedback is not None:
        raise ProblemError("the controller's best response needs noise without feedback")
    known = problem.replace(**{role: getattr(noise, role) for role in ROLES})
    return _sandwich(upper_problem, known, "the controller's best response")


@quiet
def adversary_program(problem: Problem, controller: ControllerLike) -> Program:
    """The adversary's best response to a controller: maximise `sum <F_i, Sigma_i>`.

    Its `named` are `X0`, and the stacks `W` and `V`.
    """
    what = "the adversary's best response"
    require_exogenous(problem, what)
    loop, sources = ClosedLoop(problem, controller), sources_of(problem)
    if loop.diverges:
        raise ProblemError("the controller does not stabilise the plant, so its cost is infinite")
    sizes = [size for source in sources for size in source.cone_sizes]
    require_room(what, sizes, "use worst_case, which takes the closed forms")
    F, members = loop.sensitivities(), [source.covariances() for source in sources]
    unit = payoff(F, typical_of(sources)) / problem.steps or 1.0
    X0, W, V = (member.sigma for member in members)
    terms = zip(F, (X0, W, V), strict=True)
    objective = cp.Maximize(sum(cp.sum(cones.inner(part / unit, sigma)) for part, sigma in terms))
    constraints = [constraint for member in members for constraint in member.constraints]
    named = {"X0": X0[0], "W": W, "V": V}
    return Program(objective, constraints, named, unit, loop.mean_cost(problem.means))


def _sandwich(build: Callable[..., tuple[Program, object]], problem: Problem, what: str) -> Program:
    require_exogenous(problem, what)
    estimation, sources = Regulator(problem).estimation, sources_of(problem)
    require_room_for_sandwich(estimation, sources)
    return build(estimation, sources, Scaling(estimation, typical_of(sources)))[0]
