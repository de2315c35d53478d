"""Example 1 of Fochesato, Falconi, Zorzi, Ferrante and Lygeros (arXiv 2505.08370).

Reproduces its convergence figure and its comparison over 5,000 runs, and writes `example1.png`.
"""

import math

import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr
from drlqg_cvx import plot

PAPER = {"LQG": (0.6587, 0.7588), "DR-LQG": (0.6287, 0.7125)}  # mean and deviation
RUNS = 5000

problem = dr.load_problem("example1")
solution = dr.solve(problem)
controllers = {"LQG": dr.lqg(problem), "DR-LQG": solution}
print(solution, end="\n\n")

dynamics = dr.best_response_dynamics(problem, until=12)
decay = dynamics.gaps[-1] * math.exp(12) / dynamics.gaps[0]
print(f"{dynamics}\ngap(12) e^12 / gap(0) = {decay:.4f}; the theorem says at most 1\n")
assert dynamics.holds
assert max(dynamics.lower[-1], solution.lower) <= min(dynamics.upper[-1], solution.upper)

truths = {"nominal": "nominal", "random": "random", "least favourable": solution.noise}
results = {x: dr.compare(problem, controllers, RUNS, seed=0, noise=truths[x]) for x in truths}
print(f"Mean (deviation) of the cost over {RUNS:,} runs\n  {'truth':18}{'LQG':18}DR-LQG")
rows = {
    x: [(result[name].mean, result[name].std) for name in PAPER] for x, result in results.items()
}
for truth, row in {"the paper's": PAPER.values(), **rows}.items():
    print(f"  {truth:18}" + "   ".join(f"{mean:.4f} ({std:.4f})" for mean, std in row))
for result in results.values():
    for name in result:
        assert abs(result[name].mean - result[name].expected) < 4 * result[name].standard_error

draws = [dr.compare(problem, controllers, 1, seed, "random") for seed in range(100)]
exact = np.array([[draw[name].expected for name in PAPER] for draw in draws])
wins = int((exact[:, 1] < exact[:, 0]).sum())
worst = {name: case.value for name, case in results["nominal"].worst.items()}
print(
    "\nThe paper draws its truth at random from the sets, and does not say which it drew, so its\n"
    "figures cannot be matched. The draw decides them: over 100 of ours, LQG's exact mean cost\n"
    f"runs from {exact[:, 0].min():.2f} to {exact[:, 0].max():.2f}, "
    f"and DR-LQG is the cheaper in {wins}. What no draw changes\n"
    f"is the worst case: {worst['LQG']:.6f} for LQG, and {worst['DR-LQG']:.6f} for DR-LQG."
)
assert exact[:, 1].max() <= solution.upper < worst["LQG"]

figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
plot.gap(dynamics, ax=axes[0, 0]).set_title("The best-response dynamics")
plot.histograms(results["least favourable"], ax=axes[0, 1]).set_title("Least favourable noise")
plot.price_of_robustness(problem, np.linspace(0, 5, 11), ax=axes[1, 0]).set_title("Other radii")
plot.ellipses(solution, "process", step=10, ax=axes[1, 1]).set_title("The noise at step 10")
figure.savefig("example1.png")
