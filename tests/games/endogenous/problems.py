"""Decision-dependent problems, and ways to judge a bound that do not use its recursion."""

import dataclasses
import functools
import math
import re

import numpy as np
from hypothesis import given, settings, strategies

import drlqg_cvx as dr
from tests.plants import real_plant, sampled
from tests.support import random_game, random_psd

BOX = np.array([[0.047, 0.03], [0.0, 0.047]])


def root(S, power=0.5):
    values, U = np.linalg.eigh(S)
    return (U * np.maximum(values, 0.0)[..., None, :] ** power) @ U.mT


def example2(horizon=50):
    """Example 2 of Fochesato et al."""
    W = np.array([[0.047, 0.095], [0.095, 0.2]])
    terminal = 1e-3 * np.array([[0.625, -0.275], [-0.275, 0.125]])
    return dr.Problem(
        dr.System([[1.05, -0.05], [0.5, 1.05]], [0.2157, 0.2367], [-200, 100]),
        dr.Cost([[0.25, -0.25], [-0.25, 0.25]], 1e-3, terminal),
        horizon,
        dr.Gaussian(1e-4, mean=[0.1, 0.1]),
        dr.EndogenousKLBall(W, 1e-5, E1=root(W, -0.5) @ BOX),
        dr.Gaussian(1.0),
    )


@functools.cache
def solved_example2(method="guaranteed", **options):
    return dr.solve(example2(), method, **options)


def wrong_plant(problem, dA=0.0, dB=0.0):
    system = problem.system
    return dr.System(system.A + dA, system.B + dB, system.C)


def cost_at(problem, controller, a, b):
    """Example 2's mean cost on the plant with the errors `a` and `b`."""
    return dr.expected_cost(problem, controller, system=wrong_plant(problem, [[a, b], [0, a]]))


def random_endogenous(seed, states=3, steps=5, means=None):
    """A seeded problem. Some have `E2`, means, a singular `W` or `X0`, or no radius."""
    rng = np.random.default_rng([seed, 1])
    means = rng.random() < 0.5 if means is None else means
    base = random_game(seed, states=states, steps=steps, radii=(1e-3, 2), means=means)
    n, m, ball = base.system.n, base.system.m, base.process
    lead, q = ball.covariance.shape[:-2], rng.integers(1, n + 2)
    W = ball.covariance if rng.random() < 0.7 else random_psd(rng, n, lead, rank=1)
    E1, E2 = (0.3 * rng.standard_normal((*lead, q, d)) * (rng.random() < 0.7) for d in (n, m))
    return base.replace(
        initial=dr.Gaussian(base.initial.covariance * (rng.random() < 0.8), base.initial.mean),
        process=dr.EndogenousKLBall(W, ball.radius * (rng.random() < 0.7), E1, E2, ball.mean),
        measurement=dr.Gaussian(base.measurement.covariance, base.measurement.mean),
    )


def doyle(error=0.2):
    """Doyle's plant (1978), sampled, with an input gain that may be off by this share."""
    A, B = sampled(np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[0.0], [1.0]]), 0.1)
    return dr.Problem(
        dr.System(A, B, [1, 0], G=np.hstack([B, np.ones((2, 1))])),
        dr.Cost(100 * np.ones((2, 2)), 1),
        math.inf,
        process=dr.Product(dr.EndogenousKLBall(1, 0, E2=error), dr.Gaussian(10)),
        measurement=dr.Gaussian(10),
    )


def random_steady(seed):
    """A seeded plant of 2 to 6 states, stable or not, with errors of no particular size."""
    rng = np.random.default_rng([seed, 2])
    n, (m, p), rows = rng.integers(2, 7), rng.integers(1, 4, 2), rng.integers(1, 4)
    A = rng.standard_normal((n, n))
    A *= rng.uniform(0.5, 1.3) / max(abs(np.linalg.eigvals(A)))
    E1, E2 = rng.standard_normal((rows, n)), rng.standard_normal((rows, m)) * (rng.random() < 0.5)
    radius = 10 ** rng.uniform(-3, 0) * (rng.random() < 0.7)
    return dr.Problem(
        dr.System(A, rng.standard_normal((n, m)), rng.standard_normal((p, n))),
        dr.Cost(random_psd(rng, n), random_psd(rng, m)),
        math.inf,
        process=dr.EndogenousKLBall(random_psd(rng, n), radius, E1, E2),
        measurement=dr.Gaussian(random_psd(rng, p)),
    )


