"""How much longer `calibrate` takes when a log lacks some measurements.

Run `python examples/benchmarks/missing_samples.py [rows]`; the default of 20,000 takes about two
minutes. Each time is the shortest of three runs, in seconds of processor time.
"""

import sys
import time

import numpy as np

import drlqg_cvx as dr

RUNS = 3
PLANTS = [  # a name, the plant, and the variance of each process noise; that of a sensor is 1
    ("one state", dr.System(0.9, 1, 1), 1.0),
    ("two states, two sensors", dr.System([[0.9, 0.3], [-0.2, 0.8]], [0, 1], np.eye(2)), 1.0),
    ("slow filter, pole 0.99", dr.System(0.999, 1, 1), 1e-4),
]


def record(system, variance, rows):
    """A closed-loop log of inputs and outputs."""
    noises = dr.Gaussian(variance), dr.Gaussian(1.0)
    truth = dr.Problem(system, dr.Cost(1, 1), np.inf, None, *noises)
    log = dr.simulate(truth, dr.lqg(truth), runs=1, seed=0, steps=rows, trajectories=True)
    return log.inputs[0], log.outputs[0]


def seconds(system, inputs, outputs):
    times = []
    for _ in range(RUNS):
        start = time.process_time()
        dr.calibrate(system, inputs, outputs)
        times.append(time.process_time() - start)
    return min(times)


def main(rows):
    print(f"calibrate, {rows:,} rows, 200 resamples")
    print(f"  {'plant':24}  {'whole':>7}  {'one missing':>11}  {'ratio':>5}")
    for name, system, variance in PLANTS:
        inputs, outputs = record(system, variance, rows)
        with_gap = outputs.copy()
        with_gap[rows // 2, 0] = np.nan
        whole, missing = seconds(system, inputs, outputs), seconds(system, inputs, with_gap)
        print(f"  {name:24}  {whole:5.2f} s  {missing:9.2f} s  {missing / whole:5.1f}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 20_000)
