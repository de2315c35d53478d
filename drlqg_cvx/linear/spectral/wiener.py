"""The minimum mean cost of any controller, against one Gaussian noise that is correlated over time.

Any such noise in the ambiguity set gives a lower bound on the value of the game. Let a shaping
filter make it from the unit white noise `e`:

    q+ = As q + Bs e        xi = Cs q + Ds e

Against the plant with this filter attached, LQG is optimal among all controllers, linear or not. By
the separation principle its cost has two parts. The first is that of a controller which measures
`x`, `q` and the present `e`. In the terms of `plant.py`, it plays `c = -E[pull | q, e]`. The second
is the error of the Kalman filter's estimate of that controller's `Delta u`.
"""

from typing import NamedTuple

import numpy as np

from ...errors import ProblemError
from ...utils.linalg import EPS, Array, block, block_diagonal, cholesky
from ...utils.lti import StableSystem, covariance_root
from ..lyapunov import stationary_lyapunov, stein
from ..modes import Plant, no_filter
from ..stationary import NoStabilisingSolution, stationary_riccati
from .loop import RoundedCost
from .plant import InnovationForm, SteadyPlant

# Newton's method stops once a step lowers the estimation error by less than this share.
_SETTLED = 1e-12

# Far from the solution, a Newton step may only halve the error, so allow one for each bit.
_NEWTON_STEPS = 60


class KalmanPredictor(NamedTuple):
    """The steady Kalman predictor `s+ = A s + B u + gain nu`, with the innovation `nu = y - C s`.

    Attributes:
        gain: Its gain. It allows for a correlation between `w` and `v`.
        error: The covariance of `x - s`.
        whitener: The matrix that gives the innovation the identity as its covariance.
    """

    gain: Array
    error: Array
    whitener: Array


def kalman_observer(plant: SteadyPlant, covariance: Array, diagnosis: Plant) -> KalmanPredictor:
    """The observer for a white `xi` of this covariance. `diagnosis` explains why there is none."""
    Gw, Gv = plant.Gw, plant.Gv
    W = Gw @ covariance @ Gw.T
    V = Gv @ covariance @ Gv.T
    try:
        error, gain = stationary_riccati(plant.A.T, plant.C.T, W, V, Gw @ covariance @ Gv.T)
    except NoStabilisingSolution as failure:
        raise no_filter(diagnosis._replace(W=W, V=V), failure) from None
    root = cholesky(plant.C @ error @ plant.C.T + V)
    if root is None:
        raise ProblemError(
            "with a joint set on an infinite horizon, no combination of the measurements may be "
            "exactly predictable; drop a redundant sensor, or give it some noise"
        )
    return KalmanPredictor(gain.T, error, np.linalg.inv(root))


def white_lqg(plant: SteadyPlant, observer: KalmanPredictor, covariance: Array) -> InnovationForm:
    """The LQG controller for the white noise of this covariance, from that noise's observer."""
    # The input that it would like is `-K x - lift Bc' P Gw xi`, and the innovation tells something
    # about both `x - s` and the present `xi`. These are their covariances with the innovation.
    with_state = observer.error @ plant.C.T
    with_noise = plant.Gw @ covariance @ plant.Gv.T
    with_input = -plant.K @ with_state - plant.lift @ plant.Bc.T @ plant.P @ with_noise
    D = with_input @ observer.whitener.T @ observer.whitener
    return InnovationForm(plant.A - plant.B @ plant.K, observer.gain + plant.B @ D, -plant.K, D)


