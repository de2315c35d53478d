"""The fast path: find the saddle point of the game by iterating the two best responses.

The payoff is `sum_i <F_i, Sigma_i>`. The adversary picks covariances `Sigma_i` from its sets, and
the controller picks gains, which have the sensitivities `F_i`. Any pair of plays gives a bracket:

    lower = <F, Sigma>           where F is that of the best gains against Sigma
    upper = max_Sigma <F, Sigma> where F is that of any gains

The bounds meet at a saddle point, which exists by Fochesato et al. (2025), Proposition 2. If the
players simply take turns, they can cycle. So the adversary responds to an *average* of the
controller's past `F`, as in fictitious play. Their Theorem 2 proves convergence for the version in
continuous time, in which both players average (`dynamics.py`). For the iteration here it is only
observed, but a bracket that has closed needs no theorem.

`averaged_iteration` is the whole idea. `saddle_point` is the version that `solve` runs.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..bracket import relative_gap
from ..errors import ProblemError
from ..linear.costs import Stacks, payoff, total
from ..linear.estimation import Estimation
from ..linear.incumbent import Incumbent, Lower, Upper
from ..model.blocks import Blocks
from ..sets.base import AmbiguitySet
from ..sets.forms import centre_of, respond
from ..sets.smoothing import can_smooth, respond_smoothly
from ..thresholds import TIE
from ..tuned.anderson import Anderson
from ..utils.linalg import Array, inner, stack
from ..utils.runtime import Limits, progress_bar

MAX_ITERATIONS = 2000

# The iteration has stalled if this many rounds do not shrink the gap by a tenth, or if even a step
# as short as `LEAST_STEP` lowers the lower bound.
PATIENCE = 100
LEAST_STEP = 1e-9

# A smoothed game counts as solved once its gap is the share `_CENTRED` of what its barrier costs.
# The barrier is then divided by `_SHRINK`.
_CENTRED = 0.3
_SHRINK = 5.0

ControllerResponse = Callable[[Stacks], tuple[Array, Stacks]]
"""Maps covariances to the best gains against them, and to those gains' sensitivities."""

AdversaryResponse = Callable[[Stacks], tuple[Stacks, float]]
"""Maps sensitivities to the worst covariances, and to the barrier term that these earn, if any."""


def averaged_iteration(
    controller: ControllerResponse,
    sets: Sequence[AmbiguitySet],
    start: Stacks,
    step: float,
    rounds: int,
) -> tuple[float, float]:
    """The lower and the upper bound after some rounds of `average += step (F - average)`.

    The `step` must be short enough not to cycle, and the larger the sets, the shorter that is.
    """
    _, average = controller(start)
    for _ in range(rounds):
        covariances = [respond(*pair).covariance for pair in zip(sets, average, strict=True)]
        _, F = controller(covariances)
        average = [old + step * (new - old) for old, new in zip(average, F, strict=True)]
    lower = payoff(F, covariances)
    upper = total([worst.value for worst in map(respond, sets, F)])
    return lower, upper


def solve_fast(
    estimation: Estimation,
    sets: Blocks[AmbiguitySet],
    tol: float,
    limits: Limits,
    start: Blocks[Array] | None = None,
) -> Incumbent:
    """Solve the game with a set for each noise, to the relative gap `tol`.

    The controller first responds to the covariances `start`, which by default are the nominal ones.
    """
    if start is None:
        # A singular nominal may have no stable Kalman filter. Where that could be so, start from a
        # covariance of the set's full range instead. A singular matrix's factor has a zero first
        # column.
        definite_sensor = sets.measurement.factor[..., 0].any(axis=-1).all()
        from_nominal = definite_sensor and not estimation.stationary
        guesses = (each.covariance if from_nominal else each.typical() for each in sets)
        steps = len(estimation.A)
        start = Blocks(*map(stack, guesses, (1, steps, steps)))
    return saddle_point(estimation.respond, sets, tol, limits, start)


def saddle_point(
    controller: ControllerResponse,
    sets: Sequence[AmbiguitySet],
    tol: float,
    limits: Limits,
    start: Stacks,
    smoothing: bool = True,
) -> Incumbent:
    """`averaged_iteration`, until the relative gap is `tol`, and with three improvements.

    1. Anderson acceleration chooses each step. One that lowers the lower bound is taken back.
    2. The upper bound costs as much as a round, so it waits until the lower bound has settled.
    3. The iteration stalls where the adversary's best response jumps, as a Wasserstein ball's does.
       With `smoothing`, it then goes on against an adversary who also earns a barrier term, as in
       an interior-point method. The noise stays in its set, and the upper bound stays exact.
    """
    with progress_bar(limits.progress, "saddle point") as show:
        search = _Search(controller, sets, start, tol, limits, show)
        stop = search.exactly()
        if stop == "stalled" and smoothing:
            stop = search.smoothly()
    if search.lower is None:  # not even the first round could be played
        raise search.refusal
    return Incumbent(search.lower, search.upper, search.rounds, stop)


class _Round(NamedTuple):
    """The adversary has responded to `average` by `covariances`, and the controller by `gains`."""

    average: Stacks
    covariances: Stacks
    gains: Array
    F: Stacks
    lower: float
    barrier: float


