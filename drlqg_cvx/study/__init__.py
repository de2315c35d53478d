"""Studies of a controller: Monte Carlo simulation, comparison, margins, tail risk and sweeps.

`simulation.py` is the entry to the simulator. It draws the noise with `sampling.py` or `truth.py`,
and steps the closed loop with `rollout.py`.

`margins.py` reads the frequency response of `open_loop.py`. It finds crossovers and peaks with
`frequency_search.py`, and the disk margin with `structured_singular_value.py`.
"""
