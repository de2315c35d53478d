"""Step many runs of a loop at once. Each run is a column, and only the present is kept."""

from collections.abc import Sequence

import numpy as np

from ..controllers.controller import ControllerLike, realisation
from ..errors import ProblemError
from ..model.filtering import FilterProblem
from ..model.noise import Noise, marginals_of, moments_of
from ..model.problem import Problem
from ..reductions import reduce
from ..utils.linalg import Array, stack
from ..utils.memory import require_memory
from .sampling import Draws


class Rollout:
    """The plant and one controller, signal by signal.

    Its steps share no algebra with `ClosedLoop`, so agreeing with `expected_cost` is evidence.

    Args:
        problem: Gives the plant and the cost.
        controller: Anything that `as_controller` takes.
        law: The noise that it meets, from `as_noise`.
        record: Whether to keep every counted step in `signals`.
        name: What to call the controller in an error; may be empty.

    Attributes:
        costs: The cost so far, one for each run.
        signals: With `record`: `"states"`, `"inputs"` and `"outputs"`, each `(runs, time, size)`.
    """

    def __init__(
        self, problem: Problem, controller: ControllerLike, law: Noise, record: bool, name: str
    ) -> None:
        self.problem, self.policy = problem, realisation(problem, controller)
        self.feedback = None if law.feedback is None else stack(law.feedback, problem.steps)
        self.G = None if problem.system.G is None else stack(problem.system.G, problem.steps)
        self.law, self.record, self.name = law, record, name
        self.signals: dict[str, Array] = {}
        self.hindsight = reduce(problem).benchmark

    def floats_per_run(self, steps: int) -> int:
        """About how many numbers one run keeps in memory."""
        system = self.problem.system
        signals = system.n + len(self.policy.c[0]) + system.p
        return (
            4 * (signals + len(self.policy.initial_state) + system.q)
            + self.record * (steps + 1) * signals
            + (0 if self.law.joint is None else 2 * len(self.law.joint.mean))
        )

    def start(self, z: Array, steps: int) -> None:
        """Begin from the plant's states `(n, runs)`, or from those above the controller's."""
        system, runs = self.problem.system, z.shape[1]
        self.x, self.s = np.split(z, [system.n])
        if not len(self.s):
            self.s = np.repeat(self.policy.initial_state[:, None], runs, axis=1)
        self.costs = np.zeros(runs)
        if self.hindsight:
            w = moments_of(self.problem, marginals_of(self.problem, self.law))[1].process
            least, self.memory = self.hindsight.start(self.x, w)
            self.costs -= least
        if self.record:
            self.signals = {
                "states": np.empty((runs, steps + 1, system.n)),
                "inputs": np.empty((runs, steps, len(self.policy.c[0]))),
                "outputs": np.empty((runs, steps, system.p)),
            }

    def step(self, t: int, w: Array, v: Array) -> None:
        """Take step `t`. Steps before zero are a warm-up, which is not counted."""
        now, x, s, policy = 0 if self.problem.stationary else t, self.x, self.s, self.policy
        y = self.problem.stages.C[now] @ x + v
        u = policy.C[now] @ s + policy.D[now] @ y + policy.c[now][:, None]
        if self.feedback is not None:
            w = w + self.feedback[now] @ np.concatenate([x, s, v])
        w = w if self.G is None else self.G[now] @ w
        self.x, cost = self._plant_step(now, x, u, w)
        if self.hindsight:
            least, self.memory = self.hindsight.step(now, self.memory, w)
            self.costs -= least * (t >= 0)
        self.s = policy.A[now] @ s + policy.B[now] @ y + policy.a[now][:, None]
        if t >= 0:
            self._charge(t, cost)
            for history, signal in zip(self.signals.values(), (x, u, y), strict=False):
                history[:, t] = signal.T

    def finish(self, steps: int) -> None:
        """Add the terminal cost; on an infinite horizon, take the average per step."""
        if self.problem.stationary:
            self.costs /= steps
        else:
            off = self.x - self.problem.targets.x[-1][:, None]
            self._charge(steps, _dot(off, self.problem.cost.terminal @ off))
        if self.record:
            self.signals["states"][:, -1] = self.x.T

    def _plant_step(self, t: int, x: Array, u: Array, added: Array) -> tuple[Array, Array]:
        """The next state and the step's cost, as the problem states them. `added` is `G w`.

        This must not use the standard form, or a mistake in a reduction would fool the simulation.
        """
        problem = self.problem
        A, B, _, Q, R, N = (matrix[t] for matrix in problem.stages)
        if isinstance(problem, FilterProblem):  # `x` is the prediction's error, and `u` corrects it
            error = x - u
            following = A @ error + added
            if problem.predict:  # the prediction includes the known mean of the noise
                error = following - problem.drift[t][:, None]
            miss = stack(problem.Z, problem.steps)[t] @ error
            return following, _dot(miss, miss)
        off = x - problem.targets.x[t][:, None]
        return A @ x + B @ u + added, _dot(off, Q @ off) + _dot(u, R @ u + 2 * N.T @ off)

    def _charge(self, t: int, cost: Array) -> None:
        self.costs += cost
        if not np.isfinite(self.costs).all():
            whose = f" of {self.name!r}" if self.name else ""
            raise ProblemError(
                f"the simulated cost{whose} overflows at step {t}: it exceeds 1e308. The loop is "
                "probably unstable; shorten the horizon to watch it diverge"
            )


def roll_out(
    rollouts: Sequence[Rollout],
    draws: Draws,
    steps: int,
    warmup: int,
    starts: Sequence[tuple[Array, Array]] | None,
) -> None:
    """Run all the loops side by side, on common random numbers.

    `starts` may give each loop the mean and a root of the covariance of its first `(x, s)`.
    """
    if not rollouts:
        return
    needed = 8.0 * draws.runs * sum(rollout.floats_per_run(steps) for rollout in rollouts)
    remedy = "ask for fewer runs" + ", or for no trajectories" * rollouts[0].record
    require_memory(f"{draws.runs:,} runs", needed, remedy)
    laws = [rollout.law for rollout in rollouts]
    if starts is None:
        states = draws("initial", 0, laws)
    else:
        e = draws.rng.standard_normal((max(len(H) for _, H in starts), draws.runs))
        states = [mean[:, None] + H @ e[: len(H)] for mean, H in starts]
    for rollout, z in zip(rollouts, states, strict=True):
        rollout.start(z, steps)
    for t in range(-warmup, steps):
        noises = draws("measurement", t, laws), draws("process", t, laws)
        for rollout, v, w in zip(rollouts, *noises, strict=True):
            rollout.step(t, w, v)
    for rollout in rollouts:
        rollout.finish(steps)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("ir,ir->r", a, b)
