"""The standard form: the one kind of problem that the algorithms solve.

    x+ = A x + B u + G w        y = C x + v

    cost = sum_t |Cz (x - x_target) + Dz (u - u_target)|^2  +  a terminal cost

The noises `x_0`, `w_t` and `v_t` have known means, and covariances that the adversary picks from
some sets. `reductions/` writes each kind of problem that a user can state in this form.

The stage cost is stored by its weights `Q = Cz' Cz`, `R = Dz' Dz` and `N = Cz' Dz`. A `Blocks` has
one entry for each of the three noises, named `initial`, `process` and `measurement`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.blocks import Blocks
from ..model.channel import Channel
from ..model.cost import joint_weight
from ..model.system import System
from ..sets.base import AmbiguitySet
from ..utils.linalg import Array, matvec, psd_factor, stack


@dataclass(frozen=True, eq=False)
class StageCost:
    """The cost `x'Q x + u'R u + 2 x'N u` of a step, with `x` and `u` measured from their targets.

    Attributes:
        Q: The weights on the state, as a stack.
        R: The weights on the input, as a stack.
        N: The cross weights, as a stack.
        terminal: The weight on the last state `x_T`. It is zero on an infinite horizon.
        x_target: The targets for `x_0 .. x_T`.
        u_target: The targets for `u_0 .. u_{T-1}`.
    """

    Q: Array
    R: Array
    N: Array
    terminal: Array
    x_target: Array
    u_target: Array

    @classmethod
    def of_weight(cls, weight: Array, terminal: Array, steps: int) -> "StageCost":
        """The cost without a target that has this weight on `(x, u)`, once or as a stack."""
        weight = stack(weight, steps)
        n = len(terminal)
        Q = weight[:, :n, :n]
        R = weight[:, n:, n:]
        N = weight[:, :n, n:]
        return cls(Q, R, N, terminal, np.zeros((steps + 1, n)), np.zeros(R.shape[:2]))

    @property
    def weight(self) -> Array:
        """The stack of weights `[[Q, N], [N', R]]` on `(x, u)`."""
        return joint_weight(self.Q, self.R, self.N)

    @cached_property
    def factor(self) -> Array:
        """The stack `[Cz, Dz]`, with `weight = [Cz, Dz]' [Cz, Dz]`.

        It makes the cost a sum of squares, in which nothing cancels. But factoring rounds, which
        is why the weights themselves are kept too.
        """
        return psd_factor(self.weight).mT

    @property
    def has_target(self) -> bool:
        """Whether any target differs from zero."""
        return bool(self.x_target.any() or self.u_target.any())


@dataclass(frozen=True, eq=False)
class StandardForm:
    """A plant, a stage cost and the noise.

    Attributes:
        system: The plant that the controller acts on. `A`, `B` and `C` are its matrices as stacks.
        cost: The stage cost.
        stationary: Whether the horizon is infinite. The cost is then the average per step.
        sets: The ambiguity set of each noise. Where the adversary has one joint set instead, these
            are the marginal distributions of its nominal.
        nominal: The nominal covariances, as stacks.
        means: The known means, as stacks.
    """

    system: System
    cost: StageCost
    stationary: bool
    sets: Blocks[AmbiguitySet]
    nominal: Blocks[Array]
    means: Blocks[Array]

    @property
    def steps(self) -> int:
        """The length of each stack: `T`, or 1 on an infinite horizon."""
        return len(self.cost.Q)

    @property
    def horizon(self) -> float:
        """The number of steps `T`, or `math.inf`."""
        return math.inf if self.stationary else self.steps

    @cached_property
    def A(self) -> Array:
        """The state matrices, as a stack."""
        return stack(self.system.A, self.steps)

    @cached_property
    def B(self) -> Array:
        """The input matrices, as a stack."""
        return stack(self.system.B, self.steps)

    @cached_property
    def C(self) -> Array:
        """The output matrices, as a stack."""
        return stack(self.system.C, self.steps)

    @property
    def channel(self) -> Channel:
        """The matrix `G`, which may stand for the identity without storing it."""
        return Channel(self.system.G)

    @cached_property
    def drift(self) -> Array:
        """`G mean(w)`: what the known mean of the process noise adds to the state."""
        return self.channel.vector(self.means.process)

    @cached_property
    def target_motion(self) -> Array:
        """The extra term in the dynamics of `x - x_target`, where the input is `u - u_target`.

        It is `A x_target + B u_target - x_target+`, which is zero if the target is a trajectory.
        """
        x, u = self.cost.x_target, self.cost.u_target
        return matvec(self.A, x[:-1]) - x[1:] + matvec(self.B, u)
