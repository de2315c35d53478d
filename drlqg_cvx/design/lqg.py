"""`lqg`: the standard LQG controller, which is the baseline for a robust design."""

from __future__ import annotations

from ..controllers.controller import Controller
from ..games import game_of
from ..model.problem import Problem
from ..utils.runtime import quiet


@quiet
def lqg(problem: Problem) -> Controller:
    """Design the standard LQG controller, which assumes that the nominal noise is exact.

    It is the Kalman filter of the nominal covariances, followed by the LQR feedback. Use it as the
    baseline for a robust design. If the problem has an `RMSLimit`, the controller meets it under
    the nominal noise, but not necessarily under the rest of the set. If a joint set's nominal is
    correlated over time, the result is the best linear controller for that correlated noise.

    Args:
        problem: The plant, the cost and the ambiguity sets, of which only the nominals are used.

    Examples:
        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example1")
        >>> controller = dr.lqg(problem)
        >>> controller.feedback_gain[0].round(3)  # K at step 0
        array([[1.811, 0.739]])
        >>> round(dr.expected_cost(problem, controller), 4)
        0.5762
    """
    return game_of(problem).nominal_controller()
