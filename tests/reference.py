"""Textbook computations that share no code with the toolkit."""

import numpy as np
import scipy.linalg
import scipy.optimize


def at(X, t, rank=2):
    return X[t] if np.ndim(X) > rank else X


def riccati(problem):
    """The plain Riccati loop: P_0 .. P_T and the gains."""
    P, K = [problem.cost.terminal], []
    for A, B, _, Q, R, N in reversed(list(zip(*problem.stages, strict=True))):
        K.insert(0, np.linalg.solve(R + B.T @ P[0] @ B, B.T @ P[0] @ A + N.T))
        P.insert(0, Q + A.T @ P[0] @ A - (A.T @ P[0] @ B + N) @ K[0])
        P[0] = (P[0] + P[0].T) / 2
    return np.array(P), np.array(K)


def kalman(problem):
    """The plain Joseph-form Kalman loop for the nominal noise: S_0 .. S_T and the gains."""
    S, L = [problem.initial.covariance], []
    for t, (A, _, C, *_) in enumerate(zip(*problem.stages, strict=True)):
        V = at(problem.measurement.covariance, t)
        L.append(np.linalg.solve(C @ S[-1] @ C.T + V, C @ S[-1]).T)
        J = np.eye(len(A)) - L[-1] @ C
        E = J @ S[-1] @ J.T + L[-1] @ V @ L[-1].T
        S.append(A @ E @ A.T + at(problem.process.covariance, t))
    return np.array(S), np.array(L)


def run_cost(problem, controller, x0, w, v):
    """The cost of one run, through the controller's online interface."""
    run, x, cost = controller.start(), x0, 0.0
    target = 0.0 if problem.cost.target is None else problem.cost.target
    for t, (A, B, C, Q, R, N) in enumerate(zip(*problem.stages, strict=True)):
        u = run.step(C @ x + v[t])
        off = x - at(target, t, 1)
        cost += off @ Q @ off + u @ R @ u + 2 * off @ N @ u
        x = A @ x + B @ u + w[t]
    off = x - at(target, -1, 1)
    return cost + off @ problem.cost.terminal @ off


def quadratic_form(problem, controller):
    """The cost at the means, and each noise's own block of the cost, by probing runs."""
    means = [np.array(mean) for mean in problem.means]

    def cost(source=0, t=0, change=0.0):
        x0, w, v = moved = [mean.copy() for mean in means]
        moved[source][t] += change
        return run_cost(problem, controller, x0[0], w, v)

    base, blocks = cost(), []
    for source, mean in enumerate(means):
        basis = np.eye(mean.shape[1])

        def form(t, e, source=source):
            return (cost(source, t, e) + cost(source, t, -e)) / 2 - base

        blocks.append(
            [
                np.array([[form(t, a + b) - form(t, a - b) for a in basis] for b in basis]) / 4
                for t in range(len(mean))
            ]
        )
    return base, blocks


def kl_support(F, nominal, radius):
    """max <F, Sigma> over a KL ball, by minimising the dual function with SciPy."""
    weights = np.maximum(np.linalg.eigvals(F @ nominal).real, 0)
    if radius == 0 or weights.max() < 1e-300:
        return weights.sum()

    def dual(s):
        tau = 2 * weights.max() * (1 + np.exp(s))
        return tau * radius - tau / 2 * np.log1p(-2 * weights / tau).sum()

    options = {"xatol": 1e-10}
    return scipy.optimize.minimize_scalar(dual, bounds=(-30, 30), options=options).fun


def kl_worst_case(problem, controller):
    base, blocks = quadratic_form(problem, controller)
    return base + sum(
        kl_support(F, at(ball.covariance, t), at(ball.radius, t, 0))
        for ball, source in zip(problem.sets, blocks, strict=True)
        for t, F in enumerate(source)
    )


def kl(sigma, nominal):
    ratio = np.linalg.solve(nominal, sigma)
    return (np.trace(ratio) - len(sigma) - np.linalg.slogdet(ratio)[1]) / 2


