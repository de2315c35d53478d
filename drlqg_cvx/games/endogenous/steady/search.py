"""The search over `tau`: designs lower the upper end, and their frozen noises raise the lower one.

Between two designs `a < b` with the geometric mean `c`, no bound is below the least of `h_a(a)`,
`h_a(c)`, `h_b(c)` and `h_b(b)`. Below the first design its own `h` serves, or that of a stronger
noise, and above the last the nominal noise's `h`, which rises. The piece with the lowest such
bound is split, until that meets the best design. A design that fails proves nothing; only
adversaries raise the bound.
"""

from __future__ import annotations

import copy
import functools
import math
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ....bracket import relative_gap
from ....errors import ProblemError
from ....linear.regulator import Regulator
from ....model.channel import Channel
from ....thresholds import TINY_ROOT
from ....utils.display import lower_figure
from ....utils.linalg import Array
from ....utils.runtime import Limits, progress_bar
from ..augmented import Augmented
from ..tilt import modes
from ..upper import Loop
from .bound import SteadyBound
from .design import SteadyObserver, design_at
from .lower import Law, regulated, resonates

# A design that a filter for its own worst noise beats by this share has stalled.
OWN_GAP = 1e-2

# Two values of `tau` this close have the same design, to rounding.
NARROWEST_PIECE = 1e-10

# Five digits of the largest factor on a set that is too large.
FACTOR_SEARCH = 1e-5


_MOST_DESIGNS = 200
_TRIES = 2  # a piece in which more designs have failed is given up
_NEARER = 3  # a design that failed is tried again from a start that is so many times nearer
_STRIDE = 4.0  # the factor by which the designs spread out
_SCALES = 10.0 ** np.array([0, 1, 2, 4, 8])  # of a design's noise, against the `tau` below it
_CUTS = np.append(1 - 0.1 ** np.arange(10), 1.0)  # of its `tau`: where the scale may change
_RISES = 16.0 ** np.arange(10)  # of `tau`, until a first design is found


class Found(NamedTuple):
    """The best design, a bound below every controller's worst case, and why the search stopped."""

    design: SteadyObserver
    lower: float
    stop: str
    iterations: int


class _Designs:
    """The designs so far, by their `tau`, and the two ends that they give."""

    def __init__(self, plant: Augmented, first: SteadyObserver, limits: Limits) -> None:
        self.plant, self.limits, self.best, self.upper = plant, limits, first, math.inf
        self.found: dict[float, SteadyObserver] = {}
        self.failed: dict[float, float] = {}  # and the design that each was started from
        self.count = 1
        self._lqr = functools.cache(functools.partial(regulated, plant))
        self._law = functools.cache(_law)
        self._h = functools.cache(self._h_of)
        self.found[first.tau] = design_at(plant, first.tau, None, limits) or first
        self._try(self.found[first.tau])

    def add(self, tau: float) -> None:
        """Try a design, from the next one above. One that is far from its own `h` has failed."""
        above = min((t for t in self.found if t > tau), default=max(self.found))
        self.count, self.failed[tau] = self.count + 1, above
        if design := design_at(self.plant, tau, self.found[above], self.limits):
            self._try(design)
            if self._h(design, tau, 1.0) >= design.value * (1 - OWN_GAP):
                self.found[tau] = design
                del self.failed[tau]

    def _try(self, design: SteadyObserver) -> None:
        """Next to the least admissible `tau`, a design's own value is not to be trusted.

        A bound counts with its rounding, or one that came out too low would end the search early.
        """
        if design.value < self.upper:
            with suppress(ProblemError, np.linalg.LinAlgError):
                loop = Loop(self.plant, *self.plant.policy_of(design.controller()))
                bound = SteadyBound(loop, design.tau)
                if (value := bound.value + bound.rounding) < self.upper:
                    self.best, self.upper = design, value

    def h(self, tau: float, t: float, scale: float = 1.0) -> float:
        """The lower bound at `t` from the `Law` of the design at `tau`."""
        return self._h(self.found[tau], t, scale)

    def _h_of(self, design: SteadyObserver, t: float, scale: float) -> float:
        law = self._law(design, scale)
        return law(self._lqr(t)) if law else -math.inf

    def pieces(self) -> list[tuple[float, float, float]]:
        """Each `(least, a, b)`, lowest first: no bound between `a` and `b` is below `least`."""
        ends = [0.0, *sorted(self.found), math.inf]
        return sorted((self._floor(a, b), a, b) for a, b in pairwise(ends))

    def _floor(self, a: float, b: float) -> float:
        h = self.h
        if a == 0:
            return self._below(b)
        rising, c = max(h(a, a, 0.0), 2 * a * self.plant.rho[0]), math.sqrt(a * b)
        if b == math.inf:
            return rising
        halves = (max(min(h(x, t), h(x, c)) for x in (a, b)) for t in (a, b))
        return max(rising, min(halves))

    def _below(self, b: float) -> float:
        """The floor below the first design.

        Below the least admissible `tau`, an adversary gains without limit: by more of that
        design's noise, or by a sinusoid.
        """

        def least(scale: float, ends: tuple[float, float]) -> float:
            return min(self.h(b, t, scale) for t in ends)

        plain = least(1.0, (0.0, b))
        if plain >= self.upper or not any(b / 2 < tau < b for tau in self.failed):
            return plain
        pieces = (x for x in pairwise(b * _CUTS) if not resonates(self.found[b], self._lqr(x[1])))
        return min((max(least(k, ends) for k in _SCALES) for ends in pieces), default=plain)

    def split(self, a: float, b: float, tol: float) -> float | None:
        """The next `tau` to try between two designs, unless none can help."""
        tried = [tau for tau in self.failed if a < tau < b]
        if b == math.inf:
            return None if len(tried) > _TRIES else max([a, *tried]) * _STRIDE
        if a and (len(tried) > _TRIES or self._at_an_end(a, b, tol)):
            return None
        a = max([a, *tried])
        if a == 0:
            return b / _STRIDE
        if tried and self.failed[a] / a > (b / a) ** _NEARER:
            return a
        return math.sqrt(a * b) if b > a * (1 + NARROWEST_PIECE) else None

    def _at_an_end(self, a: float, b: float, tol: float) -> bool:
        """Whether a piece is held down by a design's own gap, which no new one would close."""
        return self._floor(a, b) >= min(self.h(a, a), self.h(b, b)) * (1 - tol / 2)


