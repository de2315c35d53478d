# %% [markdown]
# # Lesson 3: The sandwich
#
# **Question.** The controller may be any causal function, and the noise any law in the balls. How
# can such a game be solved, and how would we know?
#
# Tie one player's hands at a time. If the noise must be Gaussian and is announced first, the cost
# can only fall: that is the lower problem (L). If the controller must be linear and is announced
# first, it can only rise: the upper problem (U). So (L) $\le$ value $\le$ (U), and both are convex
# programs. If they meet, the game is solved.
#
# Both start from the Riccati recursion, which no noise changes. $P_t$ prices the state, and
# $\Theta_t$ prices the error of its estimate. Every nominal covariance here is the identity.

# %%
import cvxpy as cp
import numpy as np

import drlqg_cvx as dr
from drlqg_cvx import plot

A, B, C = np.array([[1.1, 0.1], [0, 0.95]]), np.array([[0.2], [1]]), np.array([[1.0, 0]])
Q, R, T, radius = np.eye(2), np.array([[0.1]]), 6, 1.0
n, p = 2, 1

P, Theta = {T: Q}, {}
for t in reversed(range(T)):
    curvature = R + B.T @ P[t + 1] @ B
    K = np.linalg.solve(curvature, B.T @ P[t + 1] @ A)
    Theta[t] = K.T @ curvature @ K
    P[t] = Q + A.T @ P[t + 1] @ A - Theta[t]

# %% [markdown]
# ## The lower problem
#
# Against known Gaussian noise the best controller is LQG, and it costs
#
# $$\langle P_0, X_0 \rangle + \sum (\langle P_{t+1}, W_t \rangle + \langle \Theta_t,E_t \rangle),$$
#
# where $\langle P, W \rangle$ is the trace of $P W$,
# $E_t = S_t - S_t C^\top (C S_t C^\top + V_t)^{-1} C S_t$ is the Kalman filter's error and
# $S_{t+1} = A E_t A^\top + W_t$. The adversary wants $E_t$ large, so "=" may become "$\preceq$",
# which a Schur complement makes a linear matrix inequality.


# %%
def member(d, constraints):
    """A covariance in the KL ball about the identity."""
    sigma = cp.Variable((d, d), symmetric=True)
    constraints.append(cp.trace(sigma) - cp.log_det(sigma) - d <= 2 * radius)
    return sigma


constraints = []
S = member(n, constraints)
cost = cp.trace(P[0] @ S)
for t in range(T):
    W, V, E = member(n, constraints), member(p, constraints), cp.Variable((n, n), symmetric=True)
    constraints.append(cp.bmat([[S - E, S @ C.T], [C @ S, C @ S @ C.T + V]]) >> 0)
    cost += cp.trace(P[t + 1] @ W) + cp.trace(Theta[t] @ E)
    S = A @ E @ A.T + W
lower = cp.Problem(cp.Maximize(cost), constraints).solve(cp.CLARABEL)

# %% [markdown]
# ## The upper problem
#
# With filter gains $L_t$, the cost is $\sum_i \langle F_i, \Sigma_i \rangle$ over the noises. From
# $\Lambda_T = 0$, let $M_t = \Theta_t + A^\top \Lambda_{t+1} A$ and
# $\Lambda_t = (I - L_t C)^\top M_t (I - L_t C)$.
# Then $F$ is $P_0 + \Lambda_0$ for $x_0$, $P_{t+1} + \Lambda_{t+1}$ for $w_t$,
# and $L_t^\top M_t L_t$ for $v_t$.
#
# All of these are linear in $Y_t = [I, -L_t]^\top M_t [I, -L_t]$, which we relax to any
# $Y_t \succeq 0$ with $M_t$ in its corner. Each noise then takes its worst value, which by duality
# is the least $\tau \rho - \frac{\tau}{2} \log\det(I - 2 F / \tau)$ over $\tau$.


