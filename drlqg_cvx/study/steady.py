"""How a run on an infinite horizon forgets its start by a warm-up."""

import math

from ..linear.closed_loop import ClosedLoop
from ..thresholds import FORGOTTEN
from ..utils.linalg import spectral_radius

MAX_WARMUP = 20_000


def settling_time(loop: ClosedLoop) -> int:
    """The steps after which a stable loop has forgotten its start, up to `MAX_WARMUP`."""
    decay = math.log(FORGOTTEN) / math.log(max(spectral_radius(loop.A[0]), FORGOTTEN))
    # A chain of delays has only zero modes, yet remembers for as many steps as it has states.
    return min(math.ceil(decay) + loop.A.shape[-1], MAX_WARMUP)


def transient(loop: ClosedLoop, warmup: int) -> float:
    """The share of the loop's slowest mode that outlasts a warm-up."""
    return min(spectral_radius(loop.A[0]), 1.0) ** warmup
