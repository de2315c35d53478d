"""The parametric bootstrap that sizes the two balls of `calibrate`."""

import math

import numpy as np

from .._input import as_count
from .._linalg import Array, inner
from ..errors import ProblemError
from ..thresholds import REFIT_GAIN, REFIT_SHRINKAGE
from .likelihood import Likelihood, Point

MAX_CONFIDENCE = 0.999


def count_resamples(resamples: int | None, confidence: float) -> int:
    """How many logs to draw: by default, enough to leave ten outside the balls."""
    if confidence > MAX_CONFIDENCE:
        raise ProblemError(f"confidence must be at most {MAX_CONFIDENCE}, got {confidence}")
    if resamples is None:
        return max(200, round(10 / (1 - confidence)))
    return as_count("resamples, at this confidence,", resamples, math.ceil(1 / (1 - confidence)))


def bootstrap_radii(
    model: Likelihood, fit: Point, N: int, count: int, confidence: float, rng: np.random.Generator
) -> Array | None:
    """The two radii; `None` where too many resamples are fitted best by a singular covariance."""
    if np.linalg.eigvalsh(fit.information[0])[0] < 1:  # a standard error above 100%
        return None
    batch, parts = max(1, model.batch(N)), []
    for done in range(0, count, batch):
        model, e = model.resample(fit, min(batch, count - done), N, rng)
        start = model.at(e, *(np.repeat(X, len(e), axis=0) for X in (fit.Hw, fit.Hv, fit.K)))
        refit, found = model.maximise(e, start, tol=REFIT_GAIN, reach=REFIT_SHRINKAGE)
        pair = _divergence(fit.Hw, refit.Hw), _divergence(fit.Hv, refit.Hv)
        parts.append(np.where(found, pair, np.inf))
    divergences = np.concatenate(parts, axis=1)

    # Both radii sit at one rank: the least at which enough resamples are inside both balls.
    ranks = divergences.argsort(axis=1).argsort(axis=1).max(axis=0)
    rank = np.sort(ranks)[min(math.ceil(confidence * (count + 1)), count) - 1]
    radii = np.sort(divergences, axis=1)[:, rank]
    return radii if np.isfinite(radii).all() else None


def _divergence(truth: Array, centre: Array) -> Array:
    """`KL(N(0, T T') || N(0, H H'))` for the square factors `T` and `H`."""
    X = np.linalg.solve(centre, truth)
    return np.maximum((inner(X, X) - X.shape[-1]) / 2 - np.linalg.slogdet(X)[1], 0.0)
