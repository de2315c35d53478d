"""A user's controller in closed loop with the plant of a problem."""

from dataclasses import replace

from ..linear.closed_loop import ClosedLoop
from ..linear.realisation import sensor_of
from ..model.problem import Problem
from ..reductions import reduce, standard_form
from ..utils.linalg import Array
from .controller import Controller, ControllerLike, realisation


def closed_loop(
    problem: Problem, controller: ControllerLike, feedback: Array | None = None
) -> ClosedLoop:
    """The closed loop. `feedback` is that of a decision-dependent adversary; see `Noise`."""
    return reduce(problem).closed_loop(realisation(problem, controller), feedback)


def with_sensor(controller: Controller, problem: Problem) -> Controller:
    """The controller with the `sensor` of this plant, which `Run.skip` needs.

    The controller is returned unchanged unless it has a filter gain, and has the sizes, the
    measurements' names and the horizon of an observer of this plant. Its values are not checked.
    """
    system, L = problem.system, controller.filter_gain
    same_signals = controller.inputs == system.outputs and controller.horizon == problem.horizon
    observes = L is not None and L.shape[-2:] == controller.B.shape[-2:] == (system.n, system.p)
    if not (same_signals and observes):
        return controller
    sensor = sensor_of(standard_form(problem))
    return replace(controller, sensor=sensor[0] if problem.stationary else sensor)
