"""A set that the toolkit does not ship: the Fisher-divergence ball. See docs/new-set.md."""

import cvxpy as cp
import numpy as np
import scipy.optimize

import drlqg_cvx as dr


class Fisher(dr.DivergenceBall):
    def phi(self, x):
        return x + cp.inv_pos(x) - 2


nominal = dr.load_problem("example1")


def with_set(kind, radius):
    return nominal.replace(process=kind(1e-3, radius), measurement=kind(1e-3, radius))


certificate = dr.certify(with_set(Fisher, 1.0))
print(certificate.holds, certificate.solution.method, f"{certificate.upper:.6f}")


class FisherBall(dr.AmbiguitySet):
    def constraints(self, sigma):
        H = self.factor  # covariance = H H'
        identity = np.eye(len(H))
        X, Y = (cp.Variable(H.shape, symmetric=True) for _ in range(2))
        return [
            sigma == H @ X @ H.T,
            cp.bmat([[Y, identity], [identity, X]]) >> 0,  # Y >= X^-1
            cp.trace(X + Y) - 2 * len(H) <= self.radius,
        ]


report = dr.check_set(FisherBall([[2, 1], [1, 3]], radius=0.5))
conic = dr.solve(with_set(FisherBall, 1.0))
print(report.holds, conic.method, f"{conic.upper:.4f}")
assert conic.lower <= certificate.upper and certificate.lower <= conic.upper


class FastFisherBall(FisherBall):
    def best_response(self, F):
        if self.radius == 0:
            return self.covariance
        weights, U = np.linalg.eigh(self.factor.T @ F @ self.factor)
        ratios = weights / weights.max() if weights.max() > 0 else np.ones(len(F))

        def eigenvalues(top):  # of X, given the largest
            return (1 - ratios + ratios / top**2) ** -0.5

        def overspent(top):
            x = eigenvalues(top)
            return ((x - 1) ** 2 / x).sum() - self.radius

        x = eigenvalues(scipy.optimize.brentq(overspent, 1, 3 + self.radius, xtol=1e-15))
        return self.factor @ (U * x) @ U.T @ self.factor.T


report = dr.check_set(FastFisherBall([[2, 1], [1, 3]], radius=0.5))
solution = dr.solve(with_set(FastFisherBall, 1.0))
print(report.holds, solution.method, f"{solution.upper:.6f}")
assert certificate.lower <= solution.upper and solution.lower <= certificate.upper


for radius in (0.01, 0.1, 1.0):
    kl = dr.solve(with_set(dr.KLBall, radius)).value
    fisher = dr.solve(with_set(Fisher, 4 * radius)).value
    print(f"KL radius {radius}: KL {kl:.4f}, Fisher {fisher:.4f}")


# Another set, with a parameter of its own that varies with time.
class TraceLimit(dr.AmbiguitySet):
    per_step = {"limit": 0}

    def __init__(self, covariance, limit):
        super().__init__(covariance, radius=1)
        self.limit = limit

    def constraints(self, sigma):
        return [cp.trace(sigma) <= self.limit]  # one number, that of this step


growing = dr.solve(nominal.replace(process=TraceLimit(1e-3, np.linspace(2e-3, 4e-3, 20))))
print(np.trace(growing.noise.process.covariance[[0, -1]], axis1=1, axis2=2).round(5))
