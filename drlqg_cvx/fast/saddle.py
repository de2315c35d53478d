"""The saddle-point iteration. It sees the two players only as functions.

Plain best response cycles, so the adversary answers an averaged sensitivity `Fbar` instead of
the controller's latest `F`. The fixed point `F = Fbar` is found by Anderson acceleration, and a
step is kept only if the lower bound does not fall. Every iterate gives a valid bracket.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dposv

from .._linalg import Array, inner
from .._runtime import Limits, progress_bar
from ..errors import ProblemError
from ..linear.bracket import Bracket, Lower, Upper
from ..linear.costs import least_payoff, total
from ..model.problem import Blocks
from ..sets.base import Response

ControllerResponse = Callable[[Blocks[Array]], tuple[Array, Blocks[Array]]]
"""Covariances to the best gains against them, and those gains' sensitivities."""

AdversaryResponse = Callable[[Blocks[Array]], Blocks[Response]]
"""Sensitivities to the worst covariances for them."""

MEMORY = 10
MAX_ITERATIONS = 2000
PATIENCE = 150
"""The iteration has stalled when this many rounds do not shrink the gap by a tenth."""


class Play(NamedTuple):
    """One round: the adversary answers `average`, and the controller answers that."""

    average: Blocks[Array]
    covariances: Blocks[Array]
    gains: Array
    F: Blocks[Array]
    lower: float


def find_saddle(
    controller: ControllerResponse,
    adversary: AdversaryResponse,
    start: Blocks[Array],
    tol: float,
    limits: Limits,
) -> Bracket:
    """Close the relative gap to `tol`, from the controller's answer to the covariances `start`."""
    gains, F = controller(start)
    worst = adversary(F)

    def play(average: Blocks[Array], answer: Blocks[Response]) -> Play:
        covariances = Blocks(*(part.covariance for part in answer))
        gains, F = controller(covariances)
        return Play(average, covariances, gains, F, least_payoff(F, covariances))

    def judge(played: Play) -> Blocks[Response]:
        """Compute the worst case of the round's gains, and keep them if they are the best."""
        answer = adversary(played.F)
        best.improve(Upper(_value(answer), played.gains, played.F, answer))
        return answer

    current = play(F, worst)
    best = Bracket(
        Lower(current.lower, current.covariances), Upper(_value(worst), gains, F, worst), 1
    )
    steps = _Steps(current)
    rise, mark = best.upper.value - current.lower, (0, best.gap)
    with progress_bar(limits.progress, "saddle point") as advance:
        answer: Blocks[Response] | None = judge(current)
        while best.gap > tol:
            if best.gap < 0.9 * mark[1]:
                mark = best.iterations, best.gap
            stalled = steps.mixing < 1e-12 or best.iterations - mark[0] > PATIENCE
            stop = "stalled" if stalled else limits.reached(best.iterations, MAX_ITERATIONS)
            if stop:
                judge(current)
                best.status = stop if best.gap > tol else best.status
                break

            average = steps.propose()
            reply = answer if answer and average is current.F else adversary(average)
            trial = None
            with suppress(ProblemError):  # noise too extreme to filter is a step too far
                trial = play(average, reply)
            best.iterations += 1
            advance(f"gap {best.gap:.1e}")
            if trial is None or trial.lower < current.lower * (1 - 1e-13):
                steps.reject()
                continue
            before, rise = rise, abs(trial.lower - current.lower)
            current, answer = trial, None
            steps.accept(current)
            best.improve(Lower(current.lower, current.covariances))
            # A worst case costs as much as a round, so it waits until the lower bound settles.
            settled = rise * rise <= 10 * tol * current.lower * before
            if best.gap > tol and (settled or best.iterations % 5 == 0):
                answer = judge(current)
    if best.gap < -max(tol, 1e-9):  # the ends have crossed, so rounding has spoiled one
        best.doubt()
        best.status = "stalled"
    return best


def _value(answer: Blocks[Response]) -> float:
    return total(Blocks(*(part.value for part in answer)))


class _Steps:
    """Proposes the next `Fbar`: by Anderson's method, or after a failure by a damped step."""

    def __init__(self, first: Play) -> None:
        self.mixing = 1.0
        self.plays = [first]

    def accept(self, played: Play) -> None:
        self.plays = [*self.plays[-MEMORY:], played]

    def reject(self) -> None:
        self.mixing = min(2 * self.mixing, 1.0) if len(self.plays) > 1 else 0.4 * self.mixing
        self.plays = self.plays[-1:]

    def propose(self) -> Blocks[Array]:
        """The mix of past `Fbar + mixing (F - Fbar)` whose mix of residuals is least.

        Block `i` of a residual `R` is measured as `Sigma^(1/2) R Sigma^(1/2) / sqrt(its cost)`,
        which does not depend on the coordinates, and whose square is `tr((Sigma R)^2) / its cost`.
        """
        now, count = self.plays[-1], len(self.plays)
        if count == 1 and self.mixing == 1:
            return now.F
        gram, targets = np.zeros((count, count)), {}
        for i, sigma in enumerate(now.covariances):
            if not sigma.any():
                continue
            F = np.array([played.F[i] for played in self.plays])
            residuals = np.array([played.average[i] for played in self.plays])
            np.subtract(F, residuals, out=residuals)
            targets[i] = F if self.mixing == 1 else F - (1 - self.mixing) * residuals
            share = sigma / (now.lower or 1.0)
            cost = np.maximum(inner(now.F[i], share), inner(now.average[i], share))
            residuals[:-1] -= residuals[1:]
            weighted = (share / np.sqrt(np.maximum(cost, 1e-30))[:, None, None]) @ residuals
            gram += weighted.reshape(count, -1).dot(weighted.mT.reshape(count, -1).T)
        weights = _least_mix(gram)
        mixed = {
            i: weights.dot(X.reshape(count, -1)).reshape(X.shape[1:]) for i, X in targets.items()
        }
        return Blocks(*(mixed.get(i, F) for i, F in enumerate(now.F)))


def _least_mix(gram: Array) -> Array:
    """Weights with sum 1, from the Gram matrix of residuals' differences and the last residual."""
    count = len(gram)
    weights = np.zeros(count)
    weights[-1] = 1.0
    if count > 1:
        normal = gram[:-1, :-1].copy()
        normal.flat[::count] *= 1 + 1e-12
        _, gamma, failed = dposv(normal, gram[:-1, -1])
        if not failed:
            weights[:-1] -= gamma
            weights[1:] += gamma
    return weights
