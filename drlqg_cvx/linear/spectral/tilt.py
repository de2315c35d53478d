"""The adversary's best move against a stable loop, if each unit of `|mu|^2` costs it `g`.

The noise is `xi = M mu`, where `M` is the ball's `coordinates`. In this file `B`, `S`, `F0` and `F`
are those of `loop.py` for the input `mu`. So at each step the adversary gains
`mu' F0 mu + 2 mu' S z - g |mu|^2`, where `z` is the loop's state. Its best policy is `mu = Fw z`.
Its cost-to-go `X`, which comes on top of the `X` of `loop.py`, solves a Riccati equation:

    Gamma = g I - F0 - B' X B        Fw = Gamma^-1 (S + B' X A)        X = A' X A + Fw' Gamma Fw

The multiplier `g` is *admissible* if `Gamma` is positive definite and `Aw = A + B Fw` is stable.
By the bounded real lemma, that is so exactly if `g` exceeds every eigenvalue of `F` at every
frequency. The solution then gives the spectral factorisation

    (I - F / g)^-1 = Psi Psi',        Psi = (I + Fw (exp(i omega) I - Aw)^-1 B) Omega^1/2,

with `Omega = g Gamma^-1`. A ball's best response at each frequency is made of this one matrix. So
the averages over frequency that a bound needs come from Lyapunov equations, without any grid.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...errors import ProblemError
from ...utils.linalg import Array, spectral_radius, sym
from ...utils.lti import StableSystem
from ..lyapunov import stationary_lyapunov
from ..tilted import Inadmissible, tilted_lyapunov
from .loop import SpectralLoop


class Attacked(NamedTuple):
    """A loop's `A`, `B`, `S` and `F0`, for the input `mu`."""

    A: Array
    B: Array
    S: Array
    F0: Array

    @classmethod
    def of(cls, loop: SpectralLoop, M: Array) -> "Attacked":
        """The loop under the noise `M mu`."""
        return cls(loop.A, loop.B @ M, M.T @ loop.S, sym(M.T @ loop.F0 @ M))


class Tilt:
    """The adversary's policy for a cost-to-go `X`. `Tilt.solve` finds the `X` of the equation.

    Attributes:
        growth: The eigenvalues of `Omega - I`.
        Omega: As in this file's formulas. So are `g`, `X`, `Fw` and `Aw`.

    Raises:
        Inadmissible: If `g` is not admissible.
    """

    def __init__(self, loop: Attacked, g: float, X: Array) -> None:
        A, B, S, F0 = self._loop = loop
        self.g, self.X = g, X
        eigenvalues, self._U = np.linalg.eigh(sym(F0 + B.T @ X @ B))
        if not g > eigenvalues[-1]:
            raise _inadmissible(g)
        self.growth = eigenvalues / (g - eigenvalues)
        self.Omega = self._U * (1 + self.growth) @ self._U.T
        self.Fw = self.Omega @ (S + B.T @ X @ A) / g
        self.Aw = A + B @ self.Fw
        if not spectral_radius(self.Aw) < 1:
            raise _inadmissible(g)

    @classmethod
    def solve(cls, loop: Attacked, g: float) -> "Tilt":
        """Solve the Riccati equation at the multiplier `g`."""
        A, B, S, F0 = loop
        eigenvalues, U = np.linalg.eigh(F0)
        if not g > eigenvalues[-1]:
            raise _inadmissible(g)
        # Complete the square in `mu`: its stage gain `2 mu' S z - mu' (g I - F0) mu` becomes
        # `|myopic z|^2 - |move|^2`, with `mu = root (myopic z + move)`.
        root = U / np.sqrt(g - eigenvalues)
        myopic = root.T @ S
        # In `move`, the equation is then that of `tilted_lyapunov`, which has no cross term.
        X = tilted_lyapunov(A + B @ root @ myopic, myopic.T @ myopic, B @ root, tau=1.0)
        return cls(loop, g, X)

    def refined(self) -> "Tilt":
        """Take a step of Newton's method: evaluate the policy `mu = Fw z`, and respond to that."""
        _, _, S, F0 = self._loop
        Fw = self.Fw
        gain = sym(2 * Fw.T @ S + Fw.T @ F0 @ Fw - self.g * Fw.T @ Fw)
        return Tilt(self._loop, self.g, self._lyapunov(self.Aw, gain))

    @property
    def Psi(self) -> StableSystem:
        """The spectral factor."""
        root = self._U * np.sqrt(1 + self.growth) @ self._U.T
        return StableSystem(self.Aw, self._loop.B @ root, self.Fw, root)

    @cached_property
    def steering(self) -> Array:
        """The covariance of `Fw z`, which is the part of the output of `Psi` that has memory."""
        return sym(self.Fw @ self._state_covariance @ self.Fw.T)

    @property
    def mean_growth(self) -> Array:
        """The average of `Psi Psi' - I` over frequency."""
        return self._U * self.growth @ self._U.T + self.steering

    def mean_square_growth(self, H: Array) -> float:
        """The average of `|(Psi Psi' - I) H|^2` over frequency."""
        # By Parseval's identity, add up the Fourier coefficients. That of the lag 0 is the mean,
        # that of a lag `k > 0` is `Fw Aw^(k-1) later`, and that of `-k` is its transpose.
        later = self.Aw @ self._state_covariance @ self.Fw.T + self._loop.B @ self.Omega
        forward = later @ H
        backward = self.Fw.T @ H
        positive_lags = np.vdot(self._lyapunov(self.Aw.T, forward @ forward.T), self.Fw.T @ self.Fw)
        negative_lags = np.vdot(self._lyapunov(self.Aw, backward @ backward.T), later @ later.T)
        return float(np.square(self.mean_growth @ H).sum() + positive_lags + negative_lags)

    @cached_property
    def _state_covariance(self) -> Array:
        """The covariance of the state of `Psi`."""
        B = self._loop.B
        return self._lyapunov(self.Aw.T, B @ self.Omega @ B.T)

    def _lyapunov(self, A: Array, Q: Array) -> Array:
        """Solve a Lyapunov equation. That fails if `g` is within rounding of being inadmissible."""
        try:
            return stationary_lyapunov(A, Q)
        except ProblemError:
            raise _inadmissible(self.g) from None


def _inadmissible(g: float) -> Inadmissible:
    """Make the error for a multiplier at which the adversary's gain is unbounded."""
    return Inadmissible(f"the adversary's gain is unbounded at the multiplier {g:.6g}")
