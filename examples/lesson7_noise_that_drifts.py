# %% [markdown]
# # Lesson 7: Noise that drifts
#
# **Question.** Every set so far has held *white* noise, which is independent from step to step.
# Real disturbances drift. Does a robust design still help?
#
# We take Example 1 over 50 steps. The true process noise has exactly the nominal variance, but each
# step is correlated with the one before.

# %%
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import drlqg_cvx as dr

T = 50
problem = dr.load_problem("example1").replace(horizon=T)


def drifting(correlation):
    """The law of the whole noise: x_0, then every w_t, then every v_t."""
    over_time = scipy.linalg.toeplitz(correlation ** np.arange(T))
    W, V = np.kron(over_time, 1e-3 * np.eye(2)), 1e-3 * np.eye(T)
    return dr.Noise(joint=scipy.linalg.block_diag(np.zeros((2, 2)), W, V))


designs = {"LQG": dr.lqg(problem), "a ball at each step": dr.solve(problem)}
for name, design in designs.items():
    print(f"{name}: {dr.expected_cost(problem, design, drifting(0.9)):.1f}")

# %% [markdown]
# The robust design is worse than LQG, and far above its own guarantee of 5.5. Each $w_t$ by itself
# is at the centre of its ball, but the guarantee also assumed independence.
#
# The cure is one ball on the whole noise $\xi = (x_0, w_0, \dots, w_{T-1}, v_0, \dots, v_{T-1})$.
# Its members may be correlated. The nominal is still white: we do not tell the design of the drift.

# %%
joint = designs["one ball on it all"] = dr.solve(problem.pooled(radius=5))
correlations = np.linspace(0, 0.9, 10)
styles = ("#D55E00", "-"), ("#009E73", "-."), ("#0072B2", "--")

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.8), layout="constrained")
costs = {}
for (name, design), (colour, style) in zip(designs.items(), styles, strict=True):
    costs[name] = [dr.expected_cost(problem, design, drifting(c)) for c in correlations]
    left.plot(correlations, costs[name], style, color=colour, label=name)
    print(f"{name:19}  white {costs[name][0]:.2f}, drifting {costs[name][-1]:.2f}")
left.set(xlabel="true correlation from step to step", ylabel="expected cost", ylim=0)
left.legend(frameon=False)

first_entries = slice(2, 2 + 2 * T, 2)  # of each w_t
feared = joint.noise.joint.covariance[first_entries, first_entries] / 1e-3
image = right.imshow(feared - np.eye(T), cmap="Oranges")
right.set(xlabel="step", ylabel="step", title="The covariance that the adversary adds")
figure.colorbar(image, label="in units of the nominal variance")
figure.savefig("lesson7_drift.png")

assert feared.max() < 1.5
assert round(designs["a ball at each step"].upper, 1) == 5.5
assert costs["one ball on it all"][-1] < costs["LQG"][-1] < costs["a ball at each step"][-1]

# %% [markdown]
# **What to notice.** The adversary raises no variance by as much as half. It spends its radius
# on pushes in the same direction over many steps, because those add up in the state. So
# the joint design prepares for a drift without being told of one, at a premium of 14% under white
# noise. The ball at each step fears something else, a large independent push, and its answer to
# that does harm here.
#
# ## Exercise 1
#
# Does the joint design's guarantee cover the correlation of 0.9? Which correlation does it cover?
#
# **Answer.** It does not: that law is 81 nats from the nominal. The radius of 5 reaches a
# correlation of 0.3. Beyond it the design did well, but nothing promised that.

# %%
for correlation in 0.3, 0.9:
    nats = problem.pooled(5).joint.divergence(drifting(correlation).joint)
    cost = dr.expected_cost(problem, joint, drifting(correlation))
    print(f"correlation {correlation}: {nats:.1f} nats, cost {cost:.2f}, upper {joint.upper:.2f}")
    assert (nats < 5) == (cost < joint.upper) == (correlation == 0.3)

# %% [markdown]
# ## Exercise 2
#
# A constant bias $b$ is the slowest drift of all. How large a bias on the first entry of $w$ fits
# in the joint ball? Check the guarantee there.
#
# **Answer.** Shifting the mean of $T$ independent noises takes $T b^2 / (2 W)$ nats, so
# $b = \sqrt{2 \rho W / T} = 0.014$. That is under half a standard deviation, and it doubles LQG's
# cost.

# %%
bias = np.sqrt(2 * 5 * 1e-3 / T)
biased = dr.Noise(process=dr.Gaussian(1e-3, mean=[bias, 0]))
for name, design in designs.items():
    print(f"{name:19}  {dr.expected_cost(problem, design, biased):.2f}")
assert dr.expected_cost(problem, joint, biased) < joint.upper
assert dr.expected_cost(problem, designs["LQG"], biased) > 2 * costs["LQG"][0]
