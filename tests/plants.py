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


def held(A, B, C, G, step):
    """The sampled plant of `x' = A x + B u + G w`, whose input and noise are held over a step."""
    B, G = np.asarray(B, float), np.asarray(G, float)
    A, inputs = sampled(np.asarray(A, float), np.hstack([B, G]), step)
    B, G = np.split(inputs, [B.shape[1]], axis=1)
    return dr.System(A, B, C, G=G, dt=step)


def steady(system, cost, process, measurement):
    """The problem on an infinite horizon, with known noise of these variances."""
    return dr.Problem(system, cost, math.inf, None, dr.Gaussian(process), dr.Gaussian(measurement))


def shaft(stiffness_factor=1.0):
    """A motor and its load on a flexible shaft. The state is the angle and the speed of each."""
    motor, load, friction = 1e-3, 2e-3, 1e-3
    twist = np.array([20 * stiffness_factor, 5e-3, -20 * stiffness_factor, -5e-3])
    A = [[0, 1, 0, 0], (-twist - [0, friction, 0, 0]) / motor, [0, 0, 0, 1], twist / load]
    torques = np.array([[0, 0], [1 / motor, 0], [0, 0], [0, 1 / load]])
    system = held(A, torques[:, :1], [1, 0, 0, 0], torques, 1e-3)
    return steady(system, dr.Cost([0, 0, 1e4, 0.1], 1), [0.005**2, 0.02**2], 4e-4**2)


def two_masses(spring=1.25):
    """Wie and Bernstein's benchmark: push one mass, and measure the position of the other."""
    A = [[0, 0, 1, 0], [0, 0, 0, 1], [-spring, spring, 0, 0], [spring, -spring, 0, 0]]
    forces = np.eye(4)[:, 2:]
    system = held(A, forces[:, :1], [0, 1, 0, 0], forces, 0.1)
    return steady(system, dr.Cost([0, 1, 0, 0], 0.1), [0.01, 1], 1e-3)


def in_units(problem, x, u, y):
    """The problem with known noise whose states, inputs and outputs are multiplied by these."""
    system, cost = problem.system, problem.cost
    G = np.eye(system.n) if system.G is None else system.G
    A, B, C = system.A * x[:, None] / x, system.B * x[:, None] / u, system.C * y[:, None] / x
    on_states = np.outer(x, x)
    return problem.replace(
        system=dr.System(A, B, C, G=G * x[:, None], dt=system.dt),
        cost=dr.Cost(cost.Q / on_states, cost.R / np.outer(u, u), cost.terminal / on_states),
        initial=dr.Gaussian(problem.initial.covariance * on_states),
        measurement=dr.Gaussian(problem.measurement.covariance * np.outer(y, y)),
    )


# Each physical model takes five factors on its typical parameters, and returns the continuous
# `A, B, C, G`. The first three factors are on parameters that may be uncertain.


def spring_chain(factors):
    """Three masses in a row, the first tied to a wall and pushed. Both ends are measured."""
    spring, last_mass, first_mass, damping, wall = factors
    links = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    stiffness = 100 * spring * links + np.diag([50 * wall, 0, 0])
    forces = np.diag(1 / np.array([first_mass, 1, last_mass]))
    A = np.block([[np.zeros((3, 3)), np.eye(3)], [-forces @ stiffness, -0.5 * damping * forces]])
    G = np.vstack([np.zeros((3, 3)), forces])
    return A, G[:, :1], np.eye(6)[[0, 2]], G[:, [0, 2]]


def dc_motor(factors):
    """The angle, the speed and the current of a motor. The voltage and the load are disturbed."""
    inertia, constant, resistance, inductance, friction = factors * [1e-4, 0.05, 1, 5e-3, 1e-4]
    mechanical = np.array([0, -friction, constant]) / inertia
    electrical = np.array([0, -constant, -resistance]) / inductance
    G = np.array([[0, 0], [0, 0.05 / inertia], [1 / inductance, 0]])
    return np.array([[0, 1, 0], mechanical, electrical]), G[:, :1], np.eye(3)[:1], G


