"""Guess the two noise covariances from a log, as a start for the maximum-likelihood fit.

The guess is diagonal, and needs only the right orders of magnitude. `first_guess` finds those from
the innovations of a Kalman filter. `with_known_noise` then puts in a noise that the user holds
fixed. Both refuse a plant or a noise for which the likelihood does not exist.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..linear.modes import Plant, filter_faults
from ..linear.stationary import NoStabilisingSolution, stationary_kalman
from ..model.system import System
from ..sets.gaussian import Gaussian
from ..thresholds import SAFE_PIVOT
from ..utils.linalg import Array, cholesky, diagonal, outer
from .columns import signal_label
from .likelihood import Likelihood
from .missing import IncompleteLikelihood
from .series import geometric_sum
from .unknowns import KNOWN, NoiseSource

# Innovations below this share of an output's largest value are rounding error, and not noise.
NOISE_FREE = 1e-13

# The first round starts from variances that depend on the model's units. After this many rounds,
# the log has corrected them.
_ROUNDS = 4


def first_guess(system: System, G: Array, drive: Array, y: Array) -> Guess:
    """Guess both covariances from the outputs `y` and the known `drive` of the states.

    The process noise enters through the columns of `G`, which are its channels. Half of the
    innovations' variance is attributed to the sensors, and the rest in equal parts to each channel.
    Each round filters the log with the previous round's guess.
    """
    A, C = system.A, system.C
    seen = ~np.isnan(y)
    sources = NoiseSource(G), NoiseSource(np.eye(system.p))

    # `w` has a variance for each channel, and `v` one for each sensor. At first, they correspond to
    # a noise of size 1 in the states.
    w = 1 / np.square(G).sum(axis=0)
    v = np.square(C).sum(axis=1)
    v = np.where(v > 0, v, 1.0)
    for _ in range(_ROUNDS):
        K = A @ _kalman(system, G * w @ G.T, np.diag(v))
        if seen.all():
            model = Likelihood(A, C, *sources, K)
        else:
            model = IncompleteLikelihood(A, C, *sources, K, seen=seen)
        e = model.encode(drive, y)
        _, innovations = model.residuals(e, np.diag(w**0.5)[None], np.diag(v**0.5)[None], K[None])
        v = np.nansum(np.square(innovations), axis=0) / seen.sum(axis=0) / 2
        _require_noise(system, v, y)
        # The variance that a unit variance in each channel adds to the innovations, in units of
        # `v`, and summed over the outputs. An unseen channel gets the smallest variance.
        effect = diagonal(G.T @ geometric_sum((A - K @ C).T, C.T / v @ C) @ G)
        # In those units, the other half of the variance is 1 in each of the `p` outputs. The
        # channels share it equally, so each has `w * effect = p / len(w)`.
        w = system.p / len(w) / np.where(effect > 0, effect, effect.max() or 1.0)
    return Guess(model, e, np.diag(np.sqrt(w)), np.diag(np.sqrt(v)), innovations)


def with_known_noise(system: System, guess: Guess, role: str, noise: Gaussian) -> Guess:
    """Return the guess with the noise of this role held fixed at a known covariance."""
    channel = guess.model.sources[role].channel @ noise.factor
    source = NoiseSource(channel, KNOWN)
    identity = np.eye(source.size)
    if role == "process":
        held = guess._replace(model=replace(guess.model, process=source), Hw=identity)
    else:
        held = guess._replace(model=replace(guess.model, measurement=source), Hv=identity)

    # A singular known noise can leave the outputs without a density, or without a stable filter.
    # Neither depends on the size of the other noise, so the guess serves to find out.
    W = held.model.process.covariance(held.Hw)
    V = held.model.measurement.covariance(held.Hv)
    if cholesky(V) is None:
        _require_noise_in_every_output(system, W, V)
    _kalman(system, W, V)  # raises if there is no stable filter
    return held


class Guess(NamedTuple):
    """The start of the fit.

    Attributes:
        model: The likelihood. Its `K0` is a stabilising predictor gain.
        e: The log, as `model.encode` encodes it.
        Hw: A diagonal factor for the process noise.
        Hv: A diagonal factor for the measurement noise.
        innovations: The innovations of the last filter that was tried, `(N, p)`.
    """

    model: Likelihood
    e: Array
    Hw: Array
    Hv: Array
    innovations: Array


def _kalman(system: System, W: Array, V: Array) -> Array:
    """Return the gain `L` of the stationary Kalman filter, or refuse with advice for a calibration.

    It is `L = S C' (C S C' + V)^-1`, for the prediction error's covariance `S`. The predictor gain
    is `K = A L`.
    """
    with suppress(NoStabilisingSolution):
        _, L = stationary_kalman(system.A, system.C, W, V)
        return L

    # A calibration has no cost, so every state counts as weighted.
    plant = Plant(
        system.A, system.B, system.C, np.eye(system.n), np.eye(system.m), W, V, system.states
    )
    if faults := filter_faults(plant):
        raise ProblemError(". Also, ".join(faults))
    raise ProblemError(
        "the likelihood needs a stable Kalman filter, and this noise leaves a pole of the filter "
        "on the unit circle, as where a sensor without noise has a zero there. Give that sensor a "
        "small known variance"
    )


def _require_noise_in_every_output(system: System, W: Array, V: Array) -> None:
    """Refuse noises under which the past determines some combination of the outputs exactly.

    The innovations' covariance is singular if and only if the outputs' spectral density is singular
    at every frequency. A rational matrix has the same rank almost everywhere, so it is enough to
    test one arbitrary frequency.
    """
    A, C = system.A, system.C
    z = np.exp(1j)  # the frequency of one radian per step
    transfer = C @ np.linalg.inv(z * np.eye(len(A)) - A)
    density = transfer @ W @ transfer.conj().T + V
    scale = np.sqrt(diagonal(density).real)
    if scale.all() and np.linalg.eigvalsh(density / outer(scale))[0] > SAFE_PIVOT:
        return
    raise ProblemError(
        "with this known measurement noise, some combination of the outputs would have no noise "
        "at all, as when there are more noise-free sensors than channels of process noise. Give "
        "those sensors a small known variance, or leave the redundant ones out of the system"
    )


def _require_noise(system: System, variances: Array, y: Array) -> None:
    """Refuse a log whose innovations overflow, or are no larger than its rounding error."""
    if not np.isfinite(variances).all():
        raise ProblemError(
            "the log's variance overflows; divide the inputs and the outputs by one large number, "
            "and any known covariance by its square"
        )
    silent = np.sqrt(variances) <= NOISE_FREE * np.nanmax(np.abs(y), axis=0)
    if silent.any():
        raise ProblemError(
            f"output {signal_label(system.outputs, silent.argmax())} shows no noise above rounding "
            "error: the log is noise-free, or has grown so large that its noise is lost"
        )
