"""Read the *shaping filter* of a `Noise`: the stable model that makes `(w, v)` from white noise."""

import math

import numpy as np

from ..errors import ProblemError
from ..thresholds import SAME_PERIOD
from ..utils.input import as_array, require_shape
from ..utils.linalg import Array, psd_factor, spectral_radius
from ..utils.lti import StableSystem
from ..utils.types import Model
from .joint import step_names
from .statespace import is_continuous, library_of, read_model
from .system import System

_NAME = "noise.shaping"


def read_shaping(model: Model, plant: System | None = None) -> StableSystem:
    """Check a user's model, and return its matrices.

    If the `plant` is given, the model must have its sampling period. Outputs that have the names of
    the plant's noises are put into the plant's order.
    """
    shaping = _from_library(model, plant) if library_of(model) else _from_matrices(model)
    radius = spectral_radius(shaping.A)
    if not radius < 1:
        raise ProblemError(
            f"{_NAME} must be stable, or its noise would grow without bound, but it has a pole of "
            f"modulus {radius:.6g}"
        )
    return shaping


def conformed_shaping(model: Model, system: System, plant: System, W: Array) -> StableSystem:
    """Check a user's model against a problem, and return the filter for all of its `(w, v)`.

    A servo's `system` has more noise than its stated `plant`: the steps of the bias. If the model
    leaves those out, they are white, with their covariance in the nominal stack `W`. The same goes
    for the fictitious noise that `Problem.covering` adds.
    """
    A, B, C, D = shaping = read_shaping(model, plant)
    if len(D) == system.q + system.p:
        return shaping
    if len(D) != plant.q + plant.p:
        raise ProblemError(
            f"{_NAME} must have {plant.q + plant.p} outputs, {plant.q} for w and then {plant.p} "
            f"for v, but has {len(D)}"
        )
    drift = W[:, plant.q :, plant.q :]  # the covariance of the bias's step, at each time
    if (drift != drift[0]).any():
        raise ProblemError(f"{_NAME} is stationary, so it cannot go with a drift that varies")
    # The steps of the bias get inputs of their own, and outputs between those for `w` and for `v`.
    count = system.q - plant.q
    places = [plant.q] * count
    more_inputs = (0, 0), (0, count)
    D = np.pad(np.insert(D, places, 0.0, axis=0), more_inputs)
    D[plant.q : system.q, -count:] = psd_factor(drift[0])
    return StableSystem(A, np.pad(B, more_inputs), np.insert(C, places, 0.0, axis=0), D)


def run_covariance(shaping: StableSystem, q: int, steps: int) -> Array:
    """The covariance of `(w_0 .. w_{T-1}, v_0 .. v_{T-1})`, where `w` has `q` entries."""
    lags = shaping.autocovariances(steps)
    t = np.arange(steps)
    lag = t[:, None] - t
    # `blocks[t, s]` is the covariance of the noise at step `t` with that at step `s`.
    blocks = np.where((lag >= 0)[..., None, None], lags[abs(lag)], lags[abs(lag)].mT)
    size = steps * lags.shape[-1]
    by_step = blocks.transpose(0, 2, 1, 3).reshape(size, size)
    entries = np.arange(size).reshape(steps, -1)
    w_first = np.append(entries[:, :q], entries[:, q:])
    return by_step[np.ix_(w_first, w_first)]


def _from_matrices(model: object) -> StableSystem:
    """Read a model that is given as `(A, B, C, D)`."""
    if not (isinstance(model, tuple) and len(model) == 4):
        raise ProblemError(
            f"{_NAME} must be a discrete python-control or SciPy model, or a tuple (A, B, C, D), "
            f"got {type(model).__name__}"
        )
    A, B, C, D = (as_array(f"{_NAME}'s {name}", X) for name, X in zip("ABCD", model, strict=True))
    if D.ndim != 2 or not D.size:
        raise ProblemError(
            f"{_NAME}'s D must be a matrix, with a row for each entry of (w, v) and a column for "
            f"each white noise, but has shape {D.shape}"
        )
    if not (A.size or B.size or C.size):  # a file cannot keep the shape of an empty matrix
        return StableSystem.static(D)
    A = np.atleast_2d(A)
    outputs, inputs = D.shape
    why = f"A has {len(A)} state(s) and D is {outputs} x {inputs}"
    for name, X, shape in (
        ("A", A, (len(A), len(A))),
        ("B", B, (len(A), inputs)),
        ("C", C, (outputs, len(A))),
    ):
        require_shape(f"{_NAME}'s {name}", X, shape, None, why)
    return StableSystem(A, B, C, D)


def _from_library(model: Model, plant: System | None) -> StableSystem:
    """Read a model of python-control or SciPy."""
    if is_continuous(_NAME, model):
        raise ProblemError(
            f"{_NAME} is a continuous-time model; give a discrete one, which unit white noise "
            "drives at each step"
        )
    A, B, C, D, dt, _, outputs, _ = read_model(_NAME, model)
    if plant is None:
        return StableSystem(A, B, C, D)
    if dt and plant.dt and not math.isclose(dt, plant.dt, rel_tol=SAME_PERIOD):
        raise ProblemError(f"the sampling period of {_NAME} is {dt:g}, the plant's {plant.dt:g}")
    names = step_names(plant)
    if names and outputs and sorted(outputs) == sorted(names):
        rows = [outputs.index(name) for name in names]
        return StableSystem(A, B, C[rows], D[rows])
    return StableSystem(A, B, C, D)
