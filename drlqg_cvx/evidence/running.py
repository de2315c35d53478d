"""Check that the controller that runs is the one whose cost was bounded.

A bound is computed from the controller's matrices alone, with the signals in the plant's order and
with a servo's reference at zero. But `step`, `skip` and the exports also read other fields:

    the gains and the sensor    a filter runs from its gain, and `skip` predicts with the sensor
    the names                   these pick the entries of a labelled measurement or reference
    B_u                         `applied` corrects the prediction by it
    B_r and D_r                 by these a servo's reference enters

An error in one of these can leave both bounds as they are, so each has a check here. A field that
is wrong or missing makes its check fail, with an infinite error if no finite one applies.

Here `skip` takes a step whose measurement is lost, and the controller's `sensor` is its copy of the
plant's `C` and of the mean of `v`.
"""

import math

import numpy as np

from ..controllers.controller import Controller, realisation
from ..controllers.gains import (
    corrector_errors,
    gain_errors,
    model_errors,
    prediction_errors,
    relative_error,
)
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
    """Check the controller's gains, names and reference gains, as far as it has any."""
    return (
        *_gain_checks(problem, controller),
        *_name_checks(problem, controller),
        *reference_checks(problem, controller),
    )


def reference_checks(problem: Problem, controller: Controller) -> tuple[Check, ...]:
    """Check that a servo rests at its set point, and that no other controller takes a reference."""
    if isinstance(problem, ServoProblem):
        error = _reference_error(problem, controller)
        fault = "B_r and D_r do not hold the loop at the reference's steady state"
    elif controller.D_r is not None:
        error = math.inf
        fault = "the controller takes a reference, and the problem is no servo"
    else:
        return ()
    return (
        judged("reference gives the steady state", error, AGREEMENT, f"{fault}. {SOLVE_AGAIN}"),
    )


def _gain_checks(problem: Problem, controller: Controller) -> tuple[Check, ...]:
    """Check that the stored gains, `sensor` and `B_u` fit the controller and the plant."""
    # This has a relative error for each field that was compared, under the field's name.
    errors = gain_errors(problem, controller) | model_errors(problem, controller)
    # Against a decision-dependent (endogenous) set, the observer adds the adversary's mean to its
    # prediction. Only the bound itself can judge that.
    if not has(problem, ENDOGENOUS):
        errors |= prediction_errors(problem, controller)
    # A controller may come without gains, but a filter's estimator is built from its filter gain.
    # Only against a joint set is it built from the matrices.
    if has(problem, FILTER) and controller.filter_gain is None:
        if problem.joint is None:
            errors["filter_gain"] = math.inf
        else:
            errors |= corrector_errors(problem, controller)
    if not errors:
        return ()
    wrong = ", ".join(name for name, error in errors.items() if error > AGREEMENT)
    if has(problem, FILTER):  # to drop the gains is no remedy for a filter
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
    """Check that the controller's signals have the problem's names, where both have names.

    With other names, `step` would ignore the labels of a pandas series.
    """
    # The controller's inputs are the plant's outputs, and the other way round.
    system = standard_form(problem).system
    stated = {"inputs": system.outputs, "outputs": system.inputs}
    if isinstance(problem, ServoProblem):
        stated["references"] = problem.references
    named = {key: names for key, names in stated.items() if names and getattr(controller, key)}
    if not named:
        return ()
    wrong = [key for key, names in named.items() if not _names_match(controller, key, names)]
    subject = "filter" if has(problem, FILTER) else "controller"
    fault = f"the {subject}'s {' and '.join(wrong)} do not have the problem's names. {SOLVE_AGAIN}"
    return (judged("names are the problem's", math.inf if wrong else 0.0, AGREEMENT, fault),)


def _names_match(controller: Controller, key: str, names: tuple[str, ...]) -> bool:
    """Whether the controller's field `key` has these names, perhaps as an export spells them."""
    own = getattr(controller, key)
    if own == names:
        return True
    try:
        places = order(key, own, names)  # the position of each name; `None` if all are missing
    except ProblemError:  # only some of the names are missing
        return False
    # A bound takes the measurements and the inputs by name, so their order is free. The gains of
    # the references are checked by position.
    if key == "references":
        return places == list(range(len(names)))
    return places is not None


def _reference_error(problem: ServoProblem, controller: Controller) -> float:
    """Measure the relative error in a servo's reference gains `B_r` and `D_r`.

    For each unit reference, the plant should rest at a state `x_s` with an input `u_s`. Every
    matrix below has a column for each of these references. The controller, whose matrices are
    `A_c`, `B_c`, `C_c` and `D_c`, then measures `y = C x_s`. It must stay in its own state `s`, and
    return `u_s`:

        s = A_c s + B_c y + B_r        u_s = C_c s + D_c y + D_r

    If so, then by linearity the deviation from this steady state follows the closed loop for the
    reference zero, which is the loop that the bounds are about.
    """
    B_r, D_r = controller.B_r, controller.D_r
    if B_r is None or D_r is None or D_r.shape[-1] != len(problem.track):
        return math.inf
    steady = steady_state_map(problem)  # with the rows `x_s` above the rows `u_s`
    units = steady_state_units(problem)[:, None]
    # Each `_size` below is what the rounding in a signal is proportional to. An entry of the steady
    # state that should be zero inherits the rounding of the largest, once all are in like units.
    steady_size = units * np.abs(steady / units).max(axis=0)

    n = problem.regulation.system.n
    # A servo's state is the plant's, followed by a bias for each input, which is zero here.
    no_bias = np.zeros(steady[n:].shape)
    x = np.vstack([steady[:n], no_bias])
    x_size = np.vstack([steady_size[:n], no_bias])
    policy = realisation(problem, controller)  # its `A` .. `D` are `A_c` .. `D_c`
    if controller.filter_gain is None and problem.stationary:
        # This controller may have any coordinates, so only its closed loop tells where it rests.
        s = _state_at_rest(problem, controller, B_r, D_r)
        s_size = np.abs(s)
    else:  # an observer's state is its prediction of the plant's, and any stored innovations
        stored = (0, max(policy.A.shape[-1] - len(x), 0)), (0, 0)
        s, s_size = np.pad(x, stored), np.pad(x_size, stored)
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
    """Compute the controller's state at the loop's equilibrium, for each unit reference.

    The loop is closed around the plant without the bias, since a constant bias is a mode at 1, with
    which the equilibrium would not be unique.
    """
    plant = problem.regulation
    loop = closed_loop(plant, controller)
    # The loop's state is `(x, s)`, and a reference adds this constant to it at every step.
    drive = np.vstack([plant.system.B @ D_r, B_r])
    return equilibrium(loop.A[0], drive)[plant.system.n :]
