"""The paper's continuous-time best-response dynamics, with the players as functions.

    U' = BR_controller(Sigma) - U        Sigma' = BR_adversary(U) - Sigma

The averaging must be over the purified `U`, in which the cost is convex. Averaging filter gains
would be another system, of which the paper's theorem says nothing.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.integrate import RK45

from ..errors import ConvergenceError
from ..model.blocks import Blocks
from ..utils.linalg import Array

# RK45 holds an entry below this share of its matrix to an absolute tolerance.
SMALL_ENTRY = 1e-3


def trajectory(
    controller: Callable[[Blocks[Array]], Array],
    adversary: Callable[[Array], Blocks[Array]],
    U: Array,
    sigma: Blocks[Array],
    times: Array,
    rtol: float,
) -> Iterator[tuple[Array, Blocks[Array]]]:
    """Yield the pair `(U, Sigma)` at each of `times`, the first of which is the start."""
    parts = [U, *sigma]
    ends = np.cumsum([part.size for part in parts])[:-1]

    def flat(U: Array, sigma: Blocks[Array]) -> Array:
        return np.concatenate([part.ravel() for part in (U, *sigma)])

    def pair(z: Array) -> tuple[Array, Blocks[Array]]:
        pieces = zip(np.split(z, ends), parts, strict=True)
        U, *sigma = (x.reshape(part.shape) for x, part in pieces)
        return U, Blocks(*sigma)

    def field(_: float, z: Array) -> Array:
        U, sigma = pair(z)
        return flat(controller(sigma), adversary(U)) - z

    # The absolute tolerance follows each part's own size, so that units do not matter.
    pairs = zip(parts, [U, *adversary(U)], strict=True)
    sizes = [max(abs(x).max(), abs(y).max()) or 1.0 for x, y in pairs]
    atol = SMALL_ENTRY * rtol * np.repeat(sizes, [part.size for part in parts])
    integrator = RK45(field, times[0], flat(U, sigma), times[-1], rtol=rtol, atol=atol)
    yield U, sigma
    for time in times[1:]:
        while integrator.t < time:
            integrator.step()
            if integrator.status == "failed" or integrator.nfev > 20_000:
                raise ConvergenceError(
                    f"RK45 cannot get past t = {integrator.t:.3g}: a best response jumps there, as "
                    "it does for a set with flat faces. Use solve, or a smaller `until`"
                )
        yield pair(integrator.dense_output()(time))
