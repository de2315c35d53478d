"""The proofs of the upper and the lower bound on the value of the game.

    value <= worst-case cost of any one controller           <= upper_bound(...)
    value >= minimum cost against any one noise in the sets  >= lower_bound(...)

The left inequalities hold by the definition of the value as a minimum, over the controllers, of a
maximum over the noises. The docstrings of the two functions prove the right ones.

The plant is `x+ = A x + B u + G w` with the measurement `y = C x + v`, where `+` marks the next
step. The initial state and all `w` and `v` are independent, and their means are known. The stage
cost is a quadratic form in `(x - target, u)`. `<X, Y>` is `trace(X' Y)`, and `X >= Y` means that
`X - Y` is positive semidefinite.

Two devices are used throughout:

- The state gets a last entry that is always 1. Means, targets and a controller's offsets are
  multiples of that entry, so every cost is a pure quadratic form.
- A signal is stored as the matrix that maps the variables of a step to it. The line `y = C * x + v`
  then reads like the equation of the plant, and `congruence(y, X)` is the form `y' X y`.

In python-flint, `*` is the matrix product. NumPy only arranges the data here: all arithmetic that
could round is done in balls. No recursion in this file is shared with the solvers.
"""

from collections.abc import Callable

import numpy as np
from flint import arb, arb_mat

from ...linear.realisation import Realisation
from ...model.blocks import Blocks
from ...model.filtering import FilterProblem
from ...model.problem import Problem
from ...utils.linalg import Array, stack
from .balls import above, below, congruence, exact, inner, inverse_form, part
from .sets import ExactSets

Advance = Callable[[str], None]
"""Moves a progress bar on by one step."""

Weights = tuple[list[arb_mat], list[arb_mat]]
"""The cost-to-go matrices `P_0 .. P_T`, and the weights `Theta_t` on the estimation error."""


def upper_bound(problem: Problem, sets: ExactSets, policy: Realisation, advance: Advance) -> arb:
    """Enclose a number that is at least the expected cost of `policy` under any noise in the sets.

    Let `z = (x, s, 1)`, where `s` is the controller's state. The claim, by backward induction, is

        expected cost from step t on, given z  <=  z' P z + total

    At the last step this is the terminal cost. Assume it for the next step, with the matrix `P+`.
    Split `w` and `v` into their means and their centred parts, whose covariances are `W` and `V`.
    Without the centred part of `w`, one step is a quadratic form `M` in `z` and the centred `v`:

        (z, v)' M (z, v) = stage cost + z+' P+ z+

    The centred noises are independent of `z` and of each other, so all cross terms have zero
    mean. With subscripts for the blocks of a matrix, the expectation with `w` included is

        z' M_zz z + <M_vv, V> + <G' P+_xx G, W>

    `support` bounds each of the last two terms over its whole set, and these bounds join `total`.
    So the claim holds at step `t` for any `P >= M_zz`. Only means and covariances enter the
    argument, so the noise need not be Gaussian.
    """
    n = problem.system.n
    m, p = policy.D.shape[1:]
    k = policy.A.shape[-1]  # the size of the controller's state
    size = n + k + 1  # of z
    stages, means = problem.stages, problem.means

    # These pick x, s, 1 and the centred v out of the variables (z, v) of a step.
    x, s, one, v = map(exact, np.split(np.eye(size + p), [n, n + k, size]))
    # These put x, s and 1 in their places in z, and x and u in theirs in the pair (x, u).
    x_in_z, s_in_z, one_in_z = map(exact, np.split(np.eye(size), [n, n + k], axis=1))
    x_in_pair, u_in_pair = map(exact, np.split(np.eye(n + m), [n], axis=1))

    P = _terminal_cost(problem, k)
    total = arb(0)
    for t in reversed(range(problem.steps)):
        A, B, C = map(exact, (stages.A[t], stages.B[t], stages.C[t]))
        G = _noise_matrix(problem, t)
        noise_weight = part(P, slice(n))
        if isinstance(problem, FilterProblem):  # `_filter_weights` explains what x and u are then
            B = -A
            if problem.predict:  # it also pays for the next noise, which no prediction can know
                noise_weight += _error_weight(problem, t)

        # One step of the closed loop.
        y = C * x + _column(means.measurement[t]) * one + v
        u = exact(policy.C[t]) * s + exact(policy.D[t]) * y + _column(policy.c[t]) * one
        x_next = A * x + B * u + G * _column(means.process[t]) * one
        s_next = exact(policy.A[t]) * s + exact(policy.B[t]) * y + _column(policy.a[t]) * one
        z_next = x_in_z * x_next + s_in_z * s_next + one_in_z * one

        pair = x_in_pair * (x - _column(problem.targets.x[t]) * one) + u_in_pair * u
        M = congruence(pair, _stage_cost(problem, t)) + congruence(z_next, P)
        total += sets.process[t].support(congruence(G, noise_weight))
        total += sets.measurement[t].support(part(M, slice(size, None)))
        P = above(part(M, slice(size)))  # rounded up, which the induction allows
        advance("upper")

    # The initial state is random too: E z' P z = z0' P z0 + <P_xx, its covariance>.
    z0 = _column(np.concatenate([means.initial[0], policy.initial_state, [1.0]]))
    return total + congruence(z0, P)[0, 0] + sets.initial[0].support(part(P, slice(n)))


