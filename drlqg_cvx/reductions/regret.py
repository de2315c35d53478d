"""Regret: the cost of a run, minus that of the controller that knows all its noise in advance.

`linear/hindsight.py` shows that the regret is a sum of squares, `sum |Delta (u + K x) + pull|^2`,
where `pull` depends only on the process noise that is yet to come. If the noises are independent,
nothing that a controller knows is correlated with the random part of `pull`. So, in the mean,

    regret = sum |Delta (u + K x) + mean(pull)|^2  +  sum <P Gamma P, G W G'>

Here `W` is the covariance of `w`, and `P Gamma P` is `Hindsight.saving` at the next step.

The first sum is a stage cost with `Cz = Delta K` and `Dz = Delta`. It has the same regulator as the
cost itself, and the same weight on an estimation error. Only the weight on the noise changes, from
`P` to `P Gamma P`. So the way back is that of the cost.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import ProblemError
from ..linear.closed_loop import ClosedLoop
from ..linear.dense_loop import DenseLoop
from ..linear.estimation import Estimation
from ..linear.hindsight import Hindsight
from ..linear.loop_cost import LoopCost
from ..linear.realisation import Realisation
from ..linear.regulator import Regulator
from ..linear.spectral.loop import SpectralLoop, SpectralRegret
from ..model.blocks import Blocks
from ..model.channel import Channel
from ..model.joint import split
from ..utils.linalg import Array, matvec
from .base import Reduction


class RegretReduction(Reduction):
    """The reduction of the regret, given the reduction `of_cost` of the same problem's cost."""

    def __init__(self, of_cost: Reduction) -> None:
        super().__init__(of_cost.form)
        self._of_cost = of_cost

    @cached_property
    def regulator(self) -> Regulator:
        return self._of_cost.regulator

    @cached_property
    def benchmark(self) -> Hindsight:
        return Hindsight(self.form, self.regulator)

    @cached_property
    def estimation(self) -> Estimation:
        # A noise costs what knowing it in advance would have saved. The means are known to both.
        return self._of_cost.estimation._replace(noise_weight=self.benchmark.saving, constant=0.0)

    def with_reference(self, policy: Realisation) -> Realisation:
        return self._of_cost.with_reference(policy)

    def closed_loop(self, policy: Realisation, feedback: Array | None = None) -> ClosedLoop:
        if feedback is not None:
            raise ProblemError(
                "regret does not apply to a noise with feedback, which cannot be foreseen"
            )
        return self._of_cost.closed_loop(policy)

    def loop_cost(self, policy: Realisation, feedback: Array | None = None) -> LoopCost:
        return LoopRegret(self.closed_loop(policy, feedback), self.benchmark)

    def dense_loop(self, policy: Realisation) -> DenseLoop:
        return DenseRegret(policy, self.benchmark)

    def spectral_loop(self, policy: Realisation) -> SpectralLoop | None:
        cost = self.loop_cost(policy)
        return None if cost.loop.diverges else SpectralRegret(cost, self.steady_plant)


class LoopRegret(LoopCost):
    """The mean regret of a closed loop under independent noises, by this file's formula."""

    def __init__(self, loop: ClosedLoop, hindsight: Hindsight) -> None:
        Dz = hindsight.Delta
        Cz = Dz @ hindsight.regulator.K
        cost = loop.form.cost
        no_terminal = np.zeros(cost.terminal.shape)
        super().__init__(
            loop, replace(cost, Q=Cz.mT @ Cz, R=Dz.mT @ Dz, N=Cz.mT @ Dz, terminal=no_terminal)
        )
        self._hindsight = hindsight

    def mean_run_cost(self, means: Blocks[Array]) -> float:
        form, hindsight = self.form, self._hindsight
        z, u = self.loop.mean_run(means)
        # Only `x` has a target. A limit would give `u` one, but regret allows no limit.
        x = z[:, : form.system.n] - form.cost.x_target
        miss = matvec(hindsight.Delta, u + matvec(hindsight.regulator.K, x[:-1]))
        drive = form.channel.vector(means.process) + form.target_motion
        if drive.any():  # it is already in the state's coordinates, so its channel is the identity
            identity = Channel().stacked(form.steps, form.system.n)
            miss += hindsight.pull(drive[..., None], identity)[..., 0]
        return float(np.vdot(miss, miss))

    def state_sensitivities(self) -> Blocks[Array]:
        F = super().state_sensitivities()
        return F._replace(process=F.process + self._hindsight.saving[1:])


class DenseRegret(DenseLoop):
    """The regret of a closed loop under correlated noise: the sum of squares itself."""

    def __init__(self, policy: Realisation, hindsight: Hindsight) -> None:
        super().__init__(hindsight.form, policy)
        self._hindsight = hindsight

    def _roots(self, columns: Array, rng: np.random.Generator | None = None) -> Iterator[Array]:
        form, hindsight = self.form, self._hindsight
        one = columns[0]
        n = form.system.n
        # The regulator's offsets already answer the known mean, so only the rest of `w` pulls.
        w = split(form.system, columns[1:]).process - form.means.process[..., None] * one
        pulls = hindsight.pull(w, form.channel.stacked(form.steps, n))
        # The last of the signals is `x_T`, which has no regret, so `zip` leaves it out.
        for t, signal in zip(range(form.steps), self._signals(columns, rng), strict=False):
            x, u = np.split(signal, [n])
            yield hindsight.Delta[t] @ (u - hindsight.feedback(t, x, one)) + pulls[t]

    def _weight_terms(self, columns: Array) -> float:
        return 0.0  # these roots come from no factorisation of the weights