def gelbrich(sigma, nominal):
    root = scipy.linalg.sqrtm(nominal).real
    cross = np.sqrt(np.maximum(np.linalg.eigvalsh(root @ sigma @ root), 0)).sum()
    return np.sqrt(max(np.trace(sigma + nominal) - 2 * cross, 0))


def exact_lqg_cost(A, B, C, Q, R, terminal, X0, W, V, w, horizon):
    """The optimal cost for arrays of fractions, singular ones too, without any rounding."""

    def solution(S, Y):  # Gauss-Jordan; a zero pivot of S >= 0 heads a zero row
        rows = np.hstack([S, Y])
        for i in range(len(S)):
            if rows[i, i]:
                pivot = rows[i] / rows[i, i]
                rows = rows - np.outer(rows[:, i], pivot)
                rows[i] = pivot
        return rows[:, len(S) :]

    P, p, cost, prices = terminal, 0 * w, 0, []
    for _ in range(horizon):
        curvature, h = R + B.T @ P @ B, P @ w + p
        K, k = solution(curvature, B.T @ P @ A), solution(curvature, B.T @ h)
        cost += np.trace(P @ W) + (w.T @ (h + p) - k.T @ curvature @ k).item()
        prices.insert(0, K.T @ curvature @ K)
        P, p = Q + A.T @ P @ A - prices[0], (A - B @ K).T @ h
    S, cost = X0, cost + np.trace(P @ X0)
    for price in prices:
        error = S - S @ C.T @ solution(C @ S @ C.T + V, C @ S)
        S, cost = A @ error @ A.T + W, cost + np.trace(price @ error)
    return float(cost)


def whole_form(problem, controller):
    """The `F` for which a run costs `(1, xi)' F (1, xi)`, by probing runs; `xi` is absolute."""
    (n, q, p), T = (problem.system.n, problem.system.q, problem.system.p), problem.steps
    G = np.eye(n) if problem.system.G is None else problem.system.G

    def cost(xi):
        x0, w, v = np.split(xi, [n, n + T * q])
        w = [at(G, t) @ w_t for t, w_t in enumerate(w.reshape(T, q))]
        return run_cost(problem, controller, x0, w, v.reshape(T, p))

    return probed(cost, n + T * (q + p))


def probed(cost, size):
    """The matrix of a quadratic function, on `(1, xi)`."""
    basis, zero = np.eye(size), cost(np.zeros(size))
    plus, minus = (np.array([cost(sign * e) for e in basis]) for sign in (1, -1))
    pairs = np.array([[cost(a + b) for a in basis] for b in basis])
    slope = (plus - minus)[None] / 4
    return np.block([[zero, slope], [slope.T, (pairs - plus - plus[:, None] + zero) / 2]])


def foresight_form(problem):
    """The same for the least cost over all inputs, by least squares, where there is no `G`."""
    (T, n, m), stages = problem.stages.B.shape, problem.stages
    target = 0.0 if problem.cost.target is None else problem.cost.target

    def cost(both):
        u, x, w = np.split(both, [T * m, T * m + n])
        total = 0.0
        for t, (A, B, _, Q, R, N) in enumerate(zip(*stages, strict=True)):
            off, u_t = x - at(target, t, 1), u.reshape(T, m)[t]
            total += off @ Q @ off + u_t @ R @ u_t + 2 * off @ N @ u_t
            x = A @ x + B @ u_t + w.reshape(T, n)[t]
        return total + (x - at(target, -1, 1)) @ problem.cost.terminal @ (x - at(target, -1, 1))

    F, u = probed(cost, T * m + n + T * n), slice(1, 1 + T * m)
    least = np.delete(np.delete(F - F[:, u] @ np.linalg.solve(F[u, u], F[u]), u, 0), u, 1)
    return np.pad(least, (0, T * problem.system.p))
