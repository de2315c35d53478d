"""The two ends of the bracket. Nothing here shares a recursion with the solvers.

A last state that is always 1 carries the known means and the controller's offsets, so that every
cost is a quadratic form. All three recursions are monotone, so each step may be rounded to one
exact matrix on the safe side.
"""

from collections.abc import Callable

import numpy as np
from flint import arb, arb_mat

from ...linear.purified import Realisation
from ...model.filtering import FilterProblem
from ...model.problem import Blocks, Problem
from ...utils.linalg import Array, stack
from .balls import above, below, congruence, exact, inner, inverse_form, part
from .sets import Known

Advance = Callable[[str], None]


def upper_bound(
    problem: Problem, sets: Blocks[list[Known]], policy: Realisation, advance: Advance
) -> arb:
    """At least the worst-case cost of `policy`.

    With `z = (x, s, 1)`, the cost from step `t` on is at most `z'P z` plus the worst that each
    later noise can add. One step is a quadratic form `M` in `z` and the centred noise `v`:

        (z, v)' M (z, v) = stage cost + z+' P+ z+
        P = M_zz    F[v] = M_vv    F[w] = G' P+_xx G
    """
    n, m, p, k = problem.system.n, problem.system.m, problem.system.p, policy.A.shape[-1]
    size, (x0, w_mean, v_mean) = n + k + 1, problem.means
    # Each of these picks its part of (z, v). Placing floats with them rounds nothing.
    x, s, one, v = map(exact, np.split(np.eye(size + p), [n, n + k, size]))
    to_x, to_s, to_one = map(exact, np.split(np.eye(size), [n, n + k], axis=1))
    pair_x, pair_u = map(exact, np.split(np.eye(n + m), [n], axis=1))

    P, total = _terminal(problem, k), arb(0)
    for t in reversed(range(problem.steps)):
        A, B, C, G = *(exact(X[t]) for X in problem.stages[:3]), _channel(problem, t)
        y = C * x + _column(v_mean[t]) * one + v
        u = exact(policy.C[t]) * s + exact(policy.D[t]) * y + _column(policy.c[t]) * one
        x_next = A * x + B * u + G * _column(w_mean[t]) * one
        s_next = exact(policy.A[t]) * s + exact(policy.B[t]) * y + _column(policy.a[t]) * one
        z_next = to_x * x_next + to_s * s_next + to_one * one
        pair = pair_x * (x - _column(problem.targets.x[t]) * one) + pair_u * u
        M = congruence(pair, _weight(problem, t)) + congruence(z_next, P)
        total += sets.process[t].support(congruence(G, part(P, slice(n))))
        total += sets.measurement[t].support(part(M, slice(size, None)))
        P = above(part(M, slice(size)))
        advance("upper")
    z0 = _column(np.concatenate([x0[0], policy.initial_state, [1.0]]))
    return total + congruence(z0, P)[0, 0] + sets.initial[0].support(part(P, slice(n)))


def lower_bound(
    problem: Problem, sets: Blocks[list[Known]], hints: Blocks[Array], advance: Advance
) -> arb:
    """At most the cost of any controller against Gaussian members of the sets near `hints`.

    That is the LQG cost, where `E` is the Kalman filter's error covariance:

        z0' P_0 z0 + <P_0, X0> + sum (<P+, G W G'> + <Theta, E>)
        E = S - S C' (C S C' + V)^-1 C S        S+ = A E A' + G W G'
    """
    state = slice(problem.system.n)
    P, Theta = (
        _filter_prices(problem)
        if isinstance(problem, FilterProblem)
        else _riccati(problem, advance)
    )
    S = sets.initial[0].member(hints.initial[0])
    z0 = _column(np.append(problem.initial.mean, 1.0))
    total = congruence(z0, P[0])[0, 0] + inner(part(P[0], state), S)
    for t in range(problem.steps):
        A, C = exact(problem.stages.A[t]), exact(problem.stages.C[t])
        W = congruence(_channel(problem, t).transpose(), sets.process[t].member(hints.process[t]))
        V = sets.measurement[t].member(hints.measurement[t])
        name = f"the innovation covariance C S C' + V at step {t}"
        E = S - inverse_form(C * S * C.transpose() + V, C * S, name)
        total += inner(part(P[t + 1], state), W) + inner(part(Theta[t], state), E)
        S = below(A * E * A.transpose() + W)
        advance("lower")
    return total


