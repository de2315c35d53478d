"""An orthonormal basis of stable rational functions, in which to expand a transfer matrix.

The basis is the response `b(z) = (z I - A)^-1 B` of the states of a system with `A A' + B B' = I`.
Such a system is called *input-normal*: under unit white noise its states are uncorrelated, with
unit variances. With all its poles at zero it is a chain of delays, and an expansion is an FIR
filter. Poles close to those of the function that is sought make far fewer terms enough. See
Heuberger, Van den Hof and Wahlberg, "Modelling and Identification with Rational Orthogonal Basis
Functions" (2005).
"""

from typing import NamedTuple

import numpy as np

from ...utils.linalg import Array, block_diagonal
from ...utils.lti import StableSystem
from ...utils.state_scales import DOUBLINGS

# A Gramian has been added up once the powers of `A` have fallen to this.
_DECAYED = 1e-10

# A direction that is dropped from a partial sum could still grow, so it must be this much smaller.
_EARLY_SHARE = 1e-2

# The flanks of a peak get a pole at each of `_GRADES` scales, each `_GRADING` times the one before,
# wherever the basis would otherwise miss more than the share `_FLANK_ERROR` of such a pole.
_GRADING = 2.0
_GRADES = 45
_FLANK_ERROR = 0.1


class Basis(NamedTuple):
    """The matrices of an input-normal system. The basis is `b(z)`, together with the constant."""

    A: Array
    B: Array

    @classmethod
    def of(cls, poles: Array) -> "Basis":
        """The scalar basis with these stable poles, among which a complex one has its conjugate."""
        # Connect all-pass sections in series. Each is an orthogonal matrix `[[A, B], [C, D]]`, and
        # so is the product, whose first rows are the `[A, B]` that is sought.
        whole = np.eye(len(poles) + 1)
        start = 0
        for pole in poles[np.imag(poles) >= 0]:
            section = _all_pass(pole)
            states = len(section) - 1
            rows = [*range(start, start + states), -1]  # its own states, and the signal passed on
            whole[rows] = section @ whole[rows]
            start += states
        return cls(whole[:-1, :-1], whole[:-1, -1:])

    def at(self, omega: Array) -> Array:
        """The stack `[I; b(z)]` at these frequencies: the constant first, and then the states."""
        states, inputs = self.B.shape
        outputs = np.eye(inputs + states)
        return StableSystem(self.A, self.B, outputs[:, inputs:], outputs[:, :inputs]).at(omega)


class Expansion:
    """The transfer matrix `sum_k coefficients[k] [1; b(z)]_k`, in a scalar basis.

    As a system it has a copy of the basis for each of its inputs. That is far more states than it
    needs, and `shortened` removes those that matter least.

    Args:
        basis: The scalar basis.
        coefficients: A matrix for the constant, and then one for each function of the basis.
        negligible: A state whose importance is below this is dropped at once.

    Attributes:
        importance: The Hankel singular values, largest first. Dropping a state changes the transfer
            matrix by at most twice its value, at any frequency.
    """

    def __init__(self, basis: Basis, coefficients: Array, negligible: float) -> None:
        self._basis = basis
        self._D = coefficients[0]
        # This is the system's `C`, with the axes (output, basis function, input).
        self._C = coefficients[1:].transpose(1, 0, 2)

        # The system is input-normal, so the Hankel singular values are those of a factor of its
        # observability Gramian `sum_j (C A^j)' (C A^j)`. Each round doubles the number of terms.
        shape = self._C.shape[1:]
        factor = self._C.reshape(len(self._C), np.prod(shape))
        power = basis.A
        for _ in range(DOUBLINGS):
            if not np.abs(power).max(initial=0.0) > _DECAYED:
                break
            later = (power.T @ factor.reshape(len(factor), *shape)).reshape(factor.shape)
            factor = _with_fewer_rows(np.vstack([factor, later]), _EARLY_SHARE * negligible)
            power = power @ power
        _, values, right = np.linalg.svd(factor, full_matrices=False)
        self.importance = values[values > negligible]
        # The states in order of importance, with the axes (state, basis function, input).
        self._directions = right[values > negligible].reshape(len(self.importance), *shape)

    def truncated(self, states: int) -> StableSystem:
        """The approximation with this many states, by balanced truncation: the rest are dropped."""
        A, B = self._basis
        kept = self._directions[:states]
        projected_A = np.tensordot(kept, A @ kept, axes=([1, 2], [1, 2]))
        projected_C = np.tensordot(self._C, kept, axes=([1, 2], [1, 2]))
        return StableSystem(projected_A, B[:, 0] @ kept, projected_C, self._D)

    def shortened(self, states: int) -> StableSystem:
        """The approximation with at most this many states, by balanced singular perturbation.

        The dropped states are taken to be at rest. Unlike truncation, that keeps the gain at
        the frequency zero, and the result is input-normal again (Liu and Anderson, 1989).
        """
        A, B = self._basis
        kept = self._directions[:states]
        # The reduced system has the projections of `(I - A)^-1`, `(I - A)^-1 B` and `C (I - A)^-1`.
        at_rest = np.linalg.inv(np.eye(len(A)) - A)
        settled = at_rest @ kept
        projected = np.tensordot(kept, settled, axes=([1, 2], [1, 2]))
        projected_B = (at_rest @ B)[:, 0] @ kept
        projected_C = np.tensordot(self._C, settled, axes=([1, 2], [1, 2]))
        gain = self._D + (at_rest @ B)[:, 0] @ self._C

        I_minus_A = np.linalg.inv(projected)
        C = projected_C @ I_minus_A
        identity = np.eye(len(kept))
        return StableSystem(
            identity - I_minus_A, I_minus_A @ projected_B, C, gain - C @ projected_B
        )


