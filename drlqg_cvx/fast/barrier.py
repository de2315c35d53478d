"""Newton's method for a joint Wasserstein ball, where the saddle-point iteration stalls.

About a nominal of low rank, as from a few sample runs, the best controller makes many of the top
eigenvalues of `F` equal, and the worst noise jumps among them. So the adversary also pays a barrier
of weight `eps`, which makes its answer `M`, and the worst case, smooth in the policy `Y`:

    gradient = 2 E M D'          E = Z + Y D          dF = E' dY D + D' dY' E
    curvature = 2 <dY D M, dY D> + tr dF R dF (2 M - eps R) - <dF, S>^2 / c
    R = (g I - F)^-1             S = -dM / dg         c = 2 <R F H, R R F H> + eps <R, R>

The last term is there because the multiplier `g` follows `F`, and `R` is zero in the constant's row
and column. Every iterate gives a valid bracket.
"""

import numpy as np
import scipy.linalg

from ..linear.incumbent import Incumbent, Lower, Upper
from ..linear.youla import Youla
from ..sets.moving_mean import MovingWasserstein
from ..thresholds import ARMIJO, TIE
from ..utils.linalg import EPS, Array, block_diagonal, outer, reciprocal
from ..utils.runtime import Limits, progress_bar

MOST_GAINS = 6000
"""The most free entries of `Y`, whose Hessian is dense."""

_STEPS, _HALVINGS = 400, 30
_SHRINK, _CENTRED = 8.0, 0.01
"""The barrier falls by the first factor once a step promises under the second share of its weight,
and the steps have stopped converging: the lower end needs a point very near the path.
"""


def finish(
    youla: Youla, ball: MovingWasserstein, found: Incumbent, tol: float, limits: Limits
) -> Incumbent:
    """Narrow the ends that were `found`, by following the barrier's path from their policy."""
    Y, first, before = found.upper.gains, found.iterations, np.inf
    eps, found.stop = (found.upper.value - found.lower.value) / len(ball.mean), ""
    with progress_bar(limits.progress, "barrier") as advance:
        while found.gap > tol and eps > TIE * found.upper.value / len(ball.mean):
            if limit := limits.reached(found.iterations, first + _STEPS):
                found.stop = limit
                break
            point = _Point(youla, ball, Y, eps)
            step, promise = point.newton()
            Y, found.iterations = point.along(step, promise), found.iterations + 1
            found.improve(*point.ends())
            settled = promise <= _CENTRED * eps and not _CENTRED**4 * eps < promise < before / 4
            eps, before = (eps / _SHRINK, np.inf) if settled or Y is point.Y else (eps, promise)
            advance(f"gap {found.gap:.1e}")
    found.stop = "converged" if found.gap <= tol else found.stop or "stalled"
    return found


class _Point:
    """A policy, and the smoothed answer to it."""

    def __init__(self, youla: Youla, ball: MovingWasserstein, Y: Array, eps: float) -> None:
        self.youla, self.ball, self.Y, self.eps = youla, ball, Y, eps
        self.F = youla.sensitivity(Y)
        ((self.M,), _, (self.g,)), barrier = ball.smoothed_response(self.F[None], np.array([eps]))
        self.value = float(np.vdot(self.F, self.M) + barrier[0])

    def ends(self) -> tuple[Lower, Upper]:
        """The best cost against `M`, and the policy's exact worst case."""
        answer = self.youla.sensitivity(self.youla.respond(self.M))
        worst = self.ball.best_responses(self.F[None])
        upper = Upper(float(worst.value[0]), self.Y, (self.F[None],), (worst,))
        return Lower.of((answer[None],), (self.M[None],)), upper

    def newton(self) -> tuple[Array, float]:
        """The step in `Y`, and twice the fall in the value that it promises."""
        youla, M, D = self.youla, self.M, self.youla.D
        values, U = np.linalg.eigh(self.F[1:, 1:])
        gaps = np.maximum(self.g - values, self.eps / self.ball.radius**2)  # as `eps R` fits in
        R = block_diagonal(np.zeros((1, 1)), U / gaps @ U.T)
        E, N, (i, a) = youla.Z + self.Y @ D, 2 * M - self.eps * R, np.nonzero(youla.causal)
        inputs, seen, mixed = np.ix_(i, i), np.ix_(a, a), np.ix_(a, i)

        H = (D @ R @ E.T)[mixed] * (D @ N @ E.T)[mixed].T
        H += H.T + 2 * (i[:, None] == i) * (D @ M @ D.T)[seen]
        H += (E @ R @ E.T)[inputs] * (D @ N @ D.T)[seen]
        H += (E @ N @ E.T)[inputs] * (D @ R @ D.T)[seen]
        moved = R @ self.F @ self.ball.factor
        half = R @ moved @ (self.ball.factor + moved).T
        S, in_g = half + half.T + self.eps * R @ R, 2 * np.vdot(moved, R @ moved)
        H -= outer(2 * (E @ S @ D.T)[i, a]) / (in_g + self.eps * np.vdot(R, R))

        gradient, unit = 2 * (E @ M @ D.T)[i, a], reciprocal(np.sqrt(abs(H.diagonal())))
        step = np.zeros(self.Y.shape)
        step[i, a] = -unit * _solve(H * outer(unit), unit * gradient)
        return step, -float(gradient @ step[i, a])

    def along(self, step: Array, promise: float) -> Array:
        """The policy after as much of the step as keeps its promise; the same one if none does."""
        for share in 0.5 ** np.arange(_HALVINGS if promise > 0 else 0):
            trial = _Point(self.youla, self.ball, self.Y + share * step, self.eps)
            if trial.value <= self.value * (1 + TIE) - ARMIJO * share * promise:
                return trial.Y
        return self.Y


def _solve(H: Array, b: Array) -> Array:
    """For `H >= 0` with a unit diagonal, and with the least ridge that rounding allows."""
    for ridge in 0.0, *(EPS * 100.0 ** np.arange(8)):
        H.flat[:: len(H) + 1] += ridge
        factor, failed = scipy.linalg.lapack.dpotrf(H)
        if failed:
            continue
        solution, failed = scipy.linalg.lapack.dpotrs(factor, b)
        if not failed:
            return solution
    return 0 * b
