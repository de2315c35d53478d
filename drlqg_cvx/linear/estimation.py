"""The controller's side of the game, once its feedback is fixed: to choose the filter gains.

For any gains the cost is `constant + sum <F_i, Sigma_i>`, linear in the covariances. The fast
iteration and the conic programs know no more of a problem than this.
"""

from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..model.channel import Channel
from ..model.problem import Blocks
from ..utils.linalg import Array, spectral_radius, sym
from . import tuned
from .costs import Stacks
from .lyapunov import stationary_lyapunov
from .modes import Plant, no_filter
from .recursions import kalman, lyapunov, require_finite
from .stationary import NoStabilisingSolution, stationary_kalman


class Estimation(NamedTuple):
    """Estimate the state of `x+ = A x + G w` from `y = C x + v`, at the least cost.

    Attributes:
        A: A stack, like all the data. On an infinite horizon its one step follows itself.
        C: Likewise.
        stationary: Whether the horizon is infinite.
        noise_weight: `P_0 .. P_T`: what a change of each state would cost if it were seen at once.
        error_weight: The weight on the estimation error after each measurement.
        constant: The part of the cost that no covariance changes.
        channel: `G`.
        plant: On an infinite horizon, what is needed to say why there is no filter.
    """

    A: Array
    C: Array
    stationary: bool
    noise_weight: Array
    error_weight: Array
    constant: float = 0.0
    channel: Channel = Channel()
    plant: Plant | None = None

    def filter(self, covariances: Stacks) -> tuple[Array, Array]:
        """The Kalman filter for these covariances: `S_t` before each measurement, and `L_t`."""
        X0, W, V = covariances
        W = self.channel.covariance(W)
        if self.stationary:
            try:
                S, L = stationary_kalman(self.A[0], self.C[0], W[0], V[0])
            except NoStabilisingSolution as failure:
                assert self.plant is not None
                raise no_filter(self.plant._replace(W=W[0], V=V[0]), failure) from None
            return S[None], L[None]
        S, L = kalman(self.A, self.C, X0[0], W, V)
        return S[:-1], L

    def error_covariances(self, covariances: Stacks) -> Array:
        """The Kalman filter's `E_t`, after each measurement."""
        (S, L), V = self.filter(covariances), covariances[-1]
        passed = np.eye(S.shape[-1]) - L @ self.C
        return sym(passed @ S @ passed.mT + L @ V @ L.mT)

    def error_cost_to_go(self, L: Array) -> Array:
        """The price `M` of the error after a measurement, with what that error costs later on:

        M = error_weight + A' N+ A      N = (I - L C)' M (I - L C),   N_T = 0
        """
        return self._error_cost_to_go(np.eye(self.A.shape[-1]) - L @ self.C)

    def sensitivities(self, L: Array) -> Blocks[Array]:
        """The `F_i` of filter gains:

        F[x0] = P_0 + N_0      F[w_t] = G' (P_{t+1} + N_{t+1}) G      F[v_t] = L' M L
        """
        if not self.stationary and tuned.stepping_pays(L.shape[1]):
            state, sensor = self._step_by_step(L)
            return Blocks(state[:1], self.channel.weight(state[1:]), sensor)
        passed, state = np.eye(self.A.shape[-1]) - L @ self.C, self.noise_weight.copy()
        M = self._error_cost_to_go(passed)
        state[slice(1, None) if self.stationary else slice(-1)] += passed.mT @ M @ passed
        return Blocks(state[:1], self.channel.weight(state[1:]), L.mT @ M @ L)

    def respond(self, covariances: Stacks) -> tuple[Array, Blocks[Array]]:
        """The best response: the Kalman gains, and their sensitivities."""
        _, L = self.filter(covariances)
        return L, self.sensitivities(L)

    def _step_by_step(self, L: Array) -> tuple[Array, Array]:
        """`P + N` and `L' M L` for large matrices: a product fewer, and no stack between."""
        steps, n, p = L.shape
        state, sensor = np.empty(self.noise_weight.shape), np.empty((steps, p, p))
        state[-1], M, identity = self.noise_weight[-1], self.error_weight[-1], np.eye(n)
        for t in reversed(range(steps)):
            passed = identity - L[t].dot(self.C[t])
            N = passed.T.dot(M.dot(passed))
            np.add(self.noise_weight[t], N, out=state[t])
            L[t].T.dot(M.dot(L[t]), out=sensor[t])
            if t:
                M = self.A[t - 1].T.dot(N.dot(self.A[t - 1]))
                M += self.error_weight[t - 1]
        if not np.isfinite(M).all():  # an overflow at any step spreads to the first
            require_finite("the cost", self.error_cost_to_go(L), backward=True)
        return state, sensor

    def _error_cost_to_go(self, passed: Array) -> Array:
        A, price = self.A, self.error_weight
        if not self.stationary:
            return lyapunov(passed[1:] @ A[:-1], price[:-1], price[-1])
        if not spectral_radius(passed[0] @ A[0]) < 1:
            raise ProblemError("the filter is unstable, so the average cost is infinite")
        return stationary_lyapunov(passed[0] @ A[0], price[0])[None]
