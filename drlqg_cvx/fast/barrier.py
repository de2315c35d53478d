"""Newton's method for a joint Wasserstein ball, on which the saddle-point iteration can stall.

The controller chooses a causal matrix `Y`, and the adversary a second moment `M` from the ball. The
cost is `<F, M>`, where `F = F* + E'E` and `E = Z + Y D`; `linear/youla.py` defines those matrices.
About a nominal of low rank, as from a few sample runs, the best controller makes many of the top
eigenvalues of `F` equal, and the worst noise jumps among them. So the worst case has a kink just
at its minimum. A logarithmic barrier of weight `eps` smooths it, and Newton's method follows the
minimiser while `eps` falls. The bounds at every iterate are those of the true game.

**The smoothed worst case.** Let the ball have the nominal `H H'` and the radius `r`. Its members
are `M = K K' + W`, with `|K - H|^2 + tr W <= r^2`. The first row belongs to the constant 1, and
cannot move (`sets/moving_mean.py`). The adversary maximises `<F, M> + eps log det W`. Let `g` be
the Lagrange multiplier of `r^2`, and let `R` be the inverse of `g I - F`, taken without the first
row and column, and padded with zeros there. Then the maximiser is

    K = H + R F H,    W = eps R,

and the maximum is, up to a constant, the minimum over `g` of the dual function

    psi(F, g) = <F, H H'> + g r^2 + tr H' F R F H + eps log det R,

where the determinants leave out the padding.

**Its derivatives in `F`.** The first derivatives of `psi` are `M` in `F`, and the unspent budget
`r^2 - |K - H|^2 - eps tr R` in `g`. Differentiate both again, with `dR = R dF R - R R dg`, and so
`dK = R dF K - R (K - H) dg`:

    in F twice      tr dF R dF N    N = 2 K K' + eps R = 2 M - eps R
    in F and g      -<dF, S>        S = R (K - H) K' + K (K - H)' R + eps R R
    in g twice      c               c = 2 <K - H, R (K - H)> + eps <R, R>

As `F` changes, `g` keeps the unspent budget at zero, so `dg = <dF, S> / c`. The smoothed worst case
therefore has the gradient `M`, and the second derivative `tr dF R dF N - <dF, S>^2 / c`.

**Its derivatives in `Y`.** A change `dY` changes `F` by `dF = E' dY D + D' dY' E`, and in second
order by `D' dY' dY D`. For the entry `Y[i, a]` alone, `dF = e d' + d e'`, where `e'` is row `i` of
`E`, and `d'` is row `a` of `D`. Hence the gradient is `2 (E M D')[i, a]`. Between `Y[i, a]` and
`Y[j, b]`, the Hessian is the sum of

    (1)   (D R E')[a, j] (D N E')[b, i]  +  (D R E')[b, i] (D N E')[a, j]
    (2)   (E R E')[i, j] (D N D')[a, b]  +  (E N E')[i, j] (D R D')[a, b]
    (3)   2 (D M D')[a, b],  if i = j
    (4)   -s[i, a] s[j, b] / c,  where s = 2 E S D'.

Lines (1) and (2) are the four products in `tr dF R dF N`. Line (3) comes from the second-order
change of `F`, and line (4) from the change of `g`.
"""

import numpy as np

from ..linear.incumbent import Incumbent, Lower, Upper
from ..linear.youla import Youla
from ..sets.moving_mean import MovingWasserstein
from ..thresholds import TIE
from ..utils.linalg import Array, block_diagonal, outer
from ..utils.runtime import Limits, progress_bar
from .newton import newton_step, step_length

# Newton's method is used for up to this many free entries of `Y`. The Hessian is dense, and at this
# size one copy of it takes 288 MB.
MOST_FREE_ENTRIES = 6000

# The limit on Newton steps, where the user has set no limit on the iterations.
_MOST_STEPS = 400

# A policy is near the minimiser for `eps` once the Newton decrement is below this share of `eps`.
_CENTRED = 0.01

# Once the policy is at the minimiser for `eps`, that weight is divided by this factor.
_SHRINK = 8.0


def newton_barrier(
    youla: Youla, ball: MovingWasserstein, found: Incumbent, tol: float, limits: Limits
) -> Incumbent:
    """Narrow the bounds in `found` to the relative gap `tol`, from the `Y` of its upper bound.

    The result is `found` itself, with its bounds, its iterations and its reason to stop updated.
    """
    Y = found.upper.gains
    most_iterations = found.iterations + _MOST_STEPS
    # At the minimiser for `eps`, the bounds are at most about `eps` times the side of `M` apart.
    # So the first `eps` matches the present gap, and none is tried whose gap would be rounding.
    side = len(ball.mean)
    eps = (found.upper.value - found.lower.value) / side
    previous_decrement = np.inf
    limit = None
    with progress_bar(limits.progress, "barrier") as advance:
        while found.gap > tol and eps > TIE * found.upper.value / side:
            limit = limits.reached(found.iterations, most_iterations)
            if limit:
                break
            point = _Point(youla, ball, Y, eps)
            step, decrement = point.newton()
            Y = point.line_search(step, decrement)
            found.iterations += 1
            found.improve(*point.bounds())

            # The lower bound is good only very near the minimiser. So `eps` also stays for as long
            # as each step still cuts the decrement to a quarter, unless that is negligible.
            centred = decrement <= _CENTRED * eps
            converging = _CENTRED**4 * eps < decrement < previous_decrement / 4
            stuck = Y is point.Y  # the line search has accepted no step
            previous_decrement = decrement
            if stuck or (centred and not converging):
                eps /= _SHRINK
                previous_decrement = np.inf
            advance(f"gap {found.gap:.1e}")
    found.stop = "converged" if found.gap <= tol else limit or "stalled"
    return found