def lower_bound(problem: Problem, sets: ExactSets, hints: Blocks[Array], advance: Advance) -> arb:
    """Enclose a number that is at most the expected cost of any controller against one noise.

    That noise is Gaussian. Its covariances `X0`, `W` and `V` are chosen near `hints`, and `member`
    proves that they lie in the sets. The bound is the optimal LQG cost for them, by this argument.

    With `z = (x, 1)`, `_riccati` gives matrices `P` and `Theta = K' M_uu K >= 0` such that

        stage cost + z+' P+ z+  >=  z' P z + (u + K z)' M_uu (u + K z)

    for every `u`, if `w` equals its mean. The centred part of `w` adds `<P+_xx, G W G'>` to the
    expectation of `z+' P+ z+`. Any controller, linear or not, computes `u` from the measurements.
    So the expectation of the last term is at least `<Theta_xx, E>`, where `E` is the error
    covariance of the conditional mean of `x`. Summed over the steps, the terms in `P` telescope:

        expected cost  >=  z0' P_0 z0 + <P_0xx, X0> + sum (<P+_xx, G W G'> + <Theta_xx, E>)

    Here `z0` is the mean of the first `z`. As the noise is Gaussian, the conditional mean is the
    Kalman filter. Its error covariance is `S` before a measurement and `E` after it, from `S = X0`:

        E = S - S C' (C S C' + V)^-1 C S        S+ = A E A' + G W G'

    `E` is the minimum of `(I - L C) S (I - L C)' + L V L'` over the gain `L`, so it grows with `S`.
    Rounding `S` down therefore lowers every later `E`, and since `Theta >= 0`, also the bound.
    """
    if isinstance(problem, FilterProblem):
        P, Theta = _filter_weights(problem)
    else:
        P, Theta = _riccati(problem, advance)

    x = slice(problem.system.n)  # the place of x in z
    S = sets.initial[0].member(hints.initial[0])
    z0 = _column(np.append(problem.initial.mean, 1.0))
    total = congruence(z0, P[0])[0, 0] + inner(part(P[0], x), S)
    for t in range(problem.steps):
        A = exact(problem.stages.A[t])
        C = exact(problem.stages.C[t])
        W = sets.process[t].member(hints.process[t])
        V = sets.measurement[t].member(hints.measurement[t])
        GWG = congruence(_noise_matrix(problem, t).transpose(), W)

        name = f"the innovation covariance C S C' + V at step {t}"
        E = S - inverse_form(C * S * C.transpose() + V, C * S, name)
        total += inner(part(P[t + 1], x), GWG) + inner(part(Theta[t], x), E)
        S = below(A * E * A.transpose() + GWG)
        advance("lower")
    return total


