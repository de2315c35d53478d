"""The search over `tau`: designs lower the upper end, and their frozen noises raise the lower one.

Between two designs `a < b` with the geometric mean `c`, no bound is below the least of `h_a(a)`,
`h_a(c)`, `h_b(c)` and `h_b(b)`. Below the first design `h(0)` serves, and above the last the
nominal noise's `h`, which rises. The piece with the lowest such bound is split, until that meets
the best design. A design that fails proves nothing; only adversaries raise the bound.
"""

from __future__ import annotations

import copy
import functools
import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...._display import lower_figure
from ...._runtime import Limits, progress_bar
from ....bracket import relative_gap
from ....errors import ProblemError
from ....linear.regulator import Regulator
from ....model.channel import Channel
from ....thresholds import FACTOR_SEARCH, NARROWEST_PIECE, TINY_ROOT
from ..augmented import Augmented
from ..tilt import modes
from .design import SteadyObserver, design_at
from .lower import Law, regulated

_MOST_DESIGNS = 200
_STRIDE = 4.0  # the factor by which the designs spread out
_RISES = 16.0 ** np.arange(10)  # of `tau`, until a first design is found


class Found(NamedTuple):
    """The best design, a bound below every controller's worst case, and why the search stopped."""

    design: SteadyObserver
    lower: float
    stop: str
    iterations: int


def search(plant: Augmented, tol: float, limits: Limits) -> Found:
    """Close the relative gap to `tol`."""
    clock, first = Limits.until(limits), _first_design(plant)
    if first is None:
        raise _too_large(plant)
    designs = {first.tau: design_at(plant, first.tau, first, clock) or first}
    failed: list[float] = []
    lqr = functools.cache(lambda t: regulated(plant, t))
    law = functools.cache(lambda tau, moves: _law(designs[tau], moves))

    @functools.cache
    def h(tau: float, t: float, moves: bool = True) -> float:
        frozen = law(tau, moves)
        return frozen(lqr(t)) if frozen else -math.inf

    def floor(a: float, b: float) -> float:
        if b == math.inf:
            return h(a, a, False)
        if a == 0:
            return min(h(b, 0.0), h(b, b))
        c = math.sqrt(a * b)
        return min(h(a, a), h(a, c), h(b, c), h(b, b))

    with progress_bar(limits.progress, "multiplier") as advance:
        while True:
            best, ends = (
                min(designs.values(), key=lambda x: x.value),
                [0.0, *sorted(designs), math.inf],
            )
            pieces = sorted((floor(a, b), a, b) for a, b in pairwise(ends))
            lower, count = max(pieces[0][0], 0.0), len(designs) + len(failed)
            advance(f"gap {relative_gap(lower, best.value):.1e}")
            # Where the lowest piece can be split no more, the others may still improve the design.
            open_ = ((a, b) for least, a, b in pieces if least < best.value * (1 - tol))
            tau, b = next(((t, b) for a, b in open_ if (t := _inside(a, b, failed))), (None, 0.0))
            stop = "converged" if relative_gap(lower, best.value) <= tol else None
            if stop := stop or limits.reached(count, _MOST_DESIGNS) or ("" if tau else "stalled"):
                return Found(best, lower, stop, count)
            assert tau is not None
            if design := design_at(plant, tau, designs.get(b, designs[ends[-2]]), clock):
                designs[tau] = design
            else:
                failed.append(tau)


def _law(design: SteadyObserver, moves: bool) -> Law | None:
    try:
        return Law(design, moves)
    except ProblemError:
        return None


def _inside(a: float, b: float, failed: list[float]) -> float | None:
    """The next `tau` to try between two designs, above any that has failed there."""
    tried = [tau for tau in failed if a < tau < b]
    if a and len(tried) > 2:
        return None
    a = max([a, *tried])
    if a == 0 or b == math.inf:
        return b / _STRIDE if a == 0 else a * _STRIDE
    return math.sqrt(a * b) if b > a * (1 + NARROWEST_PIECE) else None


def _first_design(plant: Augmented) -> SteadyObserver | None:
    """Any design. One that exists at some `tau` does at every larger one."""
    estimation = Regulator(plant.problem).estimation
    L = estimation.filter(plant.problem.nominal._replace(measurement=plant.sources[1].typical))[1]
    F = estimation._replace(channel=Channel()).sensitivities(L).process[0]
    least = 2 * modes(F, plant.H[0, :-1], 0).threshold
    least = least if least > TINY_ROOT**0.5 else 1.0
    return next(filter(None, (design_at(plant, least * k, None, None) for k in _RISES)), None)


def _too_large(plant: Augmented) -> ProblemError:
    """The error for a set against which no controller was found, with the largest that works."""
    whole = plant.E

    def works(factor: float) -> bool:
        smaller = copy.copy(plant)
        smaller.E = factor * whole
        return _first_design(smaller) is not None

    low, high = 0.5, 1.0
    while not works(low):
        low, high = low / _STRIDE**2, low
        if low < TINY_ROOT**0.2:
            return ProblemError(
                "no controller with a finite bound was found, even for E1 = E2 = 0: the equations "
                "are too ill-conditioned. Add a small term to singular weights or covariances, or "
                "use a finite horizon"
            )
    while high > low * (1 + FACTOR_SEARCH):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if works(middle) else (low, middle)
    return ProblemError(
        "no controller has a finite bound on an infinite horizon, as far as a numerical search can "
        f"tell: the set is too large. The largest factor on E1 and E2 that worked is "
        f"{lower_figure(low, 5)}; shrink them by that or more, or use a finite horizon"
    )
