"""The public builders. Each returns a `Program`, unsolved, to be read, extended and solved."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import cvxpy as cp

from ...errors import ProblemError
from ...linear.controller import ControllerLike
from ...linear.costs import payoff
from ...linear.joint import Youla
from ...linear.kinds import loop_of, regulator_of
from ...linear.regulator import Regulator
from ...model.noise import Noise, as_noise, noise_of
from ...model.problem import FILTER, JOINT, ROLES, SERVO, Blocks, Problem, refuse
from ...utils.input import require_type
from ...utils.linalg import Array
from ...utils.runtime import quiet
from ..joint_set import JointSet
from ..solvers.size import require_room
from ..source import Source
from ..sources import sources_of, typical_of
from .form import COVARIANCES, SENSITIVITIES, Form, Layout, Stacked, Stepwise
from .joint import joint_lower, joint_upper
from .literal import LiteralProgram, literal_problem
from .lower import lower_problem, require_room_for_sandwich
from .printed import Printed
from .program import Program, by_name, require_exogenous
from .scaling import Scaling
from .steps import priced, total
from .upper import upper_problem

Built = TypeVar("Built", bound=Program)


@quiet
def lower_program(problem: Problem, *, scaled: bool = True) -> Program:
    """The lower problem (L): the worst Gaussian noise against the best controller for it.

    It maximises `<P_0, X0> + sum <P_{t+1}, W_t> + sum <Theta_t, E_t>`, where a matrix inequality
    keeps `E_t` below the Kalman filter's error covariance. Its `named` are `X0`, and the stacks
    `W`, `V` and `E`. Once it is solved, it gives its `noise()`. For a joint set it is
    a dense program, in the second moment `M`.

    Args:
        problem: The game.
        scaled: Whether to change coordinates for the solver's sake. With `False` the program is
            as the manual prints it, and solves accurately only if the problem is well scaled.
    """
    if joint := _joint(problem, "the lower problem (L)", scaled):
        program, read = joint_lower(Youla(problem, joint.mean_moves), joint.source, scaled)
        program._noise = lambda: joint.noise_of(read()[0][0])
        return _finished(program, scaled)
    regulator, sources, form = _sandwich(problem, "the lower problem (L)", scaled)
    program, readers = lower_problem(regulator.estimation, sources, form)
    return _finished(_with_noise(program, problem, readers), scaled)


@quiet
def upper_program(problem: Problem, *, scaled: bool = True) -> Program:
    """The upper problem (U): the best linear controller against the worst noise for it.

    It minimises the sum of the sets' support functions at the controller's sensitivities. Its
    `named` are those sensitivities, `F_x0` and the stacks `F_w` and `F_v`, and the stack `Y`.
    Once it is solved, it gives its `controller()`. `scaled` is as in `lower_program`. For a joint
    set it is a dense program, in the sensitivity `F` and the policy `Y`.
    """
    if joint := _joint(problem, "the upper problem (U)", scaled):
        youla = Youla(problem, joint.mean_moves)
        program, read = joint_upper(youla, joint.source, scaled)
        program._controller = lambda: youla.controller(read())
        return _finished(program, scaled)
    return _upper(problem, "the upper problem (U)", scaled)


@quiet
def literal_upper_program(problem: Problem, *, scaled: bool = True) -> LiteralProgram:
    """The paper's (U) over the policy `u = U eta + q` on purified observations; for small problems.

    Its `named` are `U`, `q`, `F_x0`, `F_w` and `F_v`. It gives the moments of any `signal`, and
    once it is solved its `controller()`. `scaled` is as in `lower_program`.
    """
    require_exogenous(problem, "the paper's literal (U)")
    refuse(problem, "the paper's literal (U)", JOINT, remedy="use upper_program")
    require_type("scaled", scaled, bool)
    return _finished(literal_problem(problem, sources_of(problem), scaled), scaled)


@quiet
def controller_program(
    problem: Problem, noise: Noise | None = None, *, scaled: bool = True
) -> Program:
    """The controller's best response to known noise, by default the nominal: an SDP.

    It is `upper_program` with sets that hold one member each.
    """
    noise = as_noise(problem, noise)
    if noise.feedback is not None:
        raise ProblemError("the controller's best response needs noise without feedback")
    if noise.joint is not None:
        refuse(problem, "a joint noise in the controller's best response", SERVO, FILTER)
        return upper_program(problem.replace(joint=noise.joint), scaled=scaled)
    known = problem._with(**{role: getattr(noise, role) for role in ROLES})
    return _upper(known, "the controller's best response", scaled)


@quiet
def adversary_program(
    problem: Problem, controller: ControllerLike, *, scaled: bool = True
) -> Program:
    """The adversary's best response to a controller: maximise `sum <F_i, Sigma_i>`.

    Its `named` are `X0`, and the stacks `W` and `V`. Once it is solved, it gives its `noise()`.
    `scaled` is as in `lower_program`.
    """
    what = "the adversary's best response"
    require_exogenous(problem, what)
    refuse(problem, what, JOINT, remedy='use worst_case, with method="conic"')
    require_type("scaled", scaled, bool)
    loop, sources = loop_of(problem, controller), sources_of(problem)
    if loop.diverges:
        raise ProblemError("the controller does not stabilise the plant, so its cost is infinite")
    sizes = [size for source in sources for size in source.cone_sizes]
    remedy = "use fewer states or steps, or use worst_case if the sets have closed forms"
    require_room(what, sizes, remedy)
    layout: Layout = Stacked() if scaled else Stepwise()
    F, members = loop.sensitivities(), list(map(layout.covariances, sources, COVARIANCES))
    unit = (payoff(F, typical_of(sources)) / problem.steps if scaled else 0.0) or 1.0
    prices = map(layout.constant, SENSITIVITIES, (part / unit for part in F))
    covariances = Blocks(*(member.sigma for member in members))
    objective = cp.Maximize(total(map(priced, prices, covariances)))
    constraints = [constraint for member in members for constraint in member.constraints]
    named, offset = by_name(COVARIANCES, covariances), loop.mean_cost(problem.means)
    program = Program(objective, constraints, named, unit, offset)
    readers = Blocks(*(member.recover for member in members))
    return _finished(_with_noise(program, problem, readers), scaled)


def _joint(problem: Problem, what: str, scaled: bool) -> JointSet | None:
    require_exogenous(problem, what)
    require_type("scaled", scaled, bool)
    return None if problem.joint is None else JointSet(problem)


def _sandwich(problem: Problem, what: str, scaled: bool) -> tuple[Regulator, Blocks[Source], Form]:
    require_exogenous(problem, what)
    require_type("scaled", scaled, bool)
    regulator, sources = regulator_of(problem), sources_of(problem)
    require_room_for_sandwich(regulator.estimation, sources)
    form = Scaling if scaled else Printed
    return regulator, sources, form(regulator.estimation, typical_of(sources))


def _upper(problem: Problem, what: str, scaled: bool) -> Program:
    regulator, sources, form = _sandwich(problem, what, scaled)
    program, gains = upper_problem(regulator.estimation, sources, form)
    program._controller = lambda: regulator.controller(gains())
    return _finished(program, scaled)


def _with_noise(
    program: Program, problem: Problem, readers: Blocks[Callable[[], tuple[Array, bool]]]
) -> Program:
    program._noise = lambda: noise_of(problem, Blocks(*(read()[0] for read in readers)))
    return program


def _finished(program: Built, scaled: bool) -> Built:
    """As it is printed, the objective is the whole cost."""
    if scaled or not program.offset:
        return program
    whole = program.objective.expr + cp.Constant(program.offset, name="cost_of_means")
    return program._with(type(program.objective)(whole), program.constraints, 0.0)
