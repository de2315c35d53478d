# %% [markdown]
# # Lesson 5: Your own ambiguity set
#
# **Question.** What we know of a noise is seldom a number of nats. Can we design for exactly what
# we know?
#
# A linear controller's cost depends only on the covariance. So any closed, bounded, convex set of
# covariances makes a game that the sandwich of lesson 3 solves. We climb a ladder of three ways to
# write one.
#
# ## First rung: one line
#
# Let $\chi_i$ be the factors by which the variances have changed, along the axes of the change.
# Say that these errors add up to at most $\rho$:
#
# $$\sum_i \varphi(\chi_i) \le \rho, \qquad \varphi(\chi) = |\chi - 1|.$$

# %%
import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr
from drlqg_cvx import plot


class TotalError(dr.DivergenceBall):
    def phi(self, x):
        return cp.abs(x - 1)


W = np.array([[1.0, 0.0], [0.0, 0.5]])
problem = dr.Problem(
    dr.System([[1.1, 0.1], [0, 0.95]], [0.2, 1], [1, 0]),
    dr.Cost(1, 0.1),
    horizon=10,
    initial=dr.Gaussian(1.0),
    process=TotalError(W, 0.8),
    measurement=dr.Gaussian(1.0),
)
first = dr.solve(problem)
factors = np.sort(np.linalg.eigvals(first.noise.process.covariance[3] @ np.linalg.inv(W)))
print(f"upper {first.upper:.2f}; at step 3 the variances grow by the factors {factors.round(3)}")
assert first.verified and np.allclose(factors, [1, 1.8], atol=1e-4)

# %% [markdown]
# Each unit of error has the same price, so the adversary spends all of it in one direction.
#
# ## Second rung: constraints
#
# A lab reports an error bar for each entry, which no $\varphi$ describes:
#
# $$|\Sigma_{ij} - \hat\Sigma_{ij}| \le \rho \sqrt{\hat\Sigma_{ii} \hat\Sigma_{jj}}.$$
#
# One method says so. The toolkit adds that $\Sigma$ is symmetric and positive semidefinite.


# %%
class ErrorBars(dr.AmbiguitySet):
    def constraints(self, sigma):
        deviations = np.sqrt(np.diag(self.covariance))
        return [cp.abs(sigma - self.covariance) <= self.radius * np.outer(deviations, deviations)]


report = dr.check_set(ErrorBars(W, 0.8))
print("the set passes its checks:", report.holds)
assert report.holds

# %% [markdown]
# Everything else now works with it.

# %%
problem = problem.replace(process=ErrorBars(W, 0.8))
certificate = dr.certify(problem)
controllers = {"LQG": dr.lqg(problem), "robust": certificate.solution}
comparison = dr.compare(problem, controllers, runs=5000, seed=0, noise="worst")
for name, worst in comparison.worst.items():
    print(f"{name}: nominal {comparison.nominal[name]:.1f}, worst case {worst.value:.1f}")
assert certificate.holds
assert certificate.upper < comparison.worst["LQG"].value

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
plot.ellipses(certificate.solution, "process", step=3, ax=left).set_title("The noise at step 3")
plot.gains(controllers, "filter", ax=right).set_title("The filters")
figure.savefig("lesson5_set.png")

worst = certificate.solution.noise.process.covariance[3]
assert np.allclose(np.diag(worst), 1.8 * np.diag(W), rtol=1e-4)
assert worst[0, 1] < 0
assert certificate.solution.filter_gain[4, 1, 0] < 0 < controllers["LQG"].filter_gain[4, 1, 0]

# %% [markdown]
# **What to notice.** The worst noise has both variances at their largest, and a negative
# correlation that the nominal does not have. That misleads LQG, which raises its estimate of the
# second state whenever the sensor reads high. In the robust filter that gain changes sign.
#
# ## Third rung: a closed form
#
# Constraints need a conic solver, which suits about 20 states. A formula for the worst member
# switches the fast path on. Take "the nominal noise, plus an independent disturbance of power at
# most $\rho$": $\Sigma \succeq \hat\Sigma$ with $\operatorname{tr}(\Sigma - \hat\Sigma) \le \rho$.
# The most of $\operatorname{tr}(F \Sigma)$ puts all the power along the top eigenvector of $F$.


# %%
class ExtraPower(dr.AmbiguitySet):
    def constraints(self, sigma):
        return [sigma >> self.covariance, cp.trace(sigma - self.covariance) <= self.radius]

    def best_response(self, F):
        top = np.linalg.eigh(F).eigenvectors[:, -1]
        return self.covariance + self.radius * np.outer(top, top)


assert dr.solve(problem.replace(process=ExtraPower(W, 1.0))).method == "fast"

# %% [markdown]
# ## Exercise 1
#
# It is tempting to spread the power in proportion to $F$. Would that mistake be noticed?
#
# **Answer.** Yes: `check_set` compares a closed form with the constraints, and so does `solve`.


# %%
class Tempting(ExtraPower):
    def best_response(self, F):
        return self.covariance + self.radius * F / np.trace(F)


mistaken = dr.check_set(Tempting(W, 1.0))
print("these checks fail:", [check.name for check in mistaken.checks if not check.passed])
assert dr.check_set(ExtraPower(W, 1.0)).holds
assert not mistaken.holds

# %% [markdown]
# ## Exercise 2
#
# Put the set $\Sigma \preceq (1 + \rho) \hat\Sigma$ on all three noises, with one $\rho$.
# Predict the value and the controller before you solve.
#
# **Answer.** Since $F \succeq 0$, the largest matrix is the worst for every controller. Scaling all
# covariances by one factor leaves the Kalman gains as they are. So LQG is already optimal, and the
# value is $1 + \rho$ times its nominal cost. Robust design pays only if the set can change the
# noises' proportions.


# %%
class Inflated(dr.AmbiguitySet):
    def constraints(self, sigma):
        return [sigma << (1 + self.radius) * self.covariance]


unit = Inflated(1.0, 0.5)
solution = dr.solve(problem.replace(initial=unit, process=Inflated(W, 0.5), measurement=unit))
print(f"{solution.value:.3f} = 1.5 x {comparison.nominal['LQG']:.3f}")
assert np.isclose(solution.value, 1.5 * comparison.nominal["LQG"], rtol=1e-5)
assert np.allclose(solution.filter_gain, controllers["LQG"].filter_gain, atol=1e-3)
