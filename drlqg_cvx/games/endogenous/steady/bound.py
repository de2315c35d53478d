"""A true bound on the average cost of any time-invariant linear controller."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.optimize

from ....errors import ProblemError
from ....linear.lyapunov import stationary_lyapunov
from ....thresholds import SPENDING_ERROR, TINY_ROOT
from ....utils.linalg import EPS, Array, deviations, psd_factor, spectral_radius
from ..augmented import padded
from ..tilt import Inadmissible, modes, price, spread, tilt
from ..upper import Bound, Loop
from .riccati import admitted, polished, tilted_lyapunov, with_constant

# Above the least admissible `tau`: a fifth of the gap that is accepted.
EDGE_MARGIN = 2e-7


_RANGE = 60.0  # `tau` is sought within so many e-folds of the nominal loop's threshold


class Unbounded(ProblemError):
    """A loop whose average cost the adversary can raise without limit."""

    def __init__(self) -> None:
        super().__init__(
            "this controller has no finite bound: it does not stabilise the plant, or the gain "
            "from the whitened noise to E1 x + E2 u is 1 or more"
        )


class SteadyBound:
    """`Bound`, whose one step follows itself. Its stacks have that one step.

    Attributes:
        value: `<P_v, V> + <P, W0> + price(P) + 2 tau rho`, and what the known means cost.
    """

    def __init__(self, loop: Loop, tau: float) -> None:
        plant, size, n = loop.plant, loop.size, loop.plant.n
        self.loop, self.tau = loop, np.array([tau])
        F, H = loop.F[0], padded(plant.H[0], size - n - 1, 0)
        weight = loop.stage[0].T @ loop.stage[0] + tau * loop.z[0].T @ loop.z[0]
        own = np.ix_(loop.rest, loop.rest)
        equation = F[own], weight[own], H[loop.rest], tau
        P = polished(tilted_lyapunov(*equation), *equation)
        P, constant = with_constant(P, F[:, :size], weight[:size, :size], H, tau, n)
        mode = admitted(P, H, tau)
        tilted, mean = tilt(P, mode, tau)
        whole = weight + F.T @ tilted @ F
        self.values, self.directions = mode.values[None], mode.directions[None, : n + 1]
        self.rotation, self.means = mode.rotation[None], mean[None]
        self.variances, self._entropy = spread(self.values, self.tau)
        self.prices = np.zeros((n, n)), whole[None, size:, size:]
        self.ordinary = _, V, slack = plant.worst(*self.prices)
        noise = np.vdot(self.prices[1], V) + slack + np.vdot(P @ loop.known[0], loop.known[0])
        self.value = max(constant + noise + price(mode.values, tau) + 2 * tau * plant.rho[0], 0.0)

        # What is left of the equation, and the size of its terms before they cancel.
        self._residual = whole[:size, :size] - P
        self._residual[n, n] = 0.0
        self._terms = deviations(tilted) @ abs(F) + deviations(weight)
        self._closed = F + mode.directions @ self.means[0] @ F
        self._noise = np.hstack([mode.directions * np.sqrt(self.variances), loop.known[0]])

    @cached_property
    def start(self) -> Array:
        """A square factor of the steady second moment of `xi`, under the adversary's moves."""
        loop = self.loop
        if not spectral_radius(self._closed[np.ix_(loop.rest, loop.rest)]) < 1:
            raise Inadmissible("tau is not admissible: the adversary makes the loop unstable")
        return loop.steady(self._closed, self.ordinary.V[0], self._noise @ self._noise.T)

    @cached_property
    def budget(self) -> float:
        """`2 rho + E |z|^2`."""
        return float(2 * self.loop.plant.rho[0] + np.square(self.loop.z[0] @ self._root).sum())

    @property
    def spent(self) -> float:
        """`2 E KL`. The derivative of the value in `tau` is the budget less this."""
        return float(
            self._entropy[0] + np.square(self.means[0] @ self.loop.F[0] @ self._root).sum()
        )

    @property
    def rounding(self) -> float:
        """About how far the value is off: an error of the equation counts as the state is large."""
        variances = np.square(self._root).sum(axis=1)
        left = abs(np.vdot(self._residual @ self.start, self.start))
        return float(2 * left + EPS * self._terms**2 @ variances)

    @cached_property
    def _root(self) -> Array:
        return self.loop.with_noise(self.start, psd_factor(self.ordinary.V[0]))


AnyBound = Bound | SteadyBound


def least_steady_bound(loop: Loop, guess: float | None = None) -> SteadyBound:
    """The bound at the `tau` that spends the budget."""
    plant, rest = loop.plant, loop.rest
    F, stage = loop.F[0][np.ix_(rest, rest)], loop.stage[0][:, rest]
    if not spectral_radius(F) < 1:
        raise Unbounded
    if guess is None:
        nominal = stationary_lyapunov(F, stage.T @ stage)
        guess = 2 * modes(nominal, plant.H[0, :-1], 0).threshold
    found: dict[float, SteadyBound] = {}

    def slack(log_tau: float) -> float:
        """It rises with `tau`, from -1 where that is not admissible."""
        try:
            bound = SteadyBound(loop, math.exp(log_tau))
            share = (bound.budget - bound.spent) / (bound.budget + bound.spent + TINY_ROOT**2)
        except (ProblemError, np.linalg.LinAlgError):
            return -1.0
        found[log_tau] = bound
        return share

    _rising_root(slack, math.log(guess))
    if not found:
        raise Unbounded
    if not (kept := [x for x, bound in found.items() if bound.spent <= bound.budget]):
        return found[max(found)]  # without any budget the best `tau` is infinite
    # A budget that is left over means that this is the least admissible `tau`, which rounding
    # decides. A little above it, the bound is safe.
    least = min(kept)
    if found[least].spent < found[least].budget / 2:
        least = next((x for x in least + EDGE_MARGIN * np.arange(1, 5) if slack(x) >= 0), least)
    return found[least]


def _rising_root(f: Callable[[float], float], start: float) -> None:
    """Call a rising function at ever nearer points on both sides of its root."""
    step = 0.1 if f(start) < 0 else -0.1
    near = start
    while abs(near - start) < _RANGE:
        if (f(near + step) < 0) != (step > 0):
            scipy.optimize.brentq(f, near, near + step, xtol=SPENDING_ERROR, disp=False)
            return
        near, step = near + step, math.copysign(min(3 * abs(step), 6.0), step)
