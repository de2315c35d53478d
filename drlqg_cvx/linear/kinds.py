"""Which prices and which closed loop go with a problem."""

from .._linalg import Array
from ..model.filtering import FilterProblem
from ..model.problem import Problem
from ..model.servo import ServoProblem
from .closed_loop import ClosedLoop
from .controller import ControllerLike
from .filtering import FilterRegulator
from .regulator import Regulator
from .servo import ServoLoop, ServoRegulator


def regulator_of(problem: Problem) -> Regulator:
    """Gives the prices, and makes a controller of filter gains."""
    if isinstance(problem, ServoProblem):
        return ServoRegulator(problem, regulator_of(problem.regulation))
    return FilterRegulator(problem) if isinstance(problem, FilterProblem) else Regulator(problem)


def loop_of(
    problem: Problem, controller: ControllerLike, feedback: Array | None = None
) -> ClosedLoop:
    """The loop whose mean cost the game is about."""
    if isinstance(problem, ServoProblem) and problem.stationary:
        return ServoLoop(problem, controller, feedback)
    return ClosedLoop(problem, controller, feedback)
