"""What the controller has left to choose once its feedback is fixed: the filter gains `L`.

Under any gains, the mean cost is linear in the covariances `Sigma_i` of the noises:

    cost = constant + sum_i <F_i, Sigma_i>

`F_i` is the *sensitivity* of the cost to the noise `i`. The controller's best response to given
covariances is their Kalman filter, and the adversary's best response to given gains depends only on
their `F_i`. So the fast iteration and the conic programs need no more of a problem than this file.
"""

from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..model.blocks import Blocks
from ..model.channel import Channel
from ..utils.linalg import Array, spectral_radius, sym
from .costs import Stacks
from .kalman import corrected_covariance, solve_kalman
from .lyapunov import solve_lyapunov, stationary_lyapunov
from .modes import Plant, no_filter
from .stationary import NoStabilisingSolution, stationary_kalman


class Estimation(NamedTuple):
    """Estimate the state of `x+ = A x + G w` from `y = C x + v`, at the minimum cost.

    The cost has two parts, by the separation principle. Each noise costs what it would if the state
    were measured exactly. And each error `e = x - x_hat` costs `e' Theta e` on top of that.

    Attributes:
        A: The state matrices, as a stack.
        C: The output matrices, as a stack.
        stationary: Whether the horizon is infinite.
        noise_weight: `P_0 .. P_T`: the weight on what the noise adds to each state `x_0 .. x_T`.
        error_weight: The stack `Theta`: the weight on the error after each measurement.
        constant: The part of the cost that no covariance changes, which is that of the means.
        channel: `G`.
        plant: Only on an infinite horizon: the data for a message on why there is no filter.
    """

    A: Array
    C: Array
    stationary: bool
    noise_weight: Array
    error_weight: Array
    constant: float = 0.0
    channel: Channel = Channel()
    plant: Plant | None = None

    def sensitivities(self, L: Array) -> Blocks[Array]:
        """The `F_i` of any filter gains `L`.

        Let `M` and `Lambda` be the cost-to-go of an estimation error, after and before the
        measurement. The measurement multiplies the error by `I - L C`, and adds `-L v` to it. So

            M = Theta + A' Lambda+ A        Lambda = (I - L C)' M (I - L C)        Lambda_T = 0

            F[x_0] = P_0 + Lambda_0        F[w] = G' (P+ + Lambda+) G        F[v] = L' M L

        These are the diagonal blocks of the matrix `F(U)` of Fochesato et al. (2025), Section V.
        """
        passed = np.eye(self.A.shape[-1]) - L @ self.C
        M = self.error_cost_to_go(passed)
        Lambda = passed.mT @ M @ passed

        F_state = self.noise_weight.copy()  # for what is added to each of `x_0 .. x_T`
        if self.stationary:  # `x_0` is forgotten, and the one step is its own successor
            F_state[1:] += Lambda
        else:
            F_state[:-1] += Lambda
        return Blocks(F_state[:1], self.channel.weight(F_state[1:]), L.mT @ M @ L)

    def error_cost_to_go(self, passed: Array) -> Array:
        """The stack `M` of `sensitivities`, where `passed` is the stack `I - L C`."""
        A, Theta = self.A, self.error_weight
        # From one measurement to the next, the error is multiplied by `passed+ A`.
        if not self.stationary:
            return solve_lyapunov(passed[1:] @ A[:-1], Theta[:-1], Theta[-1])
        transition = passed[0] @ A[0]
        if not spectral_radius(transition) < 1:
            raise ProblemError("the filter is unstable, so the average cost is infinite")
        return stationary_lyapunov(transition, Theta[0])[None]

    def respond(self, covariances: Stacks) -> tuple[Array, Blocks[Array]]:
        """The best response to these covariances: their Kalman gains, and those gains' `F_i`."""
        _, L = self.filter(covariances)
        return L, self.sensitivities(L)

    def filter(self, covariances: Stacks) -> tuple[Array, Array]:
        """The Kalman filter: the error's covariance `S` before each measurement, and the gains."""
        X0, W, V = covariances
        W = self.channel.covariance(W)
        if not self.stationary:
            S, L = solve_kalman(self.A, self.C, X0[0], W, V)
            return S[:-1], L
        try:
            S, L = stationary_kalman(self.A[0], self.C[0], W[0], V[0])
        except NoStabilisingSolution as failure:
            assert self.plant is not None
            raise no_filter(self.plant._replace(W=W[0], V=V[0]), failure) from None
        return S[None], L[None]

    def error_covariances(self, covariances: Stacks) -> Array:
        """The covariance `E` of the Kalman filter's error after each measurement."""
        S, L = self.filter(covariances)
        _, _, V = covariances
        return sym(corrected_covariance(self.C, V, L, S))
