"""The best filter at one multiplier `tau`, as a small semidefinite program (SDP).

The descent of `design.py` is local. This program is convex, so `certify` uses it to check that no
other filter has a smaller bound. The notation is that of `design.py` and `observer.py`,
except for `Y` and `W`, which are defined here.

The bound depends on the filter gain `L` only through the weight

    Y = [J, -L]' M [J, -L] = [[Z - P, *], [*, F_v]]

on the prediction error and the measurement noise. From `Y` one gets `M = [I; -C]' Y [I; -C]` back,
since `J + L C = I`. Conversely, every `Y >= 0` is at least the `Y` of some gain, with the same `M`.
So the gain can be dropped: `Y` is the only unknown, and `Z - P` and `M` are linear in it. Relax the
equation `M = Theta + A_worst' tilt(Z - P) A_worst`, whose tilt has `W_root` in place of `H`, to
`>=`. That inequality is the Schur complement of the last constraint in this program:

    minimise    <Y, diag(W, V)> + <P, W> + tau (2 rho - divergence) + cost_of_means
    subject to  Y >= 0,
                diag(M - Theta, tau I) >= [A_worst, W_root]' (Z - P) [A_worst, W_root].

Here `W` is the covariance of the whole process noise, and `divergence` is the part of `2 KL` that
it causes. The adversary could choose `W` and `V` after seeing `Y`, and we fix them at its best
response to a *reference* design. That keeps the program linear, and can only lower its optimum. So
if the optimum is a controller's upper bound, that controller is optimal at this `tau`.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from ....conic.programs.program import Program
from ....utils.linalg import Array, block_diagonal, sym, whiten
from ..augmented import Augmented
from .design import SteadyObserver

NAME = "the filter's SDP"

# A weight that is singular cannot serve as a unit. So this share of its diagonal is added first.
UNIT_RIDGE = 1e-6


def cones_of(plant: Augmented) -> list[tuple[int, int]]:
    """List the program's semidefinite cones as pairs `(count, side)`, without building it."""
    return [(1, plant.n + plant.p), (1, plant.n + plant.q)]


def build(reference: SteadyObserver) -> Program:
    """Build the program at the `tau` of a design, which also supplies the units of the unknown."""
    plant, control, tau = reference.plant, reference.control, reference.tau
    n, p, q = plant.n, plant.p, plant.q
    C = plant.plain.C
    W = reference.process_covariance(reference.variances)
    cost_unit = reference.value or 1.0

    # Write `Y` as a weight on the reference's estimation error and on its innovation, each in units
    # of its own: `Y = to_scaled' X to_scaled`. If the reference is optimal, the unknown `X` is then
    # about `diag(I, 0)`.
    error_root, error_inverse = _unit_of(reference.M)
    _, innovation_whitener = whiten(reference.innovation_covariance)
    to_error = error_root.T @ np.hstack([reference.J, -reference.L])
    to_innovation = np.sqrt(cost_unit) * innovation_whitener @ np.hstack([C, np.eye(p)])
    to_scaled = np.vstack([to_error, to_innovation])
    X = cp.Variable((n + p, n + p), PSD=True, name="X")

    # The inequality, with its two blocks divided by the units of `M` and by `tau`. In these units
    # `M` is the first block of `X`, and `first_block' X first_block` is `diag(M, 0)`. The right
    # side is `following' X following`, since `Z - P` is the block of `Y` on the first `n` entries.
    moves = np.hstack([control.A_worst @ error_inverse.T, control.W_root / np.sqrt(tau)])
    following = to_scaled[:, :n] @ moves
    first_block = np.eye(n + p, n + q) * (np.arange(n + q) < n)
    constant = block_diagonal(-sym(error_inverse @ control.Theta @ error_inverse.T), np.eye(q))
    slack = first_block.T @ X @ first_block + constant - following.T @ X @ following

    noise = sym(to_scaled @ block_diagonal(W, reference.V) @ to_scaled.T)
    unfiltered = np.vdot(control.P[:n, :n], W) + control.cost_of_means
    budget = tau * (2 * plant.rho[0] - reference.divergence)
    cost = cp.sum(cp.multiply(noise / cost_unit, X)) + (unfiltered + budget) / cost_unit
    return Program(cp.Minimize(cost), [slack >> 0], {}, cost_unit)


def _unit_of(M: Array) -> tuple[Array, Array]:
    """Factor a definite matrix of about the size of the weight `M`, and give the inverse too."""
    # A state without any weight has no natural unit, and keeps its own.
    ridge = np.where(M.diagonal() > 0, UNIT_RIDGE * M.diagonal(), 1.0)
    return whiten(M + np.diag(ridge))
