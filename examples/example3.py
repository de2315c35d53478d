"""Four rooms held at 21 degrees for a day, with a weather forecast that goes wrong at night.

This follows Example 3 of Fochesato et al., who print no matrices: the building is our own.
As there, the radii are set in hindsight, 10% above the distance of the true weather.
"""

import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr
from drlqg_cvx import plot

# A step is an hour, and the state is each room's temperature. In an hour a room closes these
# shares of its difference to the outdoors and to its neighbours.
F = np.array([0.10, 0.08, 0.12, 0.06])
walls = np.array([[0, 0.1, 0.05, 0], [0.1, 0, 0, 0.05], [0.05, 0, 0, 0.1], [0, 0.05, 0.1, 0]])
A = np.eye(4) + walls - np.diag(F + walls.sum(axis=1))
B = 0.5 * np.eye(4)  # degrees an hour for each kilowatt
C = np.eye(4)[[0, 3]]  # two rooms have a thermometer

hours = np.arange(24)  # from noon
forecast = np.round(10 + 4 * np.cos(2 * np.pi * (hours - 3) / 24), 1)  # with a deviation of 1
front = np.exp(-(((hours - 14) / 4) ** 2))
bias, deviation = 3 * front + 0.2, 1 + front


def weather(mean, deviation):
    """The process noise of an outdoor temperature. One number moves four rooms: rank one."""
    return np.multiply.outer(deviation**2, np.outer(F, F)), np.outer(mean, F)


kl = (bias**2 + deviation**2 - 1) / 2 - np.log(deviation)
wasserstein = np.linalg.norm(F) * np.hypot(bias, deviation - 1)
W, w = weather(forecast, 1.0)
problem = dr.Problem(
    dr.System(A, B, C),
    dr.Cost(1.0, 0.01, target=[21, 21, 21, 21]),
    horizon=24,
    initial=dr.Gaussian(0.1, mean=[20.5, 19.75, 20, 20.2]),
    process=dr.EndogenousKLBall(W, radius=1.1 * kl, mean=w),
    measurement=dr.Gaussian(0.04),
)

guaranteed = dr.solve(problem)
controllers = {
    "LQG": dr.lqg(problem),
    "W-DRC": dr.wdrc(problem, theta=1.1 * wasserstein.mean()),
    "paper's scheme": dr.solve(problem, "linearized").controller,
    "guaranteed": guaranteed.controller,
}
# A warm front is as far from the forecast as the cold one, by both measures.
truths = {
    "as forecast": dr.Noise(),
    "cold front": dr.Noise(process=dr.Gaussian(*weather(forecast - bias, deviation))),
    "warm front": dr.Noise(process=dr.Gaussian(*weather(forecast + bias, deviation))),
}
print(guaranteed, end="\n\n")
print(f"{'mean cost':16}" + "".join(f"{name:>14}" for name in (*truths, "worst case")))
for name, controller in controllers.items():
    costs = [dr.expected_cost(problem, controller, noise) for noise in truths.values()]
    costs.append(dr.worst_case(problem, controller).value)
    print(f"{name:16}" + "".join(f"{value:14.4f}" for value in costs))

figure, axes = plt.subplots(1, 3, figsize=(14, 3.6), layout="constrained", width_ratios=[2, 3, 3])
axes[0].plot(hours, forecast, "k", label="forecast")
for sign, name in ((-1, "cold front"), (1, "warm front")):
    mean = forecast + sign * bias
    axes[0].plot(hours, mean, "--", label=name)
    axes[0].fill_between(hours, mean - deviation, mean + deviation, alpha=0.15)
axes[0].set(xlabel="hours from noon", ylabel="outdoor temperature", title="the weather")
axes[0].spines[["top", "right"]].set_visible(False)
axes[0].legend(frameon=False)
for ax, name in zip(axes[1:], ("cold front", "warm front"), strict=True):
    plot.histograms(dr.compare(problem, controllers, runs=1000, seed=0, noise=truths[name]), ax)
    ax.set_title(name)
figure.savefig("example3_histograms.png", dpi=100)
