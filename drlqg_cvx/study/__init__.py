"""Studies of a controller: Monte Carlo simulation, comparison, margins, tail risk and sweeps.

`simulation.py` is the entry to the simulator. It draws the noise with `sampling.py` or `truth.py`,
and steps the closed loop with `rollout.py`.
"""
