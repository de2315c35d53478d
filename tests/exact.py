"""Costs in 400-bit arithmetic, where `prove` does not reach: moment balls, infinite horizons.

Each stored float is taken as the number that it is. The means must be zero.
"""

import math

import mpmath
import numpy as np
from flint import arb, arb_mat, ctx

import drlqg_cvx as dr

BITS = 400


def matrix(X):
    return arb_mat(*X.shape, X.ravel().tolist())


def at(X, t):
    return matrix(X[t] if X.ndim == 3 else X)


def form(T, X):
    return (T.transpose() * X * T).mid()


def series(A, Q):
    """`Q + A'Q A + ...` by doubling; `None` if that diverges."""
    for _ in range(80):
        Q, A = Q + form(A, Q), (A * A).mid()
        size = max(abs(float(x)) for x in A.entries())
        if not 1e-80 < size < 1e100:
            break
    return Q if size <= 1e-80 else None


def support(ball, F):
    """`max <F, Sigma>` over one step of a built-in set."""
    F = mpmath.matrix([[mpmath.mpf(x.mid()) for x in row] for row in F.tolist()])
    S, r, d = mpmath.matrix(ball.covariance.tolist()), mpmath.mpf(ball.radius), F.rows
    nominal = sum((F * S)[i, i] for i in range(d))
    if r == 0 or isinstance(ball, dr.MomentBall):
        return nominal + r * mpmath.mnorm(F, "f")
    if isinstance(ball, dr.KLBall):
        values, U = mpmath.eigsy(S)
        H = U * mpmath.diag([mpmath.sqrt(max(x, 0)) for x in values])
        values = list(mpmath.eigsy(H.T * F * H, eigvals_only=True))

        def dual(g):
            return g * (2 * r - mpmath.log(mpmath.fprod(1 - x / g for x in values)))
    else:
        values, U = mpmath.eigsy(F)
        pairs = [(x, max((U.T * S * U)[i, i], 0)) for i, x in enumerate(values)]

        def dual(g):
            return g * (r**2 + sum(a * x / (g - x) for x, a in pairs))

    top, low, high = max(values), -80.0, 80.0
    if top <= 0:
        return nominal
    for _ in range(45):  # the dual is convex in the multiplier
        middle = (low + high) / 2
        left, right = (dual(top * (1 + mpmath.exp(middle + x))) for x in (0, 1e-12))
        low, high = (middle, high) if right < left else (low, middle)
    return left


def worst_case(problem, controller):
    """The worst mean cost of a controller whose state has the plant's size."""
    n, p = problem.system.n, problem.system.p
    with ctx.workprec(BITS), mpmath.workprec(BITS // 2):
        x, s, v = map(matrix, np.split(np.eye(2 * n + p), [n, 2 * n]))
        to_x, to_s = map(matrix, np.split(np.eye(2 * n), 2, axis=1))
        state = matrix(np.eye(2 * n + p, 2 * n))
        P, total = matrix(np.pad(problem.cost.terminal, (0, n))), 0
        for t in reversed(range(problem.steps)):
            A, B, C, Q, R, N = (at(X, t) for X in problem.stages)
            y = C * x + v
            u = at(controller.C, t) * s + at(controller.D, t) * y
            moves = to_x * (A * x + B * u)
            moves += to_s * (at(controller.A, t) * s + at(controller.B, t) * y)
            cross = x.transpose() * N * u
            stage = form(x, Q) + form(u, R) + cross + cross.transpose()
            if problem.stationary and (P := series(moves * state, form(state, stage))) is None:
                return math.inf
            whole = stage + form(moves, P)
            total += support(problem.process.at(t), form(to_x, P))
            total += support(problem.measurement.at(t), form(v.transpose(), whole))
            P = form(state, whole)
        return float(total + support(problem.sets.initial, form(to_x, P)))


def lqg_cost(solution):
    """The least cost of any controller against the solution's noise."""
    problem, noise = solution.problem, solution.noise
    X0, W, V = (getattr(noise, x).covariance for x in ("initial", "process", "measurement"))

    def gain(A, B, R, N, P):
        return (R + form(B, P)).solve(B.transpose() * P * A + N.transpose()).mid()

    def stage(Q, R, N, K):
        return Q + form(K, R) - N * K - (N * K).transpose()

    def settled(A, B, Q, R, N, K):
        for _ in range(12):  # Newton's method, from the solution's gain
            P = series(A - B * K, stage(Q, R, N, K))
            K = gain(A, B, R, N, P)
        return P

    with ctx.workprec(BITS):
        P, S, prices, total = matrix(problem.cost.terminal), matrix(X0), [], arb(0)
        for t in reversed(range(problem.steps)):
            A, B, C, Q, R, N = (at(X, t) for X in problem.stages)
            if problem.stationary:
                P = settled(A, B, Q, R, N, matrix(solution.feedback_gain))
                start = matrix(solution.predictor_gain.T)
                dual = A.transpose(), C.transpose(), matrix(W), matrix(V)
                S = settled(*dual, 0 * C.transpose(), start)
            K = gain(A, B, R, N, P)
            prices.insert(0, form(K, R + form(B, P)))
            total += (P * at(W, t)).trace()
            P = (form(A - B * K, P) + stage(Q, R, N, K)).mid()
        total += (P * S).trace() * (not problem.stationary)
        for t, price in enumerate(prices):
            A, C = at(problem.stages.A, t), at(problem.stages.C, t)
            E = S - (C * S).transpose() * (C * S * C.transpose() + at(V, t)).solve(C * S)
            total += (price * E).trace()
            S = (form(A.transpose(), E) + at(W, t)).mid()
        return float(total)
