"""One kind of game in each folder, behind the interface `Game`."""

from ..model.problem import Problem, require_inputs
from ..utils.input import require_type
from .base import Game
from .endogenous.game import EndogenousGame
from .endogenous.steady.game import SteadyGame
from .exogenous.game import ExogenousGame
from .joint.game import JointGame
from .limited.game import LimitedGame


def game_of(problem: Problem) -> Game:
    """The game of a problem. Nothing that has called this asks again which kind it is."""
    require_type("problem", problem, Problem)
    require_inputs(problem)
    if problem.limits:
        return LimitedGame(problem, game_of)
    if problem.joint is not None:
        return JointGame(problem)
    if not problem.endogenous:
        return ExogenousGame(problem)
    return SteadyGame(problem) if problem.stationary else EndogenousGame(problem)
