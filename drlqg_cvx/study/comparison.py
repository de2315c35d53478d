"""`compare`: several controllers on common random numbers, as one table."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ..design.expected_cost import expected_cost
from ..design.results import WorstCase, limit_fields, limit_rows
from ..design.worst_case import worst_case
from ..errors import ProblemError, located
from ..linear.controller import ControllerLike
from ..model.noise import Noise
from ..model.problem import FILTER, Problem, has
from ..model.system import SystemLike
from ..utils.display import Report, Table, figure, upper_figure
from ..utils.input import one_of, require_type
from ..utils.runtime import quiet
from ..utils.types import Record, Seed
from .margins import Margins, margins, time_invariant
from .run_sizes import run_sizes
from .sampling import Sampler
from .simulation import TAIL, Simulation, caveats, deviation, setting, simulate_together


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Comparison(Report):
    """Controllers side by side. `comparison[name]` is that controller's `Simulation`.

    Attributes:
        nominal: Each controller's exact mean cost on the problem's plant and nominal noise.
        worst: Each controller's `WorstCase` on the problem's plant and sets.
        simulations: Each controller's runs. Run `i` of each comes from the same random numbers.
        margins: The `Margins` of each time-invariant loop on the problem's plant.
    """

    nominal: Mapping[str, float]
    worst: Mapping[str, WorstCase]
    simulations: Mapping[str, Simulation]
    margins: Mapping[str, Margins] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Simulation:
        return self.simulations[one_of("controller", name, self.simulations)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.simulations)

    def difference(self, name: str, baseline: str | None = None) -> tuple[float, float]:
        """The mean of `name`'s cost less `baseline`'s, run by run, and its standard error.

        The shared noise cancels, so this is far sharper than two separate means. The baseline
        is the first controller by default.
        """
        ours, theirs = self[name], self[next(iter(self)) if baseline is None else baseline]
        if math.inf in (ours.mean, theirs.mean):
            return ours.mean - theirs.mean, math.nan
        return ours.mean - theirs.mean, deviation(ours.costs - theirs.costs) / math.sqrt(ours.runs)

    def to_dict(self) -> dict[str, Record]:
        """For each name: `nominal`, `worst_case`, `verified`, any margins, and the runs' fields."""
        return {name: self._exact(name) | self[name].to_dict() for name in self}

    def _exact(self, name: str) -> Record:
        nominal, worst = self.nominal[name], self.worst[name]
        exact = {"nominal": nominal, "worst_case": worst.value, "verified": worst.verified}
        exact |= limit_fields(worst.limits)
        return exact | ({"margins": x._asdict()} if (x := self.margins.get(name)) else {})

    def _row(self, name: str) -> tuple[str, ...]:
        exact = figure(self.nominal[name], 5), upper_figure(self.worst[name].value, 5)
        runs = self[name]
        spread = (figure(x, 4) for x in (runs.std, runs.quantile(0.95), runs.cvar()))
        return name, *exact, _with_error(runs.mean, runs.standard_error), *spread

    def _tables(self) -> list[Table]:
        (first, *others), rows = self, list(map(self._row, self))
        header = "", "nominal", "worst case", "simulated mean", "deviation", "95% quantile"
        notes = [
            f"{name} less {first}, run by run: {_with_error(*self.difference(name))}"
            for name in others
            if math.inf not in (self[name].mean, self[first].mean)
        ]
        for name in self:
            notes += [f"{name}: {caveat}" for caveat in caveats(self[name])]
            limits = limit_rows(self.worst[name].limits)
            notes += [f"{name}: {what} {value} {verdict}." for what, value, verdict in limits]
            if not self.worst[name].verified:
                notes.append(f"{name}: The worst case is not verified: {self.worst[name].reason}.")
        title = f"Comparison ({setting(self[first])})"
        return [Table(title, rows, (*header, f"CVaR {TAIL:.0%}"), notes), *self._margins()]

    def _margins(self) -> list[Table]:
        rows = [(name, *_margin_cells(x)) for name, x in self.margins.items()]
        header = "", "stable for gains", "phase margin"
        return [Table("Margins, at one input at a time", rows, header)] if rows else []


def _margin_cells(found: Margins) -> tuple[str, str]:
    least, greatest, phase = found
    if not phase:
        return "unstable", "-"
    return f"{figure(round(least, 6), 4)} to {figure(greatest, 4)}", f"{figure(phase, 3)} degrees"


def _with_error(value: float, error: float) -> str:
    return figure(value, 4) + (f" +- {figure(error, 2)}" if math.isfinite(error) else "")


@quiet
def compare(
    problem: Problem,
    controllers: Mapping[str, ControllerLike],
    runs: int = 1000,
    seed: Seed = None,
    noise: Noise | Sampler | str | None = None,
    system: SystemLike | None = None,
    *,
    steps: int | None = None,
    warmup: int | None = None,
    trajectories: bool = False,
) -> Comparison:
    """Each controller's nominal cost, worst case, margins, and runs on common random numbers.

    The arguments are those of `simulate`, with these differences.

    Args:
        controllers: A name for each controller, such as `{"LQG": lqg(problem), "DR": solution}`.
        noise: With `"worst"`, each controller meets its own worst noise, made from the same
            standard normal numbers.
        system: Another plant for the runs. All else stays the problem's.
    """
    require_type("problem", problem, Problem)
    named = isinstance(controllers, Mapping) and all(isinstance(x, str) for x in controllers)
    if not (named and controllers):
        raise ProblemError(
            "controllers must be a dictionary from names to controllers, with at least one "
            'entry, such as {"LQG": lqg(problem), "DR-LQG": solution}'
        )
    run_sizes(problem, runs, steps, warmup)  # refuse these before the worst cases take their time
    nominal, worst, loops = {}, {}, {}
    for name, controller in controllers.items():
        with located(f"controller {name!r}"):
            nominal[name] = expected_cost(problem, controller)
            worst[name] = worst_case(problem, controller)
            if time_invariant(problem, controller) and not has(problem, FILTER):
                loops[name] = margins(problem, controller)

    arguments = runs, seed, noise, system, steps, warmup, trajectories
    known = worst if system is None else None
    simulations = simulate_together(problem, controllers, *arguments, known)
    return Comparison(nominal=nominal, worst=worst, simulations=simulations, margins=loops)
