"""`lqg`: the design that trusts the nominal noise."""

from __future__ import annotations

from ..controllers.controller import Controller
from ..games import game_of
from ..model.problem import Problem
from ..utils.runtime import quiet


@quiet
def lqg(problem: Problem) -> Controller:
    """The LQG controller for the nominal noise. It keeps a limit only under that noise."""
    return game_of(problem).nominal_controller()
