# %% [markdown]
# # Lesson 6: A wrong plant
#
# **Question.** In lesson 1, robustness to noise did not help against a wrong model. What does?
#
# If the true matrix is $A + \Delta$, the model sees an extra noise $\Delta x$, which grows with the
# state. Shifting the mean of $N(0, W)$ by that much costs $\frac12 |W^{-1/2} \Delta x|^2$ nats. So
# we let the radius grow with the state too:
#
# $$\mathrm{KL}_t \le \rho + \tfrac12 |E_1 x_t|^2.$$
#
# This holds every plant with $\Delta = W^{1/2} D E_1$ and $\|D\| \le 1$. The data are those of
# Example 2 of Fochesato et al.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import drlqg_cvx as dr

A, B, C = np.array([[1.05, -0.05], [0.5, 1.05]]), [0.2157, 0.2367], [-200, 100]
W = np.array([[0.047, 0.095], [0.095, 0.2]])
root = scipy.linalg.sqrtm(W)
E1 = np.linalg.solve(root, [[0.047, 0.03], [0, 0.047]])
terminal = 1e-3 * np.array([[0.625, -0.275], [-0.275, 0.125]])
problem = dr.Problem(
    dr.System(A, B, C),
    dr.Cost([[0.25, -0.25], [-0.25, 0.25]], 1e-3, terminal),
    horizon=50,
    initial=dr.Gaussian(1e-4, mean=[0.1, 0.1]),
    process=dr.EndogenousKLBall(W, 1e-5, E1=E1),
    measurement=dr.Gaussian(1.0),
)
guaranteed, linearized = dr.solve(problem), dr.solve(problem, "linearized")
print(guaranteed, linearized, sep="\n\n")

# %% [markdown]
# `"guaranteed"` minimises a true bound. `"linearized"` is the scheme of Fochesato et al., and its
# `estimate` is the value that they compute. We try both on a line of plants through the set.

# %%
DELTA = np.array([[0.2275, 0.042], [0.439, 0.0906]])
controllers = {"LQG": dr.lqg(problem), "guaranteed": guaranteed, "linearized": linearized}


def cost_on(delta, controller):
    return dr.expected_cost(problem, controller, system=dr.System(A + delta, B, C))


shares = np.linspace(-1, 1, 41)
costs = {name: [cost_on(s * DELTA, each) for s in shares] for name, each in controllers.items()}

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for name, colour, style in zip(
    costs, ("#D55E00", "#0072B2", "#009E73"), ("-", "--", "-."), strict=True
):
    ax.semilogy(shares, costs[name], style, color=colour, label=name)
ax.axhline(guaranteed.upper, color="#0072B2", linestyle=":", label="the bound of guaranteed")
ax.axhline(linearized.estimate, color="#009E73", linewidth=0.8, label="the estimate of linearized")
ax.set(xlabel=r"$s$, where the true matrix is $A + s \Delta$", ylabel="expected cost")
ax.legend(frameon=False)
figure.savefig("lesson6_plant.png")

assert max(costs["guaranteed"]) <= guaranteed.upper < max(costs["LQG"])
assert linearized.estimate < max(costs["linearized"]) <= linearized.upper

# %% [markdown]
# **What to notice.** LQG is a little cheaper on the modelled plant, and ruinous at the edge of the
# set. The guaranteed controller stays under its bound. The linearized one exceeds its estimate
# tenfold: that scheme's adversary knows only what the controller knows, while a wrong matrix acts
# on the true state. An estimate is not a bound.
#
# The bracket does not close here. Its upper end lets the adversary see the whole loop, its lower
# end comes from one family of adversaries, and the design problem is not convex.
#
# ## Exercise 1
#
# Was the test fair? Show that `DELTA` is in the set.
#
# **Answer.** Solve $\Delta = W^{1/2} D E_1$ for $D$, and take its largest singular value.

# %%
size = np.linalg.norm(np.linalg.solve(root, DELTA) @ np.linalg.inv(E1), 2)
print(f"|D| = {size:.4f}")
assert size <= 1

# %% [markdown]
# ## Exercise 2
#
# Would an ordinary KL ball do as well, if only it were large? Design for the radii 1 and 100, and
# try the plant $A + \Delta$. Does each design keep its promise?
#
# **Answer.** Neither does. An ordinary ball holds only noise that is independent of the state, so
# its bound says nothing about this plant, whatever the radius.

# %%
for radius in 1, 100:
    ordinary = dr.solve(problem.replace(process=dr.KLBall(W, radius)))
    cost = cost_on(DELTA, ordinary)
    print(f"radius {radius:3}: promises {ordinary.upper:.0f}, costs {cost:.0f}")
    assert cost > max(ordinary.upper, guaranteed.upper)
