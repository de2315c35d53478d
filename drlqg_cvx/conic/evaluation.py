"""(L) and (U) at given points: `T n^3` operations, where a solver takes `T n^6`.

By weak duality, two feasible points with equal objectives are both optimal. This tests an answer
against the programs' own statements; it does not find the answer independently.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ..linear.estimation import Estimation
from ..model.problem import Blocks
from ..utils.linalg import Array, block, deviations, matvec, outer, reciprocal, sym
from .programs.form import Data
from .programs.lower import lower_statement
from .programs.upper import upper_statement
from .source import Source

# A constraint's size includes this share of the largest earlier step's.
CARRIED_ROUNDING = 1e-3


class Evaluation(NamedTuple):
    """A program's objective at a point, less the constant, and the constraint that it breaks most.

    A violation is measured against the constraint's terms before they cancel, so it has no unit.
    """

    objective: float
    violation: float
    constraint: str


def evaluate_lower(
    estimation: Estimation, sources: Blocks[Source], covariances: Blocks[Array]
) -> Evaluation:
    """(L) at these covariances, with the error covariances `E_t` of their Kalman filter."""
    data, E = Data.of(estimation), estimation.error_covariances(covariances)
    objective, prior, posterior = map(_value, lower_statement(data, covariances, E))
    # A precise sensor makes `E` a small difference of terms like `S`. So the inequality is measured
    # as `[[S - E, S C'], [C S, C S C' + V]] >= 0`, in which those terms stand.
    (p, n), C = estimation.C.shape[1:], estimation.C
    seen = block([[np.eye(n), np.zeros((n, p))], [C, np.eye(p)]])

    def terms(E: Array) -> Array:
        _, left, right = lower_statement(_absolute(data), Blocks(*map(np.abs, covariances)), E)
        return abs(seen) @ _value(left + right) @ abs(seen).mT

    # `E` also keeps the rounding of the largest `S` that the filter has met so far.
    size = terms(abs(E))
    largest = outer(np.maximum.accumulate(deviations(size)[:, :n]))
    size += CARRIED_ROUNDING * terms(largest)
    faults = {"the filter's inequality": _indefinite(seen @ (prior - posterior) @ seen.mT, size)}
    for source, sigma in zip(sources, covariances, strict=True):
        faults[f"the set of {source.name}"] = source.distance(sigma)
    return _evaluation(objective, faults)


def evaluate_upper(
    estimation: Estimation,
    sources: Blocks[Source],
    L: Array,
    multipliers: Blocks[Array],
    closed_form: bool = True,
) -> Evaluation:
    """(U) at `Y = [I - L C, -L]' M [I - L C, -L]`, with each set's dual at its multipliers."""
    data, M, n = Data.of(estimation), estimation.error_cost_to_go(L), L.shape[1]
    passed = block([[np.eye(n) - L @ estimation.C, -L]])
    # Where an input is free, `M` may be nothing but the rounding of the later prices.
    later = matvec(abs(estimation.A).mT, deviations(estimation.noise_weight[1:])) + deviations(M)
    price = abs(M) + CARRIED_ROUNDING * outer(np.maximum.accumulate(later[::-1])[::-1])
    Y, size = sym(passed.mT @ M @ passed), abs(passed.mT) @ price @ abs(passed)
    F, seen, due = upper_statement(data, Y, n)
    _, left, right = upper_statement(_absolute(data), size, n)
    mismatch = _relative(_value(seen) - _value(due), _value(left + right))
    faults = {"Y >= 0": _indefinite(Y, size), "the equation of Y": abs(mismatch).max(axis=(1, 2))}
    objective = 0.0
    for source, part, tau in zip(sources, map(_value, F), multipliers, strict=True):
        bound = source.dual_bound(part, tau) or source.bound(part, closed_form)[0]
        objective += bound.value.sum()
    return _evaluation(objective, faults)


def _value(X: cp.Expression | Array) -> Array:
    return np.asarray(X.value if isinstance(X, cp.Expression) else X)


def _absolute(data: Data) -> Data:
    """Data with which a statement gives the size of its terms."""
    entry = Blocks(*(None if X is None else abs(X) for X in data.entry))
    return Data(data.stationary, abs(data.A), abs(data.coupling), data.P, abs(data.Theta), entry)


def _relative(X: Array, size: Array) -> Array:
    return X * outer(reciprocal(deviations(size)))


def _indefinite(X: Array, size: Array) -> Array:
    """By how much `X >= 0` fails at each step."""
    X = _relative(X, size)
    return -np.linalg.eigvalsh(X)[:, 0] if np.isfinite(X).all() else np.full(len(X), np.inf)


def _evaluation(objective: float | Array, faults: dict[str, Array]) -> Evaluation:
    faults = {name: np.nan_to_num(fault, nan=np.inf) for name, fault in faults.items()}
    name, fault = max(faults.items(), key=lambda item: item[1].max())
    where = f" at step {fault.argmax()}" if len(fault) > 1 else ""
    return Evaluation(float(objective), max(0.0, float(fault.max())), name + where)
