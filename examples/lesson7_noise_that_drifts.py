# %% [markdown]
# # Lesson 7: Noise that drifts
#
# **Question.** Every set so far has contained only *white* noise, which is independent from step to
# step. Real disturbances drift. Does a robust design still help?
#
# We take Example 1 on an infinite horizon, so all costs are averages per step. The true process
# noise has exactly the nominal variance $W = 0.001$ in each of its two entries, but it follows
#
# $$w_{t+1} = c w_t + \sqrt{(1 - c^2) W} e_t ,$$
#
# where $e$ is white noise of unit variance. So $c$ is the correlation of $w$ from one step to the
# next. A system that makes a noise out of white noise, as this one does, is called a
# *shaping filter*. The measurement noise $v$ stays nominal.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr

problem = dr.load_problem("example1").replace(horizon=math.inf)


def drifting(c):
    """The noise (w, v): the filter's state is w, and its third input is the white v."""
    size = np.sqrt(1e-3)
    A, B = c * np.eye(2), size * np.sqrt(1 - c**2) * np.eye(2, 3)
    return dr.Noise(shaping=(A, B, np.eye(3, 2), np.diag([0, 0, size])))


designs = {"LQG": dr.lqg(problem), "a ball at each step": dr.solve(problem)}
for name, design in designs.items():
    print(f"{name}: {dr.expected_cost(problem, design, drifting(0.9)):.3f}")

# %% [markdown]
# The robust design is worse than LQG, and far above its own guarantee of 0.11. Each $w_t$ by itself
# is at the centre of its ball, but the guarantee also assumed independence.
#
# ## The cost, frequency by frequency
#
# The *spectral density* $\Phi(\omega)$ of a noise says how its covariance is spread over the
# frequencies $\omega$, from $-\pi$ to $\pi$ radians per step. Its average over them is the
# covariance. The negative frequencies mirror the positive ones, so the plots leave them out.
# White noise has a constant density. Our drift has the density
# $W (1 - c^2) / \lvert e^{i \omega} - c \rvert^2$, which for $c = 0.9$ is 19 times the nominal at
# the frequency zero.
#
# A stable linear loop does not mix frequencies. Let $T(\omega)$ be its frequency response from the
# noise $(w, v)$ to the signal $(Q^{1/2} x, R^{1/2} u)$, whose squared length is the stage cost.
# That signal has the density $T \Phi T^\ast$, where the star is the conjugate transpose. The mean
# cost is the trace of the signal's covariance, and so the average of the trace of that density.
# With the *sensitivity* $F = T^\ast T$, which is the cost's sensitivity to the noise, it is
#
# $$J = \text{the average over } \omega \text{ of } \mathrm{tr} (F(\omega) \Phi(\omega)) .$$
#
# This is the cost of the earlier lessons, with one covariance for each frequency in place of one
# for each step. So let the adversary choose $\Phi(\omega)$, and limit the *average* of its KL
# divergence from the nominal covariance $\hat\Sigma$ of $(w, v)$. That average is the noise's KL
# divergence per step. It is one constraint, so all the frequencies share one Lagrange multiplier
# $\tau$. At each frequency, the best response is then the formula of lesson 2:
#
# $$\Phi(\omega) = (\hat\Sigma^{-1} - 2 F(\omega) / \tau)^{-1} .$$
#
# The adversary puts its power where the loop is sensitive. `pooled` states this game. The nominal
# is still white: we do not tell the design of the drift. The left picture has the diagonal of the
# worst $\Phi$. The right one has $\mathrm{tr} (F \hat\Sigma)$, for LQG and for the new design.

# %%
joint = designs["one ball on it all"] = dr.solve(problem.pooled(radius=0.1))
left, right = dr.plot.spectra(joint)
left.figure.savefig("lesson7_spectra.png")

costs = {}
for name, design in designs.items():
    costs[name] = [dr.expected_cost(problem, design, drifting(c)) for c in (0, 0.9)]
    print(f"{name:19}  white {costs[name][0]:.4f}, drifting {costs[name][1]:.4f}")

assert round(designs["a ball at each step"].upper, 2) == 0.11
assert costs["one ball on it all"][1] < costs["LQG"][1] < costs["a ball at each step"][1]
assert round(costs["one ball on it all"][0] / costs["LQG"][0], 2) == 1.16

