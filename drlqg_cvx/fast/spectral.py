"""The game against a ball of spectra, on a grid of frequencies and in a basis for `Y`.

`Y` is the Youla parameter of `linear/spectral/youla.py`, which also defines `Z` and `D`. The ball's
`budget`, what a noise has `spent`, and the multiplier `g` are those of `sets/shared_radius.py`.

With a block for each node, this is the ordinary game: the controller's sensitivities `F_j` meet the
adversary's spectral densities `Phi_j`, and the payoff is `sum_j weight_j <F_j, Phi_j>`. One more
block stands for the known means and a constant bias. Its weight does not depend on `Y`.

The bounds here are those of this finite game, and not of the true one. The basis restricts the
controller, and the grid restricts the adversary.

**Newton's method.** If the radius is large, the best controller is close to an H-infinity one, and
makes `F` nearly flat in frequency. The worst spectrum then changes a lot with the last digits of
`F`, and the averaged iteration is slow. But the worst case is a smooth convex function of `Y`:

    worst(Y) = min over g of  g budget + bias(g) + sum_j weight_j earned(F_j(Y), g).

Here `earned(F, g)` is the maximum over `Phi` of `<F, Phi> - g spent(Phi)`, and `bias(g)` is the
same for the bias, including the cost of the known means.

With `E = Z + Y D`, a change of `Y` changes `F` by `dF = E' dY D + D' dY' E`, and in second order by
`D' dY' dY D`. The derivative of `earned` in `F` is the worst `Phi`, and the ball gives its second
derivative, `curvature`. Since `earned(F, g)` doubles if both arguments do, a change of `g` bends it
as the change `dF = -F dg / g` would.
"""

import numpy as np

from ..bracket import relative_gap
from ..linear.costs import Stacks, payoff
from ..linear.incumbent import Incumbent, Lower, Upper
from ..linear.spectral.quadrature import Grid
from ..linear.spectral.youla import SpectralYoula
from ..sets.base import Response
from ..sets.moving_mean import second_moment
from ..sets.shared_radius import SharedRadius, SharedResponse
from ..utils.linalg import Array, adjoint, inner, outer
from ..utils.runtime import Limits, progress_bar
from .newton import newton_step, step_length
from .saddle import saddle_point_against

# The averaged iteration gets this many rounds, before Newton's method takes over.
MOST_ROUNDS = 40

# The iteration's lower bound may come from any noise that it has met. The result's must come from
# the worst noise for `Y`, which leaves a larger gap. So the iteration aims this many times lower.
_OWN_NOISE = 10

# Newton's method is used if its Jacobian has at most this many entries, which take 160 MB.
_LARGEST_JACOBIAN = 2e7

# The limit on Newton steps, where the user has set no limit on the iterations.
_MOST_STEPS = 200

# Newton's method goes on from the iteration's result if that has at most this gap.
_NEAR = 1e-2

# Otherwise it starts with a budget so small that the worst case is at most this many times the
# nominal cost. The budget then grows by this factor at a time, up to the true one.
_FIRST_RATIO = 2.0
_GROWTH = 10.0

# A nominal cost of almost zero would ask for ever smaller budgets, so there are at most this many.
_MOST_BUDGETS = 20

# The budget grows once a step promises to lower the worst case by less than this share. At the true
# budget, the steps end once that share is lost in rounding.
_CENTRED = 1e-4
_EXHAUSTED = 1e-20


