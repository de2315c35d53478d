"""Check that a controller was designed at the Lagrange multiplier that is stored with it.

The optimal state feedback of the Lagrangian game depends on the multiplier, but not on the noise.
So one Riccati equation tells what the feedback must be, and the game need not be solved again.
"""

import math

import numpy as np

from ...controllers.gains import implied_feedback
from ...errors import ProblemError
from ...linear.realisation import Realisation
from ...reductions import Reduction
from ...thresholds import NEGLIGIBLE_COST
from ...utils.linalg import diagonal, reciprocal


def feedback_error(lagrangian: Reduction, policy: Realisation) -> float:
    """Measure how far a controller's state feedback is from the best one, `K`, of a Lagrangian.

    An error `e_i` in column `i` of the feedback wastes `e_i' W e_i` for each squared unit of that
    state, where `W = R + B' P B` and `P` is the next step's cost-to-go. The result has no units:

        max over the states i of  sqrt(sum_t e_i' W e_i / sum_t (K' W K + NEGLIGIBLE_COST P)_ii)

    The controller's feedback is read from its matrices in `policy`, and not from a stored gain.
    """
    form = lagrangian.form
    if policy.A.shape[-1] < form.system.n:  # it has no estimate of the state to feed back
        return math.inf
    try:
        best = lagrangian.regulator
    except ProblemError:  # no design has this multiplier
        return math.inf
    weight = form.cost.R + form.B.mT @ best.P[1:] @ form.B
    error = implied_feedback(policy, form.C) - best.K
    wasted = diagonal(error.mT @ weight @ error)
    # A state that needs no feedback is measured by its cost-to-go instead.
    size = diagonal(best.K.mT @ weight @ best.K) + NEGLIGIBLE_COST * diagonal(best.P[1:])
    return float(np.sqrt(abs(wasted.sum(axis=0)) * reciprocal(size.sum(axis=0))).max())
