"""A joint set as the set of matrices `M` in which a cost is linear."""

import numpy as np

from ..linear.dense_loop import DenseLoop
from ..linear.hindsight import Hindsight
from ..linear.youla import Youla
from ..model.noise import Noise
from ..reductions import Reduction
from ..sets.base import AmbiguitySet
from ..sets.gaussian import Gaussian, known
from ..sets.moving_mean import bias_and_covariance, second_moment, with_moving_mean
from ..utils.linalg import Array
from .product_source import source_of


class JointSet:
    """`M` is the second moment of `(1, xi - nominal mean)`; with a fixed mean, the covariance."""

    def __init__(self, joint: AmbiguitySet | None) -> None:
        assert joint is not None
        self._joint = joint
        moving = with_moving_mean(joint)
        self.mean, self.mean_moves = joint.mean, moving is not None
        self.source = source_of(moving or joint, 1, "joint")
        self.source.name = f"{type(joint).__name__} (joint)"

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

    def youla(self, reduction: Reduction) -> Youla:
        """The controller's side of the game against this set."""
        hindsight = Hindsight(reduction.form, reduction.regulator)
        regret = reduction.benchmark is not None
        return Youla(hindsight, self._joint.typical(), self.mean_moves, regret)

    def sensitivity(self, loop: DenseLoop) -> tuple[float, Array]:
        """The part of a loop's cost that no member changes, and the weight on `M`."""
        F = loop.sensitivity(self.mean)
        return (0.0, F) if self.mean_moves else (float(F[0, 0]), F[1:, 1:])