class _Search:
    """The best bounds so far, and the iterations that improve them.

    An iteration returns why it stopped: `"converged"`, `"stalled"`, or the limit that it reached.
    """

    def __init__(
        self,
        controller: ControllerResponse,
        sets: Sequence[AmbiguitySet],
        start: Stacks,
        tol: float,
        limits: Limits,
        show: Callable[[str], None],
    ) -> None:
        self.controller, self.sets, self.tol = controller, sets, tol
        self.limits, self.show = limits, show
        self.rounds = 0
        self.lower: Lower | None = None
        # The best upper bound, and the one that was computed last.
        self.upper = self.latest = self._worst_case(*controller(start))
        self.average = self.upper.F

    @property
    def gap(self) -> float:
        """The relative gap between the best bounds."""
        return relative_gap(self.lower.value if self.lower else -math.inf, self.upper.value)

    def exactly(self) -> str:
        """Iterate on the game itself."""

        def adversary(F: Stacks) -> tuple[Stacks, float]:
            # The upper bound of this very `F` has the best response in it already.
            worst = self.latest.worst if F is self.latest.F else map(respond, self.sets, F)
            return tuple(each.covariance for each in worst), 0.0

        return self._iterate(adversary, lambda _: self.gap, self.tol)

    def smoothly(self) -> str:
        """Iterate on smoothed games, for as long as a lower barrier narrows the gap."""
        # Each block's barrier is weighted by what the adversary gains there over the set's centre.
        # A block of side `d` with the weight `1 / d` makes the barrier cost about 1.
        gains = [
            can_smooth(each) * np.maximum(worst.value - inner(F, centre_of(each)), 0)
            for each, F, worst in zip(self.sets, self.upper.F, self.upper.worst, strict=True)
        ]
        whole_gain = total(gains)
        if not whole_gain:
            return "stalled"
        shares = [
            gain / whole_gain / F.shape[-1] for gain, F in zip(gains, self.upper.F, strict=True)
        ]

        self.average = self.upper.F
        cost = min(whole_gain, 100 * self.gap * self.upper.value)  # of the first barrier
        failures = 0  # in a row
        while failures < 2 and cost > TIE * self.upper.value:
            adversary = partial(_smoothed, self.sets, [cost * share for share in shares])
            stop = self._iterate(adversary, partial(_smoothed_gap, adversary), _CENTRED * cost)
            if stop not in ("stalled", "centred"):
                return stop
            failures = failures + 1 if stop == "stalled" else 0
            cost /= _SHRINK
        return "stalled"

    def _iterate(
        self, adversary: AdversaryResponse, own_gap: Callable[[_Round], float], target: float
    ) -> str:
        """Raise the lower bound plus the barrier, until the true gap has closed.

        It stops sooner, as `"centred"`, once the `own_gap` of this adversary's game is at `target`.
        """
        current = self._play(self.average, adversary)
        if current is None:
            return "stalled"
        anderson = Anderson(current.average, current.F)
        rise = self.upper.value - current.lower  # of the lower bound, in the latest round
        upper_is_due = True
        progress_round, progress_gap = self.rounds, math.inf  # when the gap last fell by a tenth
        while True:
            stalled = anderson.step < LEAST_STEP or self.rounds - progress_round > PATIENCE
            stop = "stalled" if stalled else self.limits.reached(self.rounds, MAX_ITERATIONS)
            if (upper_is_due or stop) and self.gap > self.tol:
                self.latest = self._worst_case(current.gains, current.F)
                self.upper = min(self.upper, self.latest, key=lambda bound: bound.value)
                gap = own_gap(current)
                if gap <= target:
                    stop = stop or "centred"
                if gap < 0.9 * progress_gap:
                    progress_round, progress_gap = self.rounds, gap
            if self.gap <= self.tol:
                return "converged"
            if stop:
                self.average = current.average  # where the next smoothed game starts
                return stop

            trial = self._play(anderson.propose(current.covariances, current.lower), adversary)
            gain = -math.inf
            if trial is not None:
                gain = trial.lower - current.lower + trial.barrier - current.barrier
            if trial is None or gain < -TIE * current.lower:
                anderson.reject()
                upper_is_due = False
                continue
            current = trial
            anderson.accept(current.average, current.F)

            # If the rises shrink by a constant factor, the next one is `rise^2 / previous_rise`.
            # The lower bound has nearly settled once that is within ten times the tolerance.
            previous_rise = rise
            rise = abs(gain)
            nearly_settled = rise * rise <= 10 * self.tol * current.lower * previous_rise
            # Where it converges slowly, look at the gap now and then, to notice a stall.
            slow = rise > previous_rise / 10
            upper_is_due = nearly_settled or (slow and self.rounds % 5 == 0)

    def _play(self, average: Stacks, adversary: AdversaryResponse) -> _Round | None:
        """Play one round, and keep its lower bound if that is the best. `None` if it fails."""
        self.rounds += 1
        self.show(f"gap {self.gap:.1e}")
        covariances, barrier = adversary(average)
        try:
            gains, F = self.controller(covariances)
            lower = Lower.of(F, covariances)
        except ProblemError as refusal:  # noise that is too extreme to filter is a step too far
            self.refusal = refusal
            return None
        if self.lower is None or lower.value > self.lower.value:
            self.lower = lower
        return _Round(average, covariances, gains, F, lower.value, barrier)

    def _worst_case(self, gains: Array, F: Stacks) -> Upper:
        """The upper bound that these gains give."""
        worst = tuple(map(respond, self.sets, F))
        return Upper(total([each.value for each in worst]), gains, F, worst)


def _smoothed(
    sets: Sequence[AmbiguitySet], weights: list[Array], F: Stacks
) -> tuple[Stacks, float]:
    """The best response of an adversary who earns a barrier term with these weights."""
    covariances, barriers = zip(*map(respond_smoothly, sets, F, weights), strict=True)
    return covariances, float(sum(map(np.sum, barriers)))


def _smoothed_gap(adversary: AdversaryResponse, played: _Round) -> float:
    """What that adversary would gain by responding to the round's `F`, and not to the average."""
    covariances, barrier = adversary(played.F)
    return payoff(played.F, covariances) - played.lower + barrier - played.barrier
