"""Which prices and which closed loop go with a problem."""

from ..errors import ProblemError
from ..model.filtering import FilterProblem
from ..model.problem import Problem
from ..model.servo import ServoProblem
from ..utils.linalg import Array
from .closed_loop import ClosedLoop
from .controller import ControllerLike
from .filtering import FilterRegulator
from .regret import Hindsight, RegretLoop
from .regulator import Regulator
from .servo import ServoLoop, ServoRegulator


def regulator_of(problem: Problem) -> Regulator:
    """Gives the prices, and makes a controller of filter gains."""
    if isinstance(problem, ServoProblem):
        regulator: Regulator = ServoRegulator(problem)
    else:
        regulator = (FilterRegulator if isinstance(problem, FilterProblem) else Regulator)(problem)
    if problem.objective == "regret":  # a noise costs what knowing it in advance would have saved
        prices = {"noise_weight": Hindsight(regulator).saving, "constant": 0.0}
        regulator.estimation = regulator.estimation._replace(**prices)  # type: ignore[arg-type]
    return regulator


def hindsight_of(problem: Problem) -> Hindsight | None:
    """The benchmark of a problem's regret, if that is its objective."""
    return Hindsight(regulator_of(problem.marginal)) if problem.objective == "regret" else None


def loop_of(
    problem: Problem, controller: ControllerLike, feedback: Array | None = None
) -> ClosedLoop:
    """The loop whose mean cost the game is about."""
    steady_servo = isinstance(problem, ServoProblem) and problem.stationary
    kind = ServoLoop if steady_servo else ClosedLoop
    if (hindsight := hindsight_of(problem)) is None:
        return kind(problem, controller, feedback)
    if feedback is not None:
        raise ProblemError(
            "regret does not apply to a noise with feedback, which cannot be foreseen"
        )
    return RegretLoop(kind(hindsight.deviation_problem(), controller), hindsight)
