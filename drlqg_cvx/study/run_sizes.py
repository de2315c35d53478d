"""How many runs and steps a simulation has. One that would not end is refused."""

from ..errors import ProblemError
from ..model.problem import Problem
from ..utils.input import as_count
from ..utils.memory import require_memory

MOST_STEPS = 10**8
"""In one run. The steps follow one another, and this many take more than an hour on any plant."""

MOST_STEPS_IN_ALL = 10**11
"""Over all runs. This many take hours on the smallest plant, and days on one of 50 states."""


def run_sizes(
    problem: Problem, runs: int, steps: int | None, warmup: int | None
) -> tuple[int, int]:
    """The number of runs, and of the steps that each run counts, from a user's arguments."""
    runs = as_count("runs", runs)
    steps = _counted_steps(problem, steps, warmup)
    length = steps + (0 if warmup is None else as_count("warmup", warmup, least=0))
    what = "steps" if length == steps else "steps + warmup"
    if length > MOST_STEPS:
        raise ProblemError(
            f"{what} must be at most {MOST_STEPS:,}, or the simulation would take too long; ask "
            "for fewer steps. For a sharper mean, ask for more runs, which are simulated together"
        )
    # Even the runs of an unstable loop, which are never stepped, each keep a cost.
    require_memory(f"{runs:,.15g} runs", 8.0 * runs, "ask for fewer runs")
    if runs * length > MOST_STEPS_IN_ALL:
        raise ProblemError(
            f"{runs:,} runs of {length:,} steps would take too long: the product must be at most "
            f"{MOST_STEPS_IN_ALL:,}. Ask for at most {MOST_STEPS_IN_ALL // length:,} runs"
            + (", or for fewer steps" if problem.stationary else "")
        )
    return runs, steps


def _counted_steps(problem: Problem, steps: int | None, warmup: int | None) -> int:
    if problem.stationary:
        if steps is None:
            raise ProblemError(
                "on an infinite horizon, say over how many steps to average the cost: steps=1000"
            )
        return as_count("steps", steps)
    other_steps = steps is not None and as_count("steps", steps) != problem.horizon
    if warmup is not None or other_steps:
        raise ProblemError(
            f"{'steps' if warmup is None else 'warmup'} is only for an infinite horizon; here "
            f"each run takes the problem's {problem.horizon} steps"
        )
    return problem.steps
