"""Plants as users bring them: sampled, in mixed units, with noise through the input."""

import math

import numpy as np
import scipy.linalg

import drlqg_cvx as dr

KINDS = dr.KLBall, dr.WassersteinBall, dr.MomentBall


def sampled(A, B, step):
    """The zero-order hold of `x' = A x + B u`."""
    n, m = B.shape
    held = scipy.linalg.expm(step * np.block([[A, B], [np.zeros((m, n + m))]]))
    return held[:n, :n], held[:n, n:]


def continuous(rng):
    """`A, B, C` of a chain of integrators, of masses on springs, of lags, or at random."""
    family, n = rng.integers(4), int(rng.integers(2, 5))
    if family == 0:
        return np.eye(n, k=1), np.eye(n)[:, -1:], np.eye(n)[:1]
    if family == 1:
        springs = np.array([[1 + rng.choice([0, 1]), -1], [-1, 1]]) * rng.uniform(0.5, 4)
        damping = rng.choice([0.01, 0.3]) * np.eye(2)
        A = np.block([[np.zeros((2, 2)), np.eye(2)], [-springs, -damping]])
        return A, np.eye(4)[:, 2:3], np.eye(4)[rng.permutation(2)[: rng.integers(1, 3)]]
    if family == 2:
        rates = 10 ** rng.uniform(-1, 1, n)
        return np.diag(rates[:-1], 1) - np.diag(rates), rates[-1] * np.eye(n)[:, -1:], np.eye(n)[:1]
    m, p = rng.integers(1, 3, 2)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - 0.3 * np.eye(n)
    return A, rng.standard_normal((n, m)), rng.standard_normal((p, n))


def spectral_plant(seed, kind):
    """A sampled plant of 2 to 6 states, with one ball on its correlated noise.

    The step is from 1e-3 to 1, and the noise enters through 1 to `n` channels. For a KL ball the
    units span six decades. A Wasserstein radius is 3% to 100% of the smallest or of the mean noise.
    """
    rng = np.random.default_rng(seed)
    n, m, p = rng.integers(2, 7), *rng.integers(1, 3, 2)
    step = 10 ** rng.uniform(-3, 0)
    A = rng.standard_normal((n, n)) / np.sqrt(n) - rng.uniform(0, 1) * np.eye(n)
    if rng.random() < 0.3:  # lags and one lightly damped resonance, in companion form
        resonance = rng.uniform(-0.2, 0.05) + 1j * rng.uniform(0.5, 3)
        poles = [*-rng.uniform(0, 2, n - 2), resonance, resonance.conjugate()]
        A = scipy.linalg.companion(np.poly(poles).real)
    B, C = rng.standard_normal((n, m)), rng.standard_normal((p, n))
    G = rng.standard_normal((n, rng.integers(1, n + 1)))
    decades = 0 if kind is dr.WassersteinBall else 3
    x, u, y = (10 ** (decades * rng.uniform(-1, 1, size)) for size in (n, m, p))
    A, inputs = sampled(A, np.hstack([B, G]), step)
    B, G = np.split(inputs, [m], axis=1)
    system = dr.System(
        A * x[:, None] / x, B * x[:, None] / u, C * y[:, None] / x, G=G * x[:, None], dt=step
    )
    cost = dr.Cost(1 / x**2, 10 ** rng.uniform(-2, 1) / u**2)
    sensor = dr.Gaussian(y**2 * 10 ** rng.uniform(-3, 0))
    problem = dr.Problem(system, cost, math.inf, None, dr.Gaussian(1), sensor)
    if kind is not dr.WassersteinBall:
        return problem.pooled(10 ** rng.uniform(-2.5, 0), kind)
    variance = rng.choice([np.min, np.mean])(problem.pooled(0).joint.covariance.diagonal())
    return problem.pooled(10 ** rng.uniform(-1.5, 0) * np.sqrt(variance), kind)


def real_plant(seed, kind=None, horizon=None, decades=6):
    """A seeded game. Each state, input and output has a unit within `decades` of one."""
    rng = np.random.default_rng(seed)
    drawn, steps = KINDS[rng.integers(3)], rng.choice([rng.integers(3, 30), math.inf])
    kind, horizon = kind or drawn, horizon or steps
    A, B, C = continuous(rng)
    A, B = sampled(A, B, 10 ** rng.uniform(-3, 0))
    (n, m), p = B.shape, len(C)
    x, u, y = (10 ** (decades * rng.uniform(-1, 1, size)) for size in (n, m, p))
    Q = C.T @ C if rng.random() < 0.5 else np.eye(n)
    cost = dr.Cost(Q / np.outer(x, x), 10 ** rng.uniform(-2, 1) / u**2)
    system = dr.System(A * x[:, None] / x, B * x[:, None] / u, C * y[:, None] / x)

    def ball(covariance):
        """A radius with units is set by the least, the middle or the largest variance."""
        share = 10 ** rng.uniform(-3, 0.5)
        variance = rng.choice([np.min, np.median, np.max])(covariance.diagonal())
        sizes = {dr.WassersteinBall: np.sqrt(variance), dr.MomentBall: variance}
        return kind(covariance, share * sizes.get(kind, 1.0))

    channel = x * B[:, 0] * 10 ** rng.uniform(-1, 1)
    process = ball(np.outer(channel, channel))
    measurement = ball(np.diag(y**2) * 10 ** rng.uniform(-8, -1))
    initial = ball(np.diag(x**2) * 1e-2)
    initial = initial if rng.random() < 0.5 else dr.Gaussian(0)
    return dr.Problem(system, cost, horizon, initial, process, measurement)
