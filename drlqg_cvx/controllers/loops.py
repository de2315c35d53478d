"""A user's controller in closed loop with the plant of a problem."""

from dataclasses import replace

from ..linear.closed_loop import ClosedLoop
from ..linear.realisation import actuator_of, sensor_of
from ..model.problem import Problem
from ..reductions import reduce, standard_form
from ..utils.linalg import Array
from ..utils.types import Record
from .controller import Controller, ControllerLike, realisation


def closed_loop(
    problem: Problem, controller: ControllerLike, feedback: Array | None = None
) -> ClosedLoop:
    """The closed loop. `feedback` is that of a decision-dependent adversary; see `Noise`."""
    return reduce(problem).closed_loop(realisation(problem, controller), feedback)


def with_plant_model(controller: Controller, problem: Problem) -> Controller:
    """The controller with this plant's `sensor` and `B_u`, which `skip` and `applied` need.

    The controller is returned unchanged unless it has a filter gain, and has the sizes, the
    signals' names and the horizon of an observer of this plant. Its values are not checked.
    """
    system, L = problem.system, controller.filter_gain
    same_signals = controller.inputs == system.outputs and controller.horizon == problem.horizon
    observes = L is not None and L.shape[-2:] == controller.B.shape[-2:] == (system.n, system.p)
    if not (same_signals and observes):
        return controller
    form = standard_form(problem)
    stacks = {"sensor": sensor_of(form)}
    if controller.outputs == form.system.inputs:
        stacks["B_u"] = actuator_of(form)
    fields: Record = {name: X[0] if problem.stationary else X for name, X in stacks.items()}
    return replace(controller, **fields)