def real_steady(seed, decades=6):
    """A sampled plant in mixed units, whose one channel of noise also carries the errors."""
    base, rng = real_plant(seed, dr.KLBall, math.inf, decades), np.random.default_rng([seed, 3])
    plain = real_plant(seed, dr.KLBall, math.inf, 0).system  # the same plant in its own units
    B, W = base.system.B, base.process.covariance
    units = np.abs(B[:, 0] / plain.B[:, 0])  # of the states, over that of the first input
    E1 = rng.standard_normal(len(B)) / units * (rng.random() < 0.7)
    E2 = np.eye(B.shape[1])[0] * (rng.random() < 0.5 or not E1.any())
    variance = W[-1, -1] / B[-1, 0] ** 2
    ball = dr.EndogenousKLBall(
        variance, base.process.radius, *(E / variance**0.5 for E in (E1, E2))
    )
    return base.replace(system=dataclasses.replace(base.system, G=B[:, :1]), process=ball)


def scaled_errors(problem, factor):
    ball = problem.process
    return problem.replace(process=ball.replace(E1=factor * ball.E1, E2=factor * ball.E2))


def largest_factor(problem, far=1e3):
    """The largest factor on `E1` and `E2` that works, as the error for `far` reports it."""
    try:
        dr.solve(scaled_errors(problem, far), max_iterations=1)
    except dr.ConvergenceError:
        pass
    except dr.ProblemError as error:
        return far * float(re.search(r"that worked is ([^;]+);", str(error))[1])
    return far


def random_controller(problem, seed, states=2):
    """A time-varying affine controller that has nothing to do with the plant."""
    rng, T, m, p = np.random.default_rng(seed), problem.horizon, problem.system.m, problem.system.p
    shapes = (states, states), (states, p), (m, states), (m, p), (states,), (m,)
    matrices = (0.3 * rng.standard_normal((T, *shape)) for shape in shapes)
    return dr.Controller(*matrices, initial_state=rng.standard_normal(states))


def admissible_plant(problem, rng):
    """`[A, B] + W^(1/2) Delta_t [E1, E2]`, with every singular value of `Delta_t` equal to 1."""
    ball = problem.process
    shape = problem.horizon, problem.system.n, ball.E1.shape[-2]
    U, _, Vt = np.linalg.svd(rng.standard_normal(shape), full_matrices=False)
    push = root(ball.covariance) @ U @ Vt
    return wrong_plant(problem, push @ ball.E1, push @ ball.E2)


def rescaled(problem, states, cost=1.0):
    """The same game with the state `diag(states) x`, and its cost times `cost`."""
    A, B, C, Q, R, N = (X[0] if problem.stationary else X for X in problem.stages)
    d, ball = np.asarray(states), problem.process
    both = np.outer(d, d)
    return problem.replace(
        system=dr.System(d[:, None] * A / d, d[:, None] * B, C / d),
        cost=dr.Cost(
            cost * Q / both, cost * R, cost * problem.cost.terminal / both, cost * N / d[:, None]
        ),
        initial=dr.Gaussian(problem.initial.covariance * both, problem.initial.mean * d),
        process=ball.replace(covariance=ball.covariance * both, E1=ball.E1 / d, mean=ball.mean * d),
    )


def chain(n=10, horizon=50):
    """A line of coupled states, with every other one steered and measured."""
    A = 0.8 * np.eye(n) + 0.12 * (np.eye(n, k=1) + np.eye(n, k=-1))
    return dr.Problem(
        dr.System(A, np.eye(n)[:, ::2], np.eye(n)[1::2]),
        dr.Cost(1.0, 0.1),
        horizon,
        dr.Gaussian(0.1, mean=np.ones(n)),
        dr.EndogenousKLBall(0.01, 0.01, E1=0.5 * np.eye(n)),
        dr.Gaussian(0.01),
    )