# %% [markdown]
# **What to notice.** LQG is far more sensitive to slow noise than to fast noise, because pushes in
# the same direction add up in the state. The adversary attacks there. So the robust design lowers
# that peak, and pays for it at the higher frequencies. It prepares for a drift without being told
# of one, at a premium of 16% under white noise. The ball at each step fears something else: white
# noise with over four times the nominal variance, on the first state and on the sensor. So its
# filter corrects the second state with about a third of LQG's gain, which does harm here.
#
# ## From LQG to H-infinity
#
# Put the best response back into the Lagrangian. With the radius $\rho$, and the eigenvalues
# $\lambda_i(\omega)$ of $\hat\Sigma F(\omega)$, the worst case is the minimum over $\tau$ of
#
# $$\tau \rho - \frac{\tau}{2} \cdot \text{the average of } \sum_i \log (1 - 2 \lambda_i / \tau) .$$
#
# For a large $\tau$, use $-\log (1 - x) \approx x$. The second term is then the average of
# $\sum_i \lambda_i$, which is the nominal cost, and the best controller is LQG. For a smaller
# $\tau$, the logarithm charges more for a peak than for the same area spread out. The controller
# that minimises it is known as *risk-sensitive* LQG. And the term is defined only if no $\lambda_i$
# exceeds $\tau / 2$. So as a larger radius pushes $\tau$ down, the controller must in the end make
# the highest peak as low as it can. That is H-infinity control, and the peak is the square of the
# H-infinity norm of $T \hat\Sigma^{1/2}$, which is its largest gain at any frequency.

# %%
omega = np.geomspace(1e-2, np.pi, 400)
A, B, C = problem.system.A, problem.system.B, problem.system.C


def top_eigenvalue(controller):
    """The largest lambda_i at each frequency, from the loop's frequency response."""
    z = np.exp(1j * omega)[:, None, None]
    K = controller.D + controller.C @ np.linalg.solve(z * np.eye(2) - controller.A, controller.B)
    w, v = np.eye(2, 3), np.eye(1, 3, 2)  # these pick the two noises from (w, v)
    x = np.linalg.solve(z * np.eye(2) - A - B @ K @ C, w + B @ K @ v)
    u = K @ (C @ x + v)
    T = np.concatenate([x, np.sqrt(0.1) * u], axis=1)  # Q = I and R = 0.1
    return 1e-3 * np.linalg.norm(T, 2, axis=(1, 2)) ** 2


figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
styles = ("#D55E00", "-"), ("#009E73", "-."), ("#0072B2", "--"), ("#000000", ":")
peaks = []
for radius, (colour, style) in zip((0, 0.01, 0.3, 100), styles, strict=True):
    design = dr.solve(problem.pooled(radius))
    curve = top_eigenvalue(design.controller)
    ax.loglog(omega, curve, style, color=colour, label=f"radius {radius}")
    peaks.append(curve.max())
    print(f"radius {radius:<4}  peak {peaks[-1]:.4f}, tau / 2 = {design.multipliers / 2:.4f}")
ax.set(xlabel="frequency, in radians per step", ylabel=r"the largest $\lambda_i$")
ax.legend(frameon=False)
figure.savefig("lesson7_flat.png")

assert peaks == sorted(peaks, reverse=True)
assert abs(peaks[-1] / (design.multipliers / 2) - 1) < 0.01

# %% [markdown]
# At the radius 100 the curve is nearly flat, which is the mark of an H-infinity design. So the
# radius is one dial from LQG to H-infinity, and each setting comes with a guarantee on the mean
# cost.
#
# ## Exercise 1
#
# Does the joint design's guarantee cover the correlation of 0.9? Which correlation does it cover?
#
# **Answer.** Given the past, each of the two entries of $w$ has the mean $c w_{t-1}$ and the
# variance $(1 - c^2) W$. The KL divergence of that Gaussian from the nominal is
# $(c^2 w_{t-1}^2 / W - c^2 - \log (1 - c^2)) / 2$. As $w_{t-1}^2$ has the mean $W$, that is
# $-\log (1 - c^2) / 2$ nats on average. So the two take 1.66 nats a step at $c = 0.9$, and the
# radius of 0.1 reaches only about $c = 0.3$. At 0.9 the design did better than LQG, but it costs
# more than its guarantee.

# %%
for c in 0.3, 0.9:
    nats = -np.log(1 - c**2)
    cost = dr.expected_cost(problem, joint, drifting(c))
    print(f"correlation {c}: {nats:.3f} nats, cost {cost:.4f}, upper {joint.upper:.4f}")
    assert (nats < 0.1) == (cost < joint.upper) == (c == 0.3)

# %% [markdown]
# ## Exercise 2
#
# A constant bias $b$ is the slowest drift of all. How large a bias on the first entry of $w$ fits
# in the joint ball? Check the guarantee there.
#
# **Answer.** Shifting the mean takes $b^2 / (2 W)$ nats at each step, so
# $b = \sqrt{2 \rho W} = 0.014$. That is under half a standard deviation, and it doubles LQG's cost.

# %%
bias = np.sqrt(2 * 0.1 * 1e-3)
biased = dr.Noise(process=dr.Gaussian(1e-3, mean=[bias, 0]))
for name, design in designs.items():
    print(f"{name:19}  {dr.expected_cost(problem, design, biased):.4f}")
assert dr.expected_cost(problem, joint, biased) < joint.upper
assert dr.expected_cost(problem, designs["LQG"], biased) > 2 * costs["LQG"][0]
