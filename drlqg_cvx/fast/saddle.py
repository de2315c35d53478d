"""The saddle-point iteration. It sees the controller only as a function.

Plain best response cycles, so the adversary answers an averaged sensitivity `Fbar` instead of
the controller's latest `F`. The fixed point `F = Fbar` is found by Anderson acceleration, and a
step is kept only if the lower bound does not fall. Every iterate gives a valid bracket.

That needs best responses that do not jump. Where the iteration stalls, it goes on against an
adversary that also pays a barrier, as in an interior-point method, and the barrier is lowered
step by step. The noise stays feasible, and the upper bound keeps the exact response.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from ..bracket import relative_gap
from ..errors import ProblemError
from ..linear.costs import Stacks, payoff, total
from ..linear.estimation import Estimation
from ..linear.incumbent import Incumbent, Lower, Upper
from ..model.problem import Blocks
from ..sets.base import AmbiguitySet
from ..sets.forms import can_smooth, respond, respond_smoothly
from ..thresholds import DEPENDENT, TIE
from ..utils.linalg import EPS, Array, inner, pieces, stack
from ..utils.runtime import Limits, progress_bar

# The fast iteration has stalled if a step this short lowers its bound.
LEAST_MIXING = 1e-9


MEMORY = 10
MAX_ITERATIONS = 2000
PATIENCE = 100
"""The iteration has stalled when this many rounds do not shrink the gap by a tenth."""

_SHRINK, _CENTRED = 5.0, 0.3
"""The barrier falls by the first factor when the smoothed gap is the second share of its cost."""


_Reply = Callable[[Stacks], tuple[Stacks, float]]
ControllerResponse = Callable[[Stacks], tuple[Array, Stacks]]
"""Covariances to the best gains against them, and those gains' sensitivities."""


class Play(NamedTuple):
    """One round: the adversary answers `average`, and the controller answers that."""

    average: Stacks
    covariances: Stacks
    gains: Array
    F: Stacks
    lower: float
    barrier: float


def solve_fast(
    estimation: Estimation,
    sets: Blocks[AmbiguitySet],
    tol: float,
    limits: Limits,
    start: Blocks[Array] | None = None,
) -> Incumbent:
    """Close the relative gap to `tol`, from the answer to any covariances `start`.

    By default that is the nominal, unless it is singular and may have no stable filter.
    """
    definite = sets.measurement.factor[..., 0].any(axis=-1).all()  # no zero first column
    plain, steps = definite and not estimation.stationary, len(estimation.A)
    if start is None:
        guesses = (s.covariance if plain else s.typical() for s in sets)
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
    """The iteration itself, for a stack of blocks from each of any number of sets.

    Without `smoothing` it stops where it first stalls.
    """
    with progress_bar(limits.progress, "saddle point") as advance:
        search = _Search(controller, sets, tol, limits, advance)
        search.begin(start)
        stop = search.exactly()
        if stop == "stalled" and smoothing:
            stop = search.smoothly()
    if search.lower is None:
        raise search.refusal
    return Incumbent(search.lower, search.upper, search.rounds, stop)


@dataclass
class _Search:
    """The best ends so far, and the iterations that improve them. Each returns why it stopped."""

    controller: ControllerResponse
    sets: Sequence[AmbiguitySet]
    tol: float
    limits: Limits
    advance: Callable[[str], None]
    lower: Lower | None = None
    rounds: int = 0

    def begin(self, start: Stacks) -> None:
        self.upper = self.latest = self._bound(*self.controller(start))
        self.average = self.upper.F

    @property
    def gap(self) -> float:
        return relative_gap(self.lower.value if self.lower else -math.inf, self.upper.value)

    def exactly(self) -> str:
        """Iterate on the game itself."""

        def reply(F: Stacks) -> tuple[Stacks, float]:
            answer = self.latest.worst if F is self.latest.F else map(respond, self.sets, F)
            return tuple(part.covariance for part in answer), 0.0

        return self._iterate(reply, lambda _: self.gap, self.tol)

    def smoothly(self) -> str:
        """Iterate on smoothed games, for as long as lowering the barrier narrows the gap."""
        # At these weights, the barriers cost about all that the adversary gains.
        blocks = list(zip(self.sets, self.upper.F, self.upper.worst, strict=True))
        gains = [
            can_smooth(s) * np.maximum(x.value - inner(F, s._centre()), 0) for s, F, x in blocks
        ]
        whole = total(gains)
        if not whole:
            return "stalled"
        self.average, sizes = self.upper.F, [F.shape[-1] for F in self.upper.F]
        cost, stop, failures = min(whole, 100 * self.gap * self.upper.value), "stalled", 0
        while stop == "stalled" and failures < 2 and cost > TIE * self.upper.value:
            weights = [cost / whole * gain / size for gain, size in zip(gains, sizes, strict=True)]
            reply = partial(_smoothed, self.sets, weights)
            stop = self._iterate(reply, partial(_smoothed_gap, reply), _CENTRED * cost)
            failures = failures + 1 if stop == "stalled" else 0
            stop, cost = "stalled" if stop == "centred" else stop, cost / _SHRINK
        return stop

    def _iterate(self, reply: _Reply, gap: Callable[[Play], float], target: float) -> str:
        """Raise the lower bound plus the barrier, until `gap` is at most `target`."""
        current = self._play(self.average, reply)
        if current is None:
            return "stalled"
        steps, due, mark = _Steps(current), True, (self.rounds, math.inf)
        rise = self.upper.value - current.lower
        while True:
            stalled = steps.mixing < LEAST_MIXING or self.rounds - mark[0] > PATIENCE
            stop = "stalled" if stalled else self.limits.reached(self.rounds, MAX_ITERATIONS)
            if (due or stop) and self.gap > self.tol:
                self.latest = self._bound(current.gains, current.F)
                self.upper = min(self.upper, self.latest, key=lambda end: end.value)
                if (left := gap(current)) <= target:
                    stop = stop or "centred"
                mark = (self.rounds, left) if left < 0.9 * mark[1] else mark
            if stop or self.gap <= self.tol:
                self.average = current.average
                return stop if stop and self.gap > self.tol else "converged"

            trial, due = self._play(steps.propose(), reply), False
            gain = trial.lower - current.lower + trial.barrier - current.barrier if trial else 0.0
            if trial is None or gain < -TIE * current.lower:
                steps.reject()
                continue
            before, rise, current = rise, abs(gain), trial
            steps.accept(current)
            # A worst case costs as much as a round, so it waits until the lower bound settles.
            # Only where that is not soon to be expected is one taken now and then.
            due = rise * rise <= 10 * self.tol * current.lower * before
            due = due or (self.rounds % 5 == 0 and rise > before / 10)

    def _play(self, average: Stacks, reply: _Reply) -> Play | None:
        self.rounds += 1
        self.advance(f"gap {self.gap:.1e}")
        covariances, barrier = reply(average)
        try:
            gains, F = self.controller(covariances)
            end = Lower.of(F, covariances)
        except ProblemError as refusal:  # noise too extreme to filter is a step too far
            self.refusal = refusal
            return None
        if self.lower is None or end.value > self.lower.value:
            self.lower = end
        return Play(average, covariances, gains, F, end.value, barrier)

    def _bound(self, gains: Array, F: Stacks) -> Upper:
        worst = tuple(map(respond, self.sets, F))
        return Upper(total([part.value for part in worst]), gains, F, worst)


