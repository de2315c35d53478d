"""What computes the inputs in a simulation: a linear controller, or any policy that a user wrote.

A *driver* serves all the runs at once. Its signals are matrices with a column for each run. At each
step a simulation calls `command`, and then `applied` if the actuator may have clipped the command.
"""

from __future__ import annotations

from typing import Any, Protocol, TypeAlias

import numpy as np

from ..controllers.controller import ControllerLike, is_policy, running_realisation
from ..controllers.signals import signal_at
from ..errors import ProblemError
from ..model.problem import Problem
from ..reductions import standard_form
from ..utils.linalg import Array
from ..utils.runtime import users_code


class Policy(Protocol):
    """Any object whose `start()` begins a run, and gives something with a method `step(y)`.

    If a simulation has a reference, it calls `step(y, reference=r)`. Both are plain arrays, in the
    problem's order. If it clips the input, it then calls `applied(u)`, provided that there is such
    a method.
    """

    def start(self) -> Any:
        """Begin a run."""


Simulated: TypeAlias = ControllerLike | Policy
"""What `simulate` can run."""


class LinearDriver:
    """The runs of a linear controller, with the reference `r` and the applied input `u`:

        command = C s + D y + D_r r + c
        s+      = A s + B y + B_r r + a + B_u (u - command)

    The method `command` computes all but the last term, which `applied` adds.

    Attributes:
        realisation: The controller's matrices, with time as their first axis.
        size: The length of its state.
        s: That state, `(size, runs)`.
    """

    def __init__(self, problem: Problem, controller: ControllerLike) -> None:
        self.realisation = running_realisation(problem, controller)
        self.size = len(self.realisation.initial_state)
        self._stationary = problem.stationary
        self._reference_size = len(getattr(problem, "track", ()))

    def require_reference(self) -> None:
        """Refuse a controller that cannot follow the problem's reference."""
        D_r = self.realisation.D_r
        if D_r is None or D_r.shape[-1] != self._reference_size:
            raise ProblemError(
                f"the controller must take a reference of {self._reference_size} entries; design "
                "it for this servo, or give its Controller B_r and D_r"
            )

    def start(self, s: Array) -> None:
        """Begin a run for each column of `s`. If that has no rows, begin at `initial_state`."""
        runs = s.shape[1]
        self.s = s if len(s) else np.repeat(self.realisation.initial_state[:, None], runs, axis=1)

    def command(self, t: int, y: Array, reference: Array | None) -> Array:
        """Take the measurements of step `t`, and return the inputs that the controller asks for."""
        policy, s = self.realisation, self.s
        self._now = now = 0 if self._stationary else t  # an infinite horizon has stacks of one step
        a, c = policy.a[now], policy.c[now]
        if reference is not None:
            assert policy.B_r is not None and policy.D_r is not None
            a = a + policy.B_r[now] @ reference
            c = c + policy.D_r[now] @ reference
        self.s = policy.A[now] @ s + policy.B[now] @ y + a[:, None]
        self._command = policy.C[now] @ s + policy.D[now] @ y + c[:, None]
        return self._command

    def applied(self, u: Array) -> None:
        """Correct the prediction for the inputs that were applied, if there is an observer."""
        if self.realisation.B_u is not None:
            self.s += self.realisation.B_u[self._now] @ (u - self._command)


class PolicyDriver:
    """The runs of a user's `Policy`, which are stepped one by one.

    `users_code` turns an exception in the user's methods into a `ProblemError` that names the call.

    Attributes:
        size: Zero, since the policy's state is its own affair.
        s: That state, which has no rows.
    """

    size = 0

    def __init__(self, problem: Problem, policy: Policy) -> None:
        self._policy = policy
        self._system = standard_form(problem).system

    def require_reference(self) -> None:
        """Do nothing: whether a policy takes a reference shows at its first step."""

    def start(self, s: Array) -> None:
        """Begin a run for each column of `s`, which has no rows."""
        self.s = s
        with users_code("the policy's start()", "It must return an object with step(y)"):
            self._runs = [self._policy.start() for _ in s.T]
        if len({id(run) for run in self._runs}) < len(self._runs):
            raise ProblemError(
                "the policy's start() must return a new object each time, since the runs go side "
                "by side and would otherwise share one state"
            )

    def command(self, t: int, y: Array, reference: Array | None) -> Array:
        """Take the measurements of step `t`, and return the inputs that the policy asks for."""
        call = "step(y)" if reference is None else "step(y, reference=r)"
        commands = []
        with users_code(f"the policy's {call}", "It must return the input"):
            for run, measured in zip(self._runs, y.T, strict=True):
                # Each run gets copies, which it may change or keep.
                options = {} if reference is None else {"reference": reference.copy()}
                u = run.step(measured.copy(), **options)
                commands.append(
                    signal_at(t, "the policy's u", u, self._system.m, self._system.inputs)
                )
        return np.column_stack(commands)

    def applied(self, u: Array) -> None:
        """Tell each run that has a method `applied` which input reached the plant."""
        with users_code("the policy's applied(u)", "It gets the input after clipping"):
            for run, delivered in zip(self._runs, u.T, strict=True):
                # The `Run` of a controller without an observer has the method, but refuses it.
                if hasattr(run, "applied") and getattr(run, "has_observer", True):
                    run.applied(delivered.copy())


def driver_for(problem: Problem, controller: Simulated) -> LinearDriver | PolicyDriver:
    """Make the driver of a linear controller, or of a policy."""
    kind = PolicyDriver if is_policy(controller) else LinearDriver
    return kind(problem, controller)
