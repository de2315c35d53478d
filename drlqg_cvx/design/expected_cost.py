"""`expected_cost`: the exact mean cost of a linear controller under one distribution of the noise.

The closed loop is linear and the cost is quadratic, so only the noise's first two moments matter:

    E J = (the cost of the run in which each noise equals its mean) + sum_i <F_i, Sigma_i>

Here `Sigma_i` is the covariance of one noise at one step, and `F_i` is the cost's sensitivity to
it. `linear/loop_cost.py` computes this sum. For a noise that is correlated over time,
`linear/dense_loop.py` and `linear/spectral/loop.py` have its counterparts. Nothing is sampled.
"""

from __future__ import annotations

import math

import numpy as np

from ..bracket import LOST
from ..controllers.controller import ControllerLike, realisation
from ..errors import ProblemError
from ..linear.form import StandardForm
from ..model.added_channels import in_place_of
from ..model.blocks import Blocks
from ..model.features import (
    DELAY,
    ENDOGENOUS,
    FILTER,
    JOINT,
    LIMIT,
    REGRET,
    SERVO,
    SPECTRAL,
    TARGET,
)
from ..model.noise import Noise, as_noise, marginals_of, moments_of
from ..model.problem import Problem, require_inputs, require_supported, stated_arguments
from ..model.system import SystemLike, as_system
from ..reductions import reduce
from ..thresholds import AGREEMENT
from ..utils.input import require_type
from ..utils.linalg import Array, diagonal
from ..utils.runtime import quiet

# The largest relative rounding error of a cost that is returned, so that three digits are left. A
# bare float cannot be marked as unverified, so a less accurate cost is refused.
MAX_RELATIVE_ERROR = 1e-3


@quiet
def expected_cost(
    problem: Problem,
    controller: ControllerLike,
    noise: Noise | None = None,
    system: SystemLike | None = None,
) -> float:
    """Compute the exact mean cost of a linear controller, by default under the nominal noise.

    On an infinite horizon this is the average cost per step, and `math.inf` for an unstable loop.
    If the problem's objective is regret, it is the mean regret.

    Args:
        problem: Gives the cost, and the plant and the noise unless they are replaced.
        controller: A `Controller`, a `Solution`, or a discrete python-control model from `y` to
            `u`.
        noise: A noise to use in place of the nominal one, such as `solution.noise`.
        system: A plant to use in place of the problem's, with the same dimensions. It may lack the
            channels that `Problem.covering` added, and then does not get their fictitious noise.

    Raises:
        ProblemError: Rounding may have left the cost fewer than three correct digits.

    Examples:
        The robust controller costs a little more than LQG under the nominal noise, and less under
        the least favourable noise:

        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example1")
        >>> robust = dr.solve(problem)
        >>> controllers = [dr.lqg(problem), robust.controller]
        >>> [round(dr.expected_cost(problem, each), 3) for each in controllers]
        [0.576, 0.593]
        >>> [round(dr.expected_cost(problem, each, robust.noise), 3) for each in controllers]
        [2.102, 2.049]
    """
    supported = {TARGET, LIMIT, SERVO, FILTER, REGRET, JOINT, SPECTRAL, ENDOGENOUS, DELAY}
    require_supported(problem, "expected_cost", supported)
    problem = on_plant(problem, system)
    noise = as_noise(problem, noise)
    require_inputs(problem)
    reduction = reduce(problem)
    policy = realisation(problem, controller)

    covariances, means = moments_of(problem, marginals_of(problem, noise))
    if noise.shaping is not None:  # stationary noise, which may be correlated over time
        loop = reduction.spectral_loop(policy)
        if loop is None:
            return math.inf
        cost, rounding = loop.cost(noise.shaping, means)
    elif noise.joint is not None:  # one distribution for the noise of all steps
        dense = reduction.dense_loop(policy)
        cost = dense.cost(noise.joint)
        rounding = dense.rounding(noise.joint)
    else:
        loop_cost = reduction.loop_cost(policy, noise.feedback)
        if loop_cost.loop.diverges:
            return math.inf
        cost = loop_cost.cost(covariances, means)
        rounding = loop_cost.rounding(covariances, means)

    # A cost that is truly zero has no correct digits, however small its rounding error. So the
    # error may also be compared with a tiny share of what the noise costs in one step.
    scale = max(cost, AGREEMENT * _one_step_cost(reduction.form, covariances, means))
    if not rounding <= MAX_RELATIVE_ERROR * scale:  # written so that a NaN is refused too
        shorten = "Use a short finite horizon" if problem.stationary else "Shorten the horizon"
        raise ProblemError(
            f"{LOST}: the closed loop has very high gains, or lets a mode grow that the cost does "
            f"not see. {shorten}, or give that mode a small weight if there is one"
        )
    return cost


def on_plant(problem: Problem, system: SystemLike | None) -> Problem:
    """Return the problem with `system` as its plant, or the problem itself if that is `None`.

    The new plant must have the old one's dimensions. Its signals are matched to those by name.
    It need not have the channels that `Problem.covering` added.
    """
    require_type("problem", problem, Problem)
    if system is None or system is problem.system:
        return problem
    # A filter is left out: the state cancels from its error only if its model is the true plant.
    supported = {TARGET, LIMIT, SERVO, REGRET, JOINT, SPECTRAL, ENDOGENOUS, DELAY}
    require_supported(
        problem, "another system", supported, "its error would then depend on the state"
    )
    stated = stated_arguments(problem)  # for a servo, these are without the bias
    new = as_system(system)
    old = stated["system"]
    if (new.n, new.m, new.p) != (old.n, old.m, old.p):
        raise ProblemError(f"system must have the dimensions of the problem's {old}, got {new}")
    new = in_place_of(new, old, stated["process"])
    # Without `process`, `replace` would refuse another `G` for a set that was made by
    # `EndogenousKLBall.covering`. Here the set is meant to stay as it is.
    return problem.replace(system=new, process=stated["process"], plants=())


def _one_step_cost(form: StandardForm, covariances: Blocks[Array], means: Blocks[Array]) -> float:
    """Estimate the cost of a state that is as large as `x_0` and one step's `G w` together.

    Only the order of magnitude matters, so this takes diagonal entries, at their largest over time.
    """
    weights = np.maximum(diagonal(form.cost.Q).max(axis=0), diagonal(form.cost.terminal))
    added = form.channel.covariance(covariances.process)
    variances = sum(diagonal(S).max(axis=0) for S in (covariances.initial, added))
    state_means = np.vstack([means.initial, form.channel.vector(means.process)])
    return weights @ (variances + (state_means**2).max(axis=0))
