# %% [markdown]
# # Lesson 1: LQG, and how it fails
#
# **Question.** LQG is the best controller there is, for one plant and one noise. What happens when
# the noise is not as modelled? And when the plant is not?
#
# Take a cart that random forces push about, with a sensor for its position. The data sheet gives
# the sensor's error as 1 cm. We trust the force model, but not the data sheet: the sensor's noise
# may be any law whose Kullback-Leibler (KL) divergence from it is at most 5. That lets the error be
# up to 3.7 cm. DR-LQG is the controller whose worst case in this *ball* of laws is least.

# %%
import math

import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr
from drlqg_cvx import plot

dt = 0.1
cart = dr.Problem(
    dr.System(A=[[1, dt], [0, 1]], B=[dt**2 / 2, dt], C=[1, 0]),
    dr.Cost(Q=[1e4, 0], R=100),
    horizon=math.inf,
    process=dr.Gaussian([0, 1e-4]),
    measurement=dr.KLBall(0.01**2, radius=5),
)
robust = dr.solve(cart)
controllers = {"LQG": dr.lqg(cart), "DR-LQG": robust}
comparison = dr.compare(cart, controllers, runs=4000, seed=0, noise="worst", steps=200)
print(comparison)

# %%
ORANGE, BLUE = "#D55E00", "#0072B2"
largest = 100 * math.sqrt(robust.noise.measurement.covariance[0, 0])  # in cm
errors = np.linspace(0.5, largest, 40)
noises = [dr.Noise(measurement=(error / 100) ** 2) for error in errors]

figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
for name, colour, style in ("LQG", ORANGE, "-"), ("DR-LQG", BLUE, "--"):
    costs = [dr.expected_cost(cart, controllers[name], noise) for noise in noises]
    left.plot(errors, costs, style, color=colour, linewidth=2, label=name)
left.axhline(robust.upper, color=BLUE, linestyle=":", label="DR-LQG's guarantee")
left.axvline(1, color="0.6", linewidth=1, label="the data sheet")
left.set(xlabel="the sensor's true error (cm)", ylabel="expected cost per step", ylim=0)
left.set_title("A cart whose sensor is worse than promised")
left.spines[["top", "right"]].set_visible(False)
left.legend(frameon=False, loc=(0.2, 0.66))
plot.histograms(comparison, ax=right).set_title(f"4,000 runs at {largest:.1f} cm")
figure.savefig("why.png", dpi=100)

assert comparison.nominal["LQG"] < comparison.nominal["DR-LQG"]
assert comparison.worst["LQG"].value > 1.7 * robust.upper

# %% [markdown]
# **What to notice.** For a fixed linear controller the cost is linear in each covariance. LQG is
# cheapest at the data sheet's figure, but it trusts the sensor, so its cost climbs steeply. DR-LQG
# pays a premium there, and in return stays under its guarantee for every noise in the ball.
#
# ## What robustness to noise does not cure
#
# Doyle (1978) gave a plant whose LQG loop goes unstable when the actuator is only slightly
# stronger than modelled. We sample it every 0.1 s, and multiply `B` by a factor.

# %%
growth = math.exp(dt)
A, B = growth * np.array([[1, dt], [0, 1]]), np.array([1 + (dt - 1) * growth, growth - 1])
factors = np.linspace(0.88, 1.08, 201)


def doyle(q):
    """Both the weight and the process noise are `q` times a matrix of ones."""
    ones = np.ones((2, 2))
    return dr.Problem(
        dr.System(A, B, [1, 0]),
        dr.Cost(q * ones, 1),
        horizon=math.inf,
        process=dr.Gaussian(q * dt * ones),
        measurement=dr.KLBall(1 / dt, radius=5),
    )


def costs_by_factor(problem, controller):
    """An unstable loop has an infinite cost."""
    plants = (dr.System(A, factor * B, [1, 0]) for factor in factors)
    return np.array([dr.expected_cost(problem, controller, system=plant) for plant in plants])


problem = doyle(q=100)
designs = ("LQG", dr.lqg(problem), ORANGE, "-"), ("DR-LQG", dr.solve(problem), BLUE, "--")
figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for name, controller, colour, style in designs:
    costs = costs_by_factor(problem, controller)
    stable = factors[np.isfinite(costs)]
    label = f"{name}: stable from {stable[0]:.3f} to {stable[-1]:.3f}"
    ax.semilogy(factors, costs, style, color=colour, label=label)
    for unstable in (factors[0], stable[0]), (stable[-1], factors[-1]):
        ax.axvspan(*unstable, color=colour, alpha=0.12, linewidth=0)
    print(label)
    assert 1 < stable[-1] < 1.03
ax.axvline(1, color="0.6", linewidth=1)
ax.text(1.05, 0.5, "unstable", ha="center", transform=ax.get_xaxis_transform())
ax.margins(x=0)
ax.set(xlabel="true actuator gain over the modelled one", ylabel="expected cost per step")
ax.legend(loc="lower left", bbox_to_anchor=(0, 1), frameon=False)
figure.savefig("lesson1_doyle.png")

# %% [markdown]
# **What to notice.** An actuator 3% too strong destabilises both loops. The sets hold noises that
# are independent of the state, and such a noise can never destabilise a loop, so the design has no
# reason to guard against it. A wrong plant needs another kind of set: see lesson 6.
#
# ## Exercise 1
#
# Which of the cart's two gains does the ambiguity change, the feedback gain or the filter gain?
#
# **Answer.** Only the filter's. The feedback gain comes from a Riccati equation in which no
# covariance appears. The robust filter expects a worse sensor, so it corrects less.

# %%
standard = controllers["LQG"]
print("K:", standard.feedback_gain.ravel(), robust.feedback_gain.ravel())
print("L:", standard.filter_gain.ravel(), robust.filter_gain.ravel())
assert np.allclose(standard.feedback_gain, robust.feedback_gain)
assert (robust.filter_gain < standard.filter_gain).all()

# %% [markdown]
# ## Exercise 2
#
# Doyle's point is that the margin can be made as small as one likes. Find the largest stable factor
# of the LQG loop for `q` = 1, 10 and 100.
#
# **Answer.** It falls toward 1. A larger `q` asks for a faster regulator and a faster filter, and
# together they lean ever harder on the model.

# %%
margins = []
for q in 1, 10, 100:
    costs = costs_by_factor(doyle(q), dr.lqg(doyle(q)))
    margins.append(factors[np.isfinite(costs)][-1] - 1)
    print(f"q = {q:3}: the actuator may be {margins[-1]:.1%} too strong")
assert margins[0] > margins[1] > margins[2]
