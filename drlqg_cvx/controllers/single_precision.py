"""Round a controller's coefficients to C's `float`, and warn if that changes what it does.

Rounding changes each coefficient by up to 6e-8 of itself. That matters where a pole is about as
close to the unit circle, or where large terms cancel. Both show in the frequency response

    K(z) = C (z I - A)^-1 B + D,        |z| = 1.

So each entry of `K` is compared before and after rounding, relative to its own peak gain. That
measure does not depend on the units of any signal or state.

An integrator has no peak, and rounding nearly always makes it leak or grow by about 1e-7 in each
step. The offset that this leaves in a loop is about that rate divided by the *corner frequency*,
below which the integral term dominates. So the comparison goes down to the corner, and no further.
Any other undamped pole is treated alike.

A controller with an observer contains a model `P` of its plant, so its feedback is judged in the
loop with that model instead, by the complementary sensitivity `T = (I - K P)^-1 K P`. That
overlooks an entry of `K` on which the loop does not depend, and notices a loop that magnifies a
small change. The size of `T`, and of its change, is the spectral radius, which again is free of
units.

This is a screen at a grid of frequencies, and no bound. It does not cover the rounding of the
signals and of the arithmetic.
"""

import numpy as np

from ..errors import ProblemError
from ..utils.input import warn
from ..utils.linalg import Array, eigenvalues

# A response that changes by more than this share of its peak gain gets a warning. It is about the
# resolution of a 10-bit converter.
NOTICEABLE = 1e-3

# A pole this close to the unit circle is undamped: at 1 kHz its time constant is over 100 days.
UNDAMPED = 1e-10

# A response below this share of the terms that it sums is zero, but for rounding in `double`.
CANCELLED = 1e-12

# An undamped pole dominates where the gain is this many times the peak gain away from that pole.
DOMINANT = 2

# The distances in frequency, in radians per step, at which to look around zero and around each
# undamped pole. There are about eight in each decade.
OFFSETS = np.geomspace(UNDAMPED, np.pi, 85)


def in_single_precision(gains: dict[str, Array], sensor: Array | None) -> dict[str, Array]:
    """Round a controller's arrays to `float`. Refuse an overflow, and warn of another response.

    Args:
        gains: The arrays of `Controller` by name: `A`, `B`, `C`, `D`, `a`, `c`, `initial_state`,
            and those of `B_r`, `D_r` and `B_u` that it has.
        sensor: The map from `(s, 1)` to the measurement that its observer expects in the state `s`.
            It is `None` if the controller has no such map.
    """
    rounded = {key: _rounded(key, X) for key, X in gains.items()}
    change = response_change(gains, rounded, sensor)
    if change > NOTICEABLE:
        amount = f"{100 * change:.2g}% of" if change < 0.99 else "as much as"
        warn(
            f"rounding to float changes a frequency response by {amount} its peak gain"
            f"{_cause(gains, rounded)}; export in double"
        )
    return rounded


def _rounded(key: str, X: Array) -> Array:
    """The nearest numbers that a `float` can store, as doubles."""
    single = X.astype(np.float32)
    if not np.isfinite(single).all():
        raise ProblemError(
            f"{key} has an entry of size {np.abs(X).max():.3g}, which overflows in float; export "
            "in double, or change the units"
        )
    # Many processors take a subnormal number for zero, so the header does that on all of them.
    is_subnormal = np.abs(single) < np.finfo(np.float32).smallest_normal
    return np.where(is_subnormal, 0.0, single.astype(float))


def response_change(
    exact: dict[str, Array], rounded: dict[str, Array], sensor: Array | None
) -> float:
    """The largest change in a frequency response, as a share of its peak gain."""
    changes = _column_changes(exact, rounded)
    if sensor is None or "B_u" not in exact:
        return float(changes.max())
    # The loop replaces the columns for the measurements, and those for the applied input.
    inputs, measurements = exact["D"].shape
    feedforward = changes[measurements:-inputs]
    C_plant = sensor[:, :-1]  # the last column is a constant term
    return max(float(feedforward.max()), _loop_change(exact, rounded, C_plant))


def _loop_change(exact: dict[str, Array], rounded: dict[str, Array], C_plant: Array) -> float:
    """The largest change of `T` in the loop with the observer's model, as a share of its peak."""
    # If it measures what it expects, an observer moves as its model does under the input `u`.
    # So put `y = C_plant s` into `s+ = A s + B y + B_u (u - C s - D y)`, and read off the model.
    B_plant = exact["B_u"]
    feedback = exact["C"] + exact["D"] @ C_plant
    A_plant = exact["A"] + exact["B"] @ C_plant - B_plant @ feedback

    def closed_loop(gains: dict[str, Array]) -> tuple[Array, Array, Array]:
        """The system with the state `(x, s)`, from a disturbance of the plant's input to `u`."""
        C = np.hstack([gains["D"] @ C_plant, gains["C"]])
        B = np.vstack([B_plant, np.zeros_like(B_plant)])
        A = np.block([[A_plant, np.zeros_like(A_plant)], [gains["B"] @ C_plant, gains["A"]]])
        return A + B @ C, B, C

    loops = closed_loop(exact), closed_loop(rounded)
    A_exact, _, _ = loops[0]
    points = _points(eigenvalues(A_exact), undamped=np.zeros(0))
    before, after = (C @ _state_response(A, B, points) for A, B, C in loops)
    peak = np.abs(np.linalg.eigvals(before)).max()
    change = np.abs(np.linalg.eigvals(after - before)).max()
    return float(change / peak) if peak else 0.0


