"""The prices of a filter alone, and the estimator that its gains make."""

import numpy as np

from ..model.filtering import FilterProblem
from ..utils.linalg import Array, matvec, stack
from .controller import Controller, with_sensor
from .regulator import Regulator


class FilterRegulator(Regulator):
    """The best correction is the expected error, so `K = -I` without a Riccati equation.

    Filtering has `P = 0`. Predicting has `P_{t+1} = Z' Z`, the price of the noise that is to come.
    """

    problem: FilterProblem

    def _feedback(self) -> tuple[Array, Array]:
        problem, n = self.problem, self.problem.system.n
        P = np.zeros((problem.steps + 1, n, n))
        P[1:] = problem.predict * problem.Z.mT @ problem.Z
        return P, stack(-np.eye(n), problem.steps)

    def _follow_means(self) -> tuple[float, float]:
        """The expected error includes the known means, so they cost nothing and need no offset."""
        return 0.0, 0.0


def estimator_of(problem: FilterProblem, L: Array) -> Controller:
    """The filter as a map from `y` to the estimate, with the plant's input as its reference:

    x_hat = s + L (y - v - C s)        s+ = A x_hat + B u + G w
    """
    plant, L = problem.plant, stack(L, problem.steps)
    (A, B, C, *_), system, Z = plant.stages, plant.system, stack(problem.Z, plant.steps)
    passed, bias = np.eye(system.n) - L @ C, -matvec(L, plant.means.measurement)
    state = A @ passed, A @ L, matvec(A, bias) + plant.drift, B
    of_s, of_y, constant, of_u = state if problem.predict else (passed, L, bias, 0 * B)
    output = Z @ of_s, Z @ of_y, matvec(Z, constant), Z @ of_u
    names = "A", "B", "a", "B_r", "C", "D", "c", "D_r", "filter_gain", "predictor_gain"
    data = dict(zip(names, (*state, *output, L, A @ L), strict=True))
    data = {name: X[0] for name, X in data.items()} if plant.stationary else data
    if system.m == 0:  # without inputs there is no reference
        del data["B_r"], data["D_r"]
    labels = {"dt": system.dt, "inputs": system.outputs}
    estimator = Controller(**data, initial_state=plant.initial.mean, **labels)  # type: ignore[arg-type]
    return with_sensor(estimator, plant)
