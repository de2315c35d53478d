"""Evaluate the programs (L) and (U) at the points that a solution gives, without solving them.

By weak duality, the objective of (L) at any feasible point is at most that of (U) at any feasible
point; `programs/upper.py` has the proof. So two feasible points with equal objectives are both
optimal. With `T` steps and `n` states, testing that takes about `T n^3` operations, where a solver
takes `T n^6`.

The objectives and the constraints come from the same two functions that state the programs for a
solver, here called with arrays. This tests a solution against those statements. It does not find
the solution independently.

A constraint that holds exactly is still violated in floating point, by the rounding of its terms.
So each violation is measured against the size of those terms before they cancel. That size comes
from the same statement once more, called with the absolute values of all data.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..linear.estimation import Estimation
from ..model.blocks import Blocks
from ..utils.linalg import Array, block, deviations, matvec, outer, reciprocal, sym
from .programs.form import Data
from .programs.lower import lower_statement
from .programs.upper import upper_statement
from .source import Source

# Each step of a recursion inherits the rounding of the steps before it, which may have had far
# larger terms. So the size of a constraint includes this share of the largest of those terms.
CARRIED_ROUNDING = 1e-3


def evaluate_lower(
    estimation: Estimation, sources: Blocks[Source], covariances: Blocks[Array]
) -> Evaluation:
    """Evaluate (L) at these covariances, with the error covariances `E` of their Kalman filter."""
    data = Data.of(estimation)
    E = estimation.error_covariances(covariances)
    objective, prior, posterior = map(_value, lower_statement(data, covariances, E))
    # A precise sensor makes `E` a small difference of terms as large as `S`, the error covariance
    # before the measurement. The congruence with `Z = [[I, 0], [C, I]]` turns the inequality
    # `prior >= posterior` into `[[S - E, S C'], [C S, C S C' + V]] >= 0`, where those terms stand.
    _, p, n = estimation.C.shape
    Z = block([[np.eye(n), np.zeros((n, p))], [estimation.C, np.eye(p)]])

    def terms(E_size: Array) -> Array:
        """Return the size of the terms of that inequality, for a given size of `E`."""
        _, left, right = lower_statement(_absolute(data), Blocks(*map(np.abs, covariances)), E_size)
        return abs(Z) @ _value(left + right) @ abs(Z).mT

    size = terms(abs(E))
    # `E` also carries the rounding of the largest `S` that the filter has met so far. `deviations`
    # gives the roots of a diagonal, and their outer product bounds a semidefinite matrix's entries.
    largest = outer(np.maximum.accumulate(deviations(size)[:, :n]))
    size += CARRIED_ROUNDING * terms(largest)
    violations = {"the filter's inequality": _indefiniteness(Z @ (prior - posterior) @ Z.mT, size)}
    for source, sigma in zip(sources, covariances, strict=True):
        violations[f"the set of {source.name}"] = source.distance(sigma)
    return _summary(objective, violations)


def evaluate_upper(
    estimation: Estimation,
    sources: Blocks[Source],
    L: Array,
    multipliers: Blocks[Array],
    closed_form: bool = True,
) -> Evaluation:
    """Evaluate (U) at the point of the filter gains `L`, which is `Y = J' M J`.

    Here `J = [I - L C, -L]` takes the prior error and the sensor noise to the error after the
    measurement, and `M` is the cost-to-go of that error. Each support function is replaced by the
    set's dual function at its `multipliers`, which is an upper bound. A set that has none gives its
    `bound`, to which `closed_form` is passed.
    """
    data = Data.of(estimation)
    n = L.shape[1]
    passed = np.eye(n) - L @ estimation.C
    M = estimation.error_cost_to_go(passed)
    J = block([[passed, -L]])
    Y = sym(J.mT @ M @ J)
    F, left, right = upper_statement(data, Y, n)

    # Where an input costs nothing, `M` may be no more than the rounding of later, larger weights.
    # Its recursion runs backward, so the largest is taken from the end of the horizon.
    # Row `t` of `roots` bounds the square roots of the diagonal of `A' P_{t+1} A + M_t`.
    roots = matvec(abs(estimation.A).mT, deviations(estimation.noise_weight[1:])) + deviations(M)
    largest = outer(np.maximum.accumulate(roots[::-1])[::-1])
    Y_size = abs(J.mT) @ (abs(M) + CARRIED_ROUNDING * largest) @ abs(J)
    _, left_size, right_size = upper_statement(_absolute(data), Y_size, n)
    mismatch = _relative(_value(left) - _value(right), _value(left_size + right_size))
    violations = {
        "Y >= 0": _indefiniteness(Y, Y_size),
        "the equation of Y": abs(mismatch).max(axis=(1, 2)),
    }

    objective = 0.0
    for source, part, tau in zip(sources, map(_value, F), multipliers, strict=True):
        bound = source.dual_bound(part, tau)
        if bound is None:
            bound, _ = source.bound(part, closed_form)
        objective += bound.value.sum()
    return _summary(objective, violations)


class Evaluation(NamedTuple):
    """The objective of a program at a point, and how far that point is from being feasible.

    Attributes:
        objective: The objective, without the constant that (L) and (U) share.
        violation: The largest violation of a constraint, relative to the size of its terms.
        constraint: Which constraint that is, and at which step.
    """

    objective: float
    violation: float
    constraint: str


def _summary(objective: float | Array, violations: dict[str, Array]) -> Evaluation:
    """Pick the largest violation, given each constraint's at each step. NaN counts as infinite."""
    violations = {name: np.nan_to_num(each, nan=np.inf) for name, each in violations.items()}
    name = max(violations, key=lambda name: violations[name].max())
    worst = violations[name]
    where = f" at step {worst.argmax()}" if len(worst) > 1 else ""
    return Evaluation(float(objective), max(0.0, float(worst.max())), name + where)


def _value(X: cp.Expression | Array) -> Array:
    """Return as an array what a statement has made of arrays: that, or a constant expression."""
    return np.asarray(X.value if isinstance(X, cp.Expression) else X)


def _absolute(data: Data) -> Data:
    """Take the absolute value of each entry of the data that appear in a constraint."""
    entry = Blocks(*(None if X is None else abs(X) for X in data.entry))
    return data._replace(
        A=abs(data.A), coupling=abs(data.coupling), Theta=abs(data.Theta), entry=entry
    )


def _relative(X: Array, size: Array) -> Array:
    """Divide each `X_ij` by `sqrt(size_ii size_jj)`. That keeps the signs of the eigenvalues."""
    return X * outer(reciprocal(deviations(size)))


def _indefiniteness(X: Array, size: Array) -> Array:
    """Measure how far `X >= 0` fails at each step: minus the smallest relative eigenvalue."""
    X = _relative(X, size)
    return -np.linalg.eigvalsh(X)[:, 0] if np.isfinite(X).all() else np.full(len(X), np.inf)