def _column_changes(exact: dict[str, Array], rounded: dict[str, Array]) -> Array:
    """For each column of `_response`, the largest change of an entry as a share of its peak."""
    poles = eigenvalues(exact["A"])
    is_undamped = np.abs(np.abs(poles) - 1) < UNDAMPED
    undamped = poles[is_undamped]
    points = _points(poles, undamped)
    # For each point, the distance to the nearest undamped pole; infinite if there is none.
    distance = np.abs(points[:, None] - undamped).min(axis=1, initial=np.inf)
    before, terms = _response(exact, points)
    after, _ = _response(rounded, points)
    gain = np.abs(before)

    # The peak is taken no nearer to an undamped pole than the nearest other pole is, or than 1
    # if that is less. If no point is so far away, it is taken at the farthest.
    gap = np.abs(poles[~is_undamped, None] - undamped).min(initial=1.0)
    is_far = distance >= min(gap, distance.max())
    peak = gain[is_far].max(axis=0)
    is_zero = peak <= CANCELLED * terms[is_far].max(axis=0)

    # An output's corner is where an undamped pole begins to dominate its response to a measurement.
    # It is a distance from that pole, and zero if no pole dominates.
    measurements = exact["D"].shape[1]
    dominates = ((gain > DOMINANT * peak) & ~is_zero)[..., :measurements].any(axis=2)
    corners = np.where(dominates, distance[:, None], 0.0).max(axis=0)
    is_compared = is_far[:, None] | ((corners > 0) & (distance[:, None] >= corners))

    change = np.where(is_compared[..., None], np.abs(after - before), 0.0).max(axis=0)
    return (change / np.where(is_zero, np.inf, peak)).max(axis=0)


def _points(poles: Array, undamped: Array) -> Array:
    """The points of the unit circle at which to compare. None of them is exactly a pole."""
    centres = np.unique(np.abs(np.angle(np.append(undamped, 1.0))))
    resonances = np.unique(np.abs(np.angle(poles))) + UNDAMPED
    return np.exp(1j * np.append(centres[:, None] + OFFSETS, resonances))


def _response(gains: dict[str, Array], points: Array) -> tuple[Array, Array]:
    """The response of `u` at each point, and the summed magnitudes of its terms.

    Both have the axes (point, entry of `u`, column). The columns are for `y`, and then for all else
    that drives the controller: one for the constants `a` and `c`, one for the initial state, and
    those for the reference and the applied input.
    """
    A, C = gains["A"], gains["C"]
    m = len(C)
    into_state = [gains["B"], gains["a"], gains["initial_state"]]
    into_output = [gains["D"], gains["c"], np.zeros(m)]
    if "D_r" in gains:
        into_state.append(gains["B_r"])
        into_output.append(gains["D_r"])
    if "B_u" in gains:
        into_state.append(gains["B_u"])
        into_output.append(np.zeros((m, m)))
    B, D = np.column_stack(into_state), np.column_stack(into_output)
    states = _state_response(A, B, points)
    return C @ states + D, np.abs(C) @ np.abs(states) + np.abs(D)


def _state_response(A: Array, B: Array, points: Array) -> Array:
    """`(z I - A)^-1 B` at each point `z`."""
    return np.array([np.linalg.solve(z * np.eye(len(A)) - A, B) for z in points])


def _cause(exact: dict[str, Array], rounded: dict[str, Array]) -> str:
    """What the warning can add: the coefficients that underflow, and the pole that moves most."""
    text = ""
    lost = [key for key, X in exact.items() if ((X != 0) & (rounded[key] == 0)).any()]
    if lost:
        text += f", with entries of {', '.join(lost)} too small for a float"
    # A pole's move counts relative to its distance from the unit circle, which sets its decay.
    before, after = (np.sort(np.abs(eigenvalues(gains["A"]))) for gains in (exact, rounded))
    moves = np.abs(after - before) / np.maximum(np.abs(1 - before), UNDAMPED)
    if moves.max(initial=0.0) > NOTICEABLE:
        i = moves.argmax()
        text += f", and moves a pole from the modulus {before[i]:.10g} to {after[i]:.10g}"
    return text
