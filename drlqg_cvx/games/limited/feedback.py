"""Whether a controller was designed at the multiplier that is stored with it."""

import math

import numpy as np

from ...controllers.gains import implied_feedback
from ...errors import ProblemError
from ...linear.realisation import Realisation
from ...reductions import Reduction
from ...thresholds import NEGLIGIBLE_COST
from ...utils.linalg import diagonal, reciprocal


def feedback_error(lagrangian: Reduction, policy: Realisation) -> float:
    """How far a controller's state feedback is from the best one for a Lagrangian.

    That feedback does not depend on the noise, so one Riccati equation gives it. Each column of the
    error is weighted by what it costs, `R + B' P B`, which frees it of the inputs' units.
    """
    form = lagrangian.form
    if policy.A.shape[-1] < form.system.n:  # it has no estimate of the state to feed back
        return math.inf
    try:
        best = lagrangian.regulator
    except ProblemError:  # no design has this multiplier
        return math.inf
    weight = form.cost.R + form.B.mT @ best.P[1:] @ form.B
    miss = implied_feedback(policy, form.C) - best.K
    wasted = diagonal(miss.mT @ weight @ miss)
    # A state that needs no feedback is measured by its cost-to-go instead.
    size = diagonal(best.K.mT @ weight @ best.K) + NEGLIGIBLE_COST * diagonal(best.P[1:])
    return float(np.sqrt(abs(wasted.sum(axis=0)) * reciprocal(size.sum(axis=0))).max())
