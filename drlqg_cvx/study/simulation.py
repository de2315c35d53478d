"""`simulate`: the costs of many runs, and their statistics."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import overload

import numpy as np

from ..controllers.controller import ControllerLike
from ..controllers.loops import closed_loop
from ..design.expected_cost import expected_cost, on_plant
from ..design.results import WorstCase, objective_field
from ..design.worst_case import worst_case
from ..errors import ProblemError
from ..model.features import ENDOGENOUS, FILTER, JOINT, LIMIT, REGRET, SERVO, TARGET
from ..model.noise import Noise, as_noise, moments_of
from ..model.problem import Problem, has, require_inputs, require_supported
from ..model.statespace import library_of
from ..model.system import SystemLike
from ..thresholds import FORGOTTEN
from ..utils.display import Report, Table, counted, figure
from ..utils.input import as_array, as_generator, as_positive, frozen, one_of
from ..utils.linalg import Array
from ..utils.runtime import quiet
from ..utils.types import Numbers, Record, Seed
from .rollout import Rollout, roll_out
from .run_sizes import run_sizes
from .sampling import Draws, Sampler
from .steady import settling_time, transient
from .truth import random_truth

TAIL = 0.1  # the share of the runs whose mean the tables show as CVaR
_SCENARIOS = {
    "nominal": "the nominal noise",
    "worst": "the controller's own worst noise",
    "random": "a truth drawn at random from the sets",
    "given": "the given noise",
    "sampler": "the sampler's noise",
}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation(Report):
    """The costs of independent runs of one controller.

    Attributes:
        costs: One for each run. On an infinite horizon, the average per step; all infinite if
            the loop is unstable. Where the objective is regret, these and all else are regrets.
        expected: The exact mean cost, which on an infinite horizon is the long-run average;
            `None` under a sampler.
        scenario: `"nominal"`, `"worst"`, `"random"`, `"given"` or `"sampler"`.
        problem: The problem, with the plant that was simulated.
        noise: The `Noise` that was played; `None` under a sampler.
        steps: The steps that each run counts.
        warmup: The steps that each run took before those; only on an infinite horizon.
        transient: The share of the loop's slowest mode that outlasted the warm-up.
        states: With `trajectories=True`, `(runs, steps + 1, n)`.
        inputs: With `trajectories=True`, `(runs, steps, m)`.
        outputs: With `trajectories=True`, `(runs, steps, p)`.
    """

    costs: Array
    expected: float | None
    scenario: str
    problem: Problem
    noise: Noise | None
    steps: int
    warmup: int
    transient: float
    states: Array | None = None
    inputs: Array | None = None
    outputs: Array | None = None

    @property
    def runs(self) -> int:
        """The number of runs."""
        return len(self.costs)

    @property
    def mean(self) -> float:
        """The mean cost of the runs."""
        return float((self.costs / self.runs).sum())

    @property
    def std(self) -> float:
        """The sample standard deviation of the costs; NaN for one run."""
        return deviation(self.costs)

    @property
    def standard_error(self) -> float:
        """The standard error of `mean`: `std / sqrt(runs)`."""
        return self.std / math.sqrt(self.runs)

    @overload
    def quantile(self, q: float) -> float: ...
    @overload
    def quantile(self, q: Sequence[float] | Array) -> Array: ...
    def quantile(self, q: Numbers) -> float | Array:
        """The cost that the share `q` of the runs stays below; `q` is one number or several."""
        shares = as_array("q", q)
        if ((shares < 0) | (shares > 1)).any():
            raise ProblemError(f"q must be from 0 to 1, got {shares.tolist()}")
        stable = np.isfinite(self.costs).all()
        values = np.quantile(self.costs, shares) if stable else np.full(shares.shape, math.inf)
        return values if shares.ndim else float(values)

    def cvar(self, beta: float = TAIL) -> float:
        """The conditional value at risk: the mean cost of the worst share `beta` of the runs."""
        count = as_positive("beta", beta, below=1) * self.runs
        worst = np.sort(self.costs)[::-1][: math.ceil(count)]
        weights = np.minimum(count - np.arange(len(worst)), 1.0)  # the last run counts in part
        return float(weights / count @ worst)

    def to_dict(self) -> Record:
        """The scalar fields under their own names, three quantiles, and `cvar` at `beta`."""
        names = "scenario", "runs", "steps", "warmup", "mean", "standard_error", "expected", "std"
        return {
            **{name: getattr(self, name) for name in names},
            "quantiles": {str(q): self.quantile(q) for q in (0.05, 0.5, 0.95)},
            "beta": TAIL,
            "cvar": self.cvar(),
            **objective_field(self.problem.objective),
        }

    def _tables(self) -> list[Table]:
        rows = [
            ("mean", figure(self.mean, 5), f"standard error {figure(self.standard_error, 2)}"),
            ("exact mean", figure(self.expected, 5), ""),
            ("deviation", figure(self.std, 4), ""),
            ("median", figure(self.quantile(0.5), 4), ""),
            ("95% quantile", figure(self.quantile(0.95), 4), ""),
            ("CVaR", figure(self.cvar(), 4), f"the mean of the worst {TAIL:.0%} of the runs"),
        ]
        return [Table(f"Simulation ({setting(self)})", rows, notes=caveats(self))]


def deviation(values: Array) -> float:
    """The sample standard deviation, also of values whose squares would overflow."""
    size = float(np.abs(values).max())
    if size == math.inf:
        return math.inf
    return size * float(np.std(values / (size or 1.0), ddof=1)) if len(values) > 1 else math.nan


def setting(simulation: Simulation) -> str:
    """What was simulated, for a title."""
    steps, objective = counted(simulation.steps, "step"), simulation.problem.objective
    if simulation.problem.stationary:
        steps += f" after {simulation.warmup:,} of warm-up" * bool(simulation.warmup)
        steps += f", {objective} per step,"
    elif objective != "cost":
        steps += f", {objective},"
    return f"{counted(simulation.runs, 'run')} of {steps} under {_SCENARIOS[simulation.scenario]}"


def caveats(simulation: Simulation) -> list[str]:
    """What a reader of the statistics must know."""
    if simulation.mean == math.inf:
        if simulation.scenario == "worst":
            return ["The loop is unstable in its worst case, so its average cost is infinite."]
        if has(simulation.problem, SERVO):
            return [
                "The loop is unstable or lacks integral action, so its average cost is infinite."
            ]
        return ["The loop is unstable, so its average cost is infinite."]
    if simulation.transient > FORGOTTEN:
        return [
            f"The runs have not forgotten their start: {simulation.transient:.2g} of the slowest "
            "mode outlasts the warm-up, so the mean may differ from the long-run average."
        ]
    return []


@quiet
def simulate(
    problem: Problem,
    controller: ControllerLike,
    runs: int = 1000,
    seed: Seed = None,
    noise: Noise | Sampler | str | None = None,
    system: SystemLike | None = None,
    *,
    steps: int | None = None,
    warmup: int | None = None,
    trajectories: bool = False,
) -> Simulation:
    """Run a linear controller in closed loop many times, all runs at once.

    Args:
        problem: Gives the cost, and the plant and the noise unless they are replaced.
        controller: A `Controller`, a `Solution`, or a discrete python-control model.
        runs: The number of independent runs.
        seed: Makes the result repeatable.
        noise: `"nominal"` (the default), `"worst"` (this controller's worst case), `"random"`
            (one truth drawn from the sets, for all runs), a `Noise`, or a function
            `sampler(rng, source, t, runs)`. A sampler returns the `"initial"`, `"process"` or
            `"measurement"` noise of step `t`, mean included, as `(runs, d)`; or `None` to keep
            that source nominal.
        system: Another plant than the problem's.
        steps: On an infinite horizon, and required there: the steps to average the cost over.
            A run may have at most 1e8 steps, and all runs together 1e11.
        warmup: On an infinite horizon: begin at the problem's initial state, and leave this many
            steps uncounted; their `t` is negative. By default runs begin in the loop's steady
            state, which under a sampler means a warm-up of up to 20,000 steps.
        trajectories: Whether to keep every state, input and output.
    """
    arguments = runs, seed, noise, system, steps, warmup, trajectories
    return simulate_together(problem, {"": controller}, *arguments)[""]


def simulate_together(
    problem: Problem,
    controllers: Mapping[str, ControllerLike],
    runs: int,
    seed: Seed,
    noise: Noise | Sampler | str | None,
    system: SystemLike | None,
    steps: int | None,
    warmup: int | None,
    trajectories: bool,
    worst: Mapping[str, WorstCase] | None = None,
) -> dict[str, Simulation]:
    """`simulate` for several controllers, on common random numbers.

    `worst` holds their worst cases on the simulated plant, where those are known already.
    """
    supported = {TARGET, LIMIT, SERVO, FILTER, REGRET, JOINT, ENDOGENOUS}
    require_supported(problem, "a simulation", supported)
    require_inputs(problem)
    problem = on_plant(problem, system)
    rng = as_generator(seed)
    runs, steps = run_sizes(problem, runs, steps, warmup)
    scenario = _scenario(noise)
    if scenario == "random":
        system, noise = random_truth(problem, rng)
        problem = on_plant(problem, system)
    if scenario == "worst":
        worst = worst or {name: worst_case(problem, each) for name, each in controllers.items()}
        laws = {name: as_noise(problem, case.noise) for name, case in worst.items()}
        # Where the worst case is infinite, the worst noise is one that destabilises the loop.
        ruined = {name for name, case in worst.items() if case.value == math.inf}
    else:
        shared = as_noise(problem, noise if isinstance(noise, Noise) else None)
        laws, ruined = dict.fromkeys(controllers, shared), set()
    stepwise = [name for name, law in laws.items() if law.joint is None]
    loops = {
        name: closed_loop(problem, controllers[name], laws[name].feedback) for name in stepwise
    }
    unstable = ruined | {name for name, loop in loops.items() if loop.diverges}
    stable = [name for name in laws if name not in unstable]
    if trajectories and unstable:
        raise ProblemError(
            "the loop is unstable, so on an infinite horizon it has no trajectories to keep; "
            "watch it diverge with problem.replace(horizon=steps)"
        )
    # Gaussian noise has a steady state that can be drawn; a sampler's must be waited for.
    starts = None
    if problem.stationary and warmup is None:
        if scenario == "sampler":
            warmup = max((settling_time(loops[name]) for name in stable), default=0)
        else:
            starts = [loops[name].steady_state(*moments_of(problem, laws[name])) for name in stable]
    warms_up, warmup = warmup is not None, int(warmup or 0)
    keep = bool(trajectories)
    rollouts = {key: Rollout(problem, controllers[key], laws[key], keep, key) for key in stable}
    draws = Draws(problem, rng, runs, noise if callable(noise) else None)
    roll_out(list(rollouts.values()), draws, steps, warmup, starts)

    def result(name: str) -> Simulation:
        rollout, law = rollouts.get(name), None if scenario == "sampler" else laws[name]
        expected = None if law is None else expected_cost(problem, controllers[name], law)
        return Simulation(
            costs=frozen(rollout.costs if rollout else np.full(runs, math.inf)),
            expected=math.inf if name in ruined else expected,
            scenario=scenario,
            problem=problem,
            noise=law,
            steps=steps,
            warmup=warmup,
            transient=transient(loops[name], warmup) if warms_up else 0.0,
            **{signal: frozen(X) for signal, X in (rollout.signals if rollout else {}).items()},
        )

    return {name: result(name) for name in controllers}


def _scenario(noise: object) -> str:
    """Which kind of `noise` argument this is; see `Simulation.scenario`."""
    if noise is None or isinstance(noise, str):
        return one_of("noise", "nominal" if noise is None else noise, list(_SCENARIOS)[:3])
    if isinstance(noise, Noise):
        return "given"
    if callable(noise) and library_of(noise) is None:
        return "sampler"
    raise ProblemError(
        'noise must be "nominal", "worst", "random", a Noise such as solution.noise, or a '
        f"function sampler(rng, source, t, runs), got {type(noise).__name__}"
    )
