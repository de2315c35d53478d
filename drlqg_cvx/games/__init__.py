"""One kind of game in each folder, behind the interface `Game` of `base.py`."""

from ..model.problem import Problem, require_inputs, require_supported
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
    game = _unlimited_game(problem)
    require_supported(problem, game.name, game.supports)
    # A limit makes a series of such games, each with another multiplier in its cost.
    return LimitedGame(problem, type(game)) if problem.limits else game


def _unlimited_game(problem: Problem) -> Game:
    """The game that the problem's sets call for."""
    if problem.joint is not None:
        return JointGame(problem)
    if not problem.endogenous:
        return ExogenousGame(problem)
    return SteadyGame(problem) if problem.stationary else EndogenousGame(problem)
