"""A scalar signal of the literal (U): its mean, and its spread under its own worst noise."""

from __future__ import annotations

from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.linalg

from ...errors import ProblemError
from ...linear.purified import Purified
from ...model.blocks import Blocks
from ...utils import cones
from ...utils.cvxpy_private.expressions import minimum_of
from ...utils.input import as_vector, require_shape
from ...utils.labels import Names, arranged, labelled
from ...utils.linalg import Array, whiten
from ...utils.runtime import quiet
from ...utils.types import Vector
from ..source import Source


class Signal:
    """`z_t = x @ x_t + u @ u_t`, as CVXPY vectors with an entry for each step.

    The signal is `mean + sum g_i' xi_i` over the noises `xi_i`, so its worst variance is the sum of
    the sets' support functions at `g_i g_i'`. Each step has its own worst noise. Both spreads are
    convex in the policy, and their `value` is that of the solved policy, from a solver.
    """

    def __init__(
        self,
        dense: Purified,
        sources: Blocks[Source],
        policy: tuple[cp.Expression, cp.Expression, Array],
        x: Vector | None,
        u: Vector | None,
    ) -> None:
        if x is None and u is None:
            raise ProblemError("a signal needs weights: give x, u or both")
        system, T = dense.form.system, dense.form.steps
        steps = T + (u is None)
        on_x = np.kron(np.eye(steps, T + 1), _weights("x", x, system.n, system.states))
        on_u = np.kron(np.eye(steps, T), _weights("u", u, system.m, system.inputs))
        self._by_input, self._by_noise = on_x @ dense.H + on_u, on_x @ dense.G
        self._dense, self._sources, (self._U, self._q, self._reference) = dense, sources, policy

    @cached_property
    def mean(self) -> cp.Expression:
        """`E z_t`, which is affine."""
        mean_input = self._U @ self._dense.mean_observation + self._q
        return self._by_input @ mean_input + self._by_noise @ self._dense.mean_noise

    @cached_property
    def variance(self) -> cp.Expression:
        """The largest variance of `z_t` over the sets."""
        return cp.hstack([self._worst(t, root=False) for t in range(len(self._by_input))])

    @cached_property
    def deviation(self) -> cp.Expression:
        """The largest standard deviation of `z_t` over the sets."""
        return cp.hstack([self._worst(t, root=True) for t in range(len(self._by_input))])

    def _gains(self, U: cp.Expression | Array, t: int) -> Blocks[cp.Expression | Array]:
        """The `g_i'` of the noises that have acted by step `t`, one in each row."""
        system, seen = self._dense.form.system, self._by_input[t] @ U
        state = seen @ self._dense.D + self._by_noise[t]
        G = self._dense.form.channel.stacked(self._dense.form.steps, system.n)
        parts = state[: system.n], state[system.n :] @ scipy.linalg.block_diag(*G), seen
        sizes = system.n, system.q, system.p
        return Blocks(*(g.reshape((-1, d), order="C") for g, d in zip(parts, sizes, strict=True)))

    @quiet
    def _worst(self, t: int, root: bool) -> cp.Expression:
        """The least `s` with `sum support(Phi_i) <= s` and `Phi_i >= g_i g_i' / c`.

        With `c = 1` that is the variance. With `c = s` it is the variance's root, since a support
        function is homogeneous. Both are measured in their size at the reference policy.
        """
        blocks = zip(self._sources, self._gains(self._reference, t), strict=True)
        size = sum(np.einsum("ti,tij,tj", g, source.typical, g) for source, g in blocks)
        unit, s = np.sqrt(size) if size > 0 else 1.0, cp.Variable(name="spread")
        terms, constraints = [], []
        counts = 1, t, min(t + 1, self._dense.form.steps)
        for source, g, count in zip(self._sources, self._gains(self._U, t), counts, strict=True):
            if count == 0 or not source.typical[:count].any():
                continue
            part, d = source.part(np.arange(count)), g.shape[1]
            H, inverse = whiten(part.typical)
            row = cp.reshape(g[:count], (count, 1, d), order="C") @ H / unit
            Phi, corner = cp.Variable(H.shape, symmetric=True, name="Phi"), np.ones((count, 1, 1))
            rows = [[Phi, cones.transpose(row)], [row, s * corner if root else corner]]
            values, own = part.support(cones.congruence(inverse.mT, Phi))
            terms.append(cp.sum(values))
            constraints += [cones.bmat(rows) >> 0, *own]
        least = cp.Problem(cp.Minimize(s), [*constraints, sum(terms) <= s])
        options = {"solver": cp.CLARABEL, "canon_backend": "SCIPY", "max_threads": 1}
        policy = [variable for variable in least.variables() if variable.id in self._policy]
        spread = minimum_of(least, policy, **options)
        return (unit if root else unit**2) * spread

    @cached_property
    def _policy(self) -> set[int]:
        return {variable.id for variable in self._U.variables()}


def _weights(name: str, value: Vector | None, size: int, names: Names) -> Array:
    if value is None:
        return np.zeros(size)
    value, labels = labelled(f"the signal's {name}", value)
    weights = as_vector(f"the signal's {name}", value)
    why = f"one weight for each {'state' if name == 'x' else 'input'}"
    require_shape(f"the signal's {name}", weights, (size,), None, why)
    return arranged(f"the signal's {name}", weights, labels, names)[0]
