# %% [markdown]
# # Lesson 6: A wrong plant
#
# **Question.** In lesson 1, an actuator that was 3% too strong destabilised Doyle's plant, under
# LQG and under a design that is robust to noise. What does guard against a wrong model?
#
# If the true input matrix is $(1 + 0.2 \Delta) B$, the model sees an extra noise $0.2 \Delta u$ at
# its input. That noise grows with $u$, so no ball of a fixed radius holds it. Shifting the mean of
# a standard normal noise by that much takes $\frac12 (0.2 \Delta u)^2$ nats. So we give the input a
# noise of its own, and let its radius grow with $u$:
#
# $$\mathrm{KL} \le \tfrac12 (0.2 u)^2 \quad \text{at each step}.$$
#
# This *decision-dependent* set holds every $\Delta$ from $-1$ to $1$, even one that keeps changing.
# The plant's own noise, which we know, enters through a second channel.

# %%
import math
import textwrap

import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr

growth = math.exp(0.1)
A, B = growth * np.array([[1, 0.1], [0, 1]]), np.array([1 - 0.9 * growth, growth - 1])


def doyle(at_the_input):
    return dr.Problem(
        dr.System(A, B, [1, 0], G=np.column_stack([B, [1, 1]])),
        dr.Cost(100 * np.ones((2, 2)), 1),
        horizon=math.inf,
        process=dr.Product(at_the_input, dr.Gaussian(10)),
        measurement=dr.Gaussian(10),
    )


problem = doyle(dr.EndogenousKLBall(1, radius=0, E2=0.2))
guaranteed = dr.solve(problem)
print(f"{guaranteed.lower:.0f} <= value <= {guaranteed.upper:.0f}")

# %% [markdown]
# We compare it with LQG, and with a design for an ordinary, large ball on the same noise. The
# *gain margin* of a loop is the range of factors on the input for which it stays stable.

# %%
controllers = {
    "LQG": dr.lqg(problem),
    "a ball of noises": dr.solve(doyle(dr.KLBall(1, radius=10))),
    "decision-dependent": guaranteed,
}


def cost_at(factor, controller):
    """An unstable loop has an infinite cost."""
    return dr.expected_cost(problem, controller, system=dr.System(A, factor * B, [1, 0]))


factors, stable = np.linspace(0.55, 1.3, 376), {}
styles = ("#D55E00", "-"), ("#009E73", "-."), ("#0072B2", "--")
figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for (name, controller), (colour, style) in zip(controllers.items(), styles, strict=True):
    costs = np.array([cost_at(factor, controller) for factor in factors])
    ax.semilogy(factors, costs, style, color=colour, label=name)
    least, greatest = stable[name] = factors[np.isfinite(costs)][[0, -1]]
    nominal = cost_at(1, controller)
    print(f"{name:18}  costs {nominal:6,.0f}, and is stable from {least:.2f} to {greatest:.2f}")
ax.hlines(guaranteed.upper, 0.8, 1.2, color="#0072B2", linestyle=":", label="its guarantee")
ax.set(xlabel="true actuator gain over the modelled one", ylabel="expected cost per step")
ax.set_ylim(1e4, 1e6)
ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1))
figure.savefig("lesson6_plant.png")

assert max(stable["LQG"][1], stable["a ball of noises"][1]) < 1.02
assert max(cost_at(factor, guaranteed) for factor in np.linspace(0.8, 1.2, 9)) <= guaranteed.upper

# %% [markdown]
# **What to notice.** Each curve ends where its loop goes unstable. LQG has almost no margin, and
# the ball of noises adds very little: noise that is independent of the state cannot destabilise a
# loop, so that design has no reason to prepare for it. The decision-dependent design is stable over
# the whole range that we asked for, and stays under its bound there. It pays for that with nearly
# three times LQG's cost on the modelled plant. Its bracket is closed, so no linear controller has a
# better guarantee for this set.
#
# ## Exercise 1
#
# How large an error in the gain can any controller be guaranteed for?
#
# **Answer.** Ask for 100%. That set holds an actuator that does nothing, and the plant is unstable,
# so `solve` refuses. Its message gives the largest share of the set that worked.

# %%
try:
    dr.solve(doyle(dr.EndogenousKLBall(1, radius=0, E2=1.0)))
except dr.ProblemError as error:
    print(textwrap.fill(str(error), 90))
bold = dr.solve(doyle(dr.EndogenousKLBall(1, radius=0, E2=0.5)))
print(f"for 50%, the guarantee is {bold.upper:.3g}")
assert bold.upper > 10 * guaranteed.upper

# %% [markdown]
# ## Exercise 2
#
# Fochesato et al. design for such sets by a linearised scheme, whose value is `estimate`. Is that a
# bound? Look for a bad plant in their Example 2 with `worst_plant`.
#
# **Answer.** It is not. That scheme's adversary knows only what the controller knows, while a wrong
# matrix acts on the true state. The true bound of that controller is `upper`.

# %%
example = dr.load_problem("example2")
linearized = dr.solve(example, "linearized")
found = dr.worst_plant(example, linearized)
print(
    f"estimate {linearized.estimate:.0f}, a plant {found.value:.0f}, upper {linearized.upper:.0f}"
)
assert linearized.estimate < found.value <= linearized.upper
