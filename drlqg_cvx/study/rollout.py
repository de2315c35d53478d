"""Step a plant and a controller through many runs at once, and add up the cost of each run.

    y = C x + v        u = clip(the controller's command)        x+ = A x + B u + G w

The command comes from a *driver* of `drivers.py`, and `conditions.py` has the clipping.
Every signal is a matrix with a column for each run, so one matrix product advances all the runs.
Only the present step is kept, unless the trajectories are asked for.

These steps share no algebra with `ClosedLoop`, from which `expected_cost` is computed. So if the
mean of a simulation agrees with that cost, it is evidence for both.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import ProblemError
from ..model.filtering import FilterProblem
from ..model.noise import Noise, marginals_of, moments_of
from ..model.problem import Problem
from ..reductions import reduce, standard_form
from ..utils.linalg import Array, stack
from ..utils.lti import covariance_root
from ..utils.memory import require_memory
from .conditions import Conditions
from .drivers import Simulated, driver_for
from .sampling import Draws
from .warmup import SteadyStart


def roll_out(
    rollouts: Sequence[Rollout],
    draws: Draws,
    steps: int,
    warmup: int,
    starts: Sequence[SteadyStart] | None,
) -> None:
    """Run several closed loops side by side, on common random numbers.

    Args:
        rollouts: The loops. Each is left with its `costs` and `signals`.
        draws: The source of the noise.
        steps: The number of steps that count in the cost.
        warmup: The number of uncounted steps before those.
        starts: For each loop, the distribution of its steady state. With `None`, the runs start
            from the problem's initial state.
    """
    if not rollouts:
        return
    needed_bytes = 8.0 * draws.runs * sum(rollout.floats_per_run(steps) for rollout in rollouts)
    remedy = "ask for fewer runs"
    if rollouts[0].record:
        remedy += ", or for no trajectories"
    require_memory(f"{draws.runs:,} runs", needed_bytes, remedy)

    noises = [rollout.noise for rollout in rollouts]
    if starts is None:
        for rollout, state in zip(rollouts, draws("initial", 0, noises), strict=True):
            rollout.start(state, steps)
        # A shaped noise is stationary, even if the loop starts from rest.
        roots = [covariance_root(each.shaping.A, each.shaping.B) for each in noises if each.shaping]
        draws.start_filters(_common_draws(roots, draws))
    else:
        filter_states = []
        deviations = _common_draws([start.root for start in starts], draws)
        for rollout, start, deviation in zip(rollouts, starts, deviations, strict=True):
            in_loop, in_memory, in_filter = np.split(deviation, start.boundaries)
            rollout.start(start.mean[:, None] + in_loop, steps)
            if len(in_memory):
                rollout.memory += in_memory
            filter_states.append(in_filter)
        draws.start_filters(filter_states)

    for t in range(-warmup, steps):
        measurement = draws("measurement", t, noises)
        process = draws("process", t, noises)
        for rollout, w, v in zip(rollouts, process, measurement, strict=True):
            rollout.step(t, w, v)
    for rollout in rollouts:
        rollout.finish(steps)


def _common_draws(roots: Sequence[Array], draws: Draws) -> list[Array]:
    """Draw a vector for each run with the covariance `root root'`, for each of these roots.

    The roots may differ in size. Each takes the leading rows of the same normals.
    """
    size = max((root.shape[1] for root in roots), default=0)
    normals = draws.rng.standard_normal((size, draws.runs))
    return [root @ normals[: root.shape[1]] for root in roots]


class Rollout:
    """All the runs of one controller on the plant. Call `start`, then `step`, and then `finish`.

    Args:
        problem: Gives the plant and the cost.
        controller: The controller, in any form that `simulate` takes.
        noise: The distribution of the noise that it meets, as `as_noise` completes it.
        name: What to call the controller in an error message; may be empty.
        record: Whether to keep every counted step in `signals`.
        conditions: Any saturation and reference.

    Attributes:
        driver: What computes the commands.
        feedback: The gains of a decision-dependent adversary, and not the controller's; or `None`.
        x: The plant's state, `(n, runs)`.
        costs: The cost so far of each run.
        signals: With `record`: `"states"`, `"inputs"` and `"outputs"`, each `(runs, time, size)`.
        hindsight: If the objective is regret, the controller that knows all the noise in advance.
            Its cost on the same noise is subtracted from `costs`, step by step.
        memory: The state that `hindsight` carries from step to step, with a column for each run.
    """

    def __init__(
        self,
        problem: Problem,
        controller: Simulated,
        noise: Noise,
        name: str,
        record: bool,
        conditions: Conditions,
    ) -> None:
        self.problem, self.noise, self.name, self.record = problem, noise, name, record
        self.conditions = conditions
        self.driver = driver_for(problem, controller)
        if conditions.references is not None:
            self.driver.require_reference()
        # The size of `u`. For a filter that is the size of the state, and not the plant's `m`.
        self.m = standard_form(problem).system.m
        self.feedback = None if noise.feedback is None else stack(noise.feedback, problem.steps)
        self.G = None if problem.system.G is None else stack(problem.system.G, problem.steps)
        self.signals: dict[str, Array] = {}
        self.hindsight = reduce(problem).benchmark

    def floats_per_run(self, steps: int) -> int:
        """Estimate how many numbers one run keeps in memory."""
        system = self.problem.system
        signals = system.n + self.m + system.p
        # The factors 4 and 2 allow for temporary copies.
        floats = 4 * (signals + self.driver.size + system.q)
        if self.record:
            floats += (steps + 1) * signals
        if self.noise.joint is not None:  # a joint noise is drawn for all steps at once
            floats += 2 * len(self.noise.joint.mean)
        if self.noise.shaping is not None:
            floats += 4 * len(self.noise.shaping.A)
        return floats

    def start(self, state: Array, steps: int) -> None:
        """Begin runs of `steps` counted steps, each from one column of `state`.

        A column is `(x, s)`, or only `x` if the controller starts from its own `initial_state`.
        """
        system = self.problem.system
        runs = state.shape[1]
        self.x, s = np.split(state, [system.n])
        self.driver.start(s)
        self.costs = np.zeros(runs)
        if self.hindsight:
            _, means = moments_of(self.problem, marginals_of(self.problem, self.noise))
            hindsight_cost, self.memory = self.hindsight.start(self.x, means.process)
            self.costs -= hindsight_cost
        if self.record:
            self.signals = {
                "states": np.empty((runs, steps + 1, system.n)),
                "inputs": np.empty((runs, steps, self.m)),
                "outputs": np.empty((runs, steps, system.p)),
            }

    def step(self, t: int, w: Array, v: Array) -> None:
        """Take step `t`, with the process noise `w` and the measurement noise `v`.

        The steps before zero are a warm-up, whose cost is not counted.
        """
        now = 0 if self.problem.stationary else t  # an infinite horizon has stacks of one step
        x, s, conditions = self.x, self.driver.s, self.conditions
        y = self.problem.stages.C[now] @ x + v
        u = conditions.clipped(self.driver.command(t, y, conditions.reference_at(t)))
        if conditions.saturation:
            self.driver.applied(u)
        if self.feedback is not None:  # a decision-dependent adversary moves the mean of `w`
            w = w + self.feedback[now] @ np.concatenate([x, s, v])
        Gw = w if self.G is None else self.G[now] @ w
        self.x, cost = self._plant_step(now, x, conditions.from_set_point(t, x), u, Gw)

        if self.hindsight:  # its memory must follow the noise during a warm-up too
            hindsight_cost, self.memory = self.hindsight.step(now, self.memory, Gw)
        if t < 0:
            return
        if self.hindsight:
            self.costs -= hindsight_cost
        self._add_cost(t, cost)
        if self.record:
            self.signals["states"][:, t] = x.T
            self.signals["inputs"][:, t] = u.T
            self.signals["outputs"][:, t] = y.T

    def finish(self, steps: int) -> None:
        """Add the terminal cost, or on an infinite horizon take the average over the `steps`."""
        if self.problem.stationary:
            self.costs /= steps
        else:
            distance = self.conditions.from_set_point(steps, self.x)
            error = distance - self.problem.targets.x[-1][:, None]
            self._add_cost(steps, _dot(error, self.problem.cost.terminal @ error))
        if self.record:
            self.signals["states"][:, -1] = self.x.T

    def _plant_step(
        self, t: int, x: Array, distance: Array, u: Array, Gw: Array
    ) -> tuple[Array, Array]:
        """Return the next state and the cost of step `t`, as the problem states them.

        `distance` is `x`, measured from the steady state of any reference.

        This must not use the standard form, or a mistake in a reduction would fool the simulation.
        """
        problem = self.problem
        stages = problem.stages
        if isinstance(problem, FilterProblem):
            # Here `x` is the error of the prediction, and `u` is the correction to the prediction.
            # The cost is `|Z error|^2`, for the error of the estimate.
            error = x - u
            x_next = stages.A[t] @ error + Gw
            if problem.predict:  # a predictor's estimate includes the known mean of the noise
                error = x_next - problem.drift[t][:, None]  # the drift is `G mean(w)`
            weighted = stack(problem.Z, problem.steps)[t] @ error
            return x_next, _dot(weighted, weighted)

        # The stage cost is `e' Q e + u' R u + 2 e' N u`, where `e` is the error from the target.
        error = distance - problem.targets.x[t][:, None]
        cost = _dot(error, stages.Q[t] @ error)
        cost += _dot(u, stages.R[t] @ u + 2 * stages.N[t].T @ error)
        return stages.A[t] @ x + stages.B[t] @ u + Gw, cost

    def _add_cost(self, t: int, cost: Array) -> None:
        """Add the cost of step `t` to each run, and refuse to go on if a total has overflowed."""
        self.costs += cost
        if not np.isfinite(self.costs).all():
            whose = f" of {self.name!r}" if self.name else ""
            remedy = "ask for fewer steps" if self.problem.stationary else "shorten the horizon"
            raise ProblemError(
                f"the simulated cost{whose} overflows at step {t}: it exceeds 1e308. The loop is "
                f"probably unstable; {remedy} to watch it diverge"
            )


def _dot(a: Array, b: Array) -> Array:
    """Return the inner product of each column of `a` with the same column of `b`."""
    return np.einsum("ir,ir->r", a, b)
