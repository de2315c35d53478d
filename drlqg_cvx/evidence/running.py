"""Checks that what runs is what was bounded.

A bound is computed from the controller's matrices, in the plant's order and for the reference zero.
`step`, `skip` and the exports use more than that: gains, names, and a servo's reference gains.
"""

import math

import numpy as np

from ..controllers.controller import Controller, realisation
from ..controllers.gains import gain_errors, prediction_errors, relative_error, sensor_errors
from ..controllers.loops import closed_loop
from ..errors import ProblemError
from ..games.checks import SOLVE_AGAIN, Check, judged
from ..linear.lyapunov import equilibrium
from ..model.features import ENDOGENOUS, FILTER
from ..model.problem import Problem, has
from ..model.servo import ServoProblem
from ..reductions import standard_form
from ..reductions.steady_state import steady_state_map, steady_state_units
from ..thresholds import AGREEMENT
from ..utils.labels import order
from ..utils.linalg import Array


def running_checks(problem: Problem, controller: Controller) -> tuple[Check, ...]:
    """A check of each thing that the controller stores beside its matrices."""
    return (
        *_gain_checks(problem, controller),
        *_name_checks(problem, controller),
        *reference_checks(problem, controller),
    )


def reference_checks(problem: Problem, controller: Controller) -> tuple[Check, ...]:
    """Whether a servo holds its set point, and whether any other controller has none."""
    if isinstance(problem, ServoProblem):
        error = _reference_error(problem, controller)
        fault = "B_r and D_r do not hold the loop at the reference's steady state"
    elif controller.D_r is not None:
        error, fault = math.inf, "the controller takes a reference, and the problem is no servo"
    else:
        return ()
    return (
        judged("reference gives the steady state", error, AGREEMENT, f"{fault}. {SOLVE_AGAIN}"),
    )


def _gain_checks(problem: Problem, controller: Controller) -> tuple[Check, ...]:
    errors = gain_errors(problem, controller) | sensor_errors(problem, controller)
    # Against a decision-dependent (endogenous) set, the observer adds the adversary's mean to its
    # prediction. Only the bound itself can judge that.
    if not has(problem, ENDOGENOUS):
        errors |= prediction_errors(problem, controller)
    if has(problem, FILTER) and controller.filter_gain is None:  # a filter runs from that gain
        errors["filter_gain"] = math.inf
    if not errors:
        return ()
    wrong = ", ".join(name for name, error in errors.items() if error > AGREEMENT)
    if has(problem, FILTER):  # which cannot run from its matrices alone
        fault = (
            f"the filter is not the observer that its gains describe: see {wrong}. {SOLVE_AGAIN}"
        )
    else:
        fault = (
            f"the controller is not the observer that its gains describe (see its {wrong}). "
            f"{SOLVE_AGAIN}, or build a Controller from the matrices alone"
        )
    return (judged("gains are the controller's", max(errors.values()), AGREEMENT, fault),)


def _name_checks(problem: Problem, controller: Controller) -> tuple[Check, ...]:
    """With names that are not the problem's, `step` would ignore the labels of a pandas series."""
    # The controller's inputs are the plant's outputs, and the other way round.
    system = standard_form(problem).system
    stated = {"inputs": system.outputs, "outputs": system.inputs}
    if isinstance(problem, ServoProblem):
        stated["references"] = problem.references
    named = {key: names for key, names in stated.items() if names and getattr(controller, key)}
    if not named:
        return ()
    wrong = [key for key, names in named.items() if not _match(key, controller, names)]
    subject = "filter" if has(problem, FILTER) else "controller"
    fault = f"the {subject}'s {' and '.join(wrong)} do not have the problem's names. {SOLVE_AGAIN}"
    return (judged("names are the problem's", math.inf if wrong else 0.0, AGREEMENT, fault),)


def _match(key: str, controller: Controller, names: tuple[str, ...]) -> bool:
    """Whether the controller's names are these, perhaps as an export has spelled them."""
    own = getattr(controller, key)
    if own == names:
        return True
    try:
        places = order(key, own, names)  # where each name stands; `None` if none is there
    except ProblemError:  # only some are there
        return False
    # A bound takes the measurements and the inputs by name, so their order is free. The gains of
    # the references are checked by position.
    if key == "references":
        return places == list(range(len(names)))
    return places is not None


def _reference_error(problem: ServoProblem, controller: Controller) -> float:
    """How far the loop is from resting at `(x_s, u_s)`, with a column for each unit reference.

    At rest the controller has some state `s` and measures `y = C x_s`, and it must return both:

        s = A_c s + B_c y + B_r        u_s = C_c s + D_c y + D_r

    By linearity, the distance from that rest then moves as the loop does for the reference zero,
    which is the loop that the bounds are about.
    """
    B_r, D_r = controller.B_r, controller.D_r
    if B_r is None or D_r is None or D_r.shape[-1] != len(problem.track):
        return math.inf
    steady = steady_state_map(problem)  # with the rows `x_s` above the rows `u_s`
    units = steady_state_units(problem)[:, None]
    # An entry that should be zero is rounding of the largest entry, once all are in like units.
    steady_size = units * np.abs(steady / units).max(axis=0)

    n = problem.regulation.system.n
    # A servo's state is the plant's, followed by a bias for each input, which is zero here.
    no_bias = np.zeros(steady[n:].shape)
    x = np.vstack([steady[:n], no_bias])
    x_size = np.vstack([steady_size[:n], no_bias])
    policy = realisation(problem, controller)
    if controller.filter_gain is None and problem.stationary:
        s = _state_at_rest(problem, controller, B_r, D_r)
        s_size = np.abs(s)
    else:  # an observer's state is its prediction of the plant's
        s, s_size = x, x_size
    if len(s) != policy.A.shape[-1]:
        return math.inf

    y = problem.stages.C @ x
    y_size = abs(problem.stages.C) @ x_size
    state_terms = s_size + abs(policy.A) @ s_size + abs(policy.B) @ y_size
    input_terms = steady_size[n:] + abs(policy.C) @ s_size + abs(policy.D) @ y_size
    return max(
        relative_error(B_r, s - policy.A @ s - policy.B @ y, state_terms),
        relative_error(D_r, steady[n:] - policy.C @ s - policy.D @ y, input_terms),
    )


def _state_at_rest(problem: ServoProblem, controller: Controller, B_r: Array, D_r: Array) -> Array:
    """Where a controller in coordinates of its own settles, on the plant without a bias."""
    plant = problem.regulation
    loop = closed_loop(plant, controller)
    drive = np.vstack([plant.system.B @ D_r, B_r])
    return equilibrium(loop.A[0], drive)[plant.system.n :]
