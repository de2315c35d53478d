"""Minimisers for positive functions that may be infinite outside an unknown domain."""

import math
from collections import deque
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.optimize

from ...thresholds import ARMIJO, FINE_SEARCH, SIGMA_RANGE
from ...utils.linalg import Array
from ...utils.runtime import Limits, progress_bar
from .tilt import Inadmissible

# A descent ends at once where a step promises this share of the tolerance.
NO_PROMISE = 1e-4

# Of the value: keeps the scaling of a flat `sigma` finite.
LEAST_CURVATURE = 1e-9

# A smaller fall in the value is rounding, and does not move a line search's bracket.
FLAT = 1e-14


MAX_ITERATIONS = 1000
_MEMORY = 100  # steps that L-BFGS recalls; near a threshold, ten take several times the iterations
_ROOM = 10**7  # but it keeps no more numbers than about this
_WINDOW = 20  # progress is judged over this many iterations
_REFRESH = 10  # the preconditioner is renewed after this many iterations

Preconditioner = Callable[[Array], Array]


class Valued(Protocol):
    """An evaluated point."""

    value: float


Point = TypeVar("Point", bound=Valued)


class Slope(NamedTuple):
    """A gradient, and a way to build an approximate inverse Hessian at the same point."""

    gradient: Array
    preconditioner: Callable[[], Preconditioner]


class Descent(NamedTuple, Generic[Point]):
    """Where a minimiser stopped, and why."""

    point: Point
    status: str
    iterations: int


def minimise(
    evaluate: Callable[[Array], Point],
    slope: Callable[[Point], Slope],
    x: Array,
    most: Array,
    tol: float,
    limits: Limits,
) -> Descent[Point]:
    """Preconditioned L-BFGS on the logarithm of the value.

    Args:
        evaluate: Gives the point at `x`, or raises `Inadmissible`.
        slope: Differentiates the value at a point.
        x: The start. Its first entries are `sigma`.
        most: The upper limits of `sigma`.
        tol: Stop when `_WINDOW` iterations gain less than this share of the value.
        limits: What may be spent.
    """
    T, x = len(most), x.copy()
    x[:T] = np.clip(x[:T], -SIGMA_RANGE, most)
    point, values = evaluate(x), []
    pairs: deque[tuple[Array, Array]] = deque(maxlen=min(_MEMORY, 1 + _ROOM // len(x)))
    last: tuple[Array, Array] | None = None
    with progress_bar(limits.progress, "descent") as advance:
        while point.value > 0:
            values.append(point.value)
            iterations = len(values) - 1
            gradient, preconditioner = slope(point)
            g = gradient / point.value
            if not np.isfinite(g).all():
                return Descent(point, "stalled", iterations)
            g[:T] *= np.where(g[:T] > 0, x[:T] > -SIGMA_RANGE, x[:T] < most)
            if iterations % _REFRESH == 0:
                scaling, scaled_at = preconditioner(), point.value
            if last is not None and (x - last[0]) @ (g - last[1]) > 0:
                pairs.append((x - last[0], g - last[1]))
            last = x, g
            promise = scaled_at * (g @ scaling(g))
            settled = iterations >= _WINDOW and values[-1 - _WINDOW] <= point.value * (1 + tol)
            if settled or promise <= NO_PROMISE * tol:  # slow progress alone is no convergence
                return Descent(point, "converged" if promise**2 <= tol else "stalled", iterations)
            if status := limits.reached(iterations, MAX_ITERATIONS):
                return Descent(point, status, iterations)
            found = None
            if pairs:
                found = _backtrack(evaluate, x, point, g, _direction(g, pairs, scaling), most)
            if found is None:
                pairs.clear()
                found = _backtrack(evaluate, x, point, g, -scaled_at * scaling(g), most)
            if found is None:
                return Descent(point, "converged" if promise <= tol else "stalled", iterations)
            x, point = found
            advance(f"{point.value:.8g}")
    return Descent(point, "converged" if point.value == 0 else "stalled", len(values))


def _direction(g: Array, pairs: deque[tuple[Array, Array]], scaling: Preconditioner) -> Array:
    """The two-loop recursion, around a multiple of `scaling`."""
    d, shares = -g, []
    for s, y in reversed(pairs):
        shares.append((s @ d) / (s @ y))
        d = d - shares[-1] * y
    s, y = pairs[-1]
    d = scaling(d) * ((s @ y) / (y @ scaling(y)))
    for (s, y), share in zip(pairs, reversed(shares), strict=True):
        d = d + (share - (y @ d) / (s @ y)) * s
    return d


def _backtrack(
    evaluate: Callable[[Array], Point], x: Array, point: Point, g: Array, d: Array, most: Array
) -> tuple[Array, Point] | None:
    """The first step along `d` that meets Armijo's condition."""
    T = len(most)
    for step in 0.3 ** np.arange(16):
        if abs(step * (g @ d)) < FLAT:
            break
        trial = x + step * d
        # The value is exponential in sigma, so a quadratic model says nothing of long steps.
        trial[:T] = np.clip(x[:T] + np.clip(step * d[:T], -3, 3), -SIGMA_RANGE, most)
        new = attempt(evaluate, trial)
        if new and 0 < new.value < point.value * math.exp(ARMIJO * min(g @ (trial - x), 0.0)):
            return trial, new
    return None


def attempt(evaluate: Callable[[Array], Point], x: Array) -> Point | None:
    """The point at `x`, or `None` outside the domain."""
    try:
        return evaluate(x)
    except Inadmissible:
        return None


def level_start(evaluate: Callable[[Array], Valued], most: Array) -> Array:
    """The best of a few `sigma` that are the same at every step."""
    starts = [np.minimum(level, most) for level in (0.0, -2.0, 1.0, 2.0, 4.0, 7.0, 11.0, np.inf)]
    points = [attempt(evaluate, sigma) for sigma in starts]
    return starts[int(np.argmin([point.value if point else math.inf for point in points]))]


def slope_in_sigma(gap: Array, budget: Array, slack: Array, value: float) -> Slope:
    """The slope and its rough curvature, from `tau - threshold` and the budget's terms."""
    scaling = 1 / (gap * (np.abs(budget) + np.abs(slack)) + LEAST_CURVATURE * value)
    return Slope(gap * slack, lambda: lambda g: scaling * g)


def search(
    cost: Callable[[float], float], start: float, factor: float = 4.0, tol: float = FINE_SEARCH
) -> float | None:
    """The minimiser of a function of a positive number, with one valley on a logarithmic axis.

    Where `cost` raises `Inadmissible`, the number counts as too small or too large. The answer
    is `None` if nothing up to `1e30 start` is admissible.
    """
    known: dict[float, float] = {}

    def f(x: float) -> float:
        if x not in known:
            try:
                known[x] = cost(start * math.exp(x - 1))
            except Inadmissible:
                known[x] = math.inf
        return known[x]

    # The axis is shifted by one because Brent's tolerance is relative.
    step = math.log(factor)
    middle = next((x for x in (1 + step * k * k for k in range(8)) if f(x) < math.inf), None)
    if middle is None:
        return None
    low, high = middle - step, middle + step
    while min(f(low), f(high)) < f(middle) - FLAT * abs(f(middle)) and abs(middle) < 100:
        step = min(2 * step, 3.0)
        if f(low) < f(high):
            low, middle, high = low - step, low, middle
        else:
            low, middle, high = middle, high, high + step
    if f(middle) < min(f(low), f(high)):
        middle = scipy.optimize.brent(f, brack=(low, middle, high), tol=tol)
    return start * math.exp(middle - 1)
