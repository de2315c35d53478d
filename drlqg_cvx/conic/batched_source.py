"""A user's set with a batched closed form, which verifies a bound only once it has been tested."""

from ..sets.base import Response
from ..sets.forms import respond
from ..utils.linalg import Array
from .cross_check import cross_check, steps_to_test, tolerance_of, why_untestable
from .solvers.solver import Solver
from .source import Source


class BatchedSource(Source):
    """Each bound from the closed form is compared with the set's constraints, at a few steps."""

    _contradicted = False  # whether such a comparison has failed

    @property
    def needs_solver(self) -> bool:
        """Only once the closed form has failed, since the bounds then come from a solver."""
        return self._contradicted

    def bound(self, F: Array, closed_form: bool = True) -> tuple[Response, str]:
        """The closed form's bound if it passes, and otherwise one from the constraints.

        If it cannot be tested, its bound comes with a doubt that says why.
        """
        if closed_form and (doubt := why_untestable(self)):
            return respond(self.set, F), doubt
        if closed_form and not self._contradicted:
            steps = steps_to_test(self)
            found = cross_check(self, F, Solver(), steps)
            self._contradicted = found.refuted or not found.error <= tolerance_of(self.part(steps))
            if not self._contradicted:
                return respond(self.set, F), ""
        return super().bound(F, closed_form=False)
