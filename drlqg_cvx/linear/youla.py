"""The controller's side of the game against a joint set, on the whole noise `xi`.

Against correlated noise the best controller is no Kalman filter, so all linear controllers must be
searched. The cost is convex in their *Youla parameter* `Y`: every linear controller is one fixed
LQG controller, plus a causal correction that acts on that controller's innovations `nu`. Purified
observations (`purified.py`) would do too, but they lose their digits on an unstable plant.

In the formulas here, `xi` is a constant 1, followed by `(x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})`
minus its nominal mean. Each signal is a matrix, with a column for each entry of that. Let `e` and
`f` be the estimation error before and after the measurement. Neither depends on the correction:

    nu = C e + v        f = e - L nu        e+ = A f + G w

With `Delta` and `pull` of `hindsight.py`, and all steps stacked, define the matrices `D` and `Z`:

    D xi = (1, nu)        Z xi = Delta K f + pull

The input `u = -K x_hat - k + Delta^-1 Y D xi` then has the regret `|(Z + Y D) xi|^2`. So its cost
is

    xi' F xi        F = F* + (Z + Y D)' (Z + Y D)

where `F*` is the cost of the controller that knows `xi` in advance.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..model.joint import diagonal_blocks, split
from ..utils.linalg import Array, block, cholesky, diagonal, matvec, rank_floor
from .dense_loop import cost_roots, gram
from .form import StandardForm
from .hindsight import Hindsight
from .kalman import solve_kalman
from .overflow import require_finite
from .realisation import Realisation, actuator_of, observer_controller, sensor_of

# An innovation counts as exactly predictable from the earlier ones, if these leave less than this
# share of its variance unexplained.
KNOWN_INNOVATION = 1e-12

# The fixed filter is designed for this share more noise, in every direction. That keeps it stable
# where the true noise is singular, and still close to the Kalman filter.
OBSERVER_NOISE = 1e-4


class Youla:
    """All linear controllers of a standard form, by their parameter `Y`.

    Args:
        hindsight: Gives the form and its regulator.
        typical: A covariance of the noise, as large as those in the set, for the fixed filter. It
            has no row or column for the constant.
        mean_moves: Whether the adversary may move the mean. If not, the matrices have no column for
            the constant, and its cost is `constant`.
        regret: Whether to leave out `F*`, so that `F` is the weight of the regret.

    Attributes:
        Z: The stacked regret of the fixed LQG controller, as a map of `xi`.
        D: The innovations, as a map of `xi`.
        causal: Where `Y` may be non-zero.
        F_star: `F*`.
        constant: The part of the cost that neither player changes.
    """

    def __init__(
        self, hindsight: Hindsight, typical: Array, mean_moves: bool, regret: bool
    ) -> None:
        self._hindsight = hindsight
        self.form = form = hindsight.form
        self._L = _observer_gains(form, typical)
        self._G = form.channel.stacked(form.steps, form.system.n)
        size = len(typical)
        noise = np.eye(size, size + 1, 1)  # the map from `xi` to its entries after the constant
        (e,), w, v = split(form.system, noise)  # each has the axes (step, entry, column)

        pulls = hindsight.pull(w, self._G)
        Z = pulls.copy()
        innovations = np.empty(v.shape)
        for t in range(form.steps):
            innovations[t] = form.C[t] @ e + v[t]
            f = e - self._L[t] @ innovations[t]
            Z[t] += hindsight.Delta[t] @ hindsight.regulator.K[t] @ f
            e = form.A[t] @ f + self._G[t] @ w[t]
        require_finite("the estimation error", Z**2)
        one = np.eye(1, size + 1)
        D = np.vstack([one, innovations.reshape(-1, size + 1)])

        F_star = np.zeros((size + 1, size + 1))
        if not regret:
            run = self._clairvoyant_run(noise, one[0], pulls)
            F_star = gram(cost_roots(form.cost, run, one[0]))
        # An input may use the constant, and the innovations up to its own step.
        past = np.kron(np.tri(form.steps), np.ones((form.system.m, form.system.p)))
        causal = np.pad(past, ((0, 0), (1, 0)), constant_values=1) > 0

        self._dropped = 0 if mean_moves else 1  # the number of columns for the constant to drop
        kept = slice(self._dropped, None)
        self.Z = Z.reshape(-1, size + 1)[:, kept]
        self.D = D[kept, kept]
        self.causal = causal[:, kept]
        self.F_star = F_star[kept, kept]
        self.constant = 0.0 if mean_moves else float(F_star[0, 0])

    def sensitivity(self, Y: Array) -> Array:
        """The matrix `F` of the controller `Y`: its mean cost is `constant + <F, M>`.

        `M` is the second moment of `xi`. It has a row for the constant only if the mean moves.
        """
        miss = self.Z + Y @ self.D
        return self.F_star + miss.T @ miss

    def respond(self, M: Array) -> Array:
        """The best `Y` against a second moment `M`. It is a causal least-squares fit of `-Z`.

        The whitened innovations `J D xi` are uncorrelated, so each has a coefficient of its own, in
        `-Z M D' J'`. The best causal fit just drops those that look ahead. This is Wiener's filter.
        """
        J, MD = self.whitening(M)
        return -(self.Z @ MD @ J.T * self.causal) @ J

    def whitening(self, M: Array) -> tuple[Array, Array]:
        """The lower triangular `J` with `J (D M D') J' = I`; and the product `M D'`.

        `J` has a row of zeros for each innovation that the earlier ones predict exactly.
        """
        MD = M @ self.D.T
        # The variances of the innovations if nothing cancelled, which set the size of the rounding.
        terms = self.D**2 @ abs(M.diagonal())
        return _inverse_factor(self.D @ MD, rank_floor(2) * terms), MD

    def realise(self, Y: Array) -> Realisation:
        """The controller `Y` in state space. Its state is the prediction, then past innovations."""
        form, B, C = self.form, self.form.B, self.form.C
        T, n, m = B.shape
        p, mean_v = form.system.p, form.means.measurement
        lqg = observer_controller(form, self._hindsight.regulator, self._L)

        # Split the correction `Delta^-1 Y` into its gains on the constant, on the present
        # innovation, and on the stored ones. The last step's innovation is never stored.
        Y = np.pad(Y * self.causal, ((0, 0), (self._dropped, 0)))
        gains = self._hindsight.inverse.mT @ Y.reshape(T, m, -1)
        steps = np.arange(T)
        stored = p * (T - 1)
        on_present = gains[:, :, 1:].reshape(T, m, T, p)[steps, :, steps]  # the diagonal blocks
        is_past = np.arange(stored) // p < steps[:, None, None]
        # With `nu = y - C s - mean(v)`, that is `on_state @ state + on_present @ y + offset`.
        on_state = block([[-on_present @ C, gains[:, :, 1 : 1 + stored] * is_past]])
        offset = gains[:, :, 0] - matvec(on_present, mean_v)

        size = n + stored
        policy = Realisation(
            A=np.zeros((T, size, size)),
            B=np.zeros((T, size, p)),
            C=on_state.copy(),
            D=lqg.D + on_present,
            a=np.zeros((T, size)),
            c=lqg.c + offset,
            initial_state=np.pad(lqg.initial_state, (0, stored)),
            sensor=sensor_of(form, stored),
            B_u=actuator_of(form, stored),
        )
        policy.C[:, :, :n] += lqg.C
        # The prediction moves as in the LQG controller, and by `B` times the correction.
        policy.A[:, :n] = B @ on_state
        policy.A[:, :n, :n] += lqg.A
        policy.B[:, :n] = lqg.B + B @ on_present
        policy.a[:, :n] = lqg.a + matvec(B, offset)
        for t in range(T - 1):  # keep the earlier innovations, and store the present one
            earlier = np.arange(n, n + p * t)
            new = slice(n + p * t, n + p * (t + 1))
            policy.A[t, earlier, earlier] = 1.0
            policy.A[t, new, :n] = -C[t]
            policy.B[t, new] = np.eye(p)
            policy.a[t, new] = -mean_v[t]
        return policy

    def _clairvoyant_run(self, noise: Array, one: Array, pulls: Array) -> Iterator[Array]:
        """`(x_t, u_t)` at each step and then `x_T`, under the controller that knows `xi`."""
        form, hindsight = self.form, self._hindsight
        (x,), w, _ = split(form.system, noise)
        x = x + np.outer(form.means.initial[0], one)
        for t in range(form.steps):
            u = hindsight.feedback(t, x, one) - hindsight.inverse[t].T @ pulls[t]
            yield np.vstack([x, u])
            x = form.A[t] @ x + form.B[t] @ u + self._G[t] @ w[t] + np.outer(form.drift[t], one)
        yield x


def _observer_gains(form: StandardForm, typical: Array) -> Array:
    """The gains of the fixed filter: Kalman's, as if the noise were white and a little larger.

    Any gains give the same family of controllers. These keep the innovations nearly white and the
    error stable, which the filter for a singular noise need not do.
    """
    X0, W, V = diagonal_blocks(form.system, typical)
    W = form.channel.covariance(W)
    # The extra noise must suit each state's unit. A state without noise of its own takes the size
    # of what reaches it through `A`, which may take as many steps as there are states.
    spread = (form.A**2).max(axis=0)
    variances = diagonal(W).max(axis=0)
    for _ in range(form.system.n):
        variances = np.where(variances > 0, variances, spread @ variances)

    def enlarged(S: Array, sizes: Array) -> Array:
        """`S + OBSERVER_NOISE diag(sizes)`."""
        return S + OBSERVER_NOISE * sizes[..., None] * np.eye(S.shape[-1])

    X0 = enlarged(X0[0], diagonal(X0[0]))
    V = enlarged(V, diagonal(V) + form.C**2 @ variances)
    _, L = solve_kalman(form.A, form.C, X0, enlarged(W, variances), V)
    return L


def _inverse_factor(S: Array, floor: Array) -> Array:
    """The inverse of the Cholesky factor of `S`, with a zero row for each negligible pivot.

    A squared pivot is negligible if it is below its entry of `floor`, which is its rounding.
    """
    floor = np.maximum(floor, KNOWN_INNOVATION * S.diagonal())
    H = cholesky(S)
    if H is None or not (H.diagonal() ** 2 > floor).all():
        # Factor column by column, and skip the negligible pivots. A pivoting factorisation would
        # be faster, but it reorders the innovations, and `J` must stay causal.
        H = np.zeros(S.shape)
        for j in range(len(S)):
            column = S[j:, j] - H[j:, :j] @ H[j, :j]
            if column[0] > floor[j]:
                H[j:, j] = column / np.sqrt(column[0])
    kept = H.diagonal() > 0
    invertible = H + np.diag(~kept)
    J = scipy.linalg.solve_triangular(invertible, np.eye(len(S)), lower=True, check_finite=False)
    return J * kept[:, None]
