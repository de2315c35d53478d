"""What a kind of game supplies. It gathers evidence, and leaves every verdict to the judge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ..bracket import Bracket, judge
from ..conic.solvers.solver import Solver
from ..controllers.controller import Controller, ControllerLike, controller_of, realisation
from ..linear.form import StandardForm
from ..linear.loop_cost import LoopCost
from ..model.blocks import Blocks
from ..model.features import Feature
from ..model.limit import LimitResult
from ..model.noise import Multipliers, Noise
from ..model.problem import Problem
from ..model.system import System
from ..reductions import Reduction, reduce
from ..utils.linalg import Array
from ..utils.types import Numbers, Record
from .budget import Budget
from .checks import Check, Comparison

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Evidence:
    """A bracket, with the noise and the multipliers that its ends rest on."""

    bracket: Bracket
    method: str
    noise: Noise
    multipliers: Multipliers
    limits: tuple[LimitResult, ...] = field(default=(), kw_only=True)


@dataclass(frozen=True)
class Design(Evidence):
    """A controller with its evidence. If it `must_converge`, to stop short is an error."""

    controller: Controller
    iterations: int
    estimate: float | None = None
    must_converge: bool = True

    @property
    def claim(self) -> Claim:
        """What the design says, once it has been judged."""
        lower, upper, status, *_ = judge(self.bracket)
        points = self.controller, self.noise, self.multipliers
        return Claim(*points, lower, upper, status, self.limits)


class Claim(NamedTuple):
    """What `recompute` and `case` may read of a solution."""

    controller: Controller
    noise: Noise
    multipliers: Multipliers
    lower: float
    upper: float
    status: str
    limits: tuple[LimitResult, ...] = ()


class Recomputed(NamedTuple):
    """A fresh bracket, checks of what was stored, and the share by which the ends may differ."""

    bracket: Bracket
    checks: tuple[Check, ...]
    tolerance: float


class Case(NamedTuple):
    """The comparisons that would certify a solution, and other computations of its value.

    It has a `design` if it found the solution itself, and `recomputed` if that was given.
    """

    comparisons: list[Comparison]
    lower_conic: float | None = None
    upper_conic: float | None = None
    fast: float | None = None
    evaluated: tuple[str, ...] = ()
    design: Design | None = None
    recomputed: Recomputed | None = None


class Game(ABC):
    """One problem, as `solve`, `worst_case`, `verify` and `certify` see it. Making one is free.

    Args:
        problem: What the user stated.
        form: Its standard form with another cost, to play on in its place; see `LimitedGame`.
    """

    name: ClassVar[str]
    """What a refusal calls this kind of game."""

    supports: ClassVar[Collection[Feature]]
    """The features that a problem of this game may have."""

    closes: ClassVar[bool] = True
    """Whether the two ends meet. If not, they come from a search that more time can improve."""

    remark: ClassVar[str] = ""
    """What a reader of any result should know."""

    upper_program: ClassVar[str] = "(U)"
    """The name of the program behind a certificate's `upper_conic`."""

    def __init__(self, problem: Problem, form: StandardForm | None = None) -> None:
        self.problem, self._form = problem, form

    @cached_property
    def reduction(self) -> Reduction:
        """The standard form that the game is played on, and the way back from it."""
        return reduce(self.problem, self._form)

    def controller(self, L: Array) -> Controller:
        """The optimal feedback, behind a filter with the gains `L`."""
        return controller_of(self.reduction.form, self.reduction.realise(L))

    def loop_cost(self, controller: ControllerLike, feedback: Array | None = None) -> LoopCost:
        """The objective of any controller, as a function of the noise."""
        return self.reduction.loop_cost(realisation(self.problem, controller), feedback)

    def nominal_controller(self) -> Controller:
        """The best controller for the nominal noise."""
        _, L = self.reduction.estimation.filter(self.problem.nominal)
        return self.controller(L)

    @property
    @abstractmethod
    def multiplier_shapes(self) -> Blocks[Shape] | Shape:
        """The form of a solution's multipliers."""

    @abstractmethod
    def designs(
        self, method: str, tol: float | None, solver: Solver, options: Record
    ) -> Iterator[Design]:
        """The method's design, and then, as long as none has converged, those that may follow."""

    def settled(self, method: str, tol: float | None, solver: Solver, options: Record) -> Design:
        """The first of `designs` that need not be improved, or else the last."""
        for design in self.designs(method, tol, solver, options):
            if design.claim.status == "converged" or not design.must_converge:
                break
        return design

    @abstractmethod
    def worst_case(
        self, controller: ControllerLike, method: str, solver: Solver, tau: Numbers | None
    ) -> Evidence:
        """A bracket on the worst case of any linear controller."""

    def random_plant(self, rng: np.random.Generator) -> System:
        """One of the plants that the sets allow."""
        return self.problem.system

    def costliest_plant(self, controller: ControllerLike, rng: np.random.Generator) -> Problem:
        """The problem on the plant that was found to cost most, with the sets that this leaves."""
        return self.problem

    @abstractmethod
    def recompute(self, claim: Claim) -> Recomputed:
        """A solution's bracket again, trusting none of its figures."""

    @abstractmethod
    def case(self, budget: Budget, tol: float, given: Claim | None) -> Case:
        """Solve the game in every way that there is time for, to certify a solution."""
