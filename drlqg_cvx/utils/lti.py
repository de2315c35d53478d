"""A stable, time-invariant linear system, and its response at given frequencies.

    q+ = A q + B e        output = C q + D e

At the frequency `omega`, in radians per step, its transfer matrix is `D + C (z I - A)^-1 B` with
`z = exp(i omega)`. If `e` is unit white noise, the output's spectral density is that matrix times
its conjugate transpose.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .linalg import EPS, Array, adjoint, eigenvalues, reciprocal, sym
from .state_scales import DOUBLINGS, state_scales


class StableSystem(NamedTuple):
    """The four matrices of a stable system. It may have no states."""

    A: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def static(cls, D: Array) -> "StableSystem":
        """The system without states whose output is `D e`."""
        outputs, inputs = D.shape
        return cls(np.zeros((0, 0)), np.zeros((0, inputs)), np.zeros((outputs, 0)), D)

    @property
    def poles(self) -> Array:
        """The eigenvalues of `A`."""
        return eigenvalues(self.A)

    def at(self, omega: Array) -> Array:
        """The transfer matrix at each of these frequencies, as a complex stack."""
        states, inputs = self.B.shape
        if not states:
            return np.zeros((len(omega), 1, 1), complex) + self.D
        # In the coordinates of its Schur form `T`, the matrix `z I - A` is triangular. So one back
        # substitution serves all the frequencies at once (Laub, 1981).
        A, B, C, _ = self._balanced()
        T, U = scipy.linalg.schur(A, output="complex")
        drive = adjoint(U) @ B
        z = np.exp(1j * omega)[:, None]
        q = np.zeros((states, len(omega), inputs), complex)
        for i in reversed(range(states)):
            from_later = np.tensordot(T[i, i + 1 :], q[i + 1 :], axes=1)
            q[i] = (drive[i] + from_later) / (z - T[i, i])
        return self.D + np.tensordot(C @ U, q, axes=1).transpose(1, 0, 2)

    def spectrum(self, omega: Array) -> Array:
        """The spectral density of the output at these frequencies, under unit white noise."""
        response = self.at(omega)
        return response @ adjoint(response)

    def autocovariances(self, count: int) -> Array:
        """The stack `E[output_{t+k} output_t']` for the lags `k = 0 .. count - 1`."""
        A, B, C, D = self
        root = covariance_root(A, B)
        covariance = root @ root.T
        lags = [sym(C @ covariance @ C.T + D @ D.T)]
        with_state = A @ covariance @ C.T + B @ D.T  # `E[q_{t+k} output_t']`, at first for k = 1
        for _ in range(1, count):
            lags.append(C @ with_state)
            with_state = A @ with_state
        return np.array(lags)

    def _balanced(self) -> "StableSystem":
        """The same system, in units in which each state is as easy to reach as to see.

        A state that is never reached, or never seen, is cut off.
        """
        A, B, C, D = self
        units = np.sqrt(state_scales(A.T, B @ B.T) * reciprocal(state_scales(A, C.T @ C)))
        _, exponent = np.frexp(units)  # scaling by powers of two causes no rounding
        units = np.ldexp(np.sign(units), exponent)
        per_unit = reciprocal(units)[:, None]
        return StableSystem(per_unit * A * units, per_unit * B, C * units, D)


def covariance_root(A: Array, B: Array) -> Array:
    """A factor of the stationary covariance `sum_k A^k B B' A'^k` of `q+ = A q + B e`.

    A factor keeps twice as many digits as the covariance, in the directions where that is small.
    """
    if not len(A):
        return A
    # Each round doubles the number of terms. The powers are those of the Schur form, in which
    # rounding cannot move an eigenvalue out of the unit circle.
    units = state_scales(A.T, B @ B.T)
    per_unit = reciprocal(units)[:, None]
    power, U = scipy.linalg.schur(per_unit * A * units)
    root = U.T @ (per_unit * B)
    for _ in range(DOUBLINGS):
        root = np.hstack([root, power @ root])
        if root.shape[1] > len(A):  # a square factor is enough
            root = np.asarray(np.linalg.qr(root.T, mode="r")).T
        power = power @ power
        if not np.abs(power).max() > EPS:
            break
    return units[:, None] * (U @ root)
