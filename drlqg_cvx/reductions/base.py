"""The plain problem, which is in the standard form already. Other reductions change parts of it."""

from functools import cached_property

import numpy as np

from ..linear.closed_loop import ClosedLoop
from ..linear.dense_loop import DenseLoop
from ..linear.estimation import Estimation
from ..linear.form import StageCost, StandardForm
from ..linear.hindsight import Hindsight
from ..linear.loop_cost import LoopCost
from ..linear.realisation import Realisation, observer_controller
from ..linear.regulator import Regulator, estimation_of, optimal_regulator
from ..linear.spectral.loop import SpectralLoop
from ..linear.spectral.plant import SteadyPlant
from ..model.problem import Problem
from ..utils.linalg import Array


def plain_form(problem: Problem) -> StandardForm:
    """The problem's plant, weights and noise as a standard form, without any of its features."""
    system, stages, steps = problem.system, problem.stages, problem.steps
    terminal = np.zeros((system.n, system.n)) if problem.stationary else problem.cost.terminal
    no_targets = np.zeros((steps + 1, system.n)), np.zeros((steps, system.m))
    cost = StageCost(stages.Q, stages.R, stages.N, terminal, *no_targets)
    sets = problem.marginal.sets  # these are `problem.sets`, unless there is one joint set
    return StandardForm(system, cost, problem.stationary, sets, problem.nominal, problem.means)


class Reduction:
    """A standard form, with the steps by which a game designs a controller and evaluates one.

    To design, a game plays on `estimation`, and passes the filter gains that it finds to `realise`.
    To evaluate any controller, it calls `loop_cost`. If the noise is correlated over time, it
    calls `dense_loop` or `spectral_loop`.
    """

    def __init__(self, form: StandardForm) -> None:
        self.form = form

    @cached_property
    def regulator(self) -> Regulator:
        """The optimal state feedback."""
        return optimal_regulator(self.form)

    @cached_property
    def estimation(self) -> Estimation:
        """The problem of choosing the filter gains, which is all that the regulator leaves."""
        return estimation_of(self.form, self.regulator)

    def realise(self, L: Array) -> Realisation:
        """The way back: the controller that has the filter gains `L`."""
        return self.with_reference(observer_controller(self.form, self.regulator, L))

    def with_reference(self, policy: Realisation) -> Realisation:
        """Add a reference's gains to a controller whose first states predict the plant's.

        Only a servo has any.
        """
        return policy

    def closed_loop(self, policy: Realisation, feedback: Array | None = None) -> ClosedLoop:
        """The plant in closed loop with any controller."""
        return ClosedLoop(self.form, policy, feedback)

    def loop_cost(self, policy: Realisation, feedback: Array | None = None) -> LoopCost:
        """The objective of any controller, as a function of independent noises."""
        return LoopCost(self.closed_loop(policy, feedback), self.form.cost)

    def dense_loop(self, policy: Realisation) -> DenseLoop:
        """The objective of any controller, as a function of correlated noise."""
        return DenseLoop(self.form, policy)

    def spectral_loop(self, policy: Realisation) -> SpectralLoop | None:
        """The same on an infinite horizon. It is `None` if the average cost is infinite."""
        cost = self.loop_cost(policy)
        return None if cost.loop.diverges else SpectralLoop(cost)

    @cached_property
    def steady_plant(self) -> SteadyPlant:
        """On an infinite horizon, the plant on which to design against correlated noise."""
        return SteadyPlant(Hindsight(self.form, self.regulator), regret=self.benchmark is not None)

    @property
    def benchmark(self) -> Hindsight | None:
        """The controller whose cost the objective subtracts, if there is one."""
        return None
