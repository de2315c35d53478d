"""Estimate the rounding error in the cost of a designed controller.

A design computes the expected cost of its filter gains `L` as

    constant + sum_i <F_i, Sigma_i>,

where `Sigma_i` are the noise covariances, and the sensitivities `F_i` come from the Riccati and
Lyapunov recursions. Under high gains or with unstable modes, large terms cancel in those
recursions, and the result can differ from the true cost of the controller. A bound counts as
verified only if this error is small, so `design_rounding` estimates it. The section "Rounding" of
`docs/mathematics.md` describes the method.
"""

import math

import numpy as np

from ...errors import ProblemError
from ...linear.costs import payoff, payoff_rounding
from ...model.blocks import Blocks
from ...model.channel import Channel
from ...reductions import Reduction
from ...thresholds import AGREEMENT
from ...utils.linalg import EPS, Array, cholesky, deviations, diagonal, inner, matvec


def design_rounding(
    reduction: Reduction, L: Array, F: Blocks[Array], *noises: Blocks[Array]
) -> float:
    """Estimate by how much `constant + <F, noise>` may differ from the controller's true cost.

    Args:
        reduction: Gives the state feedback, the constant of the cost, and the closed loop.
        L: The filter gains.
        F: The sensitivities of the cost to the covariances, under these gains.
        noises: The covariances at which the cost is used, such as those of the two bounds. A
            relative error is converted to an absolute one by the cost under the first.

    Returns:
        The absolute error. It is infinite if the closed loop's cost cannot be computed.
    """
    estimation = reduction.estimation
    channel, means = estimation.channel, reduction.form.means

    # The rounding of the final sum. Its terms cancel in the coordinates of the state, so a noise
    # that enters through `G` is first written as a noise on the state.
    F_on_state = F
    if channel.G is not None:
        F_on_state = estimation._replace(channel=Channel()).sensitivities(L)
    on_state = (noise._replace(process=channel.covariance(noise.process)) for noise in noises)
    sum_error = max(payoff_rounding(F_on_state, noise) for noise in on_state)
    sum_error += reduction.regulator.mean_rounding

    # The rounding inside the recursions. For most problems a cheap bound shows it to be negligible.
    relative_error = _cancellation_bound(reduction, L, F_on_state) * EPS
    if relative_error <= AGREEMENT / 10:
        return sum_error + relative_error * (estimation.constant + payoff(F, noises[0]))

    # Otherwise compute the cost again from the closed loop, which shares no recursion with `F`.
    try:
        cost = reduction.loop_cost(reduction.realise(L))
        if cost.loop.diverges:
            return math.inf
        F_errors = list(map(np.subtract, F, cost.sensitivities()))
        # Absolute values keep the differences of separate steps from cancelling by chance.
        difference = max(sum(abs(x).sum() for x in map(inner, F_errors, noise)) for noise in noises)
        difference += abs(cost.mean_run_cost(means) - estimation.constant)
        average_noise = Blocks(*(np.mean(parts, axis=0) for parts in zip(*noises, strict=True)))
        # The worst-case noise moves with `F`, so a difference at a fixed noise is counted twice.
        return sum_error + 2 * float(difference) + cost.rounding(average_noise, means)
    except ProblemError:  # the loop's cost overflows, or its Lyapunov equation cannot be solved
        return math.inf


def _cancellation_bound(reduction: Reduction, L: Array, F: Blocks[Array]) -> float:
    """Bound the ratio of the closed loop's cost terms, before they cancel, to the cost itself.

    One step's terms add up to about `sum_i terms_i^2 x_i^2`, with the vector `terms` below. If `Q`
    is positive definite, then `x_i^2 <= (Q^-1)_ii x' Q x`, so the cost bounds every state. The
    result is therefore a multiple of `sum_i terms_i^2 (Q^-1)_ii`, at its largest over the steps.

    It is infinite where the cost does not bound `x' Q x`: with a cross weight `N`, with a target,
    or for regret, which subtracts the cost of a `benchmark`. Here `F.process` must be the
    sensitivity to a noise on the state, and not to `w`.
    """
    form = reduction.form
    A, B, C, R = form.A, form.B, form.C, form.cost.R
    Q = form.cost.Q
    if (Q[0] == Q).all():  # one matrix is then factored and inverted, in place of all the steps'
        Q = Q[0]
    cost_bounds_state = not (form.cost.N.any() or form.cost.has_target or reduction.benchmark)
    if not cost_bounds_state or cholesky(Q) is None:
        return math.inf

    # Follow the loop backward, with absolute values so that nothing cancels. Each vector is the
    # square root of the most that one unit of that signal can cost. The `deviations` of a matrix
    # are the square roots of its diagonal, and every vector has a row for each step.
    next_state = deviations(F.process)
    state = matvec(abs(A).mT, next_state) + deviations(Q)
    inputs = matvec(abs(B).mT, next_state) + deviations(R)
    estimate = state + matvec(abs(reduction.regulator.K).mT, inputs)
    output = matvec(abs(L).mT, estimate)
    terms = estimate + matvec(abs(C).mT, output)
    return 4 * float((terms**2 * diagonal(np.linalg.inv(Q))).sum(axis=-1).max())