def _riccati(problem: Problem, advance: Advance) -> tuple[list[arb_mat], list[arb_mat]]:
    """`P_0 .. P_T` and `Theta_t`, on `z = (x, 1)`, by completing the square in `u`:

    (z, u)' M (z, u) = stage cost + z+' P+ z+      Theta = M_zu M_uu^-1 M_uz      P = M_zz - Theta
    """
    n, m = problem.system.n, problem.system.m
    z, u = slice(n + 1), slice(n + 1, None)
    pair, one = exact(np.delete(np.eye(n + 1 + m), n, axis=0)), np.eye(1, n + 1 + m, n)
    P, Theta = [_terminal(problem, 0)], []
    for t in reversed(range(problem.steps)):
        A, B, w_mean = problem.stages.A[t], problem.stages.B[t], problem.means.process[t]
        z_next = exact(np.vstack([np.column_stack([A, np.zeros(n), B]), one]))
        z_next += exact(np.eye(n + 1, n)) * _channel(problem, t) * _column(w_mean) * exact(one)
        off = pair - _column(np.pad(problem.targets.x[t], (0, m))) * exact(one)
        M = congruence(off, _weight(problem, t)) + congruence(z_next, P[-1])
        Theta.append(inverse_form(part(M, u), part(M, u, z), f"R + B'P B at step {t}"))
        P.append(below(part(M, z) - Theta[-1]))
        advance("lower")
    return P[::-1], Theta[::-1]


def _terminal(problem: Problem, k: int) -> arb_mat:
    """The last cost as a quadratic form in `(x, s, 1)`, where `s` has `k` entries."""
    n = problem.system.n
    off = np.column_stack([np.eye(n, n + k), -problem.targets.x[-1]])
    if isinstance(problem, FilterProblem):
        return congruence(exact(off), _squares(problem, problem.steps - 1) * int(problem.predict))
    return congruence(exact(off), exact(problem.cost.terminal))


def _filter_prices(problem: FilterProblem) -> tuple[list[arb_mat], list[arb_mat]]:
    """What `_riccati` would give if it could divide by the singular `Z' Z`."""
    n, steps = problem.system.n, range(problem.steps)
    if not problem.predict:
        return [arb_mat(n + 1, n + 1)] * (len(steps) + 1), [_squares(problem, t) for t in steps]
    P = [_squares(problem, t) for t in steps]
    return [arb_mat(n + 1, n + 1), *P], [
        congruence(exact(problem.stages.A[t]), P[t]) for t in steps
    ]


def _squares(problem: FilterProblem, t: int) -> arb_mat:
    """`Z' Z` without its rounding, which could make it indefinite."""
    Z = exact(stack(problem.Z, problem.steps)[t])
    return Z.transpose() * Z


def _weight(problem: Problem, t: int) -> arb_mat:
    """The stage cost as a quadratic form in `(x, u)`."""
    if isinstance(problem, FilterProblem):
        x, u = np.split(np.eye(2 * problem.system.n), 2)
        error, step = (x * (t > 0), t - 1) if problem.predict else (x - u, t)
        return congruence(exact(error), _squares(problem, step))
    Q, R, N = (X[t] for X in problem.stages[3:])
    return exact(np.block([[Q, N], [N.T, R]]))


def _channel(problem: Problem, t: int) -> arb_mat:
    return exact(problem.channel.stacked(problem.steps, problem.system.n)[t])


def _column(vector: Array) -> arb_mat:
    return exact(vector[:, None])
