"""The quadratic cost."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..utils.input import as_matrix, as_vector, frozen, require_shape, shaped, sized
from ..utils.labels import Labels, arranged, labelled
from ..utils.linalg import Array, block
from ..utils.semidefinite import as_psd, semidefinite
from ..utils.types import Matrix, Vector
from .system import System


@dataclass(frozen=True, eq=False, init=False)
class Cost:
    """The cost `sum (x'Q x + u'R u + 2 x'N u) + x_T' Q_T x_T`, with no factor 1/2.

    A weight is a matrix, a stack `(T, rows, columns)`, a flat list (a diagonal) or a number
    (a multiple of the identity). The labels of a series or a data frame are matched to the
    system's names.

    Args:
        Q: The weight on the state.
        R: The weight on the input.
        terminal: `Q_T`; the last `Q` by default. An infinite horizon has no use for it.
        cross: `N`, of shape `(n, m)`; zero by default. A flat list is a column.
        target: The set point `r`: the cost is then that of `x - r` in place of `x`. It is one
            state, or `(T + 1, n)` with one for each of `x_0 .. x_T`.
    """

    Q: Array
    R: Array
    terminal: Array
    cross: Array | None
    target: Array | None = None

    def __init__(
        self,
        Q: Matrix,
        R: Matrix,
        terminal: Matrix | None = None,
        cross: Matrix | None = None,
        *,
        target: Vector | None = None,
    ) -> None:
        weights: dict[str, Array | None] = {"terminal": None, "cross": None}
        labels: dict[str, Labels] = {}
        weights["Q"], _, labels["Q"] = as_psd("Q", Q)
        if isinstance(R, np.ndarray) and R.shape[-2:] == (0, 0):  # of a plant without inputs
            weights["R"] = frozen(np.zeros((0, 0)))
        else:
            weights["R"], _, labels["R"] = as_psd("R", R)
        if terminal is not None:
            weights["terminal"], _, labels["terminal"] = as_psd("terminal", terminal)
        if cross is not None:
            values, labels["cross"] = labelled("cross", cross)
            weights["cross"] = as_matrix("cross", values, flat="column")
        if target is not None:
            values, labels["target"] = labelled("target", target)
            weights["target"] = as_vector("target", values)
        vars(self).update(weights, _labels={name: x for name, x in labels.items() if x})


def fitted_cost(cost: Cost, system: System, horizon: float) -> Cost:
    """The cost with full matrices and a terminal weight, in the system's sizes and order."""
    n, m, x, u = system.n, system.m, system.states, system.inputs
    states, inputs = f"the system has {n} state(s)", f"the system has {m} input(s)"
    weights = {
        "Q": sized("Q", cost.Q, n, horizon, states),
        "R": sized("R", cost.R, m, horizon, inputs),
    }
    labels = dict(vars(cost).get("_labels", {}))
    if cost.terminal is not None:
        weights["terminal"] = sized("terminal", cost.terminal, n, None, states)
    if cost.cross is not None:
        weights["cross"] = shaped(cost.cross, (n, m))
        require_shape("cross", weights["cross"], (n, m), horizon, "states by inputs")
    if cost.target is not None:
        weights["target"] = _fitted_target(cost.target, n, horizon)
    for name in labels:
        names = {"R": (u, u), "cross": (x, u), "target": (x,)}.get(name, (x, x))
        weights[name], labels[name] = arranged(name, weights[name], labels[name], *names)
    if cost.cross is not None:
        N = weights["cross"]
        given = block([[weights["Q"], N], [N.mT, weights["R"]]])
        joint = semidefinite("the joint weight [[Q, cross], [cross', R]]", given)
        if joint is not given:
            parts = {"Q": joint[..., :n, :n], "R": joint[..., n:, n:], "cross": joint[..., :n, n:]}
            weights |= {name: frozen(X.copy()) for name, X in parts.items()}
    if cost.terminal is None:
        weights["terminal"] = weights["Q"][-1] if weights["Q"].ndim == 3 else weights["Q"]
        labels |= {"terminal": labels["Q"]} if "Q" in labels else {}
    fitted = Cost.__new__(Cost)
    vars(fitted).update({"cross": None, **weights}, _labels=labels)
    return fitted


def _fitted_target(target: Array, n: int, horizon: float) -> Array:
    target = target[:, None] if n == 1 and target.shape == (horizon + 1,) else shaped(target, (n,))
    if target.shape == (horizon, n):
        raise ProblemError(
            f"target has {horizon} rows, but it needs {horizon + 1}: one for each of x_0 .. x_T"
        )
    require_shape("target", target, (n,), horizon + 1, f"the system has {n} state(s)")
    return target