class Signals:
    """Random vectors as matrices, with a column for the constant and for each unit normal.

    Then `E x'y` is `np.vdot(x, y)`, and a closed loop is written down as it is defined.
    """

    def __init__(self, problem):
        n, p = problem.system.n, problem.system.p
        self.problem, self.width, self._used = problem, 1 + n + problem.horizon * (n + p), 1

    def constant(self, vector):
        return np.outer(vector, np.eye(1, self.width))

    def fresh(self, covariance, mean=None):
        """A Gaussian that is independent of all earlier ones."""
        d = len(covariance)
        signal = root(covariance) @ np.eye(d, self.width, self._used)
        self._used += d
        return signal if mean is None else signal + self.constant(mean)

    def step(self, controller, t, s, y):
        """The controller's input and next state."""
        u = controller.C[t] @ s + controller.D[t] @ y + self.constant(controller.c[t])
        return u, controller.A[t] @ s + controller.B[t] @ y + self.constant(controller.a[t])

    def cost(self, xs, us):
        """The matrix whose trace is the mean cost of a run."""
        _, _, _, Q, R, N = self.problem.stages
        total = xs[-1].T @ self.problem.cost.terminal @ xs[-1]
        for t, (x, u) in enumerate(zip(xs[:-1], us, strict=True)):
            total += x.T @ Q[t] @ x + u.T @ R[t] @ u + x.T @ N[t] @ u + u.T @ N[t].T @ x
        return total

    def z(self, t, x, u):
        ball = self.problem.process.at(t)
        return ball.E1 @ x + ball.E2 @ u

    def run(self, controller, noise=None):
        """The states, the inputs, and each `w_t`'s conditional mean less its nominal."""
        problem, (A, B, C, *_) = self.problem, self.problem.stages
        x = self.fresh(problem.initial.covariance, problem.initial.mean)
        s, xs, us, shifts = self.constant(controller.initial_state), [x], [], []
        for t in range(problem.horizon):
            v = self.fresh(problem.nominal.measurement[t], problem.means.measurement[t])
            distribution = (noise.process if noise else problem.process).at(t)
            mean = self.constant(distribution.mean)
            if noise:
                mean += noise.feedback[t] @ np.vstack([x, s, v])
            u, s = self.step(controller, t, s, C[t] @ x + v)
            x = A[t] @ x + B[t] @ u + mean + self.fresh(distribution.covariance)
            xs.append(x)
            us.append(u)
            shifts.append(mean - self.constant(problem.means.process[t]))
        return xs, us, shifts


def twice_kl(shift, covariance, nominal):
    """`2 E KL(N(shift, covariance) || N(0, nominal))`, on the nominal's range."""
    values, U = np.linalg.eigh(nominal)
    kept = values > 1e-12 * values[-1]
    inverse = (U[:, kept] / np.sqrt(values[kept])).T
    X = inverse @ covariance @ inverse.T
    return np.square(inverse @ shift).sum() + np.trace(X) - np.linalg.slogdet(X)[1] - len(X)


def directional_difference(function, x, direction, step=1e-6):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def seeds(count):
    """Run a test on this many seeds, the same ones each time."""
    quick = settings(max_examples=count, derandomize=True, deadline=None, database=None)
    return lambda test: quick(given(seed=strategies.integers(0, 10**6))(test))


def predictor_lqg(problem):
    """LQG where `u_t` uses only `y_0 .. y_{t-1}`, for noise of mean zero."""
    standard, (A, B, C, *_) = dr.lqg(problem), problem.stages
    K, L = standard.feedback_gain, standard.predictor_gain
    return dr.Controller(A - B @ K - L @ C, L, -K, 0 * K @ L, initial_state=problem.initial.mean)