# %%
def worst(F, constraints):
    """An expression whose least value is the most of <F, Sigma> over the ball."""
    d = F.shape[0]
    tau, Z = cp.Variable(), cp.vec_to_upper_tri(cp.Variable(d * (d + 1) // 2)).T
    # The product of the diagonal of a triangular Z is then at most det(tau I - 2 F).
    constraints.append(cp.bmat([[tau * np.eye(d) - 2 * F, Z], [Z.T, cp.diag(cp.diag(Z))]]) >> 0)
    return tau * radius + cp.sum(cp.rel_entr(tau, cp.diag(Z))) / 2


constraints, cost, Lambda = [], 0, np.zeros((n, n))
for t in reversed(range(T)):
    Y = cp.Variable((n + p, n + p), PSD=True)
    constraints.append(Y[:n, :n] == Theta[t] + A.T @ Lambda @ A)
    cost += worst(P[t + 1] + Lambda, constraints) + worst(Y[n:, n:], constraints)
    Lambda = np.hstack([np.eye(n), C.T]) @ Y @ np.vstack([np.eye(n), C])
cost += worst(P[0] + Lambda, constraints)
upper = cp.Problem(cp.Minimize(cost), constraints).solve(cp.CLARABEL)

# %% [markdown]
# ## They meet
#
# `certify` builds the same two programs, and compares them with a method that uses no conic
# solver. The picture shows the two bounds at every stage of an iteration that starts from LQG.

# %%
ball = dr.KLBall(1.0, radius)
problem = dr.Problem(dr.System(A, B, C), dr.Cost(Q, R), T, ball, ball, ball)
certificate = dr.certify(problem)
print(f"our (L) = {lower:.3f}, our (U) = {upper:.3f}, the toolkit's value {certificate.upper:.3f}")
assert certificate.holds
assert np.allclose([lower, upper], certificate.upper, rtol=1e-5)

ax = plot.sandwich(dr.best_response_dynamics(problem, until=6))
ax.axhline(lower, color="k", linewidth=0.8, label="(L) and (U), solved")
ax.legend(frameon=False)
ax.figure.savefig("lesson3_sandwich.png")

# %% [markdown]
# **What to notice.** Neither restriction costs its player anything: a linear controller is optimal
# and a Gaussian noise is worst. And a bound needs no optimum. Any noise in the balls gives a lower
# bound, and any controller an upper one, so the bracket is valid all along the picture.
#
# ## Exercise 1
#
# Bracket the value without any optimisation, from the LQG controller alone.
#
# **Answer.** The nominal noise is in the balls and LQG is the best reply to it, so its nominal cost
# is a lower bound. Its worst case is an upper bound. These are the left ends of the picture.

# %%
standard = dr.lqg(problem)
bracket = dr.expected_cost(problem, standard), dr.worst_case(problem, standard).value
print(f"{bracket[0]:.2f} <= {certificate.upper:.2f} <= {bracket[1]:.2f}")
assert bracket[0] < certificate.lower <= certificate.upper < bracket[1]

# %% [markdown]
# ## Exercise 2
#
# You can pay to learn one fact about the process noise: that its entries are uncorrelated, or that
# the first has exactly its nominal variance. Add each to (L). Which is worth more?
# `dr.conic.lower_program` gives the program with its quantities by name.
#
# **Answer.** Either takes moves from the adversary, so the value can only fall. But the worst noise
# made little use of correlation. It pushed the first state, which is the unstable one.

# %%
program = dr.conic.lower_program(problem)
W, values = program.named["W"], {}
for fact, constraint in {"uncorrelated": W[:, 0, 1] == 0, "variance": W[:, 0, 0] == 1}.items():
    informed = program.subject_to(constraint)
    informed.solve()
    values[fact] = informed.cost.value
    print(f"{fact}: the value falls from {certificate.upper:.2f} to {values[fact]:.2f}")
assert bracket[0] < values["variance"] < values["uncorrelated"] < certificate.lower