def _riccati(problem: Problem, advance: Advance) -> Weights:
    """Run the Riccati recursion on `z = (x, 1)`, with each `P` rounded down.

    With `w` at its mean, one step is a quadratic form `M` in `(z, u)`. `inverse_form` proves that
    its block `M_uu` is positive definite, so the square in `u` can be completed:

        stage cost + z+' P+ z+  =  z' (M_zz - Theta) z + (u + K z)' M_uu (u + K z)
        K = M_uu^-1 M_uz        Theta = M_zu M_uu^-1 M_uz

    Any `P <= M_zz - Theta` turns this into the inequality that `lower_bound` uses.
    """
    n, m = problem.system.n, problem.system.m
    z = slice(n + 1)  # the place of z in (z, u)
    u = slice(n + 1, None)

    # These pick the pair (x, u) and the constant 1 out of the variables (x, 1, u) of a step.
    pair = exact(np.delete(np.eye(n + 1 + m), n, axis=0))
    one = exact(np.eye(1, n + 1 + m, k=n))
    # These put x and 1 in their places in z.
    x_in_z, one_in_z = map(exact, np.split(np.eye(n + 1), [n], axis=1))

    P = [_terminal_cost(problem, 0)]  # both lists run backward in time until the end
    Theta = []
    for t in reversed(range(problem.steps)):
        AB = exact(np.hstack([problem.stages.A[t], problem.stages.B[t]]))
        x_next = AB * pair + _noise_matrix(problem, t) * _column(problem.means.process[t]) * one
        z_next = x_in_z * x_next + one_in_z * one
        target = _column(np.pad(problem.targets.x[t], (0, m))) * one  # it is zero for u
        M = congruence(pair - target, _stage_cost(problem, t)) + congruence(z_next, P[-1])
        Theta.append(inverse_form(part(M, u), part(M, u, z), f"R + B'P B at step {t}"))
        P.append(below(part(M, z) - Theta[-1]))
        advance("lower")
    return P[::-1], Theta[::-1]


def _filter_weights(problem: FilterProblem) -> Weights:
    """Return the weights `P` and `Theta` of a filtering problem, which need no recursion.

    There the state `x` is the error of the prediction, the input `u` is the correction to the
    estimate, and `x+ = A (x - u) + G w`. `Z` maps the state to what is estimated. `_riccati` would
    fail, because `M_uu` is singular unless `Z` has full column rank. But the square is complete
    from the start, with `K z = -x`:

    - A filter pays `|Z (x - u)|^2`. So `P = 0` and `Theta = Z' Z`.
    - A predictor pays `|Z x+|^2`, measured from the mean of `G w`. So the centred noise has the
      weight `P+ = Z' Z`, and `Theta = A' Z' Z A`. The first error costs nothing: `P_0 = 0`.

    A non-zero weight is returned without the row and the column of the state's constant 1, since
    only its block for `x` is read.
    """
    zero = arb_mat(problem.system.n + 1, problem.system.n + 1)
    weights = [_error_weight(problem, t) for t in range(problem.steps)]
    if not problem.predict:
        return [zero] * (problem.steps + 1), weights
    Theta = [congruence(exact(A), ZZ) for A, ZZ in zip(problem.stages.A, weights, strict=True)]
    return [zero, *weights], Theta


def _stage_cost(problem: Problem, t: int) -> arb_mat:
    """Return the cost of step `t` as a quadratic form in `(x - target, u)`."""
    if not isinstance(problem, FilterProblem):
        stages = problem.stages
        return exact(np.block([[stages.Q[t], stages.N[t]], [stages.N[t].T, stages.R[t]]]))
    x, u = np.split(np.eye(2 * problem.system.n), 2)
    error = exact(x - u)
    if problem.predict:  # the error moves on by one step. `upper_bound` adds that step's noise.
        error = exact(problem.stages.A[t]) * error
    return congruence(error, _error_weight(problem, t))


def _terminal_cost(problem: Problem, k: int) -> arb_mat:
    """Return the terminal cost as a quadratic form in `(x, s, 1)`, where `s` has `k` entries."""
    n = problem.system.n
    deviation = np.column_stack([np.eye(n, n + k), -problem.targets.x[-1]])  # x - target
    return congruence(exact(deviation), exact(problem.cost.terminal))


def _error_weight(problem: FilterProblem, t: int) -> arb_mat:
    """Enclose the weight `Z' Z` on a filter's error at step `t`.

    The solvers use this product too, but rounded, which can make it indefinite.
    """
    Z = exact(stack(problem.Z, problem.steps)[t])
    return Z.transpose() * Z


def _noise_matrix(problem: Problem, t: int) -> arb_mat:
    """Return the matrix `G` through which the process noise of step `t` enters the state."""
    return exact(problem.channel.stacked(problem.steps, problem.system.n)[t])


def _column(vector: Array) -> arb_mat:
    """Convert a vector of floats to an exact matrix with one column."""
    return exact(vector[:, None])
