"""The coordinates in which (L) and (U) are well scaled. Scaling decides whether they solve.

A reference Kalman filter splits `(x, y)` into its error and its innovation, which are
uncorrelated, and whitens both. Near the reference, each step's matrix inequality is then near
the identity, whatever the units. The reference changes no optimum, provided that it has the
range of the sets' members.
"""

import numpy as np

from .._linalg import Array, block, sym, whiten
from ..linear.regulator import Regulator, payoff
from ..model.problem import Blocks


class Scaling:
    """The change of coordinates at reference covariances. All data are stacks.

    Attributes:
        gain: The reference filter gain `Lr`.
        error: `He`, where `He He'` is the reference error covariance after the measurement.
        innovation_inverse: `Hi^+`, where `Hi Hi'` is the reference innovation's covariance.
        state: `J [I; C]`, with `J = [[He^+, -He^+ Lr], [0, Hi^+]]`.
        noise: `J [0; I]`.
        unused: A diagonal matrix with ones at the rows of `J` that are zero, where a reference
            covariance is singular.
        unit: The reference cost per step, in which objectives are measured.
    """

    def __init__(self, regulator: Regulator, reference: Blocks[Array]) -> None:
        C, V = regulator.problem.stages.C, reference.measurement
        S, L = regulator.filter(reference)
        passed = np.eye(C.shape[-1]) - L @ C
        self.gain = L
        self.error, error_inverse = whiten(sym(passed @ S @ passed.mT + L @ V @ L.mT))
        _, self.innovation_inverse = whiten(sym(C @ S @ C.mT + V))
        self.state = block([[error_inverse @ passed], [self.innovation_inverse @ C]])
        self.noise = block([[-error_inverse @ L], [self.innovation_inverse]])
        used = [inverse.any(axis=2) for inverse in (error_inverse, self.innovation_inverse)]
        self.unused = ~np.concatenate(used, axis=1)[:, None, :] * np.eye(self.state.shape[1])
        self.unit = payoff(regulator.sensitivities(L), reference) / len(L) or 1.0

    def recover_gain(self, Y: Array) -> Array:
        """`L = Lr - He Y11^+ Y12 Hi^+`, from the scaled variable of (U).

        `Y11` is singular near the horizon, where part of the error has no price. There the
        reference gain stays.
        """
        n = self.error.shape[-1]
        priced = np.linalg.pinv((Y - self.unused)[:, :n, :n], rcond=1e-6, hermitian=True)
        return self.gain - self.error @ priced @ Y[:, :n, n:] @ self.innovation_inverse
