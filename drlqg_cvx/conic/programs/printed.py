"""(L) and (U) as the manual prints them: the problem's own units, and names for everything."""

import cvxpy as cp

from ...linear.estimation import Estimation
from ...model.problem import Blocks
from ...utils.linalg import Array
from .form import Data, Layout, Stepwise
from .scaling import Scaling
from .steps import Steps, stacked


class Printed:
    """The `Form` that changes no coordinate. `reference` only helps to read the gains off `Y`."""

    unit: float = 1.0
    unused: Array | None = None

    def __init__(self, estimation: Estimation, reference: Blocks[Array]) -> None:
        self._estimation, self._reference = estimation, reference
        stepwise, plain = Stepwise(), Data.of(estimation)
        self.layout: Layout = stepwise
        named = stepwise.constant
        G = plain.entry.process
        price = named("P" if G is None else "(G.T P G)", plain.P.process, first=1)
        self.data = plain._replace(
            A=named("A", plain.A),
            coupling=named("[I; -C]", plain.coupling),
            P=Blocks(named("P_0", plain.P.initial), price, None),
            entry=Blocks(None, None if G is None else named("G", G), None),
            Theta=named("Theta", plain.Theta),
        )

    def error_covariance(self, E: Steps) -> cp.Expression:
        return stacked(E)

    def dual_matrix(self, Y: Steps) -> cp.Expression:
        return stacked(Y)

    def recover_gain(self, Y: Array) -> Array:
        scaling = Scaling(self._estimation, self._reference)
        return scaling.recover_gain(scaling.root.mT @ Y @ scaling.root / scaling.unit)
