"""The game: a plant, a cost, a horizon, and what is known of the noise."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from ..errors import ProblemError
from ..sets.base import AmbiguitySet, leaves
from ..sets.endogenous_kl import EndogenousKLBall, is_covering
from ..sets.gaussian import Gaussian, known
from ..sets.kl import KLBall
from ..utils.input import one_of, require_shape, require_type
from ..utils.linalg import Array, stack
from ..utils.runtime import users_code
from ..utils.types import Numbers, Record
from .arguments import as_horizon, as_joint, as_set, decision_dependent, is_known, with_gains
from .channel import Channel
from .continuous import sampled, warn_if_continuous
from .cost import Cost, fitted_cost
from .joint import diagonal_blocks, joined, require_dense, split
from .limit import RMSLimit, fitted_limits, formula_of
from .statespace import Period
from .system import System, SystemLike, as_system

ENDOGENOUS, LIMIT = "an EndogenousKLBall", "a problem with an RMSLimit"
SERVO, FILTER = "a servo", "a robust filter"
JOINT, REGRET = "a joint set", 'objective="regret"'

_OWN_JOINT = "Make such a set yourself, and pass it as replace(joint=...)"

Part = TypeVar("Part")


class Blocks(NamedTuple, Generic[Part]):
    """One thing for each source of noise.

    Inside the toolkit, arrays in here are stacks: one block for the initial state, and one for
    each step of the other two.
    """

    initial: Part
    process: Part
    measurement: Part


ROLES = Blocks._fields


class Stages(NamedTuple):
    """The plant and the weights as read-only stacks, one matrix for each of `Problem.steps`."""

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    N: Array


class Targets(NamedTuple):
    """The states `x_0 .. x_T` and the inputs from which the cost measures a run."""

    x: Array
    u: Array


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Problem:
    """Minimise the expected cost against the worst noise in some sets.

    Either each noise has its own set, and all are independent; or one `joint` set holds them all.

    Args:
        system: A `System`, or a discrete python-control or SciPy model.
        cost: A `Cost`.
        horizon: The number of steps `T`, or `math.inf` for the average cost per step.
        initial: The set for `x_0`. An infinite horizon may leave it out.
        process: The set for each `w_t`, which has an entry for each column of the system's `G`.
        measurement: The set for each `v_t`.
        description: Free text, which is kept in saved files.
        limits: A list with at most one `RMSLimit`, which the controller must keep.
        joint: Instead of the three sets, and on a finite horizon: one set for the vector
            `(x_0, w_0 .. w_{T-1}, v_0 .. v_{T-1})`. In a `KLBall` or a `WassersteinBall` its mean
            may move too.
        objective: `"cost"`, or `"regret"`: the cost less that of the best controller that knows
            all the noise in advance.
    """

    system: System
    cost: Cost
    horizon: float
    initial: AmbiguitySet
    process: AmbiguitySet
    measurement: AmbiguitySet
    description: str
    limits: tuple[RMSLimit, ...] = ()
    joint: AmbiguitySet | None = None
    objective: str = "cost"

    def __init__(
        self,
        system: SystemLike,
        cost: Cost,
        horizon: float,
        initial: AmbiguitySet | None = None,
        process: AmbiguitySet | None = None,
        measurement: AmbiguitySet | None = None,
        description: str = "",
        *,
        limits: Sequence[RMSLimit] = (),
        joint: AmbiguitySet | None = None,
        objective: str = "cost",
    ) -> None:
        system = as_system(system)
        require_type("cost", cost, Cost, "write Cost(Q, R)")
        require_type("description", description, str)
        n, m, p = system.n, system.m, system.p
        horizon = as_horizon(horizon, n + m + p)
        for name in "ABC" if system.G is None else "ABCG":
            matrix = getattr(system, name)
            require_shape(name, matrix, matrix.shape[-2:], horizon)
        if initial is None and horizon == math.inf and joint is None:
            initial = Gaussian(0.0)
        sets = dict(zip(ROLES, (initial, process, measurement), strict=True))
        vars(self).update(system=system, cost=fitted_cost(cost, system, horizon), horizon=horizon)
        if joint is None:
            steps = dict(zip(ROLES, (None, horizon, horizon), strict=True))
            sets = {role: as_set(role, sets[role], system, steps[role]) for role in ROLES}
        else:
            joint = as_joint(joint, sets, system, horizon)
        vars(self).update(
            sets,
            description=description,
            limits=fitted_limits(limits, system),
            joint=joint,
            objective=one_of("objective", objective, ("cost", "regret")),
        )
        if self.limits:
            refuse(self, "an RMSLimit", ENDOGENOUS, REGRET)
        if self.endogenous:
            refuse(self, ENDOGENOUS, REGRET)
            vars(self)["process"] = with_gains(self.process, system, horizon)

    @classmethod
    def from_continuous(
        cls,
        system: SystemLike,
        cost: Cost,
        dt: Period,
        horizon: float,
        initial: AmbiguitySet | None = None,
        process: AmbiguitySet | None = None,
        measurement: AmbiguitySet | None = None,
        **others: object,
    ) -> Problem:
        """The problem of a plant in continuous time, whose input is held over each step.

        The plant, the noise and the cost are each sampled exactly. Values leave out what the
        process noise adds to the cost between samples.

        Args:
            system: `x' = A x + B u + G w`: a `System` without a `dt`, or a continuous model.
            cost: The weights of an integral over time. `terminal` is not integrated, and is by
                default the sampled `Q`. A `target` must be an equilibrium.
            dt: The sampling period.
            horizon: The number of steps, or `math.inf` for the average cost per step.
            initial: The set for `x_0`.
            process: One ball or `Gaussian`. Its covariance is the intensity of the white noise `w`,
                and its radius applies to what that noise adds to the state in one step.
            measurement: Likewise. A sample averages its noise over one step.
            **others: Passed on to `Problem`, such as `limits`.
        """
        arguments = sampled(system, cost, dt, as_horizon(horizon, 1), process, measurement)
        return Problem(**{**arguments, "initial": initial, **others})

    def replace(self, **changes: object) -> Problem:
        """A copy with other arguments, such as `problem.replace(horizon=math.inf)`."""
        arguments = self._arguments()
        for name in changes:
            one_of("argument of Problem", name, arguments)
        if changes.get("joint") is not None:  # either kind of set takes the other's place
            arguments |= dict.fromkeys(ROLES)
        elif any(changes.get(role) is not None for role in ROLES) and "joint" in arguments:
            arguments["joint"] = None
        other = self._from({**arguments, **changes})
        warn_if_continuous(other._arguments()["system"], self._arguments()["system"])
        kept = self.endogenous and not changes.keys() & {"process", "joint"}
        covering = kept and is_covering(decision_dependent(self.process)[0])
        if covering and not np.array_equal(np.asarray(other.system.G), np.asarray(self.system.G)):
            raise ProblemError(
                "covering made the process set for other channels G, and it would not cover the "
                "same errors through these; give a new process too"
            )
        return other

    def with_radius(self, radius: Numbers) -> Problem:
        """A copy in which every set has this radius; a `Gaussian` stays as it is."""
        balls = {role: ball for role, ball in stated_sets(self).items() if not is_known(ball)}
        if not balls:
            raise ProblemError("the problem has no radius to change: all its noise is Gaussian")
        return self.replace(**{role: ball.replace(radius=radius) for role, ball in balls.items()})

    def pooled(self, radius: float, kind: type[AmbiguitySet] = KLBall) -> Problem:
        """The problem with one `joint` set of this kind and radius, about the same nominal."""
        refuse(self, "pooled", SERVO, FILTER, ENDOGENOUS)
        if not (isinstance(kind, type) and issubclass(kind, AmbiguitySet)):
            raise ProblemError(f"kind must be a class of sets, such as KLBall, got {kind!r:.60}")
        require_dense(self.system, self.horizon)
        joint = self.joint
        S, mean = (joint.covariance, joint.mean) if joint else joined(self.nominal, self.means)
        with users_code(f"{kind.__name__}(covariance, radius, mean=mean)", _OWN_JOINT):
            return self.replace(joint=kind(S, radius, mean=mean))

    @property
    def marginal(self) -> Problem:
        """For a joint set, the problem with each noise's own nominal law, and no correlation."""
        return self if self.joint is None else self._marginal  # a cached `self` would be a cycle

    @cached_property
    def _marginal(self) -> Problem:
        assert self.joint is not None
        X0, W, V = diagonal_blocks(self.system, self.joint.covariance)
        x0, w, v = split(self.system, self.joint.mean)
        laws = known(X0[0], x0[0]), known(W, w), known(V, v)
        return self._with(**dict(zip(ROLES, laws, strict=True)), joint=None)

    @property
    def stationary(self) -> bool:
        """Whether the horizon is infinite."""
        return bool(self.horizon == math.inf)

    @property
    def endogenous(self) -> bool:
        """Whether the process noise's set depends on the state and the input."""
        parts = leaves(self.process) if self.joint is None else []
        return any(isinstance(part, EndogenousKLBall) for part in parts)

    @property
    def steps(self) -> int:
        """The length of the time axis of stacks: `T`, or 1 on an infinite horizon."""
        return 1 if self.stationary else int(self.horizon)

    @cached_property
    def stages(self) -> Stages:
        """`A, B, C, Q, R, N`, each as a stack."""
        system, cost = self.system, self.cost
        N = np.zeros((system.n, system.m)) if cost.cross is None else cost.cross
        matrices = system.A, system.B, system.C, cost.Q, cost.R, N
        return Stages(*(stack(matrix, self.steps) for matrix in matrices))

    @cached_property
    def targets(self) -> Targets:
        """The set points, as stacks; zero where the cost has no `target`."""
        n, m, r = self.system.n, self.system.m, self.cost.target
        x = stack(np.zeros(n) if r is None else r, self.steps + 1, rank=1)
        u = vars(self.cost).get("_input_target", np.zeros(m))  # only a priced limit gives one
        return Targets(x, stack(u, self.steps, rank=1))

    @cached_property
    def channel(self) -> Channel:
        """The way by which the process noise enters the state."""
        return Channel(self.system.G)

    @cached_property
    def drift(self) -> Array:
        """What the known mean of the process noise adds to the state, as a stack."""
        return self.channel.vector(self.means.process)

    @cached_property
    def sets(self) -> Blocks[AmbiguitySet]:
        """The sets that the adversary plays from. An average cost forgets the initial state."""
        refuse(self, "a set for each noise", JOINT)
        forgotten = known(np.zeros_like(self.initial.covariance), self.initial.mean)
        initial = forgotten if self.stationary else self.initial
        return Blocks(initial, self.process, self.measurement)

    @cached_property
    def nominal(self) -> Blocks[Array]:
        """The nominal covariances, as stacks."""
        counts = 1, self.steps, self.steps
        return Blocks(
            *map(stack, (noise_set.covariance for noise_set in self.marginal.sets), counts)
        )

    @cached_property
    def means(self) -> Blocks[Array]:
        """The known means, as stacks."""
        pairs = zip(self.marginal.sets, (1, self.steps, self.steps), strict=True)
        return Blocks(*(stack(s.mean, k, rank=1) for s, k in pairs))

    def _features(self) -> dict[str, bool]:
        """What sets this problem apart from the plain game, by the names that refusals use."""
        regret, joint = self.objective == "regret", self.joint is not None
        return {ENDOGENOUS: self.endogenous, LIMIT: bool(self.limits), REGRET: regret, JOINT: joint}

    def _arguments(self) -> Record:
        """The problem as its user stated it. `_from` is the inverse."""
        return self.__getstate__()

    @classmethod
    def _from(cls, arguments: Record) -> Problem:
        return cls(**arguments)

    def _with(self, **checked: object) -> Self:
        """A copy with fields that need no checking."""
        other = object.__new__(type(self))
        vars(other).update(self.__getstate__(), **checked)
        return other

    def __getstate__(self) -> Record:
        # The cached stacks are views, which pickling would expand to full size.
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def __repr__(self) -> str:
        sets = ", ".join(f"{role}={type(x).__name__}" for role, x in stated_sets(self).items())
        sets += ", objective='regret'" * (self.objective == "regret")
        sets += ", limits=[RMSLimit]" * len(self.limits)
        return f"Problem({self.system!r}, horizon={self.horizon}, {sets})"


