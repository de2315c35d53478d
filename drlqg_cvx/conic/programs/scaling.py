"""The form of (L) and (U) for a solver. Whether the programs solve at all depends on this scaling.

Each step of (L) has the inequality `diag(S, V) >= [I; -C] E [I; -C]'`. Here `V` is the covariance
of the sensor noise, and `S` and `E` are those of the estimation error before and after the
measurement. The three can differ by many orders of magnitude, from each other and between
directions. So a Kalman filter is run on reference covariances, and gives the factors

    S = Hs Hs',    V = Hv Hv',    E = He He'.

The variable becomes `He^+ E He^+'`, where `^+` marks a left inverse on the nonzero columns, and the
inequality is multiplied by `diag(Hs^+, Hv^+)` and its transpose. At the reference, `S`, `V` and `E`
are then all the identity, whatever the problem's units. The covariances of the noises stay in those
units, and `Data.entry` whitens them. All weights are divided by the cost `unit`.

Each factor is free up to a rotation. The rotations are chosen to make the whitened output matrix
`Hv^+ C Hs` diagonal, which keeps the programs sparse. Its entries `r` are signal-to-noise ratios,
and a measurement multiplies the error in each direction by `1 / sqrt(1 + r^2)`. If that is the
cosine of an angle, then `[I; -C]` becomes `[diag(cosines); -diag(sines)]`.

The reference changes no optimum, provided that it has the range of the sets' members. If it had
not, the programs would miss some members, and the checked bounds would be valid but far apart.
"""

import cvxpy as cp
import numpy as np

from ...linear.costs import Stacks, payoff
from ...linear.estimation import Estimation
from ...model.blocks import Blocks
from ...thresholds import TINY
from ...utils import cones
from ...utils.linalg import Array, block, block_diagonal, psd_solve, whiten
from .form import Data, Layout, Stacked

# A noise-free output reveals a direction of the state only if that direction makes up more than
# this share of the output. A smaller share may be rounding.
EXACT_OUTPUT = 1e-9

# An eigenvalue of the error's cost-to-go below this share of the largest cannot be told from a
# solver's error. An estimation error in that direction counts as costless.
FREE_ERROR = 1e-6


