"""The saddle-point iteration. It sees the two players only as functions.

Plain best response cycles, so the adversary answers an averaged sensitivity `Fbar` instead of
the controller's latest `F`. The fixed point `F = Fbar` is found by Anderson acceleration, and a
step is kept only if the lower bound does not fall. Every iterate gives a valid bracket.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg import Array, inner
from .._runtime import Limits, progress_bar
from ..linear.bracket import Bracket, Lower, Upper
from ..linear.regulator import payoff, total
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

    def play(average: Blocks[Array], answer: Blocks[Response] | None = None) -> Play:
        covariances = Blocks(*(part.covariance for part in answer or adversary(average)))
        gains, F = controller(covariances)
        return Play(average, covariances, gains, F, payoff(F, covariances))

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
            trial = play(average, answer if average is current.F else None)
            best.iterations += 1
            advance(f"gap {best.gap:.1e}")
            if trial.lower < current.lower * (1 - 1e-13):
                steps.reject()
                continue
            before, rise = rise, abs(trial.lower - current.lower)
            current, answer = trial, None
            steps.accept(current)
            best.improve(Lower(current.lower, current.covariances))
            # A worst case costs as much as a round, so it waits until the lower bound settles.
            if rise * rise <= 10 * tol * current.lower * before or best.iterations % 5 == 0:
                answer = judge(current)
    return best


def _value(answer: Blocks[Response]) -> float:
    return total(Blocks(*(part.value for part in answer)))


class _Steps:
    """Proposes the next `Fbar`: by Anderson's method, or after a failure by a damped step."""

    def __init__(self, first: Play) -> None:
        self.mixing = 1.0
        self.averages: list[Blocks[Array]] = []
        self.residuals: list[Blocks[Array]] = []
        self.accept(first)

    def accept(self, played: Play) -> None:
        self.current = played
        residual = Blocks(
            *(F - average for F, average in zip(played.F, played.average, strict=True))
        )
        self.averages = [*self.averages[-MEMORY:], played.average]
        self.residuals = [*self.residuals[-MEMORY:], residual]

    def reject(self) -> None:
        self.mixing = min(2 * self.mixing, 1.0) if len(self.averages) > 1 else 0.4 * self.mixing
        self.averages, self.residuals = self.averages[-1:], self.residuals[-1:]

    def propose(self) -> Blocks[Array]:
        if len(self.averages) == 1 and self.mixing == 1:
            return self.current.F
        parts = []
        weights = self._weights()
        for i in range(3):
            history = [X[i] for X in self.averages] + [R[i] for R in self.residuals]
            parts.append(
                np.einsum("h,h...->...", np.append(weights, self.mixing * weights), history)
            )
        return Blocks(*parts)

    def _weights(self) -> Array:
        """The weights, with sum 1, whose mix of past residuals is least.

        Block `i` is measured as `Sigma^(1/2) R Sigma^(1/2) / sqrt(its cost)`, which does not
        depend on the coordinates, and whose square is `tr(Sigma R Sigma R) / its cost`.
        """
        count, now = len(self.residuals), self.current
        if count == 1:
            return np.ones(1)
        gram = np.zeros((count, count))
        for i, sigma in enumerate(now.covariances):
            cost = np.maximum(inner(now.F[i], sigma), inner(now.average[i], sigma))
            if not cost.any():
                continue
            rows = np.array([R[i] for R in self.residuals])
            rows[:-1] = rows[1:] - rows[:-1]
            cost = np.maximum(cost, 1e-30 * now.lower) / now.lower
            rows = (sigma / (now.lower * np.sqrt(cost))[:, None, None]) @ rows
            gram += rows.reshape(count, -1) @ rows.mT.reshape(count, -1).T
        unit = np.sqrt(np.maximum(gram.diagonal()[:-1], 1e-300))
        normal = gram[:-1, :-1] / unit / unit[:, None] + 1e-12 * np.eye(count - 1)
        gamma = np.linalg.solve(normal, gram[:-1, -1] / unit) / unit
        return np.diff(np.concatenate([[0.0], gamma, [1.0]]))
