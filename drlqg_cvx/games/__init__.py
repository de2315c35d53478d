"""One kind of game in each folder, behind the interface `Game`."""

from .._input import require_type
from ..model.problem import Problem
from .base import Game
from .endogenous.game import EndogenousGame
from .exogenous.game import ExogenousGame


def game_of(problem: Problem) -> Game:
    """The game of a problem. Nothing that has called this asks again which kind it is."""
    require_type("problem", problem, Problem)
    return EndogenousGame(problem) if problem.endogenous else ExogenousGame(problem)
