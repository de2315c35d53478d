"""Natural units for the states of a stable system, from a rough solution of `P = Q + A' P A`.

An orthogonal change of coordinates, as for a Schur form, mixes the states. It keeps the digits of
all of them only if their units are alike.
"""

import numpy as np

from .linalg import Array, deviations

# A sum of `2^60` terms covers the decay of any mode that float64 can tell from the unit circle.
DOUBLINGS = 60

# The scales aim to keep the entries of the scaled `A` below this, since the rounding error of an
# eigenvalue grows with them.
_LARGEST_ENTRY = 1e3


def rough_lyapunov(A: Array, Q: Array) -> Array:
    """Solve `P = Q + A' P A` to about one digit, for a stable `A` and a semidefinite `Q`.

    This is plain doubling, stopped early and not checked. Use it where only the size of `P` counts.
    """
    P, power = Q, A
    for step in range(DOUBLINGS):
        next_terms = power.T @ P @ power  # the terms from `2^step` up to twice that
        if not np.isfinite(next_terms).all():
            break
        P = P + next_terms
        power = power @ power
        # Along a chain of delays, it can take `n` terms until `Q` has reached every state.
        has_reached_every_state = 2**step > len(A)
        if has_reached_every_state and (next_terms.diagonal() <= 0.1 * abs(P.diagonal())).all():
            break
    return P


def state_scales(A: Array, Q: Array) -> Array:
    """Estimate `sqrt(P_ii)` for each state, as a power of two so that scaling causes no rounding.

    The estimate is zero for a state that never causes any cost.
    """
    # Take the terms of `Q + A' P A` before they cancel, since a diagonal entry of the rough `P`
    # may be far too small, or mere rounding error.
    size = np.hypot(deviations(Q), deviations(rough_lyapunov(A, Q)) @ abs(A))
    # A state whose terms cancel is far smaller than its estimate, and so are the states behind it
    # in a chain of delays. Raise their estimates too, or else the scaled `A` has huge entries.
    for _ in A:
        needed = size @ abs(A) / _LARGEST_ENTRY
        if not (needed > size).any():
            break
        size = np.maximum(size, needed)
    _, exponent = np.frexp(size)
    return np.where(size > 0, np.ldexp(1.0, exponent), 0.0)
