"""One source of noise as the conic programs see it, by whichever forms its set offers."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property

import cvxpy as cp
import numpy as np

from ..bracket import NO_INTERIOR
from ..sets.base import AmbiguitySet, Response
from ..sets.forms import checks_itself, is_built_in, offers, respond
from ..thresholds import NEGLIGIBLE_COST, NOISE, TIE
from ..utils import cones
from ..utils.linalg import Array, deviations, inner, outer, psd_part, reciprocal, stack, sym
from .compiled.compiled_set import CompiledSet, Covariances
from .compiled.standard_form import constraints_of
from .solvers.size import SET_TOO_LARGE, require_room
from .solvers.solver import Outcome, Solver


class Source:
    """`count` steps of a set. Steps at which it is a single point need no cone.

    That point is its `centre`, which is the nominal for every set that is a ball about its nominal.
    """

    def __init__(self, noise_set: AmbiguitySet, count: int, role: str = "") -> None:
        self.set, self.count, self.role = noise_set, count, role
        self.name = type(noise_set).__name__ + (f" ({role})" if role else "")
        self.nominal, self.centre = (
            stack(S, count) for S in (noise_set.covariance, noise_set._centre())
        )

    @cached_property
    def free(self) -> Array:
        """The steps at which the set is more than a point."""
        # Only a set with a divergence or a batched form has said what its radius means.
        moves = np.ones(self.count, dtype=bool)
        if offers(self.set, "divergence") or self._batched:
            moves &= self.set._moves()
        if self._batched:
            moves &= self.set.typical().any(axis=(-2, -1))
        return np.flatnonzero(moves)

    @cached_property
    def _points(self) -> Array:
        return np.delete(np.arange(self.count), self.free)

    @cached_property
    def _moving(self) -> AmbiguitySet:
        return self.set.at(self.free)

    @cached_property
    def compiled(self) -> CompiledSet:
        """The steps that are not points, through the set's `constraints`."""
        return CompiledSet(self._moving, len(self.free), self.name)

    @cached_property
    def fixed(self) -> bool:
        """Whether the programs may take the centre for the whole set."""
        return not len(self.free) or (not self._batched and self.compiled.only_nominal)

    @cached_property
    def typical(self) -> Array:
        """Covariances with the size and the range of the set's members."""
        if self.fixed:
            return self.centre
        return self._filled(self._moving.typical() if self._batched else self.compiled.typical)

    @cached_property
    def cone_sizes(self) -> list[tuple[int, int]]:
        """`(count, side)` of the semidefinite cones; an estimate that compiles nothing."""
        count, d = len(self.free), self.centre.shape[-1]
        if not count:
            return []
        if self._batched:
            _, constraints = self.set.at(self.free[:1]).conic_form(1)
        else:
            sigma = cp.Variable((d, d), symmetric=True)
            constraints = constraints_of(self.set.at(self.free[0]), sigma, self.name)
        sides = [c.shape[-1] for c in constraints if isinstance(c, cp.PSD)]
        if any(map(cones.has_semidefinite_atom, constraints)):
            sides.append(2 * d)  # as for `log_det`, or a nuclear norm
        # The map from a set's variables to its covariance is as dense as one more cone.
        return [(count, side) for side in (*sides, d)]

    @property
    def response_cones(self) -> list[tuple[int, int]]:
        """The same, of `maximise` at one step."""
        return [(1, side) for _, side in self.cone_sizes]

    @property
    def least_unit(self) -> Array:
        """A solver's unit for each entry without any variance, where it leaves only a residue."""
        unit = np.zeros(self.centre.shape[:-1])
        if len(self.free) and not offers(self.set, "divergence"):
            own = self.compiled.unit
            unit[self.free] = own * (deviations(self.typical[self.free]) ** 2 < NOISE * own**2)
        return unit

    @property
    def has_interior(self) -> bool:
        """Whether points that a solver finds from the set's constraints can be checked."""
        return not len(self.free) or self.compiled.has_interior

    @property
    def needs_solver(self) -> bool:
        """Whether a solver finds the points behind a checked bound or a checked member."""
        dual = offers(self.set, "divergence") and offers(self.set, "dual_function")
        return not (dual or checks_itself(self.set))

    def part(self, steps: np.ndarray) -> "Source":
        """Some of the steps."""
        whole = len(steps) == self.count
        return self if whole else type(self)(self.set.at(steps), len(steps), self.role)

    def split(self, X: Array) -> Iterator[tuple["Source", Array]]:
        """Each set that this one is a product of, with its own diagonal block of the stack `X`."""
        yield self, X

    def covariances(self) -> Covariances:
        """A member of the set for each step."""
        if self.fixed:
            return Covariances(cp.Constant(self.centre), [], lambda: (self.centre, True))
        moving = self._members()

        def recover() -> tuple[Array, bool]:
            covariances, checked = moving.recover()
            return self._filled(covariances), checked

        merged = self._merged(moving.sigma, self.centre[self._points])
        return Covariances(merged, moving.constraints, recover)

    def support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Values, one for each step, whose least under the constraints is `max <F, Sigma>`."""
        if self.fixed:
            return cones.inner(self.centre, F), []
        if not len(self._points):
            return self._support(F)
        values, constraints = self._support(F[self.free])
        at_points = cones.inner(self.centre[self._points], F[self._points])
        return self._merged(values, at_points), constraints

    def maximise(self, F: Array, solver: Solver) -> tuple[Array, Array, Outcome | None]:
        """The conic best response: feasible covariances, and the solver's own `<F, Sigma>`."""
        if self.fixed:
            return self.centre, inner(F, self.centre), None
        what = f"the best response of {self.name}"
        needed = [(self.count * k, side) for k, side in self.response_cones]
        require_room(what, needed, SET_TOO_LARGE)
        # Each step is a program of its own, so each is scaled to matter equally.
        terms = inner(abs(F), abs(self.typical))
        sizes = np.maximum(inner(F, self.typical), NEGLIGIBLE_COST * terms)
        weighted = F / np.where(sizes > 0, sizes, 1.0)[:, None, None]
        objective, constraints, read = self._response(weighted)
        for outcome in solver.attempts(cp.Problem(cp.Maximize(objective), constraints), what):
            if outcome.clean:
                break
        found, members = read()
        return members, inner(F, found), outcome

    def bound(self, F: Array, closed_form: bool = True) -> tuple[Response, str]:
        """An upper bound on `max <F, Sigma>` at each step, and what is in doubt about it.

        Without a closed form that checks itself, the response's covariances are the centre.
        """
        if closed_form and checks_itself(self.set):
            return respond(self.set, F), ""
        if is_built_in(self.set, "dual_function"):  # a user's could be as wrong as the closed form
            dual = self.dual_bound(F, np.full(self.count, np.nan))
            if dual:
                return dual, ""
        bound, checked = self.conic_bound(F)
        return bound, "" if checked else NO_INTERIOR

    def dual_bound(self, F: Array, multiplier: Array) -> Response | None:
        """`bound` by the set's dual function, if it has one that is finite at these multipliers.

        Any multiplier gives a bound, so one that is NaN may come from a closed form in doubt.
        """
        if len(self.free) and not offers(self.set, "dual_function"):
            return None
        values = inner(F, self.centre)
        if len(self.free) and np.isnan(multiplier).any():
            with suppress(NotImplementedError):
                suggested = self.set.best_responses(F).multiplier
                multiplier = np.where(np.isnan(multiplier), suggested, multiplier)
        if len(self.free):
            values[self.free] = self._moving.dual_function(F[self.free], multiplier[self.free])
        return Response(self.centre, values, multiplier) if np.isfinite(values).all() else None

    def conic_bound(self, F: Array) -> tuple[Response, bool]:
        """`bound` from the set's constraints alone, by a checked dual point."""
        values, checked = inner(F, self.centre), True
        if len(self.free):
            values[self.free], checked = self.compiled.bound(F[self.free])
        return Response(self.centre, values, np.full(self.count, np.nan)), checked

    def feasible(self, sigma: Array) -> tuple[Array, bool]:
        """Members at or near `sigma`, and whether they were checked."""
        if not len(self.free):
            return self.centre, True
        members, checked = self._inside(sigma[self.free])
        return self._filled(members), checked

    def distance(self, sigma: Array) -> Array:
        """How far `sigma` is from the set at each step, with each entry in its own unit."""
        members, _ = self.feasible(sigma)
        unit = np.maximum.reduce([deviations(X) for X in (sigma, members, self.typical)])
        unit, change = np.maximum(unit, self.least_unit), np.abs(sigma - members)
        shares = np.where(outer(unit) > 0, change * outer(reciprocal(unit)), change > 0)
        return shares.max(axis=(1, 2))

    def nominal_distance(self) -> float:
        """How far the nominal is from the set that its constraints describe."""
        free = self.free
        return float(self.compiled.distance(self.nominal[free]).max()) if len(free) else 0.0

    def resolvable(self, tol: float) -> float:
        """`tol`, or more for a set so thin that a solver's own error would count as a fault."""
        return max(tol, self.compiled.resolution) if len(self.free) else tol

    @property
    def _batched(self) -> bool:
        return offers(self.set, "conic_form")

    def _members(self) -> Covariances:
        """`covariances`, at the steps that are not points."""
        if not self._batched:
            return self.compiled.covariances()
        sigma, constraints = self._moving.conic_form(len(self.free))
        return Covariances(sigma, constraints, lambda: self._inside(sym(sigma.value)))

    def _support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """`support`, likewise."""
        native = offers(self.set, "conic_support")
        return self._moving.conic_support(F) if native else self.compiled.support(F)

    def _response(
        self, F: Array
    ) -> tuple[cp.Expression, list[cp.Constraint], Callable[[], tuple[Array, Array]]]:
        """`max sum <F, Sigma>`, and a reader of the solver's own point and of members near it."""
        sigma, constraints, recover = self.covariances()
        return cp.sum(cones.inner(F, sigma)), constraints, lambda: (sigma.value, recover()[0])

    def _inside(self, sigma: Array) -> tuple[Array, bool]:
        """Shrink toward the centre until the set's own divergence is within the radius."""
        noise_set = self._moving
        if not offers(noise_set, "divergence"):
            return self.compiled.nearest(sigma)
        centre = self.centre[self.free]
        sigma = psd_part(sigma, np.maximum(deviations(sigma), deviations(noise_set.typical())))
        share = np.ones(len(sigma))
        for attempt in range(60):
            members = sigma + (1 - share[:, None, None]) * (centre - sigma)
            room = 1 / noise_set._share(members)
            outside = ~(room >= 1 - TIE)
            if not outside.any():
                return members, True
            # Half the share that convexity allows is often enough, and it loses half as much.
            power = 0.5 if attempt == 0 else 1
            shrink = np.where(room > 0, room**power, 1 - 2.0 ** (attempt - 30))
            share = np.where(outside, share * np.maximum(shrink - 2.0 ** (attempt - 50), 0), share)
        return np.where(outside[:, None, None], centre, members), True

    def _filled(self, moving: Array) -> Array:
        full = np.array(self.centre)
        full[self.free] = moving
        return full

    def _merged(self, moving: cp.Expression, points: cp.Expression | Array) -> cp.Expression:
        if not len(self._points):
            return moving
        return cones.interleave([moving, points], [self.free, self._points])
