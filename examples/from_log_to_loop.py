"""The whole way: a continuous plant, a log, calibration, a certified design, and a closed loop.

Needs the `control` and `plot` extras, and writes `from_log_to_loop.png`.
"""

import math

import control
import matplotlib.pyplot as plt
import numpy as np
import scipy.linalg

import drlqg_cvx as dr
from drlqg_cvx import plot

# 1. The plant: a pump fills one tank, which drains into a second. Time is in minutes.
tanks = control.ss(
    [[-0.4, 0], [0.4, -0.2]], [[1], [0]], np.eye(2), 0, inputs="pump", outputs=["top", "bottom"]
)
system = dr.System.from_control(tanks, dt=0.5)
Q, R = np.diag([1.0, 10.0]), np.array([[0.5]])

# 2. The log. It stands in for a recording, so the design never sees these two covariances.
TRUE_W, TRUE_V = np.array([[0.04, 0.01], [0.01, 0.02]]), np.diag([0.05, 0.03])
rng = np.random.default_rng(0)
# The same plant with the noises as inputs: (u, w, v) to (y, x).
noisy = control.ss(
    system.A,
    np.hstack([system.B, np.eye(2), np.zeros((2, 2))]),
    np.vstack([system.C, np.eye(2)]),
    np.block([[np.zeros((2, 3)), np.eye(2)], [np.zeros((2, 5))]]),
    dt=system.dt,
    inputs=["pump", "w[0]", "w[1]", "v[0]", "v[1]"],
    outputs=["top", "bottom", "x[0]", "x[1]"],
)


def true_noise(steps):
    return np.hstack([rng.multivariate_normal([0, 0], S, steps) for S in (TRUE_W, TRUE_V)])


pump = np.repeat(rng.choice([-0.3, 0.3], 100), 20)
levels = control.forced_response(noisy, inputs=np.vstack([pump, true_noise(2000).T])).outputs[:2].T

# 3. Calibration.
fit = dr.calibrate(system, pump, levels, confidence=0.95)
print(fit, end="\n\n")
assert fit.identifiable and fit.white
assert fit.process.divergence(TRUE_W) <= fit.process.radius
assert fit.measurement.divergence(TRUE_V) <= fit.measurement.radius

# 4. A design with constant gains, and its certificate.
problem = dr.Problem(system, dr.Cost(Q, R), math.inf, None, fit.process, fit.measurement)
certificate = dr.certify(problem)
print(certificate, end="\n\n")
assert certificate.holds

# 5. The loop, closed and judged by python-control alone. The signals connect by name.
controller = certificate.solution.controller.to_control()
loop = control.interconnect(
    [noisy, controller], inputs=noisy.input_labels[1:], outputs=["x[0]", "x[1]", "pump"]
)
slowest = max(abs(loop.poles()))
noise, weight = scipy.linalg.block_diag(TRUE_W, TRUE_V), scipy.linalg.block_diag(Q, R)
drive = loop.B @ np.linalg.cholesky(noise)
state = control.dlyap(loop.A, drive @ drive.T)
exact = np.trace(weight @ (loop.C @ state @ loop.C.T + loop.D @ noise @ loop.D.T))
signals = control.forced_response(loop, inputs=true_noise(20_000).T).outputs
measured = np.mean(np.sum(signals * (weight @ signals), axis=0))
print(f"slowest pole of the loop   {slowest:.3f}")
print(f"promised cost per step     {certificate.upper:.4f} at most")
print(f"true cost per step         {exact:.4f}")
print(f"over 20,000 steps          {measured:.4f}")
assert slowest < 1
assert exact <= certificate.upper
assert math.isclose(exact, dr.expected_cost(problem, controller, dr.Noise(None, TRUE_W, TRUE_V)))
assert math.isclose(measured, exact, rel_tol=0.05)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")
minutes = system.dt * np.arange(200)
left.plot(minutes, levels[:200, 1], color="#0072B2", linewidth=1, label="bottom level")
left.step(minutes, pump[:200], "--", color="#D55E00", where="post", label="pump")
left.set(xlabel="minutes", ylabel="deviation from the set point", title="The start of the log")
left.spines[["top", "right"]].set_visible(False)
left.legend(frameon=False)
upset = problem.replace(horizon=20, initial=dr.Gaussian(0.0, mean=[0, 2]))
runs = dr.simulate(upset, controller, seed=0, noise="worst", trajectories=True)
plot.trajectories(runs, "outputs", ax=right).set_title("After an upset, under the worst noise")
figure.savefig("from_log_to_loop.png")
