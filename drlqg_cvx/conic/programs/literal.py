"""The paper's (U) word for word: a dense causal policy `u = U eta + q` on purified observations.

It assumes neither Riccati's recursion nor the separation principle, so it is the check on all
the other programs, and the one to add constraints to. Its size grows with the square of the
horizon.
"""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg

from ...controllers.controller import controller_of
from ...errors import ProblemError
from ...linear.form import StandardForm
from ...linear.purified import Purified, realise
from ...model.blocks import Blocks
from ...reductions import Reduction
from ...utils import cones
from ...utils.linalg import Array, cholesky, whiten
from ...utils.runtime import quiet
from ...utils.types import Vector
from ..solvers.size import require_room
from ..source import Source
from .form import SENSITIVITIES, Layout, Stacked, Stepwise
from .program import Program, by_name
from .signal import Signal
from .steps import Steps, adjoint, stacked
from .upper import worst_cost


class LiteralProgram(Program):
    """The paper's (U), in which every state and input is affine in the variables."""

    _dense: Purified
    _sources: Blocks[Source]
    _reference: Array

    @quiet
    def signal(self, x: Vector | None = None, u: Vector | None = None) -> Signal:
        """The scalar `z_t = x @ x_t + u @ u_t`, for constraints on its mean and its spread.

        Args:
            x: A weight for each state; zero by default.
            u: A weight for each input. Without it the signal also has a last step, `t = T`.
        """
        policy = self.named["U"], self.named["q"], self._reference
        return Signal(self._dense, self._sources, policy, x, u)


class _Square(NamedTuple):
    """The cost with its square completed. With `M = Delta' Delta`, it is

        |Delta u + Psi w|^2 + w' F* w

    where `w' F* w` is the cost of the input that knows all the noise in advance.
    """

    Delta: Array
    Psi: Array
    F_star: Array


class _Terms(NamedTuple):
    """The policy, the `F_i(U)` and the cost of the means, as expressions in some variables.

    `reference` is a `U` that gives signals their size.
    """

    U: cp.Expression
    q: cp.Expression
    F: Blocks[Steps]
    constraints: list[cp.Constraint]
    mean_miss: cp.Expression
    unit: float
    reference: Array


