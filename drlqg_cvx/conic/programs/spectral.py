"""The adversary's program against a given loop, on a grid of frequencies:

    maximise      sum_j w_j <F_j, Phi_j> + (what a bias earns)
    subject to    sum_j w_j spent(Phi_j) + (what that bias spends) <= budget

Node `j` has the weight `w_j`, the loop's sensitivity `F_j` and the spectral density `Phi_j`. Both
matrices are in the ball's `coordinates`. `sets/shared_radius.py` defines these terms.

No divergence here changes if a noise and its nominal are rotated alike. So each `Phi_j` is written
in the eigenvectors of its own `F_j`. The objective then reads only its diagonal, and for a given
diagonal the smallest divergence is known. That leaves one scalar for each node and eigenvalue `l`:

    ball             scalar                                    costs          spends
    KL               a whitened variance x                     l x            x - 1 - log x
    DivergenceBall   a whitened variance x                     l x            phi(x)
    Wasserstein      a move d of the standard deviation s      l (s + d)^2    d^2

The cost of such a move, and likewise of a bias, is convex, but is to be maximised. So a variable
`t >= d^2` takes the place of the square, which makes the program convex. That changes no maximum,
since the adversary can add an independent noise with the variance `t - d^2`.
"""

import cvxpy as cp
import numpy as np

from ...sets.shared_radius import Bias, SharedPhi, SharedRadius, SharedWasserstein
from ...thresholds import EIGENVALUE_ROUNDING, SMALL_RADIUS
from ...utils.linalg import Array, adjoint, diagonal
from .program import Program

Part = tuple[cp.Expression, cp.Expression, list[cp.Constraint]]
"""What some moves add to the cost, what they spend, and their constraints."""


def adversary_on_grid(F: Array, weights: Array, bias: Bias, ball: SharedRadius) -> Program:
    """Build the program for the stack `F` of sensitivities at nodes with these weights.

    The closed form's best response sets the scale of each variable, and has no other part in it.
    """
    guess = ball.respond(F, weights, bias)
    unit = (guess.value - bias.constant) or 1.0
    eigenvalues, U = np.linalg.eigh(ball.coordinates.T @ F @ ball.coordinates)
    # From here on, each array has one entry for each eigenvalue that is not zero.
    counts = eigenvalues > EIGENVALUE_ROUNDING * eigenvalues.max(initial=0.0)
    w = np.broadcast_to(weights[:, None], counts.shape)[counts]
    nominal, worst = (
        diagonal(adjoint(U) @ ball.in_coordinates(Phi) @ U).real[counts]
        for Phi in (ball.ball.covariance, guess.covariances)
    )
    nominal = np.maximum(nominal, 0.0)
    sensitivities = eigenvalues[counts]
    nominal_cost = w @ (sensitivities * nominal)

    parts = []
    if len(w) and not ball.is_point:
        if isinstance(ball, SharedWasserstein):
            root = np.sqrt(nominal)
            typical = np.maximum(np.sqrt(abs(worst)) - root, np.sqrt(ball.budget))
            parts.append(_moves(sensitivities * root, sensitivities, w, typical))
        else:
            parts.append(_variances(sensitivities, w, worst, ball))
    if len(bias.slopes):
        typical = np.full(len(bias.slopes), np.sqrt(ball.budget))
        parts.append(_moves(bias.slopes, bias.eigenvalues, np.ones(len(typical)), typical))

    # Bounding the cost by a variable gives even a ball without any freedom a program to solve.
    cost = cp.Variable(name="cost")
    constraints = [cost <= (nominal_cost + sum(gain for gain, _, _ in parts)) / unit]
    if parts:
        overspent = sum(spent for _, spent, _ in parts) - ball.budget
        constraints.append(overspent / (ball.budget or 1.0) <= 0)
    constraints += [constraint for _, _, own in parts for constraint in own]
    return Program(cp.Maximize(cost), constraints, {}, unit, bias.constant)


def _moves(slopes: Array, sensitivities: Array, w: Array, typical: Array) -> Part:
    """Moves `d` that each add `2 slope d + sensitivity d^2` to the cost, and spend `d^2`."""
    d = cp.Variable(len(w), name="d")  # like `t`, it is in units of its typical size
    t = cp.Variable(len(w), name="t")
    gain = (2 * w * slopes * typical) @ d + (w * sensitivities * typical**2) @ t
    return gain, (w * typical**2) @ t, [cp.square(d) <= t]


def _variances(sensitivities: Array, w: Array, typical: Array, ball: SharedRadius) -> Part:
    """Whitened variances `x` that each add `sensitivity (x - 1)` to the cost."""
    if isinstance(ball, SharedPhi):
        x = cp.Variable(len(w), nonneg=True, name="x")
        return (w * sensitivities) @ (x - 1), w @ ball.phi.of(x), []

    y = cp.Variable(len(w), name="y")  # `x / typical`; or for a small budget, `(x - 1) / size`
    if ball.budget >= 2 * SMALL_RADIUS:
        excess = cp.multiply(typical, y) - 1  # `x - 1`
        return (w * sensitivities) @ excess, w @ (excess - np.log(typical) - cp.log(y)), []
    # A solver cannot resolve `e - log(1 + e)` for a small `e = x - 1`. So it is replaced by the
    # Pade approximant `e^2 / (2 + 4 e / 3)`, as in `sets/kl.py`: `size^2 t` is at least that.
    size = np.sqrt(ball.budget)
    t = cp.Variable(len(w), name="t")
    denominator = 2 + 4 / 3 * size * y
    # This cone says `t * denominator >= y^2`.
    above = cp.SOC(t + denominator, cp.vstack([2 * y, t - denominator]), axis=0)
    return (w * sensitivities * size) @ y, (w * size**2) @ t, [above]
