# %% [markdown]
# # Lesson 4: The game, and why plain best response cycles
#
# **Question.** Each player's best response is easy: a Kalman filter for the controller, and lesson
# 2's formula for the noise. Why not let them take turns until nothing changes?
#
# We try it on Example 1 of Fochesato et al., with every radius raised to 100.

# %%
import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr
from drlqg_cvx import plot

example = dr.load_problem("example1")
problem = example.with_radius(100)
solution = dr.solve(problem)


def best_reply(problem, noise):
    """LQG, designed for a known noise."""
    known = {"initial": noise.initial, "process": noise.process, "measurement": noise.measurement}
    return dr.lqg(problem.replace(**known))


def take_turns(problem, rounds):
    """The lower and the upper bound of each round."""
    controller, bounds = dr.lqg(problem), []
    for _ in range(rounds):
        worst = dr.worst_case(problem, controller)
        controller = best_reply(problem, worst.noise)
        bounds.append((dr.expected_cost(problem, controller, worst.noise), worst.value))
    return np.transpose(bounds)


lower, upper = take_turns(problem, rounds=30)
print(f"last rounds: upper {upper[-4:].round(2)}, but the value is {solution.value:.2f}")
assert np.isclose(upper[-1], upper[-3], rtol=1e-3)
assert upper.min() > 1.05 * solution.value

# %% [markdown]
# The remedy of Fochesato et al. is to drift toward the best response, BR, instead of jumping:
#
# $$\dot U = \mathrm{BR}(\Sigma) - U, \qquad \dot\Sigma = \mathrm{BR}(U) - \Sigma.$$
#
# The cost is convex in the policy $U$ and linear in $\Sigma$, and from that it follows that the gap
# between the bounds is at most $e^{-t}$ times its first value.

# %%
dynamics = dr.best_response_dynamics(problem, until=6)
print(dynamics)
assert dynamics.holds

figure, axes = plt.subplots(1, 3, figsize=(12, 3.7), layout="constrained")
axes[0].plot(upper, "o-", color="#D55E00", markersize=3, label="upper")
axes[0].plot(lower, "s--", color="#0072B2", markersize=3, label="lower")
axes[0].axhline(solution.value, color="k", linewidth=0.8, label="the value")
axes[0].set(xlabel="round", ylabel="expected cost", title="Taking turns")
axes[0].spines[["top", "right"]].set_visible(False)
axes[0].legend(loc=(0.6, 0.58), frameon=False)
plot.sandwich(dynamics, ax=axes[1]).set_title("Drifting")
plot.gap(dynamics, ax=axes[2]).set_title("Its gap")
figure.savefig("lesson4_game.png")

# %% [markdown]
# **What to notice.** Taking turns settles into a cycle of two rounds. With a large radius the
# adversary throws nearly everything at the controller's weakest direction. The controller then
# guards that direction alone and exposes another, as in matching pennies. An average remembers
# both attacks. `solve` averages too, and extrapolates, so it needs only a dozen rounds here.
#
# ## The equilibrium, as the radius grows
#
# On the left is the least favourable process noise, and on the right the filter that answers it. In
# this lesson's notebook, a slider moves the radius.


# %%
def equilibrium(radius):
    found = dr.solve(example.with_radius(radius))
    figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.6), layout="constrained")
    plot.ellipses(found, "process", step=5, ax=left).set_title(f"The noise at radius {radius:.3g}")
    plot.gains({"LQG": dr.lqg(example), "DR-LQG": found}, ax=right).set_title("The filters")
    right.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


equilibrium(radius=3).savefig("lesson4_equilibrium.png")

# %% tags=["active-ipynb"]
# from IPython.display import display
# from ipywidgets import FloatLogSlider, interact
#
#
# @interact(radius=FloatLogSlider(1, min=-2, max=2, continuous_update=False))
# def show(radius):
#     figure = equilibrium(radius)
#     display(figure)
#     plt.close(figure)

# %% [markdown]
# ## Exercise 1
#
# Does taking turns work at the radii 0.1, 1 and 30?
#
# **Answer.** At the small ones. There the worst noise hardly depends on the controller, so the two
# responses together are a contraction. Nothing warns you when they stop being one, except the gap.

# %%
gaps = {}
for radius in 0.1, 1, 30:
    lower, upper = take_turns(example.with_radius(radius), rounds=30)
    gaps[radius] = 1 - lower[-1] / upper[-1]
    print(f"radius {radius:4}: relative gap {abs(gaps[radius]):.4f} after 30 rounds")
assert max(gaps[0.1], gaps[1]) < 1e-8 < 0.05 < gaps[30]

# %% [markdown]
# ## Exercise 2
#
# Show that `solution` is an equilibrium: neither player gains by changing alone. Then find the
# flaw in this short cut: "design LQG, find its worst noise, and design LQG for that".
#
# **Answer.** At the equilibrium each player is a best response to the other. The short cut is
# round two of taking turns. It guards against the worst noise for another controller, not its own.

# %%
if_noise_changes = dr.worst_case(problem, solution).value
if_controller_changes = dr.expected_cost(
    problem, best_reply(problem, solution.noise), solution.noise
)
assert np.allclose([if_noise_changes, if_controller_changes], solution.value, rtol=1e-8)

feared = dr.worst_case(problem, dr.lqg(problem)).noise
short_cut = best_reply(problem, feared)
believed, true = (
    dr.expected_cost(problem, short_cut, feared),
    dr.worst_case(problem, short_cut).value,
)
print(f"the short cut promises {believed:.2f}, but can cost {true:.2f}")
assert believed < solution.value < true
