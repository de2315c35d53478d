"""Whether the gains that come with a controller describe its matrices.

A cost is computed from the matrices of `u = C_c s + D_c y + c` and `s+ = A_c s + B_c y + a`. But an
export also contains the gains `K` and `L`, and a filter runs from `L` alone. They stand for

    x_hat = s + L (y - C s)        u = -K x_hat        s+ = A x_hat + B u

with the plant's `A`, `B` and `C`. The `predictor_gain` is `A L`. A *predictor* has that gain and no
`L`: it acts on the prediction, `u = -K s`, so the measurement only enters its next state.

Each function here tests identities that follow from these formulas. In them, `policy` is the
controller's matrices as stacks over time, so `policy.C` is `C_c`. Whatever is called `terms` is the
formula beside it in absolute values, which is the size that its rounding is proportional to.
"""

import math

import numpy as np

from ..linear.realisation import Realisation, actuator_of, sensor_of
from ..model.features import FILTER
from ..model.problem import Problem, has
from ..reductions import reduce, standard_form
from ..thresholds import AGREEMENT
from ..utils.linalg import Array, matvec, reciprocal
from .controller import GAINS, Controller, realisation


def relative_error(stored: Array, expected: Array, terms: Array) -> float:
    """The largest error of an entry, as a share of the terms that were added up to make it.

    Each entry has a unit of its own, so none may be compared with the size of another.
    """
    errors = np.abs(stored - expected) * reciprocal(terms + np.abs(stored))
    return float(np.nan_to_num(errors, nan=math.inf).max(initial=0.0))


def implied_feedback(policy: Realisation, C: Array) -> Array:
    """`K` of a controller whose first states predict `x`, from its matrices alone.

    If the measurement is the predicted `y = C s`, then `x_hat = s`, and so `-K = C_c + D_c C`.
    """
    return -(policy.C[..., : C.shape[-1]] + policy.D @ C)


def gain_errors(problem: Problem, controller: Controller) -> dict[str, float]:
    """For each gain that the controller has, how far it is from what the matrices say.

    Each error is a `relative_error`. One more, `initial_state`, compares the start with the mean of
    `x_0`. If any gains have the wrong shape, the result has only those, with infinite errors.

    None of these identities needs the equation for `s+`, so they also hold for an observer that
    adds the adversary's mean to its prediction.
    """
    stored = {name: X for name in GAINS if (X := getattr(controller, name)) is not None}
    if not stored:
        return {}
    if misfits := _misfits(problem, controller, stored):
        return dict.fromkeys(misfits, math.inf)
    policy = realisation(problem, controller)
    A, C = problem.stages.A, problem.stages.C
    K = _feedback(problem, controller, policy)
    L = stored.get("filter_gain", np.zeros(C.mT.shape))  # a predictor acts on `s` itself
    identity = np.eye(problem.system.n)
    passed = identity - L @ C  # the part of the prediction `s` that passes into `x_hat`
    passed_terms = identity + abs(L) @ abs(C)

    errors = {}
    if "feedback_gain" in stored:
        terms = abs(K) @ passed_terms + abs(policy.D) @ abs(C)
        errors["feedback_gain"] = max(
            relative_error(stored["feedback_gain"], K, abs(K)),
            relative_error(implied_feedback(policy, C), K, terms),
        )
    if "filter_gain" in stored:
        # `s+ = transition @ x_hat`, where the model that the observer predicts with gives that map.
        transition = policy.A + policy.B @ C
        terms = abs(transition) @ passed_terms + abs(policy.B) @ abs(C)
        errors["filter_gain"] = max(
            relative_error(policy.B, transition @ L, terms @ abs(L)),
            relative_error(policy.C, -K @ passed, abs(K) @ passed_terms),
            relative_error(policy.D, -K @ L, abs(K) @ abs(L)),
        )
    if "predictor_gain" in stored:
        if "filter_gain" in stored:
            expected = A @ L
            terms = abs(A) @ abs(L)
        else:  # a predictor's `u` does not depend on `y`, so its gain is all of `B_c`
            expected = policy.B
            terms = abs(policy.B)
        errors["predictor_gain"] = relative_error(stored["predictor_gain"], expected, terms)

    # An average cost forgets where the observer starts, so no bound would notice a change.
    start = problem.means.initial[0]
    errors["initial_state"] = relative_error(policy.initial_state, start, abs(start))
    return errors


