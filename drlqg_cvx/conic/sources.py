"""From ambiguity sets to *sources*, which are sets as the conic programs see them.

A `Source` (`source.py`) is one set over a number of steps. A game has three: the initial state,
the process noise and the sensor noise.
"""

from ..linear.form import StandardForm
from ..model.blocks import ROLES, Blocks
from ..sets.base import AmbiguitySet
from ..sets.forms import has_closed_form, respond
from ..utils.linalg import Array
from ..utils.runtime import quiet
from .product_source import source_of
from .solvers.solver import Solver
from .source import Source


def sources_of(form: StandardForm) -> Blocks[Source]:
    """Make the three sources of a standard form. That of the initial state has a single step."""
    return Blocks(*map(source_of, form.sets, (1, form.steps, form.steps), ROLES))


def typical_of(sources: Blocks[Source]) -> Blocks[Array]:
    """Return covariances with the size and the range of the sets' members, to scale a program."""
    return Blocks(*(source.typical for source in sources))


@quiet
def worst_covariances(noise_set: AmbiguitySet, F: Array) -> Array:
    """Find the member `Sigma` of a set that maximises `<F, Sigma>`, for each matrix of a stack `F`.

    The set's closed form is used if it has one, and otherwise a conic program.
    """
    if has_closed_form(noise_set):
        return respond(noise_set, F).covariance
    return source_of(noise_set, len(F)).maximise(F, Solver()).members
