"""The exact mean cost of any linear controller, from its closed loop, and the rounding in that.

This takes the controller as a black box: it assumes neither Riccati's equation nor a Kalman filter.
So it serves `worst_case` and `expected_cost`, and is an independent check of `estimation.py`.

With the matrices of `ClosedLoop`, the loop's cost-to-go `P` follows a Lyapunov recursion, and gives
the sensitivities. Here `P[x]` is the block of `P` for the plant's state, and `J` picks that state,
`x = J z`. The input is `u = C z + D v + c`, so `C` is not the plant's output matrix.

    P = J' Q J + C' R C + J' N C + C' N' J + A' P+ A
    F[x_0] = P_0[x]        F[w] = G' P+[x] G        F[v] = D' R D + B' P+ B
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..model.blocks import Blocks
from ..utils.linalg import (
    EPS,
    Array,
    block,
    deviations,
    diagonal,
    inner,
    matvec,
    outer,
    psd_factor,
    spectral_radius,
    sym,
)
from .closed_loop import ClosedLoop
from .costs import payoff, payoff_rounding, run_cost
from .form import StageCost
from .lyapunov import solve_lyapunov, stationary_lyapunov

# Where the terms of a step are this many times their sum, three digits cancel in each step. The
# recursion is then repeated on factors of `P`, which lose only half as many.
CANCELLATION = 1e3

# The recursion on factors has no algebraic form, so it stands in for an infinite horizon by running
# until it has settled. It is not tried if that would take more than this many steps.
_MOST_STEPS = 20_000


class _CostToGo(NamedTuple):
    """The loop's `P_0 .. P_T`, the stack `F[v]`, and whether they were computed from factors."""

    P: Array
    F_v: Array
    factored: bool


