"""The exact mean cost of any linear controller, under noise that may be correlated over time.

All the noise of a run is one vector `xi = (x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})`. Every signal of
the loop is linear in `(1, xi)`, so it is a matrix, which is found by running the loop on *columns*
of `(1, xi)`. Each step's cost is the squared norm of one more such signal, its *root*, which is
`Cz (x - x_target) + Dz (u - u_target)`. With the columns

    [[1, 0], [mean, H]]        where H H' is the covariance of xi,

the mean cost is the sum of the squares of all the roots' entries, in which nothing cancels. The
first row of the columns is called `one`: it says how much of a constant term each column gets.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import scipy.sparse

from ..model.joint import split
from ..sets.gaussian import Gaussian
from ..utils.linalg import EPS, Array, diagonal, psd_factor
from .form import StageCost, StandardForm
from .overflow import require_finite
from .realisation import Realisation

# The rounding is estimated from this many random runs, and is then multiplied by a safety factor.
_TRIAL_RUNS = 8
_SAFETY = 4

# A controller with more states than this is taken for a memory of past measurements. Its `A` mostly
# copies entries, so it is stored as a sparse matrix.
_SPARSE = 64

# The roots of this many steps are multiplied out together: one large product is faster than many.
_BATCH = 64


class DenseLoop:
    """The plant of a standard form in closed loop with a `policy`, on a finite horizon."""

    def __init__(self, form: StandardForm, policy: Realisation) -> None:
        self.form, self._policy = form, policy
        self._A = list(policy.A)
        if policy.A.shape[-1] > _SPARSE:
            self._A = list(map(scipy.sparse.csr_array, self._A))

    def cost(self, noise: Gaussian) -> float:
        """The mean cost under a distribution of `xi`."""
        H = noise.factor[:, noise.factor.any(axis=0)]  # its zero columns would only take time
        costs = np.cumsum([np.vdot(root, root) for root in self._roots(_columns(noise.mean, H))])
        require_finite("the cost", costs)
        return float(costs[-1])

    def sensitivity(self, mean: Array) -> Array:
        """The matrix `F` for which a run costs `(1, xi - mean)' F (1, xi - mean)`."""
        return gram(self._roots(_columns(mean, np.eye(len(mean)))))

    def rounding(self, noise: Gaussian) -> float:
        """An estimate of how far rounding can move `cost`.

        A few runs are repeated, with a random error of the size of its rounding in each sum.
        """
        rng = np.random.default_rng(0)
        samples = noise.factor @ rng.standard_normal((len(noise.mean), _TRIAL_RUNS))
        # The scaled samples stand in for `H`: their `H H'` is the sample covariance.
        columns = _columns(noise.mean, samples / _TRIAL_RUNS**0.5)
        roots = np.vstack(list(self._roots(columns)))
        moved = np.linalg.norm(roots - np.vstack(list(self._roots(columns, rng))))
        # If the roots move by `moved`, the sum of their squares changes by at most this much.
        change = 2 * np.linalg.norm(roots) * moved + moved**2
        return float(_SAFETY * change + EPS * self._weight_terms(columns))

    def _roots(self, columns: Array, rng: np.random.Generator | None = None) -> Iterator[Array]:
        """The root of each step's cost. With an `rng`, the run has random rounding errors."""
        return cost_roots(self.form.cost, self._signals(columns, rng), one=columns[0])

    def _weight_terms(self, columns: Array) -> float:
        """The cost under the diagonals of the weights, which is what factoring them rounds."""
        cost = self.form.cost
        weights = [*diagonal(cost.weight), diagonal(cost.terminal)]
        distances = _from_targets(cost, self._signals(columns), one=columns[0])
        return sum(w @ np.square(z).sum(axis=1) for w, z in zip(weights, distances, strict=True))

    def _signals(self, columns: Array, rng: np.random.Generator | None = None) -> Iterator[Array]:
        """The state above the input, `(x_t, u_t)`, for each step; and at last `x_T` alone."""
        form, policy = self.form, self._policy
        one = columns[0]
        (x,), w, v = split(form.system, columns[1:])  # each has the axes (step, entry, column)
        G = form.channel.stacked(form.steps, form.system.n)

        def affine(constant: Array, *products: tuple[Array, Array]) -> Array:
            """`constant + sum M X` over the pairs `(M, X)`, plus a random error with an `rng`."""
            total = np.outer(constant, one) + sum(M @ X for M, X in products)
            if rng is None:
                return total
            terms = abs(np.outer(constant, one)) + sum(abs(M) @ abs(X) for M, X in products)
            return total + EPS * terms * rng.standard_normal(total.shape)

        s = np.outer(policy.initial_state, one)
        identity = np.eye(form.system.p)
        for t in range(form.steps):
            y = affine(np.zeros(len(identity)), (form.C[t], x), (identity, v[t]))
            u = affine(policy.c[t], (policy.C[t], s), (policy.D[t], y))
            yield np.vstack([x, u])
            s = affine(policy.a[t], (self._A[t], s), (policy.B[t], y))
            x = affine(np.zeros(len(x)), (form.A[t], x), (form.B[t], u), (G[t], w[t]))
        yield x


def cost_roots(cost: StageCost, signals: Iterable[Array], one: Array) -> Iterator[Array]:
    """The root of each step's cost, for columns of `(x_t, u_t)` at each step and then of `x_T`."""
    factors = [*cost.factor, psd_factor(cost.terminal).T]
    return map(np.matmul, factors, _from_targets(cost, signals, one))


def gram(roots: Iterable[Array]) -> Array:
    """`sum root' root`, without keeping all the roots in memory."""
    roots = iter(roots)
    F = np.zeros(())
    while batch := list(islice(roots, _BATCH)):
        rows = np.vstack(batch)
        F = F + rows.T @ rows
    require_finite("the cost", F[None])
    return F


def _from_targets(cost: StageCost, signals: Iterable[Array], one: Array) -> Iterator[Array]:
    """The distance of each of the signals from its target."""
    targets = [*np.hstack([cost.x_target[:-1], cost.u_target]), cost.x_target[-1]]
    return (z - np.outer(target, one) for z, target in zip(signals, targets, strict=True))


def _columns(mean: Array, H: Array) -> Array:
    """The matrix `[[1, 0], [mean, H]]`."""
    return np.block([[np.ones((1, 1)), np.zeros((1, H.shape[1]))], [mean[:, None], H]])
