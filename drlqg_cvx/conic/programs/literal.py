"""The upper problem (U) over a dense policy, as in Fochesato et al. (2025), Section IV-B.

All steps are stacked, as in `linear/purified.py`. The vector `w` has the initial state and what
each process noise adds to the state, and `v` has the sensor noises. The purified observations are
`eta = D w + v`, and the policy is `u = U eta + q`, with a block lower triangular `U`. Completing
the square in the inputs `u` gives the cost

    |Delta u + Psi w|^2 + w' F* w,

where `Delta` is lower triangular, and `w' F* w` is the cost of a controller that knows the noise in
advance. Let `Gamma_i` be the columns of `[Delta U D + Psi, Delta U]` that multiply the noise `i`,
which is `x_0`, one `w_t` or one `v_t`. The noises are independent, so the program is

    minimise    sum h(F_i) + |Delta (U mean(eta) + q) + Psi mean(w)|^2
    subject to  F_i >= F*_i + Gamma_i' Gamma_i,    U causal

Here `h(F) = max <F, Sigma>` is the support function of a noise's set. `F*_i` is a diagonal block of
`F*`, and is zero for a sensor noise. Since `h` grows with `F`, the inequality loses nothing against
an equation. Since `Gamma_i` is affine in `U`, a Schur complement makes it linear. The whole cost
also has the constant `mean(w)' F* mean(w)`, which the code calls `offset`.

This program assumes neither Riccati's recursion nor the separation principle, so it is the check on
all the others, and the one to add constraints to. Its size grows with the square of the horizon.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.linalg

from ...controllers.controller import Controller, controller_of
from ...errors import ProblemError
from ...linear.form import StandardForm
from ...linear.purified import Purified, realise
from ...model.blocks import Blocks
from ...reductions import Reduction
from ...utils import cones
from ...utils.linalg import Array, cholesky, whiten
from ..solvers.size import require_room
from ..source import ConeSizes, Source
from .form import SENSITIVITIES, Layout, Stacked, Stepwise
from .program import Program, by_name, place_offset
from .signal import PurifiedPolicy, Signal
from .steps import Matrices, Steps, stacked, transposed_congruence
from .upper import worst_cost


def literal_problem(
    reduction: Reduction, sources: Blocks[Source], scaled: bool = True
) -> LiteralProgram:
    """Build the dense (U), in whitened variables if `scaled`, and otherwise in `U` and `q`."""
    form = reduction.form
    if not form.stationary:  # `Purified` refuses an infinite horizon, with better advice
        remedy = "use upper_program, which is linear in T"
        require_room("the paper's literal (U)", literal_cones(form), remedy)
    dense = Purified(form)

    # The terms in `u` are `u' M u + 2 u' X w`, so `Delta' Delta = M` and `Delta' Psi = X`.
    Delta = dense.square_root()
    Psi = np.linalg.solve(Delta.T, dense.X)
    F_star = dense.costs_of(-np.linalg.solve(Delta, Psi))  # at the inputs that zero the square
    offset = dense.mean_run_cost()
    if reduction.benchmark is not None:
        # Regret leaves out what even a controller that knows the noise must pay.
        F_star = np.zeros_like(F_star)
        offset = 0.0
    square = _Square(Delta, Psi, F_star)

    terms = _whitened(dense, square, sources) if scaled else _printed(dense, square)
    layout: Layout = Stacked() if scaled else Stepwise()
    F = terms.F
    if form.system.G is not None:
        # So far `F` weighs what a process noise adds to the state. Its set is on the noise itself.
        G = layout.constant("G", form.channel.stacked(form.steps, form.system.n))
        F = F._replace(process=transposed_congruence(G, F.process))
    worst, support_constraints = worst_cost(layout, sources, F)
    # The square of the means is bounded by a variable, since solvers fail more often on a
    # quadratic objective.
    mean_square = cp.Variable(name="cost_of_offset")
    mean_bound = cp.sum_squares(terms.mean_error) <= mean_square
    constraints = [*terms.constraints, mean_bound, *support_constraints]
    objective, offset = place_offset(cp.Minimize(worst + mean_square), offset, scaled)
    U, q, _ = terms.policy

    def read_controller() -> Controller:
        # A solver meets the constraint of causality only to its tolerance.
        return controller_of(form, realise(form, U.value * dense.causal, q.value, purified=True))

    return LiteralProgram(
        objective,
        constraints,
        {"U": U, "q": q, **by_name(SENSITIVITIES, F, terms.unit)},
        terms.unit,
        offset,
        read_controller=read_controller,
        make_signal=partial(Signal, dense, sources, terms.policy),
    )


class LiteralProgram(Program):
    """The `Program` that `literal_upper_program` returns: (U), with the policy as its variable.

    Every state and input is affine in that variable. So this is the one kind of program whose
    `signal` method gives a `Signal`, with which `subject_to` can limit states and inputs.
    """


def literal_cones(form: StandardForm) -> ConeSizes:
    """Estimate the semidefinite cones of the Schur complements, each at their average size."""
    # In the scaled program, a noise has a row for each later input: on average, half of all inputs.
    T, system = form.steps, form.system
    return [(T, d + system.m * T // 2) for d in (system.n, system.p)]


class _Square(NamedTuple):
    """The cost as `|Delta u + Psi w|^2 + w' F* w`.

    `F_star` stacks the diagonal blocks of `F*`, `(T + 1, n, n)`. The first is that of `x_0`.
    """

    Delta: Array
    Psi: Array
    F_star: Array


class _Terms(NamedTuple):
    """The parts of the program that depend on the choice of its variables.

    Attributes:
        policy: `U` and `q`, in the problem's own units.
        F: The sensitivities `F_i`, divided by `unit`.
        constraints: Those that keep `U` causal, and each `F_i` above `F*_i + Gamma_i' Gamma_i`.
        mean_error: The mean of `Delta u + Psi w`, divided by the square root of `unit`.
        unit: The cost that an objective of 1 stands for.
    """

    policy: PurifiedPolicy
    F: Blocks[Matrices]
    constraints: list[cp.Constraint]
    mean_error: cp.Expression
    unit: float


def _printed(dense: Purified, square: _Square) -> _Terms:
    """Write the terms for a reader. The variables are `U`, `q` and the `F_i` themselves."""
    T, system = dense.form.steps, dense.form.system
    n, m, p = system.n, system.m, system.p
    layout = Stepwise()
    U = cp.Variable(dense.causal.shape, name="U")
    q = cp.Variable(m * T, name="q")
    # The input of step `t` may use no later observation.
    constraints = [U[m * t : m * (t + 1), p * (t + 1) :] == 0 for t in range(T - 1)]
    F = Blocks(*map(layout.variable, SENSITIVITIES, (1, T, T), (n, n, p)))
    Delta = cp.Constant(square.Delta, name="Delta")
    D = layout.constant("D", _column_blocks(dense.D, n))
    Psi = layout.constant("Psi", _column_blocks(square.Psi, n))
    F_star = layout.constant("F*", square.F_star)

    def bound(F_i: cp.Variable, excess: cp.Expression, columns: cp.Expression) -> None:
        """Require `excess >= Gamma' Gamma`, where `Gamma` is a named copy of `columns`."""
        Gamma = cp.Variable(columns.shape, name=f"Gamma[{F_i.name()}]")
        constraints.extend([Gamma == columns, _above_gram(excess, Gamma)])

    for F_i, D_i, Psi_i, F_star_i in zip([*F.initial, *F.process], D, Psi, F_star, strict=True):
        bound(F_i, F_i - F_star_i, Delta @ U @ D_i + Psi_i)
    for t, F_i in enumerate(F.measurement):
        bound(F_i, F_i, Delta @ U[:, p * t : p * (t + 1)])
    mean_input = U @ cp.Constant(dense.mean_observation, name="mean_eta") + q
    Psi_mean_w = cp.Constant(square.Psi @ dense.mean_drive, name="Psi @ mean_w")
    policy = PurifiedPolicy(U, q, reference=np.zeros(U.shape))
    return _Terms(policy, F, constraints, Delta @ mean_input + Psi_mean_w, unit=1.0)


def _whitened(dense: Purified, square: _Square, sources: Blocks[Source]) -> _Terms:
    """Write the terms for a solver, in variables that have the size 1 in any units.

    Let `J` whiten the observations under typical noise, so that `J eta` are their innovations. The
    variable `Y` is defined by

        Delta U = (centre + sqrt(unit) Y) J,

    where `Y = 0` is the best policy for that noise, and `unit` is its cost per step. Both `Delta`
    and `J` are lower triangular, so `U` is causal exactly if `Y` is.
    """
    Delta, Psi, F_star = square
    T, m = dense.form.steps, dense.form.system.m
    typical_process = dense.form.channel.covariance(sources.process.typical)
    typical_w = np.concatenate([sources.initial.typical, typical_process])
    typical_v = sources.measurement.typical
    W = scipy.linalg.block_diag(*typical_w)
    V = scipy.linalg.block_diag(*typical_v)
    root = cholesky(dense.D @ W @ dense.D.T + V)
    if root is None:
        raise ProblemError(
            "the paper's literal (U) needs observations whose covariance is definite in floating "
            "point; here it is singular, or the open loop grows too much over the horizon. Use "
            "upper_program instead"
        )
    J = scipy.linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    JD = J @ dense.D
    # The innovations are uncorrelated. So the best causal fit of `-Psi w` is its regression on all
    # of them, without the coefficients that look ahead.
    centre = np.where(dense.causal, -Psi @ W @ JD.T, 0.0)
    # At `Y = 0`, the vector `Delta u + Psi w` is `error_w w + error_v v` plus its mean.
    error_w = centre @ JD + Psi
    error_v = centre @ J
    # The mean square of those two terms is `tr(error_w W error_w') + tr(error_v V error_v')`.
    typical_regret = np.sum(error_w @ W * error_w) + np.sum(error_v @ V * error_v)
    unit = (typical_regret + np.sum(F_star * typical_w)) / T or 1.0
    scale = np.sqrt(unit)

    # Only the causal entries are variables, so causality needs no constraint.
    rows, columns = np.nonzero(dense.causal)
    entries = cp.Variable((1, len(rows)), name="Y")
    Y = cones.scatter(entries, rows, columns, dense.causal.shape)[0]
    constraints: list[cp.Constraint] = []

    def gram(gain: Array, error: Array, typical: Array, step: int) -> cp.Expression:
        """Bound `Gamma' Gamma / unit` from above, where `Gamma = error + sqrt(unit) Y gain`.

        The noise has the `typical` covariance, and first shows in the observation of `step`.
        """
        H, H_inverse = whiten(typical)
        # The inputs before `step` cannot react to this noise. So their rows of `Gamma` are
        # constant, and can stay out of the Schur complement.
        early = error[: m * step] / scale
        late = error[m * step :] / scale
        if not (len(late) and H.any()):  # no input can react, or the noise is always zero
            return cp.Constant(error.T @ error / unit)
        # The bound is needed only in the directions in which the set's members have variance.
        in_range = H.any(axis=0)
        H = H[:, in_range]
        H_inverse = H_inverse[in_range]
        Phi = cp.Variable((H.shape[1],) * 2, symmetric=True, name="Phi")
        # `Phi` bounds the Gram matrix of the late rows of `Gamma H / sqrt(unit)`.
        constraints.append(_above_gram(Phi, Y[m * step :] @ (gain @ H) + late @ H))
        return early.T @ early + H_inverse.T @ Phi @ H_inverse

    def grams(gain: Array, error: Array, typical: Array) -> Steps:
        """Apply `gram` to each block of columns of `gain` and `error`.

        Block `t` first shows in the observation of step `t`. That holds for `v_t`, and also for the
        blocks `x_0, w_0, w_1, ...` of `w`.
        """
        gains, errors = (_column_blocks(X, typical.shape[-1]) for X in (gain, error))
        return Steps(map(gram, gains, errors, typical, range(len(typical))))

    F_w = grams(JD, error_w, typical_w) + Steps(F_star / unit)  # its first block is that of `x_0`
    F = Blocks(*map(stacked, (F_w[:1], F_w[1:], grams(J, error_v, typical_v))))

    # The mean of `Delta u + Psi w` is a variable in place of `q`, and then `q` follows from it.
    mean_error = cp.Variable(len(Delta), name="mean_miss")
    Delta_inverse = np.linalg.inv(Delta)
    U = Delta_inverse @ (centre + scale * Y) @ J
    q = Delta_inverse @ (scale * mean_error - Psi @ dense.mean_drive) - U @ dense.mean_observation
    policy = PurifiedPolicy(U, q, reference=Delta_inverse @ centre @ J)
    return _Terms(policy, F, constraints, mean_error, unit)


def _above_gram(Phi: cp.Expression, Gamma: cp.Expression) -> cp.Constraint:
    """Require `Phi >= Gamma' Gamma`, by a Schur complement."""
    return cp.PSD(cp.bmat([[Phi, Gamma.T], [Gamma, cp.Constant(np.eye(Gamma.shape[0]), name="I")]]))


def _column_blocks(X: Array, d: int) -> Array:
    """Cut a matrix into a stack of blocks, each with `d` of its columns."""
    return X.reshape(len(X), -1, d).swapaxes(0, 1)