def thermal_network(factors):
    """A heater, a block and a case in series, which lose heat to the air. The block is measured."""
    contact, block, heater, insulation, loss = factors * [2, 200, 30, 0.5, 0.3]
    conductances = [
        [-contact, contact, 0],
        [contact, -contact - insulation, insulation],
        [0, insulation, -insulation - loss],
    ]
    heat = np.diag(1 / np.array([heater, block, 100]))
    return heat @ conductances, heat[:, :1], np.eye(3)[1:2], heat


def coupled_tanks(factors):
    """The levels of three tanks in series, with a pump and a sensor at each end."""
    valve, pump, area, second_valve, drain = factors * [2e-4, 1e-4, 0.015, 2e-4, 1e-4]
    flows = [
        [-valve, valve, 0],
        [valve, -valve - second_valve, second_valve],
        [0, second_valve, -second_valve - drain],
    ]
    B = np.array([[pump, 0], [0, 0], [0, 1e-4]]) / area
    return np.array(flows) / area, B, np.eye(3)[[0, 2]], 1e-4 * np.eye(3) / area


def inverted_pendulum(factors):
    """An upright pendulum on a cart. The cart's position and the angle are measured."""
    length, cart, bob, friction, gust = factors * [0.5, 1, 0.2, 0.1, 0.1]
    acceleration = np.array([0, -friction, -9.81 * bob, 0]) / cart
    swing = (np.array([0, 0, 9.81, 0]) - acceleration) / length
    G = np.array([[0, 0], [1 / cart, 0], [0, 0], [-1 / (cart * length), gust / (bob * length)]])
    return np.array([[0, 1, 0, 0], acceleration, [0, 0, 0, 1], swing]), G[:, :1], np.eye(4)[::2], G


def power_filter(factors):
    """The current and the voltage of a converter's LC filter, whose load is disturbed."""
    inductance, capacitance, supply, load, resistance = factors * [1e-3, 1e-4, 24, 20, 0.1]
    A = np.array([[-resistance, -1], [1, -1 / load]]) / [[inductance], [capacitance]]
    G = np.diag([supply / inductance, 5 / capacitance])
    return A, G[:, :1], np.eye(2)[1:], G


# Each model, with a typical sampling period in seconds.
PHYSICAL_MODELS = [
    (spring_chain, 0.02),
    (dc_motor, 2e-3),
    (thermal_network, 5.0),
    (coupled_tanks, 5.0),
    (inverted_pendulum, 0.02),
    (power_filter, 5e-5),
]


def uncertain_plant(seed, decades=3):
    """A seeded physical problem, and its two plants with one parameter 10% to 30% low and high.

    Each state, input and output has a unit within `decades` of the SI unit. The cost and the
    sensors' noise are scaled by the outputs' response to the inputs over 20 steps.
    """
    rng = np.random.default_rng(seed)
    model, step = PHYSICAL_MODELS[seed % len(PHYSICAL_MODELS)]
    step *= 2 ** rng.uniform(-1, 1)
    factors = 2 ** rng.uniform(-1, 1, 5)
    change = rng.uniform(0.1, 0.3) * np.eye(5)[rng.integers(3)]
    systems = [held(*model(factors * (1 + sign * change)), step) for sign in (0, -1, 1)]

    nominal = systems[0]
    A, B, C = nominal.A, nominal.B, nominal.C
    impulse_response = np.array([C @ np.linalg.matrix_power(A, k) @ B for k in range(20)])
    squares = (impulse_response**2).sum(axis=(0, 2))
    cost = dr.Cost(C.T @ np.diag(1 / squares) @ C, 10 ** rng.uniform(-2, 0))
    process = 10 ** rng.uniform(-1, 0, nominal.q)
    measurement = squares * 10 ** rng.uniform(-4, -1)

    units = [10 ** (decades * rng.uniform(-1, 1, k)) for k in (nominal.n, nominal.m, nominal.p)]
    problem, *others = (in_units(steady(x, cost, process, measurement), *units) for x in systems)
    description = f"{model.__name__}, parameter {change.argmax()} off by {change.max():.0%}"
    return problem.replace(description=description), [other.system for other in others]
