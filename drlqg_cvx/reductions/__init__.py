"""The way from a stated `Problem` to the standard form of `linear/form.py`, and the way back.

Each feature of a problem has one file here, and `linear/` and `fast/` know none of them:

    target       the cost is centred on the target
    filtering    the plant becomes the dynamics of the prediction's error
    limit        a Lagrange multiplier times the limited signal's square joins the cost
    servo        the plant's own feedback cancels the bias; the way back adds the reference
    regret       what a clairvoyant controller would pay is subtracted from the cost

The servo also uses `steady_state.py`, which finds the state and the input that hold a reference.
A delay needs no file here: `model/delay.py` writes it out as a plain problem with more states.

There are two stages. `standard_form` gives the data. `reduce` wraps them in a `Reduction`, which
also knows how to solve for the feedback, and how to make the user's controller from filter gains.
"""

from ..linear.form import StandardForm
from ..model.features import REGRET, TARGET
from ..model.filtering import FilterProblem
from ..model.problem import Problem, has
from ..model.servo import ServoProblem
from .base import Reduction, plain_form
from .filtering import FilterReduction, error_form
from .regret import RegretReduction
from .servo import ServoReduction
from .target import with_target


def standard_form(problem: Problem) -> StandardForm:
    """The plant that the problem's controllers act on, with its cost and its noise.

    A limit is left out. `limit.py` adds it to this form, at a multiplier that the game chooses.
    """
    form = plain_form(problem)
    if has(problem, TARGET):
        form = with_target(form, problem.targets.x)
    if isinstance(problem, FilterProblem):
        form = error_form(form, problem.Z, problem.predict)
    return form


def reduce(problem: Problem, form: StandardForm | None = None) -> Reduction:
    """The reduction of a problem. Nothing is solved until it is asked for.

    Args:
        problem: Decides which reductions apply.
        form: The problem's `standard_form` with another cost or other noise, to use in its place.
    """
    form = form or standard_form(problem)
    reduction = Reduction(form)
    if isinstance(problem, FilterProblem):
        reduction = FilterReduction(form, problem)
    if isinstance(problem, ServoProblem):
        reduction = ServoReduction(form, problem)
    if has(problem, REGRET):
        reduction = RegretReduction(reduction)
    return reduction