def optimal_cost(
    plant: SteadyPlant, observer: KalmanPredictor, shaping: StableSystem
) -> RoundedCost:
    """The minimum mean cost or regret per step, against the zero-mean noise of this filter.

    Any stable `observer` gives the same result. Its error takes the place of `x`, which need not be
    stable, in the estimation problem.
    """
    As, Bs, Cs, Ds = shaping
    # Let `h_t = sum_j Ac'^j P Gw xi_{t+j}`, so that `pull = Bc' h`. Its mean given `q` is
    # `foreseen q`, and the present `e` adds `surprise e` to that.
    PGw = plant.P @ plant.Gw
    foreseen = stein(plant.Ac.T, As, PGw @ Cs)  # `sum_j Ac'^j P Gw Cs As^j`
    surprise = PGw @ Ds + plant.Ac.T @ foreseen @ Bs
    h = np.hstack([foreseen, surprise])  # like `xi` below, it is a map from `(q, e)`
    xi = np.hstack([Cs, Ds])

    # The `terms` add up to the first part of the cost. They are kept apart to size their rounding.
    if plant.regret:  # the part of `pull` that comes from the later `e` cannot be answered
        terms = np.array([np.vdot(surprise, plant.Ac @ plant.Gamma @ plant.Ac.T @ surprise)])
    else:  # completing the square leaves `w' (2 h - P w) - |Bc' h|^2`, with `w = Gw xi`
        state = stationary_lyapunov(As.T, Bs @ Bs.T) if len(As) else As
        covariance = block_diagonal(state, np.eye(Ds.shape[1]))
        w = plant.Gw @ xi
        pull = plant.Bc.T @ h
        products = (w, 2 * h), (w, -plant.P @ w), (pull, -pull)
        terms = np.array([np.vdot(left @ covariance, right) for left, right in products])

    error = _estimation_error(plant, observer, shaping, plant.Bc.T @ h)
    rounding = error.rounding + len(h.T) * EPS * abs(terms).sum()
    return RoundedCost(max(float(terms.sum() + error.value), 0.0), float(rounding))


def _estimation_error(
    plant: SteadyPlant, observer: KalmanPredictor, shaping: StableSystem, pull: Array
) -> RoundedCost:
    """The minimum mean square error in `Delta K x + pull (q, e)`, given the measurements so far.

    The matrix `pull` takes `(q, e)` to the mean of the signal of that name, given those two.
    """
    As, Bs, Cs, Ds = shaping
    n = len(plant.A)
    # The observer's error and `q` form the state of a stable system, whose output is the
    # innovation.
    into_error = plant.Gw - observer.gain @ plant.Gv
    A = block_diagonal(plant.A - observer.gain @ plant.C, As)
    A[:n, n:] = into_error @ Cs
    B = np.vstack([into_error @ Ds, Bs])
    C = observer.whitener @ np.hstack([plant.C, plant.Gv @ Cs])
    D = observer.whitener @ plant.Gv @ Ds
    wanted = block([[plant.Delta @ plant.K, pull]])  # a map from that state and `e`
    measured = np.hstack([C, D])

    # Newton's method on the filter's Riccati equation: find the error of a gain, and then the best
    # gain for that error. The system is stable, so the gain zero can start it. Every covariance is
    # a sum of squares. The general solver would subtract, since one `e` drives both the state and
    # the measurement, and it loses many digits where the measurements nearly determine `q`.
    moves = np.hstack([A, B])
    gain = np.zeros(C.T.shape)
    best = RoundedCost(np.inf, np.inf)
    for _ in range(_NEWTON_STEPS):
        closed, drive = np.split(moves - gain @ measured, [len(A)], axis=1)
        root = block_diagonal(covariance_root(closed, drive), np.eye(B.shape[1]))
        known = measured @ root
        regression = root @ np.linalg.pinv(known, rtol=0)  # of the state and `e` on the measurement
        gain = moves @ regression
        value = float(np.square(wanted @ (root - regression @ known)).sum())
        # In exact arithmetic the values fall, and near the end quadratically. So the last change
        # bounds what is left, or else it shows the rounding.
        change = best.value - value
        best = RoundedCost(min(value, best.value), abs(change))
        if not change > _SETTLED * value:
            break
    return best
