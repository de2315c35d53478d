"""The steady state at which a servo's plant rests, for each value `r` of its reference.

It is a state `x_s` and an effective input `u_s` (the input plus the bias) that solve the
*regulator equations*:

    [[A - I, B], [Z, 0]] (x_s, u_s) = (0, r)        where Z is the servo's `track`

Under a delay, the state includes the inputs on their way. These equations then set each to `u_s`.
"""

import numpy as np
import scipy.linalg

from ..errors import ProblemError
from ..linear.stationary import balancing
from ..model.servo import ServoProblem
from ..thresholds import HIDDEN_MODE
from ..utils.linalg import Array, block, psd_factor, reciprocal, spectral_radius


def steady_state_map(problem: ServoProblem) -> Array:
    """The matrix that maps `r` to `(x_s, u_s)`; to the cheapest one, if there are several.

    It refuses a reference that cannot be reached, and a bias that cannot be detected.
    """
    plant, Z = problem.regulation.stages, problem.tracked
    A = plant.A[0]  # a servo's `A` and `B` do not vary with time
    B = plant.B[0]
    n, m = B.shape
    if len(Z) > m:
        raise ProblemError(
            f"the plant cannot reach every set point: track has {len(Z)} rows, and {m} input(s) "
            f"can hold at most {m} signal(s) at values of your choice. Track fewer signals, or add "
            "an input"
        )
    # `M` is the matrix of the equations, scaled to `diag(rows) [[A - I, B], [Z, 0]] diag(columns)`.
    M, rows, columns = _at_rest(A, B, Z)
    if np.linalg.svdvals(M)[-1] < HIDDEN_MODE:
        raise ProblemError(
            "the plant cannot reach every set point: no constant input holds track @ x at every "
            "value, as [[A - I, B], [track, 0]] has dependent rows. The plant has a zero at z = 1, "
            "as when a speed is tracked and its position is a state. Drop such a position from the "
            "model. Otherwise track a signal that can rest at any value, such as a position that "
            "is measured and weighted"
        )
    # A constant bias is detectable if no state at rest, other than zero, is measured as zero.
    sensors = np.unique(plant.C.reshape(-1, n), axis=0)  # the distinct rows of `C` at all steps
    if len(sensors) < m or np.linalg.svdvals(_at_rest(A, B, sensors)[0])[-1] < HIDDEN_MODE:
        raise ProblemError(
            "the bias cannot be detected: at rest, the measurements do not tell it from the state, "
            "as [[A - I, B], [C, 0]] has dependent columns. It takes at least as many independent "
            "measurements as inputs, and no zero at z = 1. Add a sensor, such as one for a "
            "position of which only the speed is measured; or drop such a position from the "
            "model, if it is not tracked"
        )
    references = np.eye(len(M))[:, n:] * rows[n:]  # `(0, r)` for each unit `r`, in balanced units
    if len(Z) == m:
        return columns[:, None] * np.linalg.solve(M, references)
    # Spare inputs leave a null space. Take any solution, and move in that space to the least cost.
    steady = np.linalg.lstsq(M, references, rcond=0)[0]
    free = scipy.linalg.null_space(M, rcond=0)
    # The servo's own `Q` is the plant's `[[Q, N], [N', R]]`. So with its mean over time, a scaled
    # steady state costs `|root @ steady|^2`.
    root = psd_factor(problem.stages.Q.mean(axis=0)).T * columns
    return columns[:, None] * (steady - free @ np.linalg.lstsq(root @ free, root @ steady)[0])


def steady_state_units(problem: ServoProblem) -> Array:
    """A natural unit for each entry of `(x_s, u_s)`. In these, their rounding errors are alike."""
    plant = problem.regulation.stages
    _, _, columns = _at_rest(plant.A[0], plant.B[0], problem.tracked)
    return columns


def _at_rest(A: Array, B: Array, Z: Array) -> tuple[Array, Array, Array]:
    """`[[A - I, B], [Z, 0]]` in balanced units, and the factors on its rows and on its columns.

    Its rank must not depend on the user's units. So each state gets the unit in which it is as easy
    to reach as to see, and then each row of `Z` and each column of `B` gets the length 1.
    """
    n, m = B.shape
    # `balancing` sees the states by the rows of `Z`, each scaled by how far an input can move it.
    outputs = reciprocal(np.abs(Z @ _reach(A, B)).max(axis=1))[:, None] * Z
    units, _ = balancing(A, B, outputs.T @ outputs, np.zeros((m, m)))
    rows = np.append(1 / units, reciprocal(np.linalg.norm(Z * units, axis=1)))
    columns = np.append(units, reciprocal(np.linalg.norm(B / units[:, None], axis=0)))
    M = block([[A - np.eye(n), B], [Z, np.zeros((len(Z), m))]])
    return rows[:, None] * M * columns, rows, columns


def _reach(A: Array, B: Array) -> Array:
    """How far the inputs move each state within `n` steps, which gives the outputs their units."""
    moved = np.abs(B)
    spread = np.abs(A) / (spectral_radius(np.abs(A)) or 1.0)  # scaled so that nothing grows
    for _ in range(len(A)):
        moved = np.maximum(moved, spread @ moved)
    return moved
