"""The problem that `servo` states: the plant with one more state for the bias at each input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..sets.base import AmbiguitySet, leaves
from ..sets.conforming import conformed
from ..sets.endogenous_kl import EndogenousKLBall
from ..sets.gaussian import Gaussian
from ..sets.kl import KLBall
from ..sets.product import Product
from ..utils.input import require_shape, require_type, set_fields
from ..utils.labels import arranged, names_in, names_or_numbers
from ..utils.linalg import Array, block, block_diagonal, diagonal, stack
from ..utils.types import Matrix, Numbers, Record
from .arguments import decision_dependent, with_ball_replaced
from .cost import Cost, cross_weight, joint_weight
from .delay import problem_from, stored_entries, with_zeros
from .features import DELAY, ENDOGENOUS, JOINT, LIMIT, REGRET, SERVO, SPECTRAL, TARGET, Feature
from .joint import entries_in, joint_size
from .problem import (
    Problem,
    delayed_problem,
    has,
    require_inputs,
    require_supported,
    stated_arguments,
    stated_sets,
    stated_system,
)
from .system import System, labelled_matrix, signal_names


@dataclass(frozen=True, eq=False, init=False, repr=False)
class ServoProblem(Problem):
    """Hold `track @ x` at a reference, although a bias `b` that drifts is added to the input:

        x+ = A x + B (u + b) + G w        b+ = b + omega

    The cost weighs `x` and the effective input `u + b`. This class writes that out for the
    reference zero: its `system` has the state `(x, b)` and the process noise `(w, omega)`.
    If the plant's own problem has a joint set, `omega` joins that set, whose radius stays the same.
    `replace` takes `track`, `drift`, `references`, and the arguments of the plant's own problem.

    Under a delay, `x` includes the inputs on their way, and the bias joins an input before it is
    delayed. That only numbers the steps of the bias differently, and makes `u + b` the input that
    later reaches the plant.

    Attributes:
        regulation: The plant's own problem, without the bias, but with any delay.
        track: The map from the plant's own state to what follows the reference.
        bias: The set for each step `omega` of the bias, which is the argument `drift`. The
            inherited attribute `drift` is another thing: the effect of a mean on the state.
        references: The names of the rows of `track`, if they have any.
    """

    regulation: Problem = None  # type: ignore[assignment]
    track: Array = None  # type: ignore[assignment]
    bias: AmbiguitySet = None  # type: ignore[assignment]
    references: tuple[str, ...] | None = None

    def __init__(
        self,
        problem: Problem,
        track: Matrix,
        drift: AmbiguitySet,
        references: Sequence[str] | None = None,
    ) -> None:
        # A target is refused too, but with advice of its own.
        require_supported(
            problem, "servo", {LIMIT, REGRET, TARGET, JOINT, SPECTRAL, ENDOGENOUS, DELAY}
        )
        require_inputs(problem)
        _require_regulation(problem)
        system = problem.system
        plant = stated_system(problem)  # without any stored inputs
        n, m = plant.n, plant.m
        Z, labels = labelled_matrix("track", track, "row" if n > 1 else "column")
        require_shape("track", Z, (Z.shape[-2], n), None, "a weight for each state")
        require_type("drift", drift, AmbiguitySet, "write Gaussian(variance of a step of the bias)")
        if any(isinstance(part, EndogenousKLBall) for part in leaves(drift)):
            raise ProblemError("drift cannot be an EndogenousKLBall")
        why = f"the system has {m} input(s)"
        drift = conformed(drift, "drift", problem.horizon, m, system.inputs, why)
        if problem.stationary and not diagonal(drift.typical()).all():
            raise ProblemError(
                "on an infinite horizon, drift must have a positive variance for each input: "
                "the filter would stop learning a bias that never moves"
            )
        given_names = signal_names("references", references, len(Z))
        track, _ = arranged("track", Z, labels, given_names, plant.states)
        if problem.limits and problem.joint is not None:
            raise ProblemError("a servo with an RMSLimit does not apply to a joint set")

        system_with_bias = _with_bias(system)
        super().__init__(
            system_with_bias,
            _cost_with_bias(problem.cost),
            problem.horizon,
            description=problem.description,
            objective=problem.objective,
            **_sets_with_bias(problem, system_with_bias, drift),
        )
        set_fields(
            self,
            regulation=problem,
            track=track,
            bias=drift,
            references=given_names or names_in(labels[0]),
            limits=problem.limits,  # these stay in the plant's own sizes
            plants=problem.plants,  # and so do these
        )

    def replace(self, **changes: object) -> Problem:
        """A copy with other arguments. A new `track` does not keep the old one's names."""
        if "track" in changes:
            changes.setdefault("references", None)
        return super().replace(**changes)

    def pooled(self, radius: float, kind: type[AmbiguitySet] = KLBall) -> Problem:
        """The servo with one `joint` set about the same nominal, the drift's included."""
        joint = stated_arguments(self.regulation.pooled(radius, kind))["joint"]
        return self.replace(joint=joint, drift=Gaussian(self.bias.covariance, self.bias.mean))

    @property
    def marginal(self) -> Problem:
        """For a joint set, the servo in which each noise has its nominal marginal distribution."""
        if self.joint is None:
            return self
        return self.replace(**stated_sets(self.regulation.marginal))

    @property
    def tracked(self) -> Array:
        """`track` as a map from the state of `regulation`, which includes any stored inputs."""
        return with_zeros(self.track, stored_entries(self))

    def _features(self) -> dict[Feature, bool]:
        # The constructor of `Problem` asks for the features before `regulation` is set.
        has_delay = self.regulation is not None and has(self.regulation, DELAY)
        return super()._features() | {SERVO: True, DELAY: has_delay}

    def _arguments(self) -> Record:
        own = {"track": self.track, "drift": self.bias, "references": self.references}
        return stated_arguments(self.regulation) | own

    @classmethod
    def _from(cls, arguments: Record) -> Problem:
        own = {name: arguments.pop(name) for name in ("track", "drift", "references")}
        return cls(problem_from(arguments), **own)

    def __repr__(self) -> str:
        drift = type(self.bias).__name__
        return f"servo({self.regulation!r}, {len(self.track)} reference(s), drift={drift})"


