"""A user's `phi`: checked, evaluated on arrays, and tabulated."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable

import cvxpy as cp
import numpy as np

from ..errors import ProblemError
from ..thresholds import NARROWEST_FLAT, SHORTEST_CELL
from ..utils.cvxpy_private.expressions import arguments_of, assign_unchecked, atom_at, settings_of
from ..utils.linalg import EPS, Array
from ..utils.runtime import quiet, users_code
from .chords import Chords

# The root of rounding, at which a difference quotient is best.
PROBE_STEP = 1e-8


_HINT = "Write it with CVXPY's functions, as in (x - 1 - cp.log(x)) / 2"
_SLACK = 16  # a value counts as zero up to so many times its estimated rounding


class NoDivergence(ProblemError):
    """A `phi` that makes no ball."""


class Phi:
    """An elementwise CVXPY function. Two with the same expression are equal, and share tables."""

    def __init__(self, build: Callable[[cp.Expression], cp.Expression], name: str) -> None:
        self._build, self.name = build, f"{name}.phi"
        self._key = _fingerprint(self.of(cp.Variable(3, nonneg=True)))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Phi) and self._key == other._key

    def of(self, x: cp.Variable) -> cp.Expression:
        """The expression in a vector variable."""
        try:
            with users_code(self.name, _HINT):
                value = self._build(x)
        except ProblemError as refusal:
            raise NoDivergence(" ".join(str(refusal).split())) from refusal
        if not isinstance(value, cp.Expression) or value.shape != x.shape:
            got = f"shape {value.shape}" if isinstance(value, cp.Expression) else repr(value)[:60]
            raise NoDivergence(
                f"{self.name} must give a CVXPY expression with one entry for each entry of x, "
                f"but gave {got}. {_HINT}"
            )
        if any(variable is not x for variable in value.variables()):
            raise NoDivergence(f"{self.name} must have no variable but x")
        if any(parameter.value is None for parameter in value.parameters()):
            raise NoDivergence(f"{self.name} has a Parameter without a value")
        return value

    @quiet
    def __call__(self, points: Array) -> Array:
        """The values. CVXPY's own ignore the domain, outside which these are infinite."""
        expression = self._at(points)
        values = np.array(expression.value, dtype=float)
        for constraint in expression.domain:
            if constraint.variables():
                values[~(np.broadcast_to(constraint.residual, values.shape) <= 0)] = np.inf
        return np.where(np.isnan(values), np.inf, values).reshape(points.shape)

    @quiet
    def rounding(self, points: Array) -> Array:
        """About how much of each value is rounding."""
        return EPS / 2 * np.broadcast_to(_terms(self._at(points))[1], points.size)

    @functools.cached_property
    def flat(self) -> bool:
        """Whether a variance can grow at no cost, so that a radius of zero leaves room."""
        return bool(self(np.array([1 + NARROWEST_FLAT]))[0] <= 0)

    @property
    def curved(self) -> bool:
        """Whether it is more than straight pieces."""
        return not self.of(cp.Variable(1, nonneg=True)).is_pwl()

    def check(self) -> None:
        """Refuse a function that is no divergence."""
        _check(self)

    def chords(self, radius: float) -> Chords:
        """A table for this radius. Near radii share one, and no result depends on what is kept."""
        now = Phi(self._build, self.name.removesuffix(".phi"))  # what it reads may have changed
        _check(now)
        return _chords(now, 16.0 ** np.ceil(np.log(max(radius, 1.0)) / np.log(16)))

    def _at(self, points: Array) -> cp.Expression:
        x = cp.Variable(points.size, nonneg=True)
        assign_unchecked(x, points.ravel())
        return self.of(x)


@functools.lru_cache(maxsize=64)
def _check(phi: Phi) -> None:
    expression = phi.of(cp.Variable(3, nonneg=True, name="x"))
    if not expression.is_convex():
        text = " ".join(str(expression).split())
        raise NoDivergence(
            f"{phi.name} is not convex by CVXPY's rules: it is {text[:200]}. Write it as a sum of "
            "convex terms: cp.inv_pos(x) for 1 / x, -cp.entr(x) for x log x"
        )
    steps = np.geomspace(SHORTEST_CELL, 0.99, 80)
    x = np.concatenate([[1.0], 1 + steps[::-1], 1 - steps[::-1]])
    values, slack = phi(x), _SLACK * phi.rounding(x)
    if not np.allclose(phi(x[1::7]), values[1::7], rtol=PROBE_STEP, atol=np.nanmin(slack)):
        raise NoDivergence(
            f"{phi.name} must act on each entry of x alone, but its values depend on the other "
            "entries or on their number. Put a factor such as the dimension into the radius"
        )
    if not (np.isfinite(values[0]) and abs(values[0]) <= slack[0]):
        raise NoDivergence(
            f"{phi.name} must be zero at x = 1, which is the nominal, but is {values[0]:.6g}"
        )
    if (values < -slack).any():
        i = np.argmin(values + slack)
        raise NoDivergence(
            f"{phi.name} must not be negative, but is {values[i]:.3g} at x = {x[i]:.6g}. Subtract "
            "its tangent at x = 1"
        )
    _chords(phi, 1.0)


@functools.lru_cache(maxsize=8)
def _chords(phi: Phi, most: float) -> Chords:
    try:
        with np.errstate(all="ignore"):
            return Chords(phi, phi.rounding, most)
    except ProblemError as refusal:
        raise NoDivergence(f"{phi.name} {refusal}") from None


def _terms(node: cp.Expression) -> tuple[Array, Array]:
    """A value, and the size of its terms before they cancel: each argument's, times its effect."""
    arguments = arguments_of(node)
    if not arguments or node.is_constant():
        return node.value, np.abs(node.value) * (not isinstance(node, cp.Variable))
    values, sizes = zip(*map(_terms, arguments), strict=True)
    value = atom_at(node, values)
    size = np.abs(value)
    for i, own in enumerate(sizes):
        moved = (
            atom_at(node, [*values[:i], values[i] + sign * PROBE_STEP * own, *values[i + 1 :]])
            for sign in (1, -1)
        )
        effect = np.fmin(*(np.abs(each - value) for each in moved)) / PROBE_STEP
        size = size + np.nan_to_num(effect, posinf=0.0)
    return value, size


def _fingerprint(node: object) -> Hashable:
    if isinstance(node, cp.Variable):
        return "x"
    if isinstance(node, cp.Constant | cp.Parameter):
        return np.asarray(node.value, dtype=float).tobytes()
    if not isinstance(node, cp.Expression):
        return repr(node)
    return type(node), *map(_fingerprint, [*arguments_of(node), *settings_of(node)])