def extended(poles: Array, wanted: Array, error: float) -> Array:
    """Add some of the `wanted` poles, until the basis approximates each to this relative error.

    For a wanted pole `a`, the best approximation of `1 / (z - a)` in the basis of `poles` has the
    relative error `|U(a)|`. Here `U` is the all-pass filter that has `poles` as its zeros. So take
    the worst `a` first.
    """

    def all_pass(zeros: Array) -> Array:
        return np.prod(
            abs((wanted - zeros[:, None]) / (1 - zeros.conj()[:, None] * wanted)), axis=0
        )

    errors = all_pass(poles)
    while errors.max(initial=0.0) > error:
        worst = wanted[errors.argmax()]
        added = np.array([worst, worst.conjugate()] if worst.imag else [worst])
        poles = np.append(poles, added)
        errors *= all_pass(added)
    return poles


def graded(poles: Array, peaks: Array) -> Array:
    """Add poles that cover the flanks of these peaks, at every scale from theirs up.

    Each of `peaks` is a pole, whose angle is the frequency of its peak. A pole at the distance `d`
    from the unit circle only covers a band of about the width `d`. So each is repeated at its own
    frequency, `_GRADING` times further from the circle each time.
    """
    peaks = peaks[peaks != 0]
    distances = (1 - abs(peaks)) * _GRADING ** np.arange(_GRADES)[:, None]
    flanks = (1 - distances) * peaks / abs(peaks)
    return extended(poles, flanks[distances < 1], _FLANK_ERROR)


def causal_factor(causal: StableSystem, anticausal: StableSystem) -> tuple[StableSystem, Array]:
    """Make a stable system with the same spectrum as `N(z) = causal(z) + anticausal(1 / z)`.

    `anticausal` must be input-normal, with the matrices `Aa, Ba, Ca, Da`. Complete `[Aa, Ba]` to an
    orthogonal matrix. Its transpose `[[Aa', Bu], [Ba', Du]]` is a stable all-pass filter `U`, which
    changes no spectrum. And `N U` is causal, because `(z^-1 I - Aa)^-1 Ba U = z (z I - Aa')^-1 Bu`.

    Returns:
        `N U`; and the map from its state and input to the output of `U` alone.
    """
    Aa, Ba, Ca, Da = anticausal
    k = len(Aa)
    orthogonal, _ = np.linalg.qr(np.hstack([Aa, Ba]).T, mode="complete")
    Bu, Du = np.split(orthogonal[:, k:], [k])

    # The state is that of `U`, and then that of `causal`, which the output of `U` drives.
    A = block_diagonal(Aa.T, causal.A)
    A[k:, :k] = causal.B @ Ba.T
    B = np.vstack([Bu, causal.B @ Du])
    direct = causal.D + Da
    C = np.hstack([Ca @ Aa.T + direct @ Ba.T, causal.C])
    all_pass = np.hstack([Ba.T, np.zeros((len(Du), len(causal.A))), Du])
    return StableSystem(A, B, C, Ca @ Bu + direct @ Du), all_pass


def _all_pass(pole: complex) -> Array:
    """The orthogonal `[[A, B], [C, D]]` of the all-pass with a real pole, or a complex pair."""
    if not pole.imag:
        a = pole.real
        s = np.sqrt((1 - a) * (1 + a))
        return np.array([[a, s], [s, -a]])
    # A lattice filter, with the two reflection coefficients `k` and `g`.
    g = abs(pole) ** 2
    k = 2 * pole.real / (1 + g)
    s = abs(1 - pole) * abs(1 + pole) / (1 + g)  # `sqrt(1 - k^2)`, without its cancellation
    t = np.sqrt((1 - g) * (1 + g))
    return np.array([[k, s, 0], [-g * s, g * k, t], [t * s, -t * k, g]])


def _with_fewer_rows(factor: Array, negligible: float) -> Array:
    """A matrix `X` with nearly the same `X' X`. It is `factor` rotated, without its small rows."""
    if len(factor) > factor.shape[1]:
        factor = np.asarray(np.linalg.qr(factor, mode="r"))
    # This is far faster than a singular value decomposition. Its rotation is less accurate, but any
    # rotation keeps `X' X`.
    _, U = np.linalg.eigh(factor @ factor.T)
    rotated = U.T @ factor
    return rotated[np.linalg.norm(rotated, axis=1) > negligible]
