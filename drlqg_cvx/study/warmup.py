"""How long a simulation on an infinite horizon must run before it has forgotten its start.

After `t` steps, the effect of the initial state has decayed about as `r^t`, where `r` is the
spectral radius of the closed loop. The start counts as forgotten once `r^t <= FORGOTTEN`.
"""

import math

from ..linear.closed_loop import ClosedLoop
from ..thresholds import FORGOTTEN
from ..utils.linalg import spectral_radius

# The longest warm-up that is chosen automatically, since a barely stable loop would need a huge
# one. If this is too short, the report of the simulation says so.
MAX_WARMUP = 20_000


def settling_time(loop: ClosedLoop) -> int:
    """Count the steps after which a stable loop has forgotten its start, up to `MAX_WARMUP`."""
    radius = max(spectral_radius(loop.A[0]), FORGOTTEN)  # a radius of zero has no logarithm
    decay_steps = math.ceil(math.log(FORGOTTEN) / math.log(radius))
    # A chain of delays has only zero modes, yet remembers for as many steps as it has states.
    return min(decay_steps + loop.A.shape[-1], MAX_WARMUP)


def transient(loop: ClosedLoop, warmup: int) -> float:
    """Compute the share of the loop's slowest mode that is left after `warmup` steps, at most 1."""
    return min(spectral_radius(loop.A[0]), 1.0) ** warmup
