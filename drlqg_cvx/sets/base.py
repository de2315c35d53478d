"""The contract that every ambiguity set meets, ours and a user's alike."""

from __future__ import annotations

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple, Self, TypeVar

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from ..errors import ProblemError, located
from ..utils.input import (
    as_array,
    as_vector,
    at_step,
    frozen,
    require_at_most,
    require_shape,
    shaped,
    sized,
)
from ..utils.labels import Labels, Names, arranged, labelled
from ..utils.linalg import Array, psd_factor
from ..utils.runtime import quiet
from ..utils.semidefinite import as_psd
from ..utils.types import Matrix, Numbers, Vector

# Float64 ends at 1.8e308, and a variance is still to be weighted.
LARGEST_VARIANCE = 1e300


class Response(NamedTuple):
    """The adversary's answer to a stack of `k` sensitivities `F`.

    Attributes:
        covariance: The maximisers of `<F, Sigma>`, `(k, d, d)`.
        value: The maxima, `(k,)`; from a Lagrange dual where the set has one.
        multiplier: The Lagrange multipliers of the radius, `(k,)`; NaN where there is none.
    """

    covariance: Array
    value: Array
    multiplier: Array


class AmbiguitySet:
    """All distributions with a given mean whose covariance lies in a convex set.

    A subclass writes `constraints`, and nothing else is needed. `best_response` switches the
    fast path on. The other methods are optional. Those that take a stack treat all steps at
    once; in them, and only in them, `covariance` and `radius` may be stacks.

    Args:
        covariance: The nominal covariance: a matrix, a stack `(T, d, d)`, a flat list (a
            diagonal) or a number (a multiple of the identity).
        radius: The size of the set: one number, or one for each step.
        mean: The known mean, `(d,)` or `(T, d)`; zero by default.

    A series or a data frame keeps its labels, and a `Problem` matches them to its system's names.
    """

    covariance: Array
    radius: float | Array
    mean: Array

    per_step: ClassVar[Mapping[str, int]] = {}
    """Attributes of a subclass that may vary with time, each with its axes at one step.

    With `per_step = {"weight": 2}`, `self.weight` is one matrix inside `constraints`, even
    where the user gave a stack.
    """

    _largest_radius: ClassVar[float] = LARGEST_VARIANCE
    """A larger radius is refused, since the set's formulas would overflow."""

    _labels: Mapping[str, Labels] = {}
    """The labels of those attributes that came with any."""

    _parts: tuple[AmbiguitySet, ...] = ()
    """The sets that a combination is made of."""

    def __init__(self, covariance: Matrix, radius: Numbers, mean: Vector | None = None) -> None:
        self._store(covariance=covariance, radius=radius, mean=mean)

    def constraints(self, sigma: cp.Expression) -> list[cp.Constraint]:
        """The CVXPY constraints that put one `d x d` covariance `sigma` in the set.

        Here `self.covariance` is one matrix and `self.radius` one number. Auxiliary variables
        are allowed. The toolkit adds symmetry and positive semidefiniteness.
        """
        raise NotImplementedError("write the method constraints(self, sigma)")

    def support_function(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Optional: an expression whose least under the constraints is `max <F, Sigma>`.

        It is the dual of `constraints`, at one step, as (U) prints it with `scaled=False`.
        """
        raise NotImplementedError(f"{type(self).__name__} has no support function")

    @quiet
    def best_response(self, F: Array) -> Array:
        """Optional: the `Sigma` in the set that maximises `<F, Sigma>`, for one `F >= 0`.

        It sees one step, as `constraints` does, and is never called with `F = 0`.
        """
        return self.best_responses(np.asarray(F, dtype=float)[None]).covariance[0]

    def best_responses(self, F: Array) -> Response:
        """Optional: `best_response` for a stack `(k, d, d)`, with negative eigenvalues as zero."""
        raise NotImplementedError(f"{type(self).__name__} has no closed-form best response")

    def divergence(self, sigma: Array) -> Array:
        """Optional: how far each `sigma` is from the nominal, in the units of `radius`.

        It, or its square, must be convex and zero at the nominal.
        """
        raise NotImplementedError(f"{type(self).__name__} has no closed-form divergence")

    def dual_function(self, F: Array, multiplier: Array) -> Array:
        """Optional: the Lagrange dual of `max <F, Sigma>` for a stack, at given multipliers.

        It must be an upper bound whatever the multipliers are. It lets `certify` evaluate (U)
        without a solver, and is asked only for steps with a positive radius.
        """
        raise NotImplementedError(f"{type(self).__name__} has no dual function")

    def conic_form(self, count: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Optional: `count` covariances `(count, d, d)`, and constraints that hold them in.

        One batched constraint compiles far faster than `count` of them, and the set can
        choose well-scaled variables. It is asked only for steps with a positive radius.
        """
        raise NotImplementedError(f"{type(self).__name__} has no batched conic form")

    def conic_support(self, F: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """Optional: `(k,)` values, whose least under the constraints is `max <F, Sigma>`.

        It goes with `conic_form`, of which it is the dual.
        """
        raise NotImplementedError(f"{type(self).__name__} has no batched support function")

    def typical(self) -> Array:
        """Optional: a covariance with the size and the range of the set's members.

        The conic programs are scaled by it. It goes with `conic_form`.
        """
        return self.covariance

    @functools.cached_property
    def factor(self) -> Array:
        """A square `H` with `H H' = covariance`."""
        return frozen(psd_factor(self.covariance))

    def at(self, step: int | slice | Sequence[int] | Array) -> Self:
        """The set at one step, or at an array of steps."""
        varying = {
            name: np.asarray(getattr(self, name))[step]
            for name, rank in self._ranks().items()
            if np.ndim(getattr(self, name)) > rank
        }
        return self._with(**varying) if varying else self

    def replace(self, **changes: object) -> Self:
        """A copy with another `covariance`, `radius`, `mean` or attribute of a subclass."""
        for name in changes:
            if name not in vars(self):
                raise ProblemError(f"{type(self).__name__} has no {name!r} to replace")
        other = self._with(**changes)
        other._store(**changes)
        other._check()
        return other

    def __and__(self, other: AmbiguitySet) -> AmbiguitySet:
        from .intersection import Intersection  # which is itself a set

        return Intersection(self, other) if isinstance(other, AmbiguitySet) else NotImplemented

    def __setattr__(self, name: str, value: object) -> None:
        if name in ("covariance", "radius", "mean", *self.per_step) and name in vars(self):
            raise AttributeError(f"a set is immutable; use replace({name}=...) for a changed copy")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        def brief(value: ArrayLike) -> str:
            small = np.size(value) <= 9
            return repr(np.asarray(value).tolist()) if small else f"<array {np.shape(value)}>"

        shown = (f"{name}={brief(getattr(self, name))}" for name in self._ranks())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _centre(self) -> Array:
        """The member from which `divergence` grows."""
        return self.covariance

    def _moves(self) -> Array:
        """Whether there is any other member, for a set that has said what its radius means."""
        return np.asarray(self.radius) > 0

    def _share(self, sigma: Array) -> Array:
        """The share of the way from the centre to the radius that `sigma` has spent."""
        spent = self.divergence(sigma)
        return np.where(spent == 0, 0.0, spent / self.radius)

    def _check(self) -> None:
        """Refuse data that are each valid, but make no set together."""

    def _ranks(self) -> dict[str, int]:
        own = self.per_step
        if not (isinstance(own, Mapping) and all(isinstance(k, int) for k in own.values())):
            raise ProblemError(
                f"{type(self).__name__}.per_step must map each attribute to its number of axes at "
                f'one step, as in {{"limit": 0, "weight": 2}}, but is {own!r:.60}'
            )
        return {"covariance": 2, "radius": 0, "mean": 1, **own}

    def _store(self, **data: object) -> None:
        """Check and keep those of `data` that this class knows."""
        kind, fields = type(self).__name__, vars(self)
        if "covariance" in data:
            fields["covariance"], factor, labels = as_psd(f"{kind} covariance", data["covariance"])
            require_at_most(f"{kind} covariance", fields["covariance"], LARGEST_VARIANCE)
            self._label("covariance", labels)
            if factor is not None:
                fields["factor"] = frozen(factor)
        if "radius" in data:
            radius = as_array(f"{kind} radius", data["radius"], rank=0)
            if radius.ndim == 2 and 1 in radius.shape:
                radius = radius.squeeze()
            if radius.ndim > 1:
                raise ProblemError(
                    f"{kind} radius must be one number or one for each step, "
                    f"but has shape {radius.shape}"
                )
            if (radius < 0).any():
                raise ProblemError(
                    f"{kind} radius{at_step(radius < 0)} must not be negative, "
                    f"but is {radius[radius < 0].flat[0]:g}"
                )
            require_at_most(f"{kind} radius", radius, self._largest_radius)
            fields["radius"] = radius if radius.ndim else float(radius)
        if "mean" in data:
            mean, labels = labelled(f"{kind} mean", data["mean"])
            fields["mean"] = None if mean is None else as_vector(f"{kind} mean", mean)
            self._label("mean", labels)
            if mean is not None and (size := np.shape(fields.get("covariance", 0))[-1:]) > (1,):
                fields["mean"] = shaped(fields["mean"], size)

    def _label(self, name: str, labels: Labels) -> None:
        """Keep the labels of one attribute, or forget those of its last value."""
        if labels or name in self._labels:
            vars(self)["_labels"] = {**self._labels, name: labels}

    def _with(self, **checked: object) -> Self:
        """A copy with values that need no checking, and no stale cached property."""
        other = copy.copy(self)
        for name in list(vars(other)):
            cached = isinstance(getattr(type(self), name, None), functools.cached_property)
            if cached and (name != "factor" or "covariance" in checked):
                del vars(other)[name]
        vars(other).update(checked)
        return other


Kind = TypeVar("Kind", bound=AmbiguitySet)


def fitted(
    noise_set: Kind, role: str, horizon: float | None, size: int, names: Names = None, why: str = ""
) -> Kind:
    """The set with full matrices and a mean, for this dimension, horizon and order of names.

    `why` gives the reason for the size, for an error.
    """
    if noise_set._parts:
        return noise_set._fitted(role, horizon, size, names, why)  # type: ignore[attr-defined]
    if "covariance" not in vars(noise_set):
        raise ProblemError(
            f"{role}: {type(noise_set).__name__}.__init__ must call "
            "super().__init__(covariance, radius, mean)"
        )
    if dataclasses.is_dataclass(type(noise_set)) or not isinstance(
        noise_set.covariance, np.ndarray
    ):
        # A dataclass stores its fields without this class's __init__, and so without its checks.
        data = {name: getattr(noise_set, name, None) for name in ("covariance", "radius", "mean")}
        noise_set = noise_set._with()
        noise_set._store(**data)
    for name in noise_set._ranks():
        if not hasattr(noise_set, name):
            raise ProblemError(
                f"{role}: {type(noise_set).__name__}.per_step names {name!r}, which is not an "
                "attribute; set it in __init__"
            )
    changes = {}
    covariance = sized(f"{role} covariance", noise_set.covariance, size, horizon, why)
    if covariance is not noise_set.covariance:
        changes["covariance"] = covariance
    if noise_set.mean is None:
        changes["mean"] = frozen(np.zeros(size))
    else:
        mean = shaped(noise_set.mean, (size,))
        if size == 1 and mean.shape == (horizon,) != (1,):
            mean = mean[:, None]
        require_shape(f"{role} mean", mean, (size,), horizon, why)
        if mean is not noise_set.mean:
            changes["mean"] = mean
    for name, rank in {"radius": 0, **noise_set.per_step}.items():
        value = np.asarray(getattr(noise_set, name))
        if value.ndim > rank:
            require_shape(f"{role} {name}", value, value.shape[value.ndim - rank :], horizon)
    noise_set = noise_set._with(**changes) if changes else noise_set
    with located(role):
        noise_set._check()
    return _by_name(noise_set, role, names) if noise_set._labels else noise_set


def _by_name(noise_set: Kind, role: str, names: Names) -> Kind:
    """The set with a labelled covariance and mean in the order of `names`."""
    labels, changes = dict(noise_set._labels), {}
    matched = {"covariance": (names, names), "mean": (names,)}
    matched |= {"prior": (names, names)} if labels.get("prior") else {}
    for key, axes in matched.items():
        given = getattr(noise_set, key)
        array, labels[key] = arranged(f"{role} {key}", given, labels.get(key, ()), *axes)
        if array is not given:
            changes[key] = array
    other = noise_set._with(**changes, _labels=labels)
    # What a subclass keeps beside the covariance may be in either order.
    for key, value in vars(other).items() if "covariance" in changes else ():
        own = key not in (*matched, "radius", "E1", "E2", "_labels", "_covers")
        number = np.isscalar(value) or (isinstance(value, np.ndarray) and not value.ndim)
        plain = number or value is None or other.per_step.get(key) == 0
        if own and not plain:
            raise ProblemError(
                f"the labels of {role} covariance are in another order than {list(names or ())}, "
                f"and {type(other).__name__}.{key} cannot be reordered with it; give both in the "
                "system's order"
            )
    return other


def steps_of(noise_set: AmbiguitySet) -> int:
    """The length of the set's stacks; 1 if it has none."""
    ranks = noise_set._ranks()
    shapes = {name: np.shape(getattr(noise_set, name, 0)) for name in ranks}
    own = next((shapes[name][0] for name in ranks if len(shapes[name]) > ranks[name]), 1)
    return max([own, *map(steps_of, noise_set._parts)])


def leaves(noise_set: AmbiguitySet) -> list[AmbiguitySet]:
    """The sets that a set is made of, down to those that are made of no others."""
    return [x for part in noise_set._parts for x in leaves(part)] or [noise_set]


def varies(noise_set: AmbiguitySet) -> bool:
    """Whether the set of covariances differs from step to step."""
    ranks = noise_set._ranks()
    own = (np.ndim(getattr(noise_set, name)) > ranks[name] for name in ranks if name != "mean")
    return any(own) or any(map(varies, noise_set._parts))