class _Point:
    """A policy `Y`, with the adversary's smoothed best response to it at the barrier weight `eps`.

    Attributes:
        F: The policy's sensitivity.
        M: The smoothed best response, which is a member of the ball.
        g: The Lagrange multiplier of the squared radius.
        value: The smoothed worst case, up to a constant that does not depend on `Y`.
    """

    def __init__(self, youla: Youla, ball: MovingWasserstein, Y: Array, eps: float) -> None:
        self.youla, self.ball, self.Y, self.eps = youla, ball, Y, eps
        self.F = youla.sensitivity(Y)
        # The ball takes and returns stacks, which have one entry here. `barrier` is the term
        # `eps log det W`, up to a constant.
        response, barrier = ball.smoothed_response(self.F[None], np.array([eps]))
        self.M = response.covariance[0]
        self.g = response.multiplier[0]
        self.value = float(np.vdot(self.F, self.M) + barrier[0])

    def newton(self) -> tuple[Array, float]:
        """Compute the Newton step in `Y`, by the formulas at the top of this file.

        Returns:
            The step, and the *decrement* `-<gradient, step>`. That is twice the decrease of `value`
            that the quadratic model predicts.
        """
        eps, M, D, H = self.eps, self.M, self.youla.D, self.ball.factor
        E = self.youla.Z + self.Y @ D
        eigenvalues, U = np.linalg.eigh(self.F[1:, 1:])
        # `W = eps R` must fit in the budget `r^2`, so no eigenvalue of `g I - F` is below
        # `eps / r^2`. The subtraction cancels, and its rounding could break that.
        gaps = np.maximum(self.g - eigenvalues, eps / self.ball.radius**2)
        R = block_diagonal(np.zeros((1, 1)), U / gaps @ U.T)
        N = 2 * M - eps * R
        move = R @ self.F @ H  # this is `K - H`
        half = R @ move @ (H + move).T
        S = half + half.T + eps * R @ R
        c = 2 * np.vdot(move, R @ move) + eps * np.vdot(R, R)

        # The Hessian has a row for each free entry `Y[i, a]`, and a column for each `Y[j, b]`. So
        # `X[aj]` has `X[a, j]` in that row and column, and `X[aj].T` has `X[b, i]` there.
        i, a = np.nonzero(self.youla.causal)
        ij = np.ix_(i, i)
        ab = np.ix_(a, a)
        aj = np.ix_(a, i)
        gradient = 2 * (E @ M @ D.T)[i, a]
        hessian = (D @ R @ E.T)[aj] * (D @ N @ E.T)[aj].T  # the first term of (1)
        # The second term of (1) is the transpose of the first. The other summand is (3).
        hessian += hessian.T + 2 * np.equal.outer(i, i) * (D @ M @ D.T)[ab]
        hessian += (E @ R @ E.T)[ij] * (D @ N @ D.T)[ab]  # (2)
        hessian += (E @ N @ E.T)[ij] * (D @ R @ D.T)[ab]  # (2)
        hessian -= outer(2 * (E @ S @ D.T)[i, a]) / c  # (4)

        step = np.zeros(self.Y.shape)
        step[i, a] = newton_step(hessian, gradient)
        return step, -float(gradient @ step[i, a])

    def line_search(self, step: Array, decrement: float) -> Array:
        """Halve the step until Armijo's rule accepts it, and return the policy that it leads to.

        If no length is accepted, or the step is no direction of descent, the result is `Y` itself.
        """

        def value_at(length: float) -> float:
            return _Point(self.youla, self.ball, self.Y + length * step, self.eps).value

        length = step_length(value_at, self.value, decrement)
        return self.Y + length * step if length else self.Y

    def bounds(self) -> tuple[Lower, Upper]:
        """Bound the value of the true game, in which there is no barrier.

        The lower bound is the cost of the controller's best response to `M`. The upper bound is the
        exact worst case of `Y`.
        """
        best_F = self.youla.sensitivity(self.youla.respond(self.M))
        worst = self.ball.best_responses(self.F[None])
        upper = Upper(float(worst.value[0]), self.Y, (self.F[None],), (worst,))
        return Lower.of((best_F[None],), (self.M[None],)), upper