class Scaling:
    """The `Formulation` that is whitened at reference covariances, and has all steps in one stack.

    Attributes:
        layout: The `Stacked` layout.
        data: The data of the programs in the whitened coordinates.
        unit: The cost per step at the reference, in which the objectives are measured.
        unused: For each step, the projector on the directions in which `S` or `V` is zero.
        root: The stack of `diag(Hs, Hv)`.
    """

    def __init__(self, estimation: Estimation, reference: Blocks[Array]) -> None:
        C = estimation.C
        _, p, n = C.shape
        S, self._gain = estimation.filter(reference)
        Hs, Hs_inverse = whiten(S)
        Hv, Hv_inverse = whiten(reference.measurement)
        # A singular covariance has zero columns in its factor. `no_state` and `no_noise` are the
        # diagonal projectors on those whitened coordinates, for `S` and for `V`.
        no_state = ~np.any(Hs, axis=1, keepdims=True) * np.eye(n)
        no_noise = ~np.any(Hv, axis=1, keepdims=True) * np.eye(p)

        # No error is left where the state was known already, or where a noise-free output reveals
        # it. `exact` is the part of the output outside the range of `V`. If `V` is definite, that
        # is only rounding, and is set to zero.
        has_exact_output = no_noise.any(axis=(1, 2), keepdims=True)
        exact = (np.eye(p) - Hv @ Hv_inverse) @ C @ Hs * has_exact_output
        # Each row becomes a share of its whole output. The right singular vectors with more than a
        # negligible share are the rows of `revealed`, and `no_error` is a projector again.
        exact /= np.maximum(np.linalg.norm(C @ Hs, axis=2, keepdims=True), TINY)
        _, strength, directions = np.linalg.svd(exact, full_matrices=False)
        revealed = directions * (strength > EXACT_OUTPUT)[:, :, None]
        no_error = no_state + revealed.mT @ revealed

        # In the other directions, the singular values of the whitened `C` are the ratios `r`.
        # That matrix is `left diag(r) right`, so the rows of `right` are its singular vectors.
        left, ratio, right = np.linalg.svd(Hv_inverse @ C @ Hs @ (np.eye(n) - no_error))
        # With fewer outputs than states, the other ratios are zero. The shape becomes `(T, 1, n)`.
        ratio = np.pad(ratio, ((0, 0), (0, n - ratio.shape[1])))[:, None, :]
        cosine = 1 / np.hypot(1, ratio)
        cosines = (np.eye(n) - right @ no_error @ right.mT) * cosine
        sines = np.eye(p, n) * ratio * cosine

        # Rotate the factors into the singular vectors.
        Hs = Hs @ right.mT
        Hv = Hv @ left
        Hs_inverse = right @ Hs_inverse
        Hv_inverse = left.mT @ Hv_inverse
        He = self._He = Hs @ cosines
        self.root = block_diagonal(Hs, Hv)
        self._root_inverse = block_diagonal(Hs_inverse, Hv_inverse)
        self._innovation_factor = block([[C @ Hs, Hv]])  # a factor of `C S C' + V`
        self.unused: Array | None = block_diagonal(
            right @ no_state @ right.mT, left.mT @ no_noise @ left
        )
        reference_cost = payoff(estimation.sensitivities(self._gain), reference)
        self.unit = reference_cost / len(C) or 1.0

        # The whitening of `S_{t+1}` is multiplied into `A` and into `G` here, in NumPy, so that
        # CVXPY never has to multiply out a long chain of matrices.
        plain = Data.of(estimation)
        next_inverse = Hs_inverse[plain.after]
        G = plain.entry.process
        self.layout: Layout = Stacked()
        self.data = plain._replace(
            A=next_inverse @ plain.A @ He[plain.before],
            coupling=block([[cosines], [-sines]]),
            P=Blocks(plain.P.initial / self.unit, plain.P.process / self.unit, None),
            Theta=He.mT @ plain.Theta @ He / self.unit,
            entry=Blocks(
                Hs_inverse[:1], next_inverse if G is None else next_inverse @ G, Hv_inverse
            ),
        )

    def error_covariance(self, E: cp.Expression) -> cp.Expression:
        """Take the variable of (L) back to the problem's units."""
        return cones.congruence(self._He, E)

    def dual_matrix(self, Y: cp.Expression) -> cp.Expression:
        """Take the variable of (U) back to the problem's units."""
        return self.unit * cones.congruence(self._root_inverse.mT, Y)

    def recover_gain(self, Y: Array) -> Array:
        """Read the filter gains `L` from a value of the scaled variable of (U).

        At the optimum `Y = J' M J`, where `J = [I - L C, -L]` and `M` is the cost-to-go of the
        error. Since `J [I; -C] = I`, multiplying `Y` by `[I; -C]` gives `M J`, and then `M`.

        `M` is singular near the end of the horizon, where part of the error costs nothing, and `Y`
        says nothing of that part of the gain. So the gain is found as a correction to the
        reference's, which stays wherever the error is costless.
        """
        coupling, innovation = self.data.coupling, self._innovation_factor
        # In the scaled coordinates, `MJ` is `He' M J root / unit`, and `M` is `He' M He / unit`.
        MJ = coupling.mT @ Y
        M_inverse = np.linalg.pinv(MJ @ coupling, rcond=FREE_ERROR, hermitian=True)
        # The error of the reference filter is uncorrelated with its innovation. So regressing `J`
        # on the innovation leaves only the difference between the two gains. In symbols,
        # `J root = J_ref root - (L - L_ref) innovation`, and `J_ref root innovation' = 0`.
        regression = psd_solve(innovation @ innovation.mT, innovation).mT
        return self._gain - self._He @ M_inverse @ MJ @ regression


def halfway(first: Stacks, second: Stacks) -> Blocks[Array]:
    """Average two choices of covariances. The average has the ranges of both."""
    return Blocks(*((X + Y) / 2 for X, Y in zip(first, second, strict=True)))
