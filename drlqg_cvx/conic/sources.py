"""The sources of a problem."""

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
    """The three sets of a standard form, as the conic programs see them."""
    return Blocks(*map(source_of, form.sets, (1, form.steps, form.steps), ROLES))


def typical_of(sources: Blocks[Source]) -> Blocks[Array]:
    """Covariances with the size and the range of the sets' members."""
    return Blocks(*(source.typical for source in sources))


@quiet
def worst_covariances(noise_set: AmbiguitySet, F: Array) -> Array:
    """Members that maximise `<F, Sigma>` for a stack `F`, by closed form or conic program."""
    if has_closed_form(noise_set):
        return respond(noise_set, F).covariance
    return source_of(noise_set, len(F)).maximise(F, Solver())[0]