def literal_cones(form: StandardForm) -> list[tuple[int, int]]:
    """`(count, side)` of the Schur complements, at their mean size."""
    T, system = form.steps, form.system
    return [(T, d + system.m * T // 2) for d in (system.n, system.p)]


def literal_problem(
    reduction: Reduction, sources: Blocks[Source], scaled: bool = True
) -> LiteralProgram:
    """Minimise the sum of the sets' support functions at the diagonal blocks of `F(U)`.

    `F_i(U)` is a constant plus `Gamma_i' Gamma_i`, where `Gamma_i` holds noise `i`'s columns of
    `[Delta U D + Psi, Delta U]`. That is affine in `U`, so each block is one Schur complement.
    """
    form = reduction.form
    if not form.stationary:
        remedy = "use upper_program, which is linear in T"
        require_room("the paper's literal (U)", literal_cones(form), remedy)
    dense = Purified(form)
    Delta = dense.square_root()
    Psi = np.linalg.solve(Delta.T, dense.X)
    counts = reduction.benchmark is None  # regret leaves out what foresight cannot avoid
    square = _Square(Delta, Psi, counts * dense.costs_of(-np.linalg.solve(Delta, Psi)))
    terms = _whitened(dense, square, sources) if scaled else _printed(dense, square)
    layout: Layout = Stacked() if scaled else Stepwise()
    F = Blocks(*map(stacked, terms.F)) if scaled else terms.F
    if form.system.G is not None:
        G = layout.constant("G", form.channel.stacked(form.steps, form.system.n))
        F = F._replace(process=adjoint(G, F.process))
    worst, duals = worst_cost(layout, sources, F)
    extra = cp.Variable(name="cost_of_offset")  # a quadratic objective makes solvers fail more
    objective = cp.Minimize(worst + extra)
    named = {"U": terms.U, "q": terms.q, **by_name(SENSITIVITIES, F, terms.unit)}
    constraints = [*terms.constraints, cp.sum_squares(terms.mean_miss) <= extra, *duals]
    program = LiteralProgram(objective, constraints, named, terms.unit, counts * dense.mean_cost())
    program._dense, program._sources, program._reference = dense, sources, terms.reference
    program._controller = lambda: controller_of(
        form, realise(form, terms.U.value * dense.causal, terms.q.value, purified=True)
    )
    return program


def _gram_below(Phi: cp.Expression, Gamma: cp.Expression) -> cp.Constraint:
    """`Gamma' Gamma <= Phi`."""
    return cp.PSD(cp.bmat([[Phi, Gamma.T], [Gamma, cp.Constant(np.eye(Gamma.shape[0]), name="I")]]))


def _printed(dense: Purified, square: _Square) -> _Terms:
    """The variables are `U`, `q` and the `F_i` themselves."""
    form, layout, (inputs, seen) = dense.form, Stepwise(), dense.causal.shape
    T, n, m, p = form.steps, form.system.n, form.system.m, form.system.p
    U, q = cp.Variable((inputs, seen), name="U"), cp.Variable(inputs, name="q")
    constraints = [U[m * t : m * (t + 1), p * (t + 1) :] == 0 for t in range(T - 1)]
    Delta = cp.Constant(square.Delta, name="Delta")
    F = Blocks(*map(layout.variable, SENSITIVITIES, (1, T, T), (n, n, p)))
    D, Psi = (_columns(X, n) for X in (dense.D, square.Psi))
    data = (layout.constant(*pair) for pair in (("D", D), ("Psi", Psi), ("F*", square.F_star)))

    def bound(F_i: cp.Variable, excess: cp.Expression, columns: cp.Expression) -> None:
        Gamma = cp.Variable(columns.shape, name=f"Gamma[{F_i.name()}]")
        constraints.extend([Gamma == columns, _gram_below(excess, Gamma)])

    for F_i, D_i, Psi_i, least in zip([*F.initial, *F.process], *data, strict=True):
        bound(F_i, F_i - least, Delta @ U @ D_i + Psi_i)
    for t, F_i in enumerate(F.measurement):
        bound(F_i, F_i, Delta @ U[:, p * t : p * (t + 1)])
    mean_input = U @ cp.Constant(dense.mean_observation, name="mean_eta") + q
    miss = Delta @ mean_input + cp.Constant(square.Psi @ dense.mean_drive, name="Psi @ mean_w")
    return _Terms(U, q, F, constraints, miss, 1.0, np.zeros(U.shape))


def _whitened(dense: Purified, square: _Square, sources: Blocks[Source]) -> _Terms:
    """The variable is `Delta U`, over whitened innovations, less its optimum at typical noise.

    Both factors are lower triangular, so it is causal exactly if `U` is.
    """
    (Delta, Psi, F_star), T, m = square, dense.form.steps, dense.form.system.m
    entered = dense.form.channel.covariance(sources.process.typical)
    state = np.concatenate([sources.initial.typical, entered])
    W, V = scipy.linalg.block_diag(*state), scipy.linalg.block_diag(*sources.measurement.typical)
    root = cholesky(dense.D @ W @ dense.D.T + V)
    if root is None:
        raise ProblemError(
            "the paper's literal (U) needs observations whose covariance is definite in floating "
            "point; here it is singular, or the open loop grows too much over the horizon. Use "
            "upper_program instead"
        )
    innovations = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    seen = innovations @ dense.D
    center = np.where(dense.causal, -Psi @ W @ seen.T, 0.0)
    miss_w, miss_v = center @ seen + Psi, center @ innovations
    reference = np.sum(miss_w @ W * miss_w) + np.sum(miss_v @ V * miss_v) + np.sum(F_star * state)
    unit = reference / T or 1.0

    rows, columns = np.nonzero(dense.causal)
    free = cp.Variable((1, len(rows)), name="Y")
    Y = cones.scatter(free, rows, columns, dense.causal.shape)[0]
    constraints: list[cp.Constraint] = []

    def gram(gain: Array, miss: Array, typical: Array, step: int) -> cp.Expression:
        """`Gamma' Gamma / unit` from above, for a noise that inputs see from `step` on."""
        H, inverse = whiten(typical)
        early, late = miss[: m * step] / np.sqrt(unit), miss[m * step :] / np.sqrt(unit)
        if not (len(late) and H.any()):
            return cp.Constant(miss.T @ miss / unit)
        H, inverse = H[:, H.any(axis=0)], inverse[H.any(axis=0)]
        Phi = cp.Variable((H.shape[1], H.shape[1]), symmetric=True, name="Phi")
        constraints.append(_gram_below(Phi, Y[m * step :] @ (gain @ H) + late @ H))
        return early.T @ early + inverse.T @ Phi @ inverse

    def grams(gain: Array, miss: Array, typical: Array) -> Steps:
        gains, misses = (_columns(X, typical.shape[-1]) for X in (gain, miss))
        return Steps(map(gram, gains, misses, typical, range(len(typical))))

    F_state = grams(seen, miss_w, state) + Steps(F_star / unit)
    F = Blocks(F_state[:1], F_state[1:], grams(innovations, miss_v, sources.measurement.typical))
    inverse, miss = np.linalg.inv(Delta), cp.Variable(len(Delta), name="mean_miss")
    U = inverse @ (center + np.sqrt(unit) * Y) @ innovations
    q = inverse @ (np.sqrt(unit) * miss - Psi @ dense.mean_drive) - U @ dense.mean_observation
    return _Terms(U, q, F, constraints, miss, unit, inverse @ center @ innovations)


def _columns(X: Array, d: int) -> Array:
    """The stack of a matrix's blocks of `d` columns."""
    return X.reshape(len(X), -1, d).swapaxes(0, 1)
