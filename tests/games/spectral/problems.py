"""Example 1 on an infinite horizon, and its variants."""

import math
from dataclasses import replace

import numpy as np

import drlqg_cvx as dr
from tests.support import example1

KL, W = dr.KLBall, dr.WassersteinBall


BASE = example1(horizon=math.inf)
CORRELATED = 1e-3 * np.array([[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]])
WALK = dr.System([[1, 1], [0, 1]], None, [1, 0], G=[0, 1])

VARIANTS = {
    "cost": BASE,
    "regret": BASE.replace(objective="regret"),
    "servo": dr.servo(BASE, [1, 0], dr.Gaussian(1e-4)),
    "servo, regret": dr.servo(BASE.replace(objective="regret"), [1, 0], dr.Gaussian(1e-4)),
    "correlated": BASE.replace(joint=dr.Gaussian(CORRELATED)),
    "target": BASE.replace(cost=replace(BASE.cost, target=[1, 0])),
    "target, regret": BASE.replace(cost=replace(BASE.cost, target=[1, 0]), objective="regret"),
    "mean": BASE.replace(process=dr.Gaussian(1e-3, [0.03, 0])),
    "sensor's mean": BASE.replace(measurement=dr.Gaussian(1e-3, [0.2])),
    "cross weight": BASE.replace(cost=replace(BASE.cost, cross=[[0.1], [0.05]])),
    "exact sensor": BASE.replace(measurement=dr.Gaussian(0)),
    "filter": dr.robust_filter(WALK, math.inf, joint=dr.Gaussian(1), Z=[1, 0]).problem,
    "predictor": dr.robust_filter(
        BASE.system, math.inf, joint=dr.Gaussian(CORRELATED, [0.1, 0, 0.2]), predict=True
    ).problem,
}


def drifting(correlation=0.9):
    """A `w` with Example 1's variance and this correlation from step to step, and a white `v`."""
    size = np.sqrt(1e-3)
    B = size * np.sqrt(1 - correlation**2) * np.eye(2, 3)
    return dr.Noise(shaping=(correlation * np.eye(2), B, np.eye(3, 2), np.diag([0, 0, size])))