@delayed_problem.register(ServoProblem)
def _delayed(problem: ServoProblem, steps: Numbers, D: Matrix | None) -> Problem:
    """Delay a servo, by making it the servo of the delayed plant."""
    regulation = problem.regulation.delayed(steps, D)
    return ServoProblem(regulation, problem.track, problem.bias, problem.references)


def _require_regulation(problem: Problem) -> None:
    """Refuse a problem whose steady state is not the one that the reference alone decides."""
    if has(problem, TARGET):
        raise ProblemError("servo does not apply to a cost with a target; pass it as the reference")
    if problem.means.process.any():
        raise ProblemError(
            "servo does not apply to a process noise with a mean, which would move the steady "
            "state; remove the mean, and leave that disturbance to the bias, or use a cost with a "
            "target instead of servo"
        )
    for name, X in (("A", problem.stages.A), ("B", problem.stages.B)):
        if (stack(X[0], len(X)) != X).any():
            raise ProblemError(f"servo needs a steady state, but {name} varies with time")


def _with_bias(system: System) -> System:
    """The plant with the state `(x, b)` and the process noise `(w, omega)`."""
    A, B, C, n, m = system.A, system.B, system.C, system.n, system.m
    bias = [f"bias of {name}" for name in names_or_numbers(system.inputs, "u", m)]
    noises = system.disturbances
    return System(
        block([[A, B], [np.zeros((m, n)), np.eye(m)]]),
        block([[B], [np.zeros((m, m))]]),
        block([[C, np.zeros((system.p, m))]]),
        G=None if system.G is None else block_diagonal(system.G, np.eye(m)),
        dt=system.dt,
        inputs=system.inputs,
        outputs=system.outputs,
        states=system.states and (*system.states, *bias),
        disturbances=noises and (*noises, *bias),
    )


def _sets_with_bias(problem: Problem, system: System, drift: AmbiguitySet) -> Record:
    """The problem's sets, as those of the `system` that has the bias. The bias starts at zero."""
    n, m = problem.system.n, problem.system.m
    sets: Record = {}
    if problem.initial is not None:  # a joint set on a finite horizon includes it
        sets["initial"] = Product(problem.initial, Gaussian(np.zeros(m)))
    if problem.joint is None:
        return sets | {
            "process": Product(_process_with_bias(problem), drift),
            "measurement": problem.measurement,
        }

    if not isinstance(drift, Gaussian):
        raise ProblemError(
            "with a joint set, the drift joins that set and has no radius of its own; write "
            "Gaussian(variance of a step of the bias)"
        )
    # Spread the plant's own nominal over the longer vector, and put the drift into the gaps.
    initial, process, measurement = entries_in(system, problem.horizon)
    own_parts = initial[:, :n], process[:, :-m], measurement
    own = np.concatenate([entries.ravel() for entries in own_parts])
    omega = process[:, -m:]
    size = joint_size(system, problem.horizon)
    covariance = np.zeros((size, size))
    covariance[np.ix_(own, own)] = problem.joint.covariance
    covariance[omega[:, :, None], omega[:, None, :]] = drift.covariance
    mean = np.zeros(size)
    mean[own] = problem.joint.mean
    mean[omega] = drift.mean
    return sets | {"joint": problem.joint.replace(covariance=covariance, mean=mean)}


def _process_with_bias(problem: Problem) -> AmbiguitySet:
    """The plant's own process noise, with any model error written out for the state `(x, b)`.

    An error in `B` acts on the effective input, so the budget's signal is `E1 x + E2 (u + b)`.
    """
    if not has(problem, ENDOGENOUS):
        return problem.process
    ball, _ = decision_dependent(problem.process)
    return with_ball_replaced(problem.process, ball.replace(E1=block([[ball.E1, ball.E2]])))


def _cost_with_bias(cost: Cost) -> Cost:
    """The plant's cost of `x` and `u + b`, written out for the state `(x, b)` and the input `u`.

    Expanding `x'Q x + (u + b)'R (u + b) + 2 x'N (u + b)` gives the weight `[[Q, N], [N', R]]` on
    the state, `R` on the input, and the cross weight `[[N], [R]]`. The last `b` costs nothing.
    """
    N = cross_weight(cost)
    R = cost.R
    terminal = np.pad(cost.terminal, (0, R.shape[-1]))
    return Cost(joint_weight(cost.Q, R, N), R, terminal, cross=block([[N], [R]]))
