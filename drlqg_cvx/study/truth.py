"""A truth drawn at random from a problem's sets."""

import numpy as np

from ..conic.sources import worst_covariances
from ..games import game_of
from ..games.endogenous.plants import with_fixed_mean
from ..model.noise import Noise
from ..model.problem import Problem
from ..model.system import System
from ..sets.base import AmbiguitySet, varies
from ..sets.forms import centre_of, offers, spent_share
from ..sets.gaussian import known
from ..sets.product import Product
from ..utils.linalg import Array, block_diagonal, diagonal, outer, stack, sym, whiten


def random_truth(problem: Problem, rng: np.random.Generator) -> tuple[System, Noise]:
    """A plant and a Gaussian noise that the problem's sets allow.

    The plant is the problem's own, unless the process noise's set is decision-dependent.
    """
    if (joint := problem.joint) is not None:
        return problem.system, Noise(joint=known(_random_member(joint, 1, rng), joint.mean))
    system, (initial, process, measurement) = game_of(problem).random_plant(rng), problem.sets
    sets = initial, with_fixed_mean(process), measurement
    X0, W, V = (known(_random_member(s, problem.steps, rng), s.mean) for s in sets)
    return system, Noise(None if problem.stationary else X0, W, V)


def _random_member(noise_set: AmbiguitySet, steps: int, rng: np.random.Generator) -> Array:
    """A random point on a chord of the set: one for all steps, unless the set varies.

    One end is the worst covariance in a random direction. The other lies below the nominal, or,
    where the set cannot test membership, is a second worst covariance.
    """
    if isinstance(noise_set, Product):
        return block_diagonal(*(_random_member(part, steps, rng) for part in noise_set.parts))
    count = steps if varies(noise_set) else 1
    first = _extreme(noise_set, count, rng)
    second = (_shrunk if offers(noise_set, "divergence") else _extreme)(noise_set, count, rng)
    member = first + rng.random((count, 1, 1)) * (second - first)
    return member if varies(noise_set) else member[0]


def _extreme(noise_set: AmbiguitySet, count: int, rng: np.random.Generator) -> Array:
    """The maximisers of `<f f', Sigma>`, for directions `f` that favour no coordinate's units."""
    variances = diagonal(noise_set.typical())
    largest = variances.max(axis=-1, keepdims=True)
    unit = np.sqrt(np.where(variances > 0, variances, np.where(largest > 0, largest, 1.0)))
    f = rng.standard_normal((count, unit.shape[-1])) / unit
    return worst_covariances(noise_set, outer(f))


def _shrunk(noise_set: AmbiguitySet, count: int, rng: np.random.Generator) -> Array:
    """`nominal - H M H'` for a random `0 <= M < I`, pulled back until it is in the set."""
    nominal, H = stack(centre_of(noise_set), count), whiten(centre_of(noise_set))[0]
    U, _ = np.linalg.qr(rng.standard_normal(nominal.shape))
    G = H @ U * np.sqrt(rng.random((count, 1, len(U[0]))))
    loss = sym(G @ G.mT)
    for _ in range(60):
        outside = ~(spent_share(noise_set, nominal - loss) <= 1)
        if not outside.any():
            return nominal - loss
        loss[outside] /= 2
    return nominal - loss * ~outside[:, None, None]