def has(problem: Problem, feature: str) -> bool:
    """Whether the problem has one of the features that are named above."""
    return problem._features().get(feature, False)


def refuse(problem: Problem, what: str, *features: str, remedy: str = "") -> None:
    """Refuse, by name, a problem that has one of these features."""
    require_type("problem", problem, Problem)
    for feature in (feature for feature in features if has(problem, feature)):
        raise ProblemError(f"{what} does not apply to {feature}{remedy and '; ' + remedy}")


def require_inputs(problem: Problem) -> None:
    """Refuse to control a plant that has no inputs. Its problem serves only to state the noise."""
    if problem.system.m == 0:
        raise ProblemError(
            "the plant has no inputs, so there is nothing to control; give the system a B, or "
            "estimate its state with robust_filter"
        )


def limited_signal(problem: Problem) -> str:
    """The signal that the problem's limit is on, in the names of the plant as it was stated."""
    formula = formula_of(problem.limits[0], problem._arguments()["system"])
    return f"{formula}, measured from its steady state" if has(problem, SERVO) else formula


def stated_sets(problem: Problem) -> dict[str, AmbiguitySet]:
    """The sets among a problem's arguments, by name."""
    return {key: x for key, x in problem._arguments().items() if isinstance(x, AmbiguitySet)}