def search(plant: Augmented, tol: float, limits: Limits) -> Found:
    """Close the relative gap to `tol`."""
    taus = _first_tau(plant) * _RISES
    if (first := _first_design(plant, taus)) is None:
        raise _too_large(plant, taus)
    designs = _Designs(plant, first, Limits.until(limits))
    with progress_bar(limits.progress, "multiplier") as advance:
        while True:
            pieces, count = designs.pieces(), designs.count
            lower = max(pieces[0][0], 0.0)
            gap = relative_gap(lower, designs.upper)
            advance(f"gap {gap:.1e}")
            # Where the lowest piece can be split no more, the others may still improve the design.
            low = ((a, b) for least, a, b in pieces if least < designs.upper * (1 - tol))
            tau = next(filter(None, (designs.split(a, b, tol) for a, b in low)), None)
            limit = limits.reached(count, _MOST_DESIGNS)
            if limit or tau is None:
                stop = "converged" if gap <= tol else limit or "stalled"
                return Found(designs.best, lower, stop, count)
            designs.add(tau)


def _law(design: SteadyObserver, scale: float) -> Law | None:
    try:
        return Law(design, scale)
    except ProblemError:
        return None


def _first_tau(plant: Augmented) -> float:
    """Twice the threshold of the LQG loop, which does not depend on `E`."""
    estimation = Regulator(plant.problem).estimation
    L = estimation.filter(plant.problem.nominal._replace(measurement=plant.sources[1].typical))[1]
    F = estimation._replace(channel=Channel()).sensitivities(L).process[0]
    least = 2 * modes(F, plant.H[0, :-1], 0).threshold
    return least if least > TINY_ROOT**0.5 else 1.0


def _first_design(plant: Augmented, taus: Array) -> SteadyObserver | None:
    """Any design. One that exists at some `tau` does at every larger one."""
    return next(filter(None, (design_at(plant, tau, None, None) for tau in taus)), None)


def _too_large(plant: Augmented, taus: Array) -> ProblemError:
    """The error for a set against which no controller was found, with the largest that works."""
    whole = plant.E

    def works(factor: float) -> bool:
        smaller = copy.copy(plant)
        smaller.E = factor * whole
        return _first_design(smaller, taus) is not None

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
    # At the very edge rounding decides, so the figure that is printed is tried too.
    printed = (lower_figure(low * (1 - FACTOR_SEARCH * k * k), 5) for k in range(20))
    factor = next((x for x in printed if works(float(x))), repr(low))
    return ProblemError(
        "no controller has a finite bound on an infinite horizon, as far as a numerical search can "
        f"tell: the set is too large. The largest factor on E1 and E2 that worked is "
        f"{factor}; shrink them well below that, or use a finite horizon"
    )
