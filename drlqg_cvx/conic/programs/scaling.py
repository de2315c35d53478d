"""The coordinates in which (L) and (U) are well scaled. Scaling decides whether they solve.

Each step has the inequality `diag(S, V) >= [I; -C] E [I; -C]'`. A reference Kalman filter gives
sizes to `S`, `V` and `E`, and each is whitened by its own, so that near the reference the
inequality is of size one whatever the units. Whitening leaves a rotation free, which is spent
on making `C` diagonal: that keeps the programs sparse. The reference changes no optimum,
provided that it has the range of the sets' members.
"""

import cvxpy as cp
import numpy as np

from ...linear.costs import payoff
from ...linear.estimation import Estimation
from ...model.problem import Blocks
from ...thresholds import TINY
from ...utils import cones
from ...utils.linalg import Array, block, block_diagonal, psd_solve, whiten
from .form import Data, Layout, Stacked

# A noise-free output that sees a direction more faintly does not reveal it.
EXACT_OUTPUT = 1e-9

# An error with a lower price is a solver's noise, so its gain is not read off.
FREE_ERROR = 1e-6


class Scaling:
    """The `Form` that is scaled at reference covariances. All data are stacks.

    With the references `S = Hs Hs'`, `V = Hv Hv'` and `E = He He'`, the data's `coupling` is
    `[Hs^+; -Hv^+ C] He`, which has a cosine and a sine in each column.

    Attributes:
        root: `diag(Hs, Hv)`.
        unused: The projector on the directions in which `S` or `V` is singular.
        unit: The reference cost per step, in which objectives are measured.
    """

    def __init__(self, estimation: Estimation, reference: Blocks[Array]) -> None:
        C = estimation.C
        p, n = C.shape[1:]
        S, self._gain = estimation.filter(reference)
        (Hs, state), (Hv, noise) = whiten(S), whiten(reference.measurement)
        no_state = ~np.any(Hs, axis=1, keepdims=True) * np.eye(Hs.shape[1])
        no_noise = ~np.any(Hv, axis=1, keepdims=True) * np.eye(Hv.shape[1])

        # The error lives where the state is uncertain and no noise-free output reveals it.
        exact = (np.eye(p) - Hv @ noise) @ C @ Hs * no_noise.any(axis=(1, 2), keepdims=True)
        exact /= np.maximum(np.linalg.norm(C @ Hs, axis=2, keepdims=True), TINY)
        _, strength, directions = np.linalg.svd(exact, full_matrices=False)
        revealed = directions * (strength > EXACT_OUTPUT)[:, :, None]
        settled = no_state + revealed.mT @ revealed

        left, ratio, right = np.linalg.svd(noise @ C @ Hs @ (np.eye(n) - settled))
        ratio = np.pad(ratio, ((0, 0), (0, n - ratio.shape[1])))[:, None, :]
        cosine = 1 / np.hypot(1, ratio)
        kept = (np.eye(n) - right @ settled @ right.mT) * cosine
        Hs, Hv = Hs @ right.mT, Hv @ left
        state, noise, self._error = right @ state, left.mT @ noise, Hs @ kept
        no_state, no_noise = right @ no_state @ right.mT, left.mT @ no_noise @ left
        self.root, self._inverse = block_diagonal(Hs, Hv), block_diagonal(state, noise)
        self.unused: Array | None = block_diagonal(no_state, no_noise)
        self.unit = payoff(estimation.sensitivities(self._gain), reference) / len(C) or 1.0
        self._innovation = block([[C @ Hs, Hv]])

        # Each term of S is whitened by itself, so that CVXPY never multiplies out a long chain.
        plain, He = Data.of(estimation), self._error
        ahead, G = state[plain.after], plain.entry.process
        self.layout: Layout = Stacked()
        self.data = plain._replace(
            A=ahead @ plain.A @ He[plain.before],
            coupling=block([[kept], [-np.eye(p, n) * ratio * cosine]]),
            P=Blocks(plain.P.initial / self.unit, plain.P.process / self.unit, None),
            Theta=He.mT @ plain.Theta @ He / self.unit,
            entry=Blocks(state[:1], ahead if G is None else ahead @ G, noise),
        )

    def error_covariance(self, E: cp.Expression) -> cp.Expression:
        return cones.congruence(self._error, E)

    def dual_matrix(self, Y: cp.Expression) -> cp.Expression:
        return self.unit * cones.congruence(self._inverse.mT, Y)

    def recover_gain(self, Y: Array) -> Array:
        """The filter gains from the scaled variable of (U), as a correction to the reference.

        The price `M` of the error is singular near the horizon, where part of the error costs
        nothing. There the reference gain stays.
        """
        Y, innovation = self.data.coupling.mT @ Y, self._innovation
        price = np.linalg.pinv(Y @ self.data.coupling, rcond=FREE_ERROR, hermitian=True)
        per_innovation = psd_solve(innovation @ innovation.mT, innovation).mT
        return self._gain - self._error @ price @ Y @ per_innovation
