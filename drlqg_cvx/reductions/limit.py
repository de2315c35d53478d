"""Limits on the root mean squares of signals `z_i = Z_i (x, u)`, by Lagrangian relaxation.

The constraints `mean square of z_i <= at_most_i^2` give two kinds of ordinary problem. The first
has a signal's square as its only cost: its worst case says whether a controller keeps that limit.
The second is the *Lagrangian* at multipliers `lambda_i >= 0`, which adds rows to the stage cost:

    cost + sum_i lambda_i (sum_t |z_it|^2 / T - at_most_i^2)

A controller of either problem is one of the limited problem as it stands, so there is no way back.
`games/limited/` chooses the multipliers.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..linear.form import StageCost, StandardForm
from ..model.delay import stored_entries, with_zeros
from ..model.features import SERVO
from ..model.limit import RMSLimit, formula_of, signal_of
from ..model.problem import Problem, has, stated_system
from ..utils.linalg import Array, matvec, psd_solve


def signal_form(form: StandardForm, Z: Array) -> StandardForm:
    """The form whose only cost is `sum |z_t|^2`, for the signal `z = Z (x, u)`."""
    no_terminal = np.zeros(form.cost.terminal.shape)
    return replace(form, cost=StageCost.of_weight(Z.T @ Z, no_terminal, form.steps))


def lagrangian_form(
    form: StandardForm, signals: Sequence[Array], at_most: Array, multipliers: Array
) -> tuple[StandardForm, float]:
    """A form and a constant, whose sum is the Lagrangian. `signals` has each limit's `Z`."""
    own, n = form.cost, form.system.n
    added = np.sum(
        [x / form.steps * Z.T @ Z for x, Z in zip(multipliers, signals, strict=True)], axis=0
    )
    cost = StageCost.of_weight(own.weight + added, own.terminal, form.steps)
    constant = -np.vdot(multipliers, at_most**2)

    # The cost is a square about its target, and the signal's is a square about zero. Completing the
    # square makes their sum one square about a centre between the two, plus the sum's value there.
    # That centre is `target - shift`, with `shift = (own.weight + added)^-1 added target`.
    target = np.hstack([own.x_target[:-1], own.u_target])
    shift = np.zeros(target.shape)
    if matvec(added, target).any():
        shift = psd_solve(cost.weight, added @ target[..., None])[..., 0]
    centre = target - shift
    constant += np.vdot(shift, matvec(own.weight, shift)) + np.vdot(centre, matvec(added, centre))

    # The limit does not cover `x_T`. On an infinite horizon, the next step is the same step.
    last = centre[0, :n] if form.stationary else own.x_target[-1]
    cost = replace(cost, x_target=np.vstack([centre[:, :n], last]), u_target=centre[:, n:])
    return replace(form, cost=cost), float(constant)


def signal_matrix(problem: Problem, limit: RMSLimit) -> Array:
    """The matrix `Z` that maps the standard form's `(x, u)` to the limited signal."""
    system = stated_system(problem)
    Z = with_zeros(signal_of(limit, system), stored_entries(problem))
    if has(problem, SERVO):  # its state is `(x, b)`, and its limit is on `x` and `u + b`
        return np.hstack([Z, Z[:, -system.m :]])
    return Z


def signal_name(problem: Problem, limit: RMSLimit) -> str:
    """The limited signal as a formula, in the names of the plant as it was stated."""
    formula = formula_of(limit, stated_system(problem))
    return f"{formula}, measured from its steady state" if has(problem, SERVO) else formula
