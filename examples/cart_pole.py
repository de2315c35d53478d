"""A cart-pole, from its model in continuous time to a certified loop in python-control.

The cart follows a moving set point with a limited force, although the motor has a bias and the
true plant is a few percent off. `drlqg certify cart-pole` solves the same problem from a file.
"""

import math

import control
import matplotlib.pyplot as plt
import numpy as np

import drlqg_cvx as dr

# The state is the cart's position and speed and the pole's angle and rate. The input is a force.
A = np.array([[0, 1, 0, 0], [0, -0.18, 2.67, 0], [0, 0, 0, 1], [0, -0.45, 31.2, 0]])
B, C, dt = np.array([[0], [1.82], [0], [4.55]]), np.eye(4)[[0, 2]], 0.02

plant = dr.System(A, B, C, G=B, inputs=["force"], outputs=["position", "angle"])
cost = dr.Cost(Q=[10, 0, 10, 0], R=0.01)
gusts, sensors = dr.KLBall(1e-3, radius=0.5), dr.KLBall([2e-8, 2e-8], radius=0.5)
sampled = dr.Problem.from_continuous(plant, cost, dt, math.inf, None, gusts, sensors)
limited = sampled.replace(limits=[dr.RMSLimit(0.35, u=[1])])
problem = dr.servo(limited, track=[1, 0, 0, 0], drift=dr.KLBall(1e-4, radius=0.5))
solution = dr.solve(problem)
certificate = dr.certify(solution)
controller = solution.controller.to_control()

print(solution)
print("The certificate holds:", certificate.holds)
assert certificate.holds and solution.limits[0].kept

# The true plant is 3% faster and has a 5% weaker motor, with a bias of 0.5 N from the sixth second.
signals = {"inputs": ["force", "bias"], "outputs": ["position", "angle"]}
truth = control.ss(1.03 * A, 0.95 * np.hstack([B, B]), C, 0, **signals).sample(dt)
loop = control.interconnect(
    [truth, controller], inputs=["reference[0]", "bias"], outputs=["position", "angle", "force"]
)
time = np.arange(0, 18, dt)
reference = np.interp(time, [1, 2, 11, 13], [0, 0.5, 0.5, -0.2])
bias = 0.5 * (time >= 6)
position, angle, force = control.forced_response(loop, time, [reference, bias]).outputs
print(f"The position ends {abs(position[-1] - reference[-1]):.0e} m from its set point.")
assert abs(position[-1] - reference[-1]) < 1e-3

figure, axes = plt.subplots(3, sharex=True, figsize=(6.5, 5), layout="constrained")
axes[0].plot(time, reference, "k--", linewidth=1, label="set point")
axes[0].plot(time, position, label="cart")
axes[1].plot(time, np.degrees(angle), label="pole")
axes[2].plot(time, -bias, "k--", linewidth=1, label="what cancels the bias")
axes[2].plot(time, force, label="motor")
for ax, label in zip(axes, ["position (m)", "angle (degrees)", "force (N)"], strict=True):
    ax.set_ylabel(label)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False)
axes[2].set_xlabel("time (s)")
figure.savefig("cart_pole.png", dpi=100)
