"""Which of the contract's optional forms a set has, and its answers through them."""

import functools
from contextlib import nullcontext

import numpy as np

from ..utils.input import as_array, require_shape
from ..utils.linalg import Array, inner, psd_part, sym
from ..utils.runtime import users_code, users_errstate
from .base import AmbiguitySet, Response


@functools.cache
def _depth(kind: type, method: str) -> int | None:
    """How far up the class hierarchy `method` is written; `None` if only in the contract."""
    owner = next((cls for cls in kind.__mro__ if method in vars(cls)), AmbiguitySet)
    return None if owner is AmbiguitySet else kind.__mro__.index(owner)


def offers(noise_set: AmbiguitySet, method: str) -> bool:
    """Whether the set has an optional method that still describes it.

    A subclass that rewrites `constraints` is another set, to which its parent's closed forms
    do not apply; one that rewrites `best_response` retires its parent's `best_responses`.
    """
    kind: type = type(noise_set)
    return _offers(kind, method)


@functools.cache
def _offers(kind: type, method: str) -> bool:
    own = _depth(kind, method)
    rivals = ("constraints", "best_response") if method == "best_responses" else ("constraints",)
    depths = [depth for rival in rivals if (depth := _depth(kind, rival)) is not None]
    return own is not None and all(own <= depth for depth in depths)


def inherits(noise_set: AmbiguitySet, kind: type) -> bool:
    """Whether the set is a `kind`, or a subclass that has rewritten nothing that describes it."""
    methods = "constraints", "best_response", "best_responses", "divergence"
    same = (getattr(type(noise_set), name) is getattr(kind, name) for name in methods)
    return isinstance(noise_set, kind) and all(same)


def has_closed_form(noise_set: AmbiguitySet) -> bool:
    """Whether the fast path applies."""
    own = offers(noise_set, "best_responses") or offers(noise_set, "best_response")
    return own and all(map(has_closed_form, noise_set._parts))


def checks_itself(noise_set: AmbiguitySet) -> bool:
    """Whether closed forms alone give both a dual bound and a test of membership."""
    if noise_set._parts:
        return has_closed_form(noise_set) and all(map(checks_itself, noise_set._parts))
    return offers(noise_set, "best_responses") and offers(noise_set, "divergence")


def is_built_in(noise_set: AmbiguitySet, *methods: str) -> bool:
    """Whether the set has these methods from the toolkit, and none of them from a user."""
    classes = type(noise_set).__mro__
    owners = (next(cls for cls in classes if method in vars(cls)) for method in methods)
    return all(cls.__module__.startswith(f"{__package__}.") for cls in owners)


def is_trusted(noise_set: AmbiguitySet) -> bool:
    """Whether the closed forms check themselves and are the toolkit's own, which its tests cover.

    A user's may agree with each other, and still describe another set than the constraints do.
    """
    own = checks_itself(noise_set) and is_built_in(noise_set, "best_responses", "divergence")
    return own and all(map(is_trusted, noise_set._parts))


def respond(noise_set: AmbiguitySet, F: Array) -> Response:
    """The closed-form answers to a stack of sensitivities, by whichever method the set has."""
    if offers(noise_set, "best_responses"):
        with nullcontext() if is_built_in(noise_set, "best_responses") else users_errstate():
            return noise_set.best_responses(F)
    F = psd_part(sym(F))
    covariance = np.array([_one_response(noise_set.at(t), F[t]) for t in range(len(F))])
    return Response(covariance, inner(F, covariance), np.full(len(F), np.nan))


def can_smooth(noise_set: AmbiguitySet) -> bool:
    """Whether the best response may jump, and comes with a smoothed version that does not."""
    kind: type = type(noise_set)
    if noise_set._parts:
        return any(map(can_smooth, noise_set._parts))
    return checks_itself(noise_set) and _depth(kind, "_smoothed") == _depth(kind, "best_responses")


def respond_smoothly(noise_set: AmbiguitySet, F: Array, weight: Array) -> tuple[Array, Array]:
    """Members that maximise `<F, Sigma>` plus a barrier with this weight, and the barrier."""
    if can_smooth(noise_set):
        return noise_set._smoothed(F, weight)  # type: ignore[attr-defined]
    return respond(noise_set, F).covariance, np.zeros(len(F))


def _one_response(noise_set: AmbiguitySet, F: Array) -> Array:
    name = f"{type(noise_set).__name__}.best_response"
    # Against F = 0 every member is a best response, so any direction will do.
    direction = F.copy() if F.any() else np.eye(len(F))
    hint = (
        'It must handle every F >= 0, singular ones too. If you solve with method="conic", that '
        "does without it, unless the problem has an RMSLimit or an EndogenousKLBall"
    )
    with users_code(name, hint):
        answer = noise_set.best_response(direction)
    covariance = as_array(f"the result of {name}", answer)
    require_shape(f"the result of {name}", covariance, F.shape, None)
    return sym(covariance)
