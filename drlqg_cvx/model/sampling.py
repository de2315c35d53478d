"""Sample a continuous-time plant exactly, with the matrix exponential and its integrals.

For the plant `dx/dt = A x + B u + w` and the sampling period `dt`:

- `zero_order_hold` gives the discrete `A` and `B`, for an input that is held over each period.
- `gramian` gives the covariance that a white noise `w` adds to the state in one period.

Both use scaling and squaring: they halve the step until a Taylor series is accurate, and then
double it back (Moler and Van Loan, "Nineteen dubious ways to compute the exponential of a matrix",
1978, method 3). Each takes one matrix, or a stack of them with time first.

`scipy.linalg.expm` (as of 1.17) is not accurate enough here. For a triangular matrix, such as a
cascade of lags, it divides by differences of the poles, and can be wrong by 100% where two are
nearly equal. For other matrices it can lose half the digits of a stiff plant's slow modes. Both
cases are in `tests/model/test_sampling.py`. The functions below only add and multiply matrices, so
their relative errors do not depend on the units of the states.
"""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from ..errors import ProblemError
from ..utils.linalg import EPS, Array, block, diagonal, spectral_radius, sym
from ..utils.runtime import quiet

# For a chain of `n` integrators, the Gramian's integrand is a polynomial of degree `2 n - 2`, which
# Gauss-Legendre quadrature integrates exactly with `n` nodes. Other plants need this many more.
_SPARE_NODES = 8

# With this many nodes, the error of the quadrature is far below rounding for a plant of any size.
_MOST_NODES = 40


@quiet
def zero_order_hold(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Return the sampled `A` and `B` of `dx/dt = A x + B u`, for an input held over each step `dt`.

    A held input is a state that does not move, so one exponential gives both:

        [[A_sampled, B_sampled], [0, I]] = exp([[A, B], [0, 0]] dt)
    """
    n, m = B.shape[-2:]
    held = block([[A, B], [np.zeros((m, n + m))]])
    halvings = _halvings(A, dt)
    transitions = _transitions(held * math.ldexp(dt, -halvings))
    for _ in range(halvings + 1):
        whole_step = next(transitions)
    _require_finite(whole_step, dt)
    return whole_step[..., :n, :n], whole_step[..., :n, n:]


@quiet
def gramian(A: Array, H: Array, dt: float) -> Array:
    """Return `W(dt)`, the integral of `exp(A s) H H' exp(A s)'` for `s` from 0 to `dt`.

    It is the covariance that white noise of the intensity `H H'` adds to the state in one step.

    The usual formula, Van Loan's, needs `exp(-A dt)`, which overflows for a fast lag. So a short
    step `h` is integrated by Gauss-Legendre quadrature, and is then doubled:

        W(2 h) = W(h) + exp(A h) W(h) exp(A h)'

    Every term is positive semidefinite, so nothing cancels.
    """
    halvings = _halvings(A, dt)
    h = math.ldexp(dt, -halvings)
    nodes, weights = np.polynomial.legendre.leggauss(min(A.shape[-1] + _SPARE_NODES, _MOST_NODES))
    shares = (1 + nodes) / 2  # the nodes lie in [-1, 1], and these shares of the step in [0, 1]

    # The response `exp(A h share) H` at each node. The Taylor terms of the nodes differ only by the
    # factor `share^k`, so they are computed once.
    responses = [H] * len(shares)
    for power, term in enumerate(_taylor_terms(A * h, H), start=1):
        responses = [X + share**power * term for X, share in zip(responses, shares, strict=True)]
    squares = (weight * X @ X.mT for weight, X in zip(weights, responses, strict=True))
    W = h / 2 * sum(squares, np.zeros(()))

    transitions = _transitions(A * h)
    for _ in range(halvings):
        step = next(transitions)
        W = W + step @ W @ step.mT
    _require_finite(W, dt)
    return sym(W)


def _halvings(A: Array, dt: float) -> int:
    """Count how often to halve `dt`, so that no mode changes by more than a factor `e` per step."""
    # The spectral radius of `|A|` bounds that of `A`. Unlike a norm, it does not depend on units.
    each_step = np.abs(A).reshape(-1, *A.shape[-2:])
    fastest = max(map(spectral_radius, each_step)) * dt
    _require_finite(np.array(fastest), dt)
    return math.ceil(math.log2(max(fastest, 1.0)))


def _taylor_terms(X: Array, H: Array) -> Iterator[Array]:
    """Yield the terms `X^k H / k!` of `exp(X) H`, from `k = 1`, until they are negligible.

    Each entry is judged on its own, so that the small entries are as accurate as the large ones.
    """
    term = H
    size = np.abs(H)
    for k in count(1):
        term = X @ term / k
        yield term
        size = size + np.abs(term)
        if not (np.abs(term) > EPS * size).any():
            return


def _transitions(X: Array) -> Iterator[Array]:
    """Yield `exp(X), exp(2 X), exp(4 X), ...`, each the square of the one before.

    Over a step that suits the fastest mode, a slow state's diagonal entry is 1 plus a tiny change,
    and most digits of that change would be rounded away. So the difference between the diagonal
    and 1 is carried along separately, as `expm1` does for a number.
    """
    identity = np.eye(X.shape[-1])
    increment = sum(_taylor_terms(X, identity), np.zeros(X.shape))  # exp(X) - I
    transition = identity + increment
    change = diagonal(increment)
    while True:
        yield transition
        # The diagonal of the square is `T_ii^2` plus the round trips `T_ij T_ji` through each other
        # state `j`. With `T_ii = 1 + change`, the first is `1 + change (2 + change)`.
        off_diagonal = transition * (1 - identity)
        round_trips = (off_diagonal * off_diagonal.mT).sum(axis=-1)
        change = change * (2 + change) + round_trips
        transition = transition @ transition

        # An entry near 1 is most accurate as `1 + change`. For one that has decayed towards zero,
        # that sum would cancel, so it is taken from the product.
        near_one = np.abs(change) < 0.5
        entries = np.where(near_one, 1 + change, diagonal(transition))
        change = np.where(near_one, change, entries - 1)
        transition = np.where(identity > 0, entries[..., None], transition)


def _require_finite(X: Array, dt: float) -> None:
    """Refuse a sampling period `dt` for which the result `X` has overflowed."""
    if not np.isfinite(X).all():
        raise ProblemError(f"sampling with dt={dt:g} overflows; choose a shorter step")