class LoopCost:
    """The mean cost of a `loop`, at the stage cost `weights`, for any noise.

    It is `mean_run_cost(means) + sum_i <F_i, Sigma_i>`, with the `F_i` of `sensitivities`.
    """

    def __init__(self, loop: ClosedLoop, weights: StageCost) -> None:
        self.loop, self.form, self.weights = loop, loop.form, weights

    def cost(self, covariances: Blocks[Array], means: Blocks[Array]) -> float:
        """The mean cost under noise with these moments."""
        return self.mean_run_cost(means) + payoff(self.sensitivities(), covariances)

    def mean_run_cost(self, means: Blocks[Array]) -> float:
        """The cost of the run in which every noise equals its mean."""
        z, u = self.loop.mean_run(means)
        return run_cost(self.weights, z[:, : self.form.system.n], u)

    def sensitivities(self) -> Blocks[Array]:
        """The weight `F_i` on the covariance of each noise."""
        F = self.state_sensitivities()
        return F._replace(process=self.form.channel.weight(F.process))

    def state_sensitivities(self) -> Blocks[Array]:
        """`sensitivities`, but with the weight on `G w` in place of that on `w`."""
        n = self.form.system.n
        P = sym(self._to_go.P[:, :n, :n])
        initial = np.zeros_like(P[:1]) if self.form.stationary else P[:1]
        return Blocks(initial, P[1:], sym(self._to_go.F_v))

    def rounding(self, covariances: Blocks[Array], means: Blocks[Array]) -> float:
        """An estimate of how far rounding, of the data and in each step, can move `cost`.

        The error of a sum is about `EPS` times its *terms*: the sum of their absolute values. Such
        an error in a weight counts as much as the signal that it multiplies is large. So this adds
        up terms times mean squares, for the three places at which rounding enters.
        """
        loop, weights, n = self.loop, self.weights, self.form.system.n
        P_next = self._to_go.P[1:]

        # The size of each signal: the variances and the mean squares of `(z, v)`, and those of `u`.
        z, u = loop.mean_run(means)
        Z = loop.rough_covariances(covariances)
        V = covariances.measurement
        z_variances = abs(diagonal(Z))
        variances = np.hstack([z_variances[:-1], abs(diagonal(V))])
        squares = variances + np.hstack([z[:-1], means.measurement]) ** 2
        u_squares = abs(diagonal(loop.C @ Z[:-1] @ loop.C.mT + loop.D @ V @ loop.D.mT)) + u**2

        # 1. In the weights. The target is subtracted from `x` before that is squared, so an error
        # of `EPS (|x| + |target|)` in the difference is multiplied by the difference itself.
        x = z[:, :n]
        target = weights.x_target
        x_squares = z_variances[:, :n] + abs(x - target) * (abs(x) + abs(target))
        lost = np.vdot(diagonal(weights.Q), x_squares[:-1]) + np.vdot(
            diagonal(weights.R), u_squares
        )
        lost += diagonal(weights.terminal) @ x_squares[-1]

        # 2. In the loop's matrices. `later` and `now` are the roots of what a unit of each entry of
        # `(z, v)` would cost if nothing cancelled: through the next state, and through the input.
        # The plant's `A` counts once more, since the feedback may cancel it within the loop's `A`.
        later = matvec(abs(block([[loop.A, loop.B]])).mT, deviations(P_next))
        later[:, :n] += matvec(abs(self.form.A).mT, deviations(P_next)[:, :n])
        now = matvec(abs(block([[loop.C, loop.D]])).mT, deviations(weights.R))
        terms = ((later + now) ** 2 * squares).sum(axis=1)
        # An error of `EPS sqrt(terms)` in the root of the cost that is still to come changes that
        # cost by twice their product, plus the error's square. `to_come` is that cost at each step.
        to_come = abs(inner(P_next, Z[1:] + outer(z[1:]))) + EPS * terms
        if not self.form.stationary:
            to_come = np.minimum(to_come, self.cost(covariances, means))
        elif target.any():  # the state is far from zero, but only its distance from there costs
            memory = 2 / (1 - spectral_radius(loop.A[0]))  # the steps for which an error lasts
            to_come = abs(inner(P_next, Z[1:])) + memory * self.mean_run_cost(means) + EPS * terms
        lost += (2 * np.sqrt(terms) * np.sqrt(to_come) + EPS * terms).sum()

        # 3. In the recursion for `P`, unless it ran on factors. The means do not go through `P`.
        if not self._to_go.factored:
            if self.form.stationary:  # iterative refinement has removed the error of `A' P A`
                later[:, : Z.shape[-1]] = 0.0  # the entries for `z`; those for `v` stay
            lost += ((later + now) ** 2 * variances).sum()

        on_state = covariances._replace(process=self.form.channel.covariance(covariances.process))
        return float(EPS * lost) + payoff_rounding(self.state_sensitivities(), on_state)

    @cached_property
    def _to_go(self) -> _CostToGo:
        """The backward pass, by the Lyapunov recursion unless too many digits cancel in that."""
        loop, weights, n = self.loop, self.weights, self.form.system.n
        stage = loop.C.mT @ weights.R @ loop.C
        stage[:, :n, :n] += weights.Q
        stage[:, :n] += 2 * weights.N @ loop.C
        stage = sym(stage)
        if self.form.stationary:
            # The length of a pass on factors, should one be needed. After this many steps, the
            # slowest mode has decayed by `exp(-30)`.
            steps = 2 * len(stage[0]) + math.ceil(30 / (1 - spectral_radius(loop.A[0])))
            try:
                P = np.array([stationary_lyapunov(loop.A[0], stage[0])] * 2)
            except ProblemError:
                if steps > _MOST_STEPS:
                    raise
                return self._by_factors(steps)
        else:
            steps = self.form.steps
            terminal = np.pad(weights.terminal, (0, len(loop.initial_state)))
            P = solve_lyapunov(loop.A, stage, terminal)
        F_v = loop.D.mT @ weights.R @ loop.D + loop.B.mT @ P[1:] @ loop.B

        cancels = _cancels(loop.A, P[1:], P[:-1]) or _cancels(loop.B, P[1:], F_v)
        if cancels and steps <= max(_MOST_STEPS, self.form.steps):
            return self._by_factors(steps)
        return _CostToGo(P, F_v, factored=False)

    def _by_factors(self, steps: int) -> _CostToGo:
        """The backward pass on a factor `H` of `P = H' H`, by one QR factorisation a step.

        `steps` is the horizon. On an infinite one, it is how often the single step is repeated.
        """
        loop, n = self.loop, self.form.system.n
        length, size, p = loop.B.shape
        # The next state, and the root of the stage cost, as maps of `(z, v)`.
        moves = block([[loop.A, loop.B]])
        stage = self.weights.factor[..., n:] @ block([[loop.C, loop.D]])
        stage[..., :n] += self.weights.factor[..., :n]

        P = np.zeros((length + 1, size, size))
        F_v = np.empty((length, p, p))
        H = np.pad(psd_factor(self.weights.terminal).T, ((0, 0), (0, size - n)))
        for step in reversed(range(steps)):
            t = 0 if self.form.stationary else step
            root = np.vstack([stage[t], H @ moves[t]])  # of this step's cost, and all that follows
            if step == t:  # on an infinite horizon, only the last and settled step is kept
                P[t + 1] = H.T @ H
                F_v[t] = root[:, size:].T @ root[:, size:]
            # The columns for `z` are a factor of the new `P`. QR cuts that to at most `size` rows.
            H = np.asarray(np.linalg.qr(root[:, :size], mode="r"))
        P[0] = H.T @ H
        return _CostToGo(P, F_v, factored=True)


def _cancels(M: Array, P: Array, result: Array) -> bool:
    """Whether a `result` that includes `M' P M` is far smaller than its terms, as at high gains."""
    terms = matvec(abs(M.mT), deviations(P)) ** 2
    return bool((terms > CANCELLATION * diagonal(result)).any())