class GridGame:
    """The finite game. The controller's move is the matrix of coefficients in `Y`.

    Args:
        youla: The controller's side, at the grid's nodes.
        grid: The frequencies and their weights.
        basis: The stack of basis functions at the nodes, with `Y = coefficients @ basis`.
        ball: The adversary's side.
        bias_weight: The weight on `(1, bias)`.
    """

    def __init__(
        self, youla: SpectralYoula, grid: Grid, basis: Array, ball: SharedRadius, bias_weight: Array
    ) -> None:
        self.youla, self.grid, self.basis, self.ball = youla, grid, basis, ball
        self._weights = grid.weights[:, None, None]
        self._bias_weight = bias_weight
        self._bias = ball.bias_of(bias_weight)

    def solve(self, start: Array, tol: float, limits: Limits) -> Incumbent:
        """Solve the game to the relative gap `tol`, from a guess at the worst spectral density.

        The result's two bounds come from one `Y`: its worst case, and the best response to its own
        worst noise. So that noise is nearly least favourable, which it need not be for every `Y`
        with a good upper bound. The adversary's two stacks are the spectral density at the nodes,
        and the second moment of `(1, bias)`.
        """
        first = start, np.zeros((1, *self._bias_weight.shape))
        nodes, functions, p = self.basis.shape
        m = self.youla.Z.shape[1]  # `Y` has `m` rows and `p` columns
        newton_fits = 2 * nodes * m * p * m * functions <= _LARGEST_JACOBIAN
        rounds = limits.capped(MOST_ROUNDS) if newton_fits else limits
        averaged = saddle_point_against(
            self._controller, self._adversary, tol / _OWN_NOISE, rounds, first
        )
        found = Incumbent(*self._bounds(averaged.upper.gains), averaged.iterations)
        if found.gap > tol and newton_fits:
            self._newton(found, tol, limits)
        return found

    def worst_case(self, Y: Array, ball: SharedRadius | None = None) -> SharedResponse:
        """The adversary's best response to the values `Y` at the nodes; in `ball`, if given."""
        return (ball or self.ball).respond(self.youla.sensitivity(Y), self.grid.weights, self._bias)

    def own_gap(self, Y: Array) -> float:
        """By what share the best controller beats the values `Y` under their own worst noise."""
        worst = self.worst_case(Y)
        moments = (
            worst.covariances,
            second_moment(worst.bias, np.zeros(worst.covariances.shape[1:]))[None],
        )
        _, best_F = self._controller(moments)
        return relative_gap(payoff(best_F, moments), worst.value)

    # The two best responses, as the averaged iteration takes them. It adds up `<F, Sigma>` over
    # stacks, so the quadrature's weights are part of its `F`.

    def _controller(self, moments: Stacks) -> tuple[Array, Stacks]:
        spectrum, _ = moments
        coefficients = self.youla.respond(self.basis, self._weights * spectrum)
        return coefficients, self._sensitivities(coefficients)

    def _adversary(self, F: Stacks) -> tuple[Response, Response]:
        weighted, _ = F
        worst = self.ball.respond(weighted / self._weights, self.grid.weights, self._bias)
        moment = second_moment(worst.bias, np.zeros(weighted.shape[1:]))
        g = np.array([worst.g])
        # The value covers both stacks, so it is entered once.
        return (
            Response(worst.covariances, np.array([worst.value]), g),
            Response(moment[None], np.zeros(1), g),
        )

    def _sensitivities(self, coefficients: Array) -> Stacks:
        F = self.youla.sensitivity(coefficients @ self.basis)
        return self._weights * F, self._bias_weight[None]

    # Newton's method

    def _newton(self, found: Incumbent, tol: float, limits: Limits) -> None:
        """Improve `found` by Newton's method."""
        if found.gap <= _NEAR:
            coefficients = found.upper.gains
            balls = [self.ball]
        else:
            coefficients, balls = self._path()
        most_iterations = found.iterations + _MOST_STEPS
        with progress_bar(limits.progress, "Newton") as advance:
            while balls and found.gap > tol:
                if limits.reached(found.iterations, most_iterations):
                    return
                found.iterations += 1
                coefficients, value, decrement = self._newton_step(coefficients, balls[-1])
                is_true_budget = len(balls) == 1
                if is_true_budget:
                    latest = Incumbent(*self._bounds(coefficients))
                    if latest.gap < found.gap:
                        found.lower, found.upper = latest.lower, latest.upper
                if decrement <= (_EXHAUSTED if is_true_budget else _CENTRED) * value:
                    balls.pop()
                advance(f"gap {found.gap:.1e}")

    def _path(self) -> tuple[Array, list[SharedRadius]]:
        """Coefficients to start from, and balls whose minimisers lead from there to the true one.

        The first ball is the true one, and the last is the smallest.
        """
        coefficients = self.youla.respond(self.basis, self._weights * self.ball.ball.typical())
        Y = coefficients @ self.basis
        nominal = self.worst_case(Y, self.ball.with_budget(0.0)).value
        balls = [self.ball]
        while (
            len(balls) < _MOST_BUDGETS
            and self.worst_case(Y, balls[-1]).value > _FIRST_RATIO * nominal
        ):
            balls.append(self.ball.with_budget(balls[-1].budget / _GROWTH))
        return coefficients, balls

    def _newton_step(self, coefficients: Array, ball: SharedRadius) -> tuple[Array, float, float]:
        """Take a damped Newton step on the worst case over `ball`.

        Returns:
            The new coefficients; the old worst case; and the Newton decrement, which is zero if no
            step could be taken.
        """
        Y = coefficients @ self.basis
        worst = self.worst_case(Y, ball)
        gradient, hessian = self._derivatives(Y, worst, ball)
        step = newton_step(hessian, gradient)
        decrement = -float(gradient @ step)
        step = step.reshape(coefficients.shape)
        along = step @ self.basis
        length = step_length(
            lambda length: self.worst_case(Y + length * along, ball).value, worst.value, decrement
        )
        return coefficients + length * step, worst.value, decrement if length else 0.0

    def _derivatives(
        self, Y: Array, worst: SharedResponse, ball: SharedRadius
    ) -> tuple[Array, Array]:
        """The gradient and the Hessian of the worst case, in the flattened coefficients."""
        D, Phi = self.youla.D, worst.covariances
        E = self.youla.Z + Y @ D
        F = self.youla.sensitivity(Y)
        nodes, m, p = Y.shape

        # First differentiate at each node, in the real and the imaginary part of each entry of `Y`.
        entries = np.eye(m * p).reshape(-1, m, p)
        dE = np.concatenate([entries, 1j * entries]) @ D[:, None]
        half = adjoint(E)[:, None] @ dE
        dF = half + adjoint(half)
        slopes = inner(dF, Phi[:, None])
        # The last direction is the change of `g`.
        curvature = ball.curvature(F, worst.g, np.concatenate([dF, -F[:, None] / worst.g], axis=1))
        flat = nodes, 2 * m * p, -1
        second_order = (dE @ Phi[:, None]).reshape(flat) @ adjoint(dE.reshape(flat))
        in_Y = curvature[:, :-1, :-1] + 2 * second_order.real

        # Then apply the chain rule. `jacobian` maps the coefficients to those parts of `Y`.
        to_entries = np.kron(np.eye(m), self.basis.mT)
        jacobian = np.concatenate([to_entries.real, to_entries.imag], axis=1)
        weighted = (self._weights * jacobian).reshape(nodes * 2 * m * p, -1)
        gradient = slopes.ravel() @ weighted
        hessian = weighted.T @ (in_Y @ jacobian).reshape(weighted.shape)

        # `g` is always at its minimum, so its row and column leave by a Schur complement.
        mixed = curvature[:, :-1, -1].ravel() @ weighted
        in_g = self.grid.weights @ curvature[:, -1, -1] + self._bias.curvature(worst.g)
        return gradient, hessian - outer(mixed) / in_g

    def _bounds(self, coefficients: Array) -> tuple[Lower, Upper]:
        """The worst case of these coefficients, and the best response to their worst noise."""
        F = self._sensitivities(coefficients)
        spectrum, bias = worst = self._adversary(F)
        moments = spectrum.covariance, bias.covariance
        _, best_F = self._controller(moments)
        return Lower.of(best_F, moments), Upper(float(spectrum.value[0]), coefficients, F, worst)
