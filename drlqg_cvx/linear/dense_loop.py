"""Any linear controller in closed loop, under noise that may be correlated over time."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ..model.joint import split
from ..model.problem import Problem
from ..sets.gaussian import Gaussian
from ..utils.linalg import EPS, Array, diagonal
from .controller import ControllerLike, realisation
from .joint import Roots, gram
from .kinds import hindsight_of
from .recursions import require_finite

_TRIAL_RUNS, _SAFETY = 8, 4
_SPARSE = 64  # a controller with more states is taken for a memory of the past, which mostly copies


class DenseLoop:
    """Runs the loop on columns of `(1, xi)`, signal by signal. A cost is then a sum of squares."""

    def __init__(self, problem: Problem, controller: ControllerLike) -> None:
        self.problem, self._policy = problem, realisation(problem, controller)
        self._costs = Roots(problem)
        self._hindsight = hindsight_of(problem)
        self._A = list(self._policy.A)
        if self._policy.A.shape[-1] > _SPARSE:
            self._A = list(map(scipy.sparse.csr_array, self._A))

    def sensitivity(self, mean: Array) -> Array:
        """The `F` for which a run costs `(1, xi - mean)' F (1, xi - mean)`."""
        return gram(root for root, _ in self._run(_columns(mean, np.eye(len(mean)))))

    def cost(self, law: Gaussian) -> float:
        """The mean cost."""
        H = law.factor[:, law.factor.any(axis=0)]
        costs = np.cumsum([np.vdot(root, root) for root, _ in self._run(_columns(law.mean, H))])
        require_finite("the cost", costs)
        return float(costs[-1])

    def rounding(self, law: Gaussian) -> float:
        """About how far rounding can move `cost`.

        A few runs are repeated with an error of its own size in each sum. The weights' rounding
        counts beside that, where the terms of a step's cost cancel.
        """
        rng = np.random.default_rng(0)
        samples = law.factor @ rng.standard_normal((len(law.mean), _TRIAL_RUNS))
        columns, cost, apart, weights = (
            _columns(law.mean, samples / _TRIAL_RUNS**0.5),
            0.0,
            0.0,
            0.0,
        )
        for (root, terms), (other, _) in zip(
            self._run(columns), self._run(columns, rng), strict=True
        ):
            cost, apart = cost + np.square(root).sum(), apart + np.square(root - other).sum()
            weights += terms
        return float(_SAFETY * (2 * np.sqrt(cost) * np.sqrt(apart) + apart) + EPS * weights)

    def _run(
        self, columns: Array, rng: np.random.Generator | None = None
    ) -> Iterator[tuple[Array, float]]:
        """A root of each step's cost, and the size of that cost's terms. `rng` adds rounding."""
        problem, policy, one, hindsight = self.problem, self._policy, columns[0], self._hindsight
        (A, B, C, Q, R, _), ((x,), w, v) = problem.stages, split(problem.system, columns[1:])
        G, r = problem.channel.stacked(problem.steps, problem.system.n), problem.targets.x

        def added(constant: Array, *products: tuple[Array, Array]) -> Array:
            total = np.outer(constant, one) + sum(M @ X for M, X in products)
            if rng is None:
                return total
            terms = abs(np.outer(constant, one)) + sum(abs(M) @ abs(X) for M, X in products)
            return total + EPS * terms * rng.standard_normal(total.shape)

        def size(weight: Array, X: Array, centre: Array) -> float:
            return float(diagonal(weight) @ np.square(X - np.outer(centre, one)).sum(axis=1))

        if hindsight:
            pulls = hindsight.pull(w - problem.means.process[..., None] * one, G)
        s, identity = np.outer(policy.initial_state, one), np.eye(problem.system.p)
        for t, memory in enumerate(self._A):
            y = added(np.zeros(len(identity)), (C[t], x), (identity, v[t]))
            u = added(policy.c[t], (policy.C[t], s), (policy.D[t], y))
            if hindsight:
                yield hindsight.Delta[t] @ (u - hindsight.feedback(t, x, one)) + pulls[t], 0.0
            else:
                terms = size(Q[t], x, r[t]) + size(R[t], u, problem.targets.u[t])
                yield self._costs.stage(t, x, u, one), terms
            s = added(policy.a[t], (memory, s), (policy.B[t], y))
            x = added(np.zeros(len(x)), (A[t], x), (B[t], u), (G[t], w[t]))
        if not hindsight:
            yield self._costs.terminal(x, one), size(problem.cost.terminal, x, r[-1])


def _columns(mean: Array, H: Array) -> Array:
    """`[[1, 0], [mean, H]]`."""
    return np.block([[np.ones((1, 1)), np.zeros((1, H.shape[1]))], [mean[:, None], H]])
