"""A joint set as the set of matrices `M` in which a cost is linear."""

import numpy as np

from ..linear.dense_loop import DenseLoop
from ..model.noise import Noise
from ..model.problem import Problem
from ..sets.gaussian import Gaussian, known
from ..sets.moving_mean import bias_and_covariance, second_moment, with_moving_mean
from ..utils.linalg import Array
from .product_source import source_of


class JointSet:
    """`M` is the second moment of `(1, xi - nominal mean)`; with a fixed mean, the covariance."""

    def __init__(self, problem: Problem) -> None:
        assert problem.joint is not None
        moving = with_moving_mean(problem.joint)
        self.mean, self.mean_moves = problem.joint.mean, moving is not None
        self.source = source_of(moving or problem.joint, 1, "joint")
        self.source.name = f"{type(problem.joint).__name__} (joint)"

    def moment_of(self, law: Gaussian) -> Array:
        """The `M` of a law."""
        covariance = law.covariance
        return second_moment(law.mean - self.mean, covariance) if self.mean_moves else covariance

    def noise_of(self, M: Array) -> Noise:
        """The Gaussian noise with this `M`."""
        bias, covariance = bias_and_covariance(M) if self.mean_moves else (0.0, np.array(M))
        return Noise(joint=known(covariance, self.mean + bias))

    def normalised(self, M: Array) -> Array:
        """A solver's `M`, with exactly 1 in its corner."""
        return second_moment(*bias_and_covariance(M)) if self.mean_moves else M

    def price(self, loop: DenseLoop) -> tuple[float, Array]:
        """The part of a loop's cost that no member changes, and the weight on `M`."""
        F = loop.sensitivity(self.mean)
        return (0.0, F) if self.mean_moves else (float(F[0, 0]), F[1:, 1:])
