"""`expected_cost`: the exact mean cost of a controller under one noise."""

from __future__ import annotations

import math

import numpy as np

from ..bracket import LOST
from ..controllers.controller import ControllerLike, realisation
from ..errors import ProblemError
from ..model.features import ENDOGENOUS, FILTER, JOINT, LIMIT, REGRET, SERVO, TARGET
from ..model.noise import Noise, as_noise, marginals_of, moments_of
from ..model.problem import Problem, require_inputs, require_supported, stated_arguments
from ..model.system import SystemLike, as_system, in_order_of
from ..reductions import reduce
from ..thresholds import AGREEMENT
from ..utils.input import require_type
from ..utils.linalg import diagonal
from ..utils.runtime import quiet

# A bare float cannot be marked unverified, so it is refused with more rounding.
LEAST_DIGITS = 1e-3


def on_plant(problem: Problem, system: SystemLike | None) -> Problem:
    """The problem with another plant of the same signals; itself for `None`."""
    require_type("problem", problem, Problem)
    if system is None or system is problem.system:
        return problem
    supported = {TARGET, LIMIT, SERVO, REGRET, JOINT, ENDOGENOUS}  # which leaves out a filter
    require_supported(
        problem, "another system", supported, "its error would then depend on the state"
    )
    stated = stated_arguments(problem)
    new, old = as_system(system), stated["system"]
    if (new.n, new.m, new.p) != (old.n, old.m, old.p):
        raise ProblemError(f"system must have the dimensions of the problem's {old}, got {new}")
    return problem.replace(system=in_order_of(new, old), process=stated["process"])


@quiet
def expected_cost(
    problem: Problem,
    controller: ControllerLike,
    noise: Noise | None = None,
    system: SystemLike | None = None,
) -> float:
    """The exact mean cost of a linear controller; its mean regret, if that is the objective.

    On an infinite horizon this is the average per step, and `math.inf` for an unstable loop.

    Args:
        problem: Gives the cost, and the plant and the noise unless they are replaced.
        controller: A `Controller`, or a discrete python-control model from `y` to `u`.
        noise: Other noise than the nominal, such as `solution.noise`.
        system: Another plant than the problem's.

    Raises:
        ProblemError: Rounding may have left the cost fewer than three digits.
    """
    supported = {TARGET, LIMIT, SERVO, FILTER, REGRET, JOINT, ENDOGENOUS}
    require_supported(problem, "expected_cost", supported)
    problem = on_plant(problem, system)
    noise = as_noise(problem, noise)
    require_inputs(problem)
    reduction = reduce(problem)
    policy = realisation(problem, controller)
    if noise.joint is not None:
        dense = reduction.dense_loop(policy)
        cost, lost = dense.cost(noise.joint), dense.rounding(noise.joint)
        covariances, means = moments_of(problem, marginals_of(problem, noise))
    else:
        loop = reduction.loop_cost(policy, noise.feedback)
        if loop.loop.diverges:
            return math.inf
        covariances, means = moments_of(problem, noise)
        cost, lost = loop.cost(covariances, means), loop.rounding(covariances, means)
    # A cost of zero has no digits to keep, so it is judged beside one step's noise.
    stage = reduction.form.cost
    weights = np.maximum(diagonal(stage.Q).max(axis=0), diagonal(stage.terminal))
    W, w = problem.channel.covariance(covariances.process), problem.channel.vector(means.process)
    variances = sum(diagonal(S).max(axis=0) for S in (covariances.initial, W))
    one_step = weights @ (variances + (np.vstack([means.initial, w]) ** 2).max(axis=0))
    if not lost <= LEAST_DIGITS * max(cost, AGREEMENT * one_step):
        shorten = "Use a short finite horizon" if problem.stationary else "Shorten the horizon"
        raise ProblemError(
            f"{LOST}: the closed loop has very high gains, or lets a mode grow that the cost does "
            f"not see. {shorten}, or give that mode a small weight if there is one"
        )
    return cost
