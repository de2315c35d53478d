"""The form of (L) and (U) for a reader, which `scaled=False` selects.

It keeps the problem's own units, and gives each matrix its name in the manual. A program then
prints as its formulas are written, but solves accurately only if the problem is well scaled.
"""

import cvxpy as cp

from ...linear.estimation import Estimation
from ...model.blocks import Blocks
from ...utils.linalg import Array
from .form import Data, Layout, Stepwise
from .scaling import Scaling
from .steps import Steps, stacked


class Printed:
    """The `Formulation` that changes no coordinate, and has one named matrix for each step.

    Args:
        estimation: The controller's side of the game.
        reference: Typical covariances. They do not enter the programs, and only help to read the
            gains from a solution of (U).
    """

    unit: float = 1.0
    unused: Array | None = None

    def __init__(self, estimation: Estimation, reference: Blocks[Array]) -> None:
        self._estimation, self._reference = estimation, reference
        stepwise = Stepwise()
        self.layout: Layout = stepwise
        named = stepwise.constant
        plain = Data.of(estimation)
        G = plain.entry.process
        # The noise of step `t` is weighted by `P_{t+1}`, so these names count from 1.
        process_weight = named("P" if G is None else "(G.T P G)", plain.P.process, first=1)
        self.data = plain._replace(
            A=named("A", plain.A),
            coupling=named("[I; -C]", plain.coupling),
            P=Blocks(named("P_0", plain.P.initial), process_weight, None),
            entry=Blocks(None, None if G is None else named("G", G), None),
            Theta=named("Theta", plain.Theta),
        )

    def error_covariance(self, E: Steps) -> cp.Expression:
        """Stack the variables of (L), which are in the problem's units already."""
        return stacked(E)

    def dual_matrix(self, Y: Steps) -> cp.Expression:
        """Stack the variables of (U), which are in the problem's units already."""
        return stacked(Y)

    def recover_gain(self, Y: Array) -> Array:
        """Read the filter gains from a value of the variable of (U).

        That takes a decision on which eigenvalues are zero, which must not depend on the problem's
        units. So it is done in the scaled coordinates.
        """
        scaling = Scaling(self._estimation, self._reference)
        scaled_Y = scaling.root.mT @ Y @ scaling.root / scaling.unit  # undoes its `dual_matrix`
        return scaling.recover_gain(scaled_Y)