def prediction_errors(problem: Problem, controller: Controller) -> dict[str, float]:
    """How far an observer is from predicting with the nominal plant and the known means:

    s+ = A x_hat + B u + G mean(w)        x_hat = s + L (y - mean(v) - C s)
    """
    L = controller.filter_gain
    if L is None or _misfits(problem, controller, {"filter_gain": L}):
        return {}
    policy = realisation(problem, controller)
    form = standard_form(problem)
    A, B, C = form.A, form.B, form.C
    K = _feedback(problem, controller, policy)
    identity = np.eye(problem.system.n)
    mean_v = problem.means.measurement
    # With `u = C_c s + D_c y + c` put into the formula, its coefficients must be `A_c`, `B_c` and
    # `a`. Here `problem.drift` is `G mean(w)`.
    closed_terms = abs(A) + abs(B) @ abs(K)
    constant = problem.drift - matvec(A @ L, mean_v) + matvec(B, policy.c)
    constant_terms = abs(problem.drift) + matvec(closed_terms @ abs(L), abs(mean_v))
    constant_terms += matvec(abs(B), abs(policy.c))
    return {
        "A": relative_error(
            policy.A,
            A @ (identity - L @ C) + B @ policy.C,
            closed_terms @ (identity + abs(L) @ abs(C)),
        ),
        "B": relative_error(policy.B, A @ L + B @ policy.D, closed_terms @ abs(L)),
        "a": relative_error(policy.a, constant, constant_terms),
    }


def model_errors(problem: Problem, controller: Controller) -> dict[str, float]:
    """How far the controller's `sensor` and `B_u` are from the plant's `C`, mean of `v`, and `B`.

    `Run.skip` makes up a lost measurement from the first. `Run.applied` predicts with the second.
    """
    form = standard_form(problem)
    extra = max(len(controller.initial_state) - form.system.n, 0)
    errors = {}
    for name, of_plant in (("sensor", sensor_of), ("B_u", actuator_of)):
        stored = getattr(controller, name)
        if stored is not None:
            expected = of_plant(form, extra)
            fits = stored.shape[-2:] == expected.shape[-2:]
            errors[name] = relative_error(stored, expected, abs(expected)) if fits else math.inf
    return errors


def corrector_errors(problem: Problem, controller: Controller) -> dict[str, float]:
    """How far a filter without gains is from the form from which its estimator is made.

    The first states of that form predict the error. If they change, and the measurement changes as
    they predict, then the correction follows them, and the next state stays as it was.
    """
    n = problem.system.n
    if len(controller.initial_state) < n:
        return {"A": math.inf}
    policy = realisation(problem, controller)
    C = problem.stages.C
    identity = np.eye(n)
    return {
        "A": relative_error(policy.A[..., :n], -policy.B @ C, abs(policy.B) @ abs(C)),
        "C": relative_error(
            policy.C[..., :n], identity - policy.D @ C, identity + abs(policy.D) @ abs(C)
        ),
    }


def is_observer(problem: Problem, controller: Controller) -> bool:
    """Whether the controller is the filter and the feedback that its own `K` and `L` describe."""
    if controller.feedback_gain is None or controller.filter_gain is None:
        return False
    errors = gain_errors(problem, controller) | prediction_errors(problem, controller)
    return max(errors.values()) <= AGREEMENT


def _feedback(problem: Problem, controller: Controller, policy: Realisation) -> Array:
    """The `K` that the matrices are to agree with."""
    if has(problem, FILTER):  # what runs is made from `L` alone, so no stored `K` may differ
        return reduce(problem).regulator.K
    stored = controller.feedback_gain
    if stored is None or _misfits(problem, controller, {"feedback_gain": stored}):
        return implied_feedback(policy, problem.stages.C)
    return stored


def _misfits(problem: Problem, controller: Controller, gains: dict[str, Array]) -> list[str]:
    """The names of the gains whose shape no observer of this plant has.

    If the controller's state does not have the size of the plant's, that is all of them.
    """
    system = standard_form(problem).system
    time_axis = controller.D.shape[:-2]
    if controller.A.shape[-1] != system.n:
        return list(gains)
    feedback = (*time_axis, system.m, system.n)
    correction = (*time_axis, system.n, system.p)
    shapes = {"feedback_gain": feedback, "filter_gain": correction, "predictor_gain": correction}
    return [name for name, gain in gains.items() if gain.shape != shapes[name]]