def _smoothed(
    sets: Sequence[AmbiguitySet], weights: list[Array], F: Stacks
) -> tuple[Stacks, float]:
    covariances, barriers = zip(*map(respond_smoothly, sets, F, weights), strict=True)
    return covariances, float(sum(map(np.sum, barriers)))


def _smoothed_gap(reply: _Reply, played: Play) -> float:
    covariances, barrier = reply(played.F)
    return payoff(played.F, covariances) - played.lower + barrier - played.barrier


class _Steps:
    """Proposes the next `Fbar`: by Anderson's method, or after a failure by a damped step."""

    def __init__(self, first: Play) -> None:
        self.mixing = 1.0
        self.now, self.past = first, [(first.average, first.F)]

    def accept(self, played: Play) -> None:
        self.now, self.past = played, [*self.past[-MEMORY:], (played.average, played.F)]

    def reject(self) -> None:
        self.mixing = min(2 * self.mixing, 1.0) if len(self.past) > 1 else 0.4 * self.mixing
        self.past = self.past[-1:]

    def propose(self) -> Stacks:
        """The mix of past `Fbar + mixing (F - Fbar)` whose mix of residuals is least.

        Block `i` of a residual `R` is measured as `Sigma^(1/2) R Sigma^(1/2) / sqrt(its cost)`,
        which does not depend on the coordinates, and whose square is `tr((Sigma R)^2) / its cost`.
        """
        now, count = self.now, len(self.past)
        if count == 1 and self.mixing == 1:
            return now.F
        gram, mixed = np.zeros((count, count)), list(now.F)
        moving = [i for i, sigma in enumerate(now.covariances) if sigma.flat[0] or sigma.any()]
        for i in moving:
            for part in pieces(now.F[i], count):
                both = np.array([[X[i][part] for X in pair] for pair in self.past])
                share = now.covariances[i][part] / (now.lower or 1.0)
                cost = inner(both[-1], share).max(axis=0, initial=EPS**2)
                residuals = both[:, 1] - both[:, 0]
                residuals[:-1] -= residuals[1:]
                share /= np.sqrt(cost)[:, None, None]
                weighted = share @ residuals
                gram += np.vecdot(weighted.reshape(count, 1, -1), weighted.mT.reshape(count, -1))
        weights, sources = _least_mix(gram), [F for _, F in self.past]
        if self.mixing < 1:
            weights = np.concatenate([self.mixing * weights, (1 - self.mixing) * weights])
            sources += [average for average, _ in self.past]
        for i in moving:
            mixed[i] = np.empty(now.F[i].shape)
            for part in pieces(mixed[i], count):
                terms = np.array([X[i][part] for X in sources]).reshape(len(sources), -1)
                weights.dot(terms, out=mixed[i][part].reshape(-1))
        return tuple(mixed)


def _least_mix(gram: Array) -> Array:
    """Weights with sum 1, from the Gram matrix of residuals' differences and the last residual."""
    count = len(gram)
    weights = np.zeros(count)
    weights[-1] = 1.0
    if count > 1:
        normal = gram[:-1, :-1].copy()
        normal.flat[::count] *= 1 + DEPENDENT
        _, gamma, failed = dposv(normal, gram[:-1, -1])
        if not failed:
            weights[:-1] -= gamma
            weights[1:] += gamma
    return weights
