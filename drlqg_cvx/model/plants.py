"""Read the plants that a problem names, and check that its decision-dependent set contains them.

A plant `(A_i, B_i)` has the model error `D_i = [A_i - A, B_i - B]`. An `EndogenousKLBall` with the
covariance `W`, on the channels `G`, contains the plant if

    D_i = H Delta E   for some |Delta| <= 1,   where H = G W^(1/2) and E = [E1, E2].

`design/covering.py` goes the other way, from the plants to such a ball.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..errors import ProblemError, located
from ..sets.base import AmbiguitySet, is_decision_dependent
from ..thresholds import SAME_PERIOD
from ..utils.input import require_shape
from ..utils.linalg import EPS, Array, block, reciprocal
from .arguments import decision_dependent
from .channel import Channel
from .continuous import warn_if_continuous
from .statespace import is_continuous, library_of
from .system import System, in_order_of

# Two matrices `C` count as the same if each entry agrees to this relative difference.
SAME_SENSOR = 1e-9

# The relative error that rounding may leave in `Delta`. The plant that decides the size of a set
# lies on its boundary, and `H` and `E` may each have a condition number of about 1e4.
ROUNDING_IN_DELTA = 1e-7


def conformed_plants(plants: list[object], nominal: System, horizon: float) -> tuple[System, ...]:
    """Return each plant as a `System` with its own `A` and `B`, and without a `G`.

    The signals are in the order of the `nominal` system, which also gives `C` and the period.
    """
    conformed = []
    for number, plant in enumerate(plants):
        with located(f"plants[{number}]"):
            conformed.append(_conformed(_as_plant(plant, nominal), nominal, horizon))
    return tuple(conformed)


def model_error(plant: System, nominal: System) -> Array:
    """Return `[A_i - A, B_i - B]`, which is a stack if either system varies with time."""
    return block([[plant.A - nominal.A, plant.B - nominal.B]])


def require_contained(
    plants: tuple[System, ...], nominal: System, process: AmbiguitySet | None
) -> None:
    """Refuse a plant that the set of the process noise does not contain."""
    if process is None or not is_decision_dependent(process):
        raise ProblemError(
            "only an EndogenousKLBall contains other plants; state the problem without plants, "
            "and call its covering(plants)"
        )
    ball, entries = decision_dependent(process)
    H = Channel(nominal.G).factor(np.eye(nominal.q)[:, entries] @ ball.factor)
    E = block([[ball.E1, ball.E2]])
    for number, plant in enumerate(plants):
        if not _is_admissible(plant, nominal, H, E):
            raise ProblemError(
                f"plants[{number}] is outside the problem's EndogenousKLBall; to make a set that "
                "contains it, give the plants to covering, on a problem without that ball"
            )


def _is_admissible(plant: System, nominal: System, H: Array, E: Array) -> bool:
    """Whether the plant's model error is `H Delta E` with `|Delta| <= 1`, at every step."""
    error = model_error(plant, nominal)

    # Pseudo-inverses give the `Delta` of the smallest norm. They are taken with unit rows in `H`
    # and unit columns in `E`, so that their ranks do not depend on the units of `x` and `u`.
    rows = np.linalg.norm(H, axis=-1, keepdims=True)
    columns = np.linalg.norm(E, axis=-2, keepdims=True)
    left = np.linalg.pinv(H * reciprocal(rows))
    right = np.linalg.pinv(E * reciprocal(columns))
    Delta = left @ (reciprocal(rows) * error * reciprocal(columns)) @ right

    # The error is a difference, so it has also inherited the rounding of `A` and `B`.
    inherited = 4 * EPS * abs(block([[nominal.A, nominal.B]]))
    allowance = ROUNDING_IN_DELTA * rows * columns + inherited
    along_the_channels = (abs(H @ Delta @ E - error) <= allowance).all()
    small_enough = (np.linalg.norm(Delta, 2, axis=(-2, -1)) <= 1 + ROUNDING_IN_DELTA).all()
    return bool(along_the_channels and small_enough)


def _as_plant(plant: object, nominal: System) -> System:
    """Convert one plant to a `System`. A continuous model is sampled at the nominal's period."""
    if isinstance(plant, System):
        return plant
    if isinstance(plant, tuple) and len(plant) in (2, 3):
        A, B, *own_C = plant
        return System(A, B, own_C[0] if own_C else nominal.C)
    if library_of(plant) is None:
        raise ProblemError(
            "a plant must be a System, a Problem, a python-control or SciPy model, or a tuple "
            f"(A, B), got {type(plant).__name__}"
        )
    continuous = is_continuous("the plant", plant)
    if continuous and nominal.dt is None:
        raise ProblemError(
            "this is a continuous-time model, and the problem has no period at which to sample "
            "it; give the problem's System a dt"
        )
    # As in the nominal's own model, some of the inputs may be noise.
    input_names = getattr(plant, "input_labels", ())
    noises = [name for name in nominal.disturbances or () if name in input_names]
    return System.from_control(plant, nominal.dt if continuous else None, G=noises or None)


def _conformed(plant: System, nominal: System, horizon: float) -> System:
    """Check that a plant differs from the nominal only in `A` and `B`, and order its signals."""
    if (plant.n, plant.m, plant.p) != (nominal.n, nominal.m, nominal.p):
        raise ProblemError(
            f"a plant must have the dimensions of the problem's {nominal}, got {plant}"
        )
    if plant.dt and nominal.dt and not math.isclose(plant.dt, nominal.dt, rel_tol=SAME_PERIOD):
        raise ProblemError(
            f"its sampling period is {plant.dt:g}, but the problem's is {nominal.dt:g}"
        )
    for name in "ABC":
        matrix = getattr(plant, name)
        require_shape(name, matrix, matrix.shape[-2:], horizon)
    if plant.dt is None:
        warn_if_continuous(plant, nominal)

    plant = in_order_of(replace(plant, G=None, disturbances=None), nominal)
    if not np.allclose(plant.C, nominal.C, rtol=SAME_SENSOR, atol=0):
        raise ProblemError(
            "its C differs from the problem's, but the set covers only errors in A and B; write "
            "all the plants with the same states, in which the sensors are the same"
        )
    return replace(nominal, A=plant.A, B=plant.B, G=None, disturbances=None)
