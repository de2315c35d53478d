"""Anderson acceleration of the averaged iteration in `fast/saddle.py`.

That iteration seeks a fixed point: an `average` whose round of best responses returns
`F = average`. Its plain step is `average + step (F - average)`. Anderson's method remembers the
last few rounds, finds the mix of their residuals `F - average` that is smallest, and takes the same
mix of their plain steps. See Walker and Ni, "Anderson Acceleration for Fixed-Point Iterations"
(2011).

A proposal may be bad, so the caller tests each one, and then accepts or rejects it.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from ..thresholds import DEPENDENT
from ..utils.linalg import EPS, Array, inner, pieces

MEMORY = 10  # the number of earlier rounds that are mixed with the latest one


class Anderson:
    """Proposes the next average. An `average` and an `F` have one stack of matrices for each set.

    Attributes:
        step: The length of the plain step, from 0 to 1.
    """

    def __init__(self, average: Sequence[Array], F: Sequence[Array]) -> None:
        self.step = 1.0
        self._past = [(average, F)]

    def accept(self, average: Sequence[Array], F: Sequence[Array]) -> None:
        """Remember a round that has raised the lower bound."""
        self._past = [*self._past[-MEMORY:], (average, F)]

    def reject(self) -> None:
        """Forget the earlier rounds, after a proposal that has lowered the lower bound."""
        if len(self._past) > 1:  # the mix is to blame, so the step may recover
            self.step = min(2 * self.step, 1.0)
        else:  # it was a plain step, and too long
            self.step *= 0.4
        self._past = self._past[-1:]

    def propose(self, covariances: Sequence[Array], value: float) -> Sequence[Array]:
        """The next average. The latest round's `covariances` and `value` give residuals a scale."""
        _, latest = self._past[-1]
        if len(self._past) == 1 and self.step == 1:
            return latest
        # The response of a set whose only member is zero does not depend on its `F`. The first
        # entry is tested first, because it usually decides.
        active = [i for i, sigma in enumerate(covariances) if sigma.flat[0] or sigma.any()]
        gram = np.zeros((len(self._past), len(self._past)))
        for i in active:
            gram += self._gram(i, covariances[i] / (value or 1.0))

        weights = _smallest_mix(gram)
        # The mix of the plain steps is `sum weight (step F + (1 - step) average)`, over the rounds.
        points = [F for _, F in self._past]
        if self.step < 1:
            weights = np.concatenate([self.step * weights, (1 - self.step) * weights])
            points += [average for average, _ in self._past]
        mixed = list(latest)
        for i in active:
            mixed[i] = np.empty(latest[i].shape, latest[i].dtype)
            for part in pieces(mixed[i], len(gram)):  # a few steps at a time, to stay in the cache
                terms = np.array([point[i][part] for point in points])
                weights.dot(terms.reshape(len(points), -1), out=mixed[i][part].reshape(-1))
        return tuple(mixed)

    def _gram(self, i: int, sigma: Array) -> Array:
        """The inner products of set `i`'s residuals: their differences, and then the latest one.

        A difference is a round's residual minus the next round's. The squared norm of a residual
        `R` is the sum of `tr((Sigma R)^2) / cost` over the steps, where `cost` is the larger of
        `<Sigma, average>` and `<Sigma, F>` in the latest round. It does not depend on the units, or
        on the coordinates, of the noise.
        """
        count = len(self._past)
        gram = np.zeros((count, count))
        for part in pieces(sigma, count):
            # The axes are (round, `average` or `F`, step, row, column).
            rounds = np.array([[average[i][part], F[i][part]] for average, F in self._past])
            residuals = rounds[:, 1] - rounds[:, 0]
            residuals[:-1] -= residuals[1:]
            cost = inner(rounds[-1], sigma[part]).max(axis=0, initial=EPS**2)
            scaled = sigma[part] / np.sqrt(cost)[:, None, None] @ residuals
            # `vecdot` conjugates its first argument, so this is `tr(scaled_j scaled_k)`.
            rows = scaled.conj().reshape(count, 1, -1)
            gram += np.vecdot(rows, scaled.mT.reshape(count, -1)).real
        return gram


def _smallest_mix(gram: Array) -> Array:
    """The weights with the sum 1 that make the mix of the residuals smallest.

    Such a mix is the latest residual, minus any combination `gamma` of the differences. So this is
    a least-squares problem in `gamma`. If that cannot be solved, the latest round gets all weight.
    """
    count = len(gram)
    weights = np.zeros(count)
    weights[-1] = 1.0
    if count > 1:
        normal = gram[:-1, :-1].copy()
        # Raise the diagonal by a small share, since the differences become linearly dependent.
        normal.flat[::count] *= 1 + DEPENDENT
        _, gamma, failed = dposv(normal, gram[:-1, -1])
        if not failed:
            weights[:-1] -= gamma
            weights[1:] += gamma
    return weights
