"""The public builders. Each returns a `Program`, unsolved, to be read, extended and solved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import cvxpy as cp

from ...controllers.controller import ControllerLike, controller_of, realisation
from ...errors import ProblemError
from ...linear.costs import payoff
from ...linear.form import StandardForm
from ...model.blocks import Blocks
from ...model.features import ENDOGENOUS, FILTER, JOINT, REGRET, SERVO, TARGET
from ...model.noise import Noise, as_noise, moments_of, noise_of
from ...model.problem import Problem, require_inputs, require_supported
from ...reductions import Reduction, reduce, standard_form
from ...sets.base import AmbiguitySet
from ...utils.input import require_type
from ...utils.runtime import quiet
from ..compiled.compiled_set import Members
from ..joint_set import JointSet
from ..solvers.size import require_room
from ..source import Source
from ..sources import sources_of, typical_of
from .form import COVARIANCES, SENSITIVITIES, Form, Layout, Stacked, Stepwise
from .joint import joint_lower, joint_upper
from .literal import LiteralProgram, literal_problem
from .lower import lower_problem, require_room_for_sandwich
from .printed import Printed
from .program import Program, by_name
from .scaling import Scaling
from .steps import inner_product, total
from .upper import upper_problem

Built = TypeVar("Built", bound=Program)

# The features that leave a convex game with a set for each noise.
_STEPWISE = TARGET, SERVO, FILTER, REGRET
_USE_SOLVE = "use solve or certify"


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
    reduction = _reduction(problem, "the lower problem (L)", scaled)
    if problem.joint is not None:
        joint = JointSet(problem.joint)
        program, read = joint_lower(joint.youla(reduction), joint.source, scaled)
        program._noise = lambda: joint.noise_of(read()[0][0])
        return _finished(program, scaled)
    sources, form = _sandwich(reduction, scaled)
    program, readers = lower_problem(reduction.estimation, sources, form)
    return _finished(_with_noise(program, problem, readers), scaled)


@quiet
def upper_program(problem: Problem, *, scaled: bool = True) -> Program:
    """The upper problem (U): the best linear controller against the worst noise for it.

    It minimises the sum of the sets' support functions at the controller's sensitivities. Its
    `named` are those sensitivities, `F_x0` and the stacks `F_w` and `F_v`, and the stack `Y`.
    Once it is solved, it gives its `controller()`. `scaled` is as in `lower_program`. For a joint
    set it is a dense program, in the sensitivity `F` and the policy `Y`.
    """
    reduction = _reduction(problem, "the upper problem (U)", scaled)
    if problem.joint is not None:
        joint = JointSet(problem.joint)
        youla = joint.youla(reduction)
        program, read = joint_upper(youla, joint.source, scaled)
        program._controller = lambda: controller_of(reduction.form, youla.realise(read()))
        return _finished(program, scaled)
    return _upper(reduction, scaled)


@quiet
def literal_upper_program(problem: Problem, *, scaled: bool = True) -> LiteralProgram:
    """The paper's (U) over the policy `u = U eta + q` on purified observations; for small problems.

    Its `named` are `U`, `q`, `F_x0`, `F_w` and `F_v`. It gives the moments of any `signal`, and
    once it is solved its `controller()`. `scaled` is as in `lower_program`.
    """
    what = "the paper's literal (U)"
    reduction = _reduction(problem, what, scaled)
    require_supported(problem, what, _STEPWISE, remedy="use upper_program")
    return _finished(literal_problem(reduction, sources_of(reduction.form), scaled), scaled)


@quiet
def controller_program(
    problem: Problem, noise: Noise | None = None, *, scaled: bool = True
) -> Program:
    """The controller's best response to known noise, by default the nominal: an SDP.

    It is `upper_program` with sets that hold one member each.
    """
    what = "the controller's best response"
    # Once the noise is known, a decision-dependent set plays no part.
    require_supported(problem, what, {*_STEPWISE, JOINT, ENDOGENOUS}, _USE_SOLVE)
    require_inputs(problem)
    require_type("scaled", scaled, bool)
    noise = as_noise(problem, noise)
    if noise.feedback is not None:
        raise ProblemError("the controller's best response needs noise without feedback")
    if noise.joint is not None:
        require_supported(problem, f"a joint noise in {what}", {JOINT, TARGET, REGRET, ENDOGENOUS})
        return upper_program(problem.replace(joint=noise.joint), scaled=scaled)
    return best_response_program(problem, standard_form(problem), noise, scaled)


def best_response_program(
    problem: Problem, form: StandardForm, noise: Noise, scaled: bool = True
) -> Program:
    """`controller_program` on any standard form of the problem, for a noise with three parts."""
    noise = as_noise(problem, noise)
    covariances, means = moments_of(problem, noise)
    sets: Blocks[AmbiguitySet] = Blocks(noise.initial, noise.process, noise.measurement)
    if form.stationary:  # an average cost forgets the initial state
        sets = sets._replace(initial=form.sets.initial)
    known = replace(form, sets=sets, nominal=covariances, means=means)
    return _upper(reduce(problem, known), scaled)


@quiet
def adversary_program(
    problem: Problem, controller: ControllerLike, *, scaled: bool = True
) -> Program:
    """The adversary's best response to a controller: maximise `sum <F_i, Sigma_i>`.

    Its `named` are `X0`, and the stacks `W` and `V`. Once it is solved, it gives its `noise()`.
    `scaled` is as in `lower_program`.
    """
    what = "the adversary's best response"
    reduction = _reduction(problem, what, scaled)
    require_supported(problem, what, _STEPWISE, remedy='use worst_case, with method="conic"')
    loop = reduction.loop_cost(realisation(problem, controller))
    sources = sources_of(reduction.form)
    if loop.loop.diverges:
        raise ProblemError("the controller does not stabilise the plant, so its cost is infinite")
    sizes = [size for source in sources for size in source.cone_sizes]
    remedy = "use fewer states or steps, or use worst_case if the sets have closed forms"
    require_room(what, sizes, remedy)
    layout: Layout = Stacked() if scaled else Stepwise()
    F, members = loop.sensitivities(), list(map(layout.covariances, sources, COVARIANCES))
    unit = (payoff(F, typical_of(sources)) / problem.steps if scaled else 0.0) or 1.0
    prices = map(layout.constant, SENSITIVITIES, (part / unit for part in F))
    covariances = Blocks(*(member.sigma for member in members))
    objective = cp.Maximize(total(map(inner_product, prices, covariances)))
    constraints = [constraint for member in members for constraint in member.constraints]
    named, offset = by_name(COVARIANCES, covariances), loop.mean_cost(problem.means)
    program = Program(objective, constraints, named, unit, offset)
    readers = Blocks(*(member.recover for member in members))
    return _finished(_with_noise(program, problem, readers), scaled)


def _reduction(problem: Problem, what: str, scaled: bool) -> Reduction:
    """Check a builder's arguments, and reduce its problem, which must be one convex game."""
    require_supported(problem, what, {*_STEPWISE, JOINT}, _USE_SOLVE)
    require_type("scaled", scaled, bool)
    require_inputs(problem)
    return reduce(problem)


def _sandwich(reduction: Reduction, scaled: bool) -> tuple[Blocks[Source], Form]:
    estimation = reduction.estimation
    sources = sources_of(reduction.form)
    require_room_for_sandwich(estimation, sources)
    form = Scaling if scaled else Printed
    return sources, form(estimation, typical_of(sources))


def _upper(reduction: Reduction, scaled: bool) -> Program:
    program, gains = upper_problem(reduction.estimation, *_sandwich(reduction, scaled))
    program._controller = lambda: controller_of(reduction.form, reduction.realise(gains()))
    return _finished(program, scaled)


def _with_noise(
    program: Program, problem: Problem, readers: Blocks[Callable[[], Members]]
) -> Program:
    program._noise = lambda: noise_of(problem, Blocks(*(read()[0] for read in readers)))
    return program


def _finished(program: Built, scaled: bool) -> Built:
    """As it is printed, the objective is the whole cost."""
    if scaled or not program.offset:
        return program
    whole = program.objective.expr + cp.Constant(program.offset, name="cost_of_means")
    return program._with(type(program.objective)(whole), program.constraints, 0.0)
