"""Distributionally robust LQG control, with certified bounds."""

from importlib.metadata import version

from . import conic
from .certify import certify
from .check_set import SetReport, check_set
from .dynamics import Dynamics, best_response_dynamics
from .errors import ConvergenceError, DRLQGError, ProblemError, SolverError
from .linear.closed_loop import expected_cost
from .linear.controller import Controller
from .linear.regulator import lqg
from .model.cost import Cost
from .model.noise import Noise
from .model.problem import Problem
from .model.system import System
from .results import Certificate, Check, Solution, WorstCase
from .sets.base import AmbiguitySet
from .sets.endogenous_kl import EndogenousKLBall
from .sets.gaussian import Gaussian
from .sets.kl import KLBall
from .sets.moment import MomentBall
from .sets.wasserstein import WassersteinBall
from .solve import solve
from .verify import Verification, verify

__version__ = version("drlqg-cvx")

from .worst_case import worst_case

# Until the export list is complete, each optional part names its own exports in `__all__`.
for _name in ("endogenous", "io", "study", "study.wdrc", "prove"):
    try:
        _module = __import__("importlib").import_module(f"drlqg_cvx.{_name}")
    except ModuleNotFoundError as _error:
        if not str(_error.name).startswith("drlqg_cvx."):
            raise
    else:
        globals().update({_x: getattr(_module, _x) for _x in getattr(_module, "__all__", ())})
