"""The two rigorous facts about one step of a set: a bound on `max <F, Sigma>`, and a member.

Floats choose the multiplier and the member. The facts hold whatever is chosen.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from flint import arb, arb_mat, fmpq

from ...errors import ProblemError
from ...model.problem import ROLES, Blocks, Problem
from ...sets.kl import KLBall
from ...sets.wasserstein import WassersteinBall, displacement
from ...utils.linalg import EPS, Array, sym, whiten
from .balls import Undecided, congruence, eliminate, exact, inner, inverse_form, log_det, midpoints


@dataclass(frozen=True)
class Known:
    """One distribution, with the covariance `H H'`: a `Gaussian`, or a ball of radius 0."""

    covariance: Array
    H: arb_mat
    radius: float

    def support(self, F: arb_mat) -> arb:
        """At least `<F, Sigma>`, for the covariance `Sigma` of every distribution in the set."""
        return congruence(self.H, F).trace()

    def member(self, hint: Array) -> arb_mat:
        """The covariance of a Gaussian in the set; `hint`, to rounding, if that is one."""
        return self.H * self.H.transpose()


class KL(Known):
    """A `KLBall` of positive radius."""

    def support(self, F: arb_mat) -> arb:
        """`tau radius - (tau / 2) log det(I - 2 H'F H / tau)`, where that matrix is definite."""
        scale, whitened = _normalised(congruence(self.H, F))
        if scale == 0:
            return arb(0)
        d = F.nrows()
        guess = KLBall(np.eye(d), self.radius).best_responses(midpoints(whitened)[None])
        for tau in _rising_from(guess.multiplier[0]):
            volume = log_det(exact(np.eye(d)) - whitened * (2 / tau))
            if volume is not None:
                return scale * tau * (self.radius - volume / 2)
        raise Undecided(f"no multiplier was found for a KLBall of radius {self.radius:g}")

    def member(self, hint: Array) -> arb_mat:
        """`H (I + share E) H'`, whose divergence is convex in `share` and zero at zero."""
        _, inverse = whiten(self.covariance)
        excess = sym(inverse @ (hint - self.covariance) @ inverse.T)
        # Along a nearly singular direction the hint's last bits would use up the budget.
        rounding = 4 * EPS * np.abs(inverse) @ np.abs(hint) @ np.abs(inverse).T
        excess = np.where(np.abs(excess) > np.maximum(rounding, rounding.T), excess, 0.0)
        E, eye = congruence(exact(inverse) * self.H, exact(excess)), exact(np.eye(len(hint)))
        volume = log_det(eye + E)
        if volume is None:
            return super().member(hint)
        share = _share(self.radius, (E.trace() - volume) / 2)
        return congruence(self.H.transpose(), eye + E * share)


class Wasserstein(Known):
    """A `WassersteinBall` of positive radius."""

    def support(self, F: arb_mat) -> arb:
        """`g radius^2 + <F + F (g I - F)^-1 F, H H'>`, for `g > 0` with `g I - F` definite."""
        scale, F = _normalised(F)
        if scale == 0:
            return arb(0)
        # The exact factor keeps the tiny variances on which the best g depends near max eig F.
        ball = WassersteinBall(self.covariance, self.radius)._with(factor=midpoints(self.H))
        for g in _rising_from(ball.best_responses(midpoints(F)[None]).multiplier[0]):
            try:
                moved = inverse_form(exact(np.eye(F.nrows())) * g - F, F * self.H, "g I - F")
            except Undecided:
                continue
            return scale * (g * arb(self.radius) ** 2 + super().support(F) + moved.trace())
        raise Undecided(f"no multiplier was found for a WassersteinBall of radius {self.radius:g}")

    def member(self, hint: Array) -> arb_mat:
        """`G G'` for `G = H + share Z`. Moving `H e` to `G e` goes a distance `share |Z|_F`."""
        H = midpoints(self.H)
        if not np.isfinite(np.trace(hint + H @ H.T)):
            return super().member(hint)
        Z = exact(displacement(H, sym(hint)))
        G = self.H + Z * _share(self.radius, inner(Z, Z).sqrt())
        return G * G.transpose()


def exact_sets(problem: Problem) -> tuple[Blocks[list[Known]], tuple[str, ...]]:
    """Each step of each set, and a note for each set whose nominal needed diagonal loading."""
    steps, notes = [], []
    for role, noise_set, nominal in zip(ROLES, problem.sets, problem.nominal, strict=True):
        distinct = {S.tobytes(): S for S in nominal}
        factors = {key: _factor(role, S) for key, S in distinct.items()}
        kind = KL if isinstance(noise_set, KLBall) else Wasserstein
        radii = np.broadcast_to(noise_set.radius, len(nominal)).tolist()
        pairs = zip(nominal, radii, strict=True)
        steps.append([(kind if r else Known)(S, factors[S.tobytes()][0], r) for S, r in pairs])
        load = max(load for _, load in factors.values())
        if load:
            notes.append(
                f"Rounding has left the nominal {role} covariance indefinite. The proof is for "
                f"that matrix with its diagonal raised by up to 2^{math.log2(load):.0f} "
                f"(about {load:.0e}) of its largest entry."
            )
    return Blocks(*steps), tuple(notes)


def _factor(role: str, S: Array) -> tuple[arb_mat, float]:
    """A square `H` with `H H' = S` exactly, and the diagonal loading that `S` needs to have one."""
    columns, load = eliminate(exact(S).tolist()), 0.0
    if columns is None:
        columns, load = _eliminate_in_fractions(role, S)
    H = arb_mat(*S.shape)
    for j, column in enumerate(columns):
        if column[0] > 0:
            root = arb(column[0]).sqrt()
            for i, entry in enumerate(column, start=j):
                H[i, j] = arb(entry) / root
    return H, load


def _eliminate_in_fractions(role: str, S: Array) -> tuple[list[list[fmpq]], float]:
    """Fractions decide what balls cannot: whether a pivot is exactly zero.

    A rounded `G G'` of low rank is usually indefinite in its last bits. Its diagonal is then
    raised in proportion, which no choice of units affects, and failing that by a constant.
    """
    own, largest = np.maximum(S.diagonal(), 0.0), np.full(len(S), np.abs(S).max())
    loads = [2.0**k for k in range(-54, -39, 2)]
    for load, sizes in [(0.0, own), *((x, sizes) for sizes in (own, largest) for x in loads)]:
        loaded = [[_fraction(x) for x in row] for row in S.tolist()]
        for i, size in enumerate(sizes):
            loaded[i][i] += _fraction(load) * _fraction(size)
        columns = eliminate(loaded)
        if columns is not None:
            return columns, load
    raise ProblemError(f"cannot prove this bracket: the nominal {role} covariance is indefinite")


def _fraction(x: float) -> fmpq:
    return fmpq(*x.as_integer_ratio())


def _normalised(F: arb_mat) -> tuple[arb, arb_mat]:
    """`(scale, F / scale)` with entries up to 1, which floats can hold."""
    scale = max(x.abs_upper() for x in F.entries())
    if not scale.is_finite():
        raise Undecided("a sensitivity has no finite enclosure")
    return scale, F if scale == 0 else F / scale


def _rising_from(guess: float) -> Iterator[arb]:
    """Positive multipliers: one a hair above `guess`, then ever safer ones."""
    if 0 <= guess < math.inf:
        for power in range(-48, 16, 4):
            yield arb(guess + max(guess, 1.0) * 2.0**power)


def _share(radius: float, distance: arb) -> arb:
    """A share from 0 to 1 with `share * distance <= radius`."""
    if distance <= radius:
        return arb(1)
    share = (radius / distance.upper()).lower()
    return min(share, arb(1)) if share > 0 else arb(0)
