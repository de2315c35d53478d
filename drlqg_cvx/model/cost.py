"""The quadratic cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._input import as_matrix, as_psd, require_psd, require_shape, sized
from .._linalg import Array, block, diagonal


@dataclass(frozen=True, eq=False, init=False)
class Cost:
    """The cost `sum (x'Q x + u'R u + 2 x'N u) + x_T' Q_T x_T`, with no factor 1/2.

    A weight is a matrix, a stack `(T, rows, columns)`, a flat list (a diagonal) or a number
    (a multiple of the identity).

    Args:
        Q: The weight on the state.
        R: The weight on the input.
        terminal: `Q_T`; the last `Q` by default. An infinite horizon has no use for it.
        cross: `N`, of shape `(n, m)`; zero by default. A flat list is a column.
    """

    Q: Array
    R: Array
    terminal: Any
    cross: Any

    def __init__(
        self,
        Q: ArrayLike,
        R: ArrayLike,
        terminal: ArrayLike | None = None,
        cross: ArrayLike | None = None,
    ) -> None:
        vars(self).update(
            Q=as_psd("Q", Q)[0],
            R=as_psd("R", R)[0],
            terminal=None if terminal is None else as_psd("terminal", terminal)[0],
            cross=None if cross is None else as_matrix("cross", cross, flat="column"),
        )


def fitted_cost(cost: Cost, n: int, m: int, horizon: float) -> Cost:
    """The cost with full matrices and a terminal weight, checked against the dimensions."""
    states, inputs = f"the system has {n} state(s)", f"the system has {m} input(s)"
    Q, R = sized("Q", cost.Q, n, horizon, states), sized("R", cost.R, m, horizon, inputs)
    if cost.terminal is None:
        terminal = Q[-1] if Q.ndim == 3 else Q
    else:
        terminal = sized("terminal", cost.terminal, n, None, states)
    if cost.cross is not None:
        require_shape("cross", cost.cross, (n, m), horizon, "states by inputs")
        joint = block([[Q, cost.cross], [cost.cross.mT, R]])
        # States and inputs have different units, and a large Q must not excuse a small R.
        sizes = [
            diagonal(X).max(axis=-1, keepdims=True)
            for X in (joint[..., :n, :n], joint[..., n:, n:])
        ]
        unit = np.sqrt(np.repeat(np.concatenate(sizes, axis=-1), (n, m), axis=-1))
        unit = np.where(unit > 0, unit, np.maximum(unit.max(axis=-1, keepdims=True), 1e-100))
        name = "the joint weight [[Q, cross], [cross', R]]"
        require_psd(name, joint / unit[..., :, None] / unit[..., None, :])
    fitted = Cost.__new__(Cost)
    vars(fitted).update(Q=Q, R=R, terminal=terminal, cross=cost.cross)
    return fitted
