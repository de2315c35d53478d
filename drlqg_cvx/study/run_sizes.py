"""Check the numbers of runs and of steps that a user asks of a simulation.

A simulation that would take hours or would not fit in memory is refused before it starts, with a
message that says what to ask for instead.
"""

from ..errors import ProblemError
from ..model.problem import Problem
from ..utils.input import as_count
from ..utils.memory import require_memory

# The largest number of steps in one run. The steps of a run cannot be computed in parallel, and
# this many take more than an hour on any plant.
MOST_STEPS = 10**8

# The largest number of steps in all runs together. This many take hours on the smallest plant, and
# days on a plant with 50 states.
MOST_STEPS_IN_ALL = 10**11


def run_sizes(
    problem: Problem, runs: int, steps: int | None, warmup: int | None
) -> tuple[int, int]:
    """Return the checked number of runs, and the number of steps that count in a run's cost."""
    runs = as_count("runs", runs)
    steps = _counted_steps(problem, steps, warmup)
    length = steps + (0 if warmup is None else as_count("warmup", warmup, least=0))
    what = "steps" if length == steps else "steps + warmup"
    if length > MOST_STEPS:
        raise ProblemError(
            f"{what} must be at most {MOST_STEPS:,}, or the simulation would take too long; ask "
            "for fewer steps. For a sharper mean, ask for more runs, which are simulated together"
        )
    # Every run stores its cost in 8 bytes, even if the loop is unstable and is never simulated.
    require_memory(f"{runs:,.15g} runs", 8.0 * runs, "ask for fewer runs")
    if runs * length > MOST_STEPS_IN_ALL:
        raise ProblemError(
            f"{runs:,} runs of {length:,} steps would take too long: the product must be at most "
            f"{MOST_STEPS_IN_ALL:,}. Ask for at most {MOST_STEPS_IN_ALL // length:,} runs"
            + (", or for fewer steps" if problem.stationary else "")
        )
    return runs, steps


def _counted_steps(problem: Problem, steps: int | None, warmup: int | None) -> int:
    """Return the number of steps that count: `steps` on an infinite horizon, else the horizon."""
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
