"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which comes with the `plot` extra. Series differ in line style as well as
in colour, and the colours are Okabe and Ito's, which colour-blind readers can tell apart.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

from .design.expected_cost import expected_cost
from .design.lqg import lqg
from .design.results import Solution
from .design.solve import solve
from .design.worst_case import worst_case
from .errors import ProblemError
from .evidence.dynamics import Dynamics
from .linear.controller import ControllerLike, as_controller
from .model.noise import marginals_of
from .model.problem import ROLES, Problem
from .study.comparison import Comparison
from .study.simulation import Simulation
from .utils.input import as_array, as_count, as_positive, one_of, require_type
from .utils.linalg import Array, psd_factor
from .utils.runtime import import_extra, quiet
from .utils.types import Numbers, Record

# Costs this close are one bar of a histogram.
SAME_COST = 1e-9


if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = object  # matplotlib is imported only to draw, but the hints must resolve

__all__ = [
    "ellipses",
    "gains",
    "gap",
    "histograms",
    "price_of_robustness",
    "sandwich",
    "trajectories",
]

_COLOURS = "#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"
_STYLES = "-", "--", "-.", ":"


@quiet
def gap(dynamics: Dynamics, ax: Axes | None = None) -> Axes:
    """The gap of `best_response_dynamics` over time, against the theorem's `exp(-t) gap(0)`."""
    times, gaps = _history(dynamics, "times", "gaps")
    ax = _axes(ax)
    ax.plot(times, gaps, color=_COLOURS[1], linewidth=2.5, label="gap")
    ax.plot(times, gaps[0] * np.exp(-times), "k--", linewidth=1, label="$e^{-t}$ gap(0)")
    if (gaps > 0).any():
        ax.set_yscale("log", nonpositive="mask")
    return _labelled(ax, "time $t$ of the dynamics", "upper bound less lower bound")


@quiet
def sandwich(dynamics: Dynamics, ax: Axes | None = None) -> Axes:
    """The two bounds of `best_response_dynamics`, closing on the value of the game."""
    times, lower, upper = _history(dynamics, "times", "lower", "upper")
    ax = _axes(ax)
    ax.plot(times, upper, color=_COLOURS[0], label="upper: the controller's worst case")
    ax.plot(times, lower, "--", color=_COLOURS[1], label="lower: the best reply to the noise")
    ax.fill_between(times, lower, upper, color="0.9", label="the value lies here")
    return _labelled(ax, "time $t$ of the dynamics", "expected cost")


@quiet
def histograms(result: Simulation | Comparison, ax: Axes | None = None) -> Axes:
    """The costs of the runs on shared bins, with a vertical line at each mean.

    Costs have long tails, so the axis is logarithmic where they span more than a factor of 30.
    An unstable loop has nothing to draw, and is named in the legend.
    """
    simulations = _simulations(result)
    ax = _axes(ax)
    finite = {name: each.costs for name, each in simulations.items() if each.mean < math.inf}
    edges, logarithmic = _bins(list(finite.values()))
    shares = {name: np.histogram(costs, edges)[0] / len(costs) for name, costs in finite.items()}
    top = 1.05 * max(map(max, shares.values()), default=1.0)
    for i, (name, simulation) in enumerate(simulations.items()):
        style = _style(i)
        prefix = f"{_as_text(name)}: " if name else ""
        if name not in finite:
            ax.plot([], [], label=f"{prefix}unstable", **style)
            continue
        ax.stairs(shares[name], edges, fill=True, alpha=0.2, color=style["color"])
        ax.stairs(shares[name], edges, linewidth=1.3, **style)
        mean = simulation.mean
        ax.plot([mean, mean], [0, top], label=f"{prefix}mean {mean:.4g}", **style)
    ax.set_ylim(0, top * (1.05 + 0.1 * len(simulations)))  # room for the legend
    if logarithmic:
        _log_x(ax)
    problem = next(iter(simulations.values())).problem
    return _labelled(ax, f"{_cost_name(problem)} of a run", "share of the runs", "upper right")


@quiet
def price_of_robustness(problem: Problem, radii: Numbers, ax: Axes | None = None) -> Axes:
    """The nominal and the worst-case cost of LQG and DR-LQG, with every set at each radius."""
    require_type("problem", problem, Problem)
    radii = as_array("radii", radii)
    if radii.ndim != 1 or not radii.size:
        raise ProblemError(f"radii must be a list of numbers, but has shape {radii.shape}")
    radii, standard = np.sort(radii), lqg(problem)
    games = [problem.with_radius(radius) for radius in radii]
    solutions = [solve(game) for game in games]
    curves = {
        "LQG, worst case": [worst_case(game, standard).value for game in games],
        "DR-LQG, worst case": [solution.upper for solution in solutions],
        "LQG, nominal": [expected_cost(problem, standard)] * len(radii),
        "DR-LQG, nominal": [expected_cost(problem, solution) for solution in solutions],
    }
    ax = _axes(ax)
    for i, (label, costs) in enumerate(curves.items()):
        style = "so"[i % 2] + _STYLES[i // 2]
        ax.plot(radii, costs, style, color=_COLOURS[i % 2], markersize=4, label=label)
    if _spans_decades(radii):
        _log_x(ax)
    if _spans_decades(np.array(list(curves.values()))):
        ax.set_yscale("log")
    return _labelled(ax, "radius", f"expected {_cost_name(problem)}")


@quiet
def ellipses(
    solution: Solution,
    source: str = "process",
    step: int = 0,
    coordinates: tuple[int, int] = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """The nominal and the least favourable noise, as ellipses at one standard deviation.

    Args:
        solution: Gives both covariances.
        source: `"initial"`, `"process"` or `"measurement"`.
        step: The step, where the covariances vary with time.
        coordinates: The two entries of the noise to draw.
        ax: Where to draw.
    """
    require_type("solution", solution, Solution)
    problem, source = solution.problem, one_of("source", source, ROLES)
    if as_count("step", step, least=0) >= problem.horizon:
        raise ProblemError(f"step must be below the horizon of {problem.horizon}, got {step}")
    laws = {"nominal": None, "least favourable": solution.noise}
    parts = {
        k: getattr(marginals_of(problem, law), source).at(int(step)) for k, law in laws.items()
    }
    d = len(parts["nominal"].mean)
    if d < 2:
        raise ProblemError(f"the {source} noise has one coordinate, and an ellipse needs two")
    pair = _indices("coordinates", coordinates, d)
    if len(pair) != 2 or pair[0] == pair[1]:
        raise ProblemError(f"coordinates must be two different entries, got {pair}")
    ax = _axes(ax)
    angles = np.linspace(0, 2 * np.pi, 200)
    for i, (label, part) in enumerate(parts.items()):
        H = psd_factor(part.covariance[np.ix_(pair, pair)])
        points = part.mean[pair, None] + H @ np.array([np.cos(angles), np.sin(angles)])
        marker = "" if H.any() else "o+"[i]  # without noise, the ellipse is a point
        ax.plot(*points, marker=marker, label=label, **_style(1 - i))
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=5)  # a small noise has long labels
    return _labelled(ax, f"{source} noise, entry {pair[0]}", f"{source} noise, entry {pair[1]}")


@quiet
def gains(
    controllers: ControllerLike | Mapping[str, ControllerLike],
    kind: str = "filter",
    ax: Axes | None = None,
) -> Axes:
    """Each entry of a gain over time; a constant gain is a level line.

    Args:
        controllers: A controller or a solution, or a dictionary of them by name.
        kind: `"filter"` (`L`), `"feedback"` (`K`) or `"predictor"` (`A L`).
        ax: Where to draw.
    """
    letter = {"filter": "L", "feedback": "K", "predictor": "AL"}
    kind, found = one_of("kind", kind, letter), {}
    named = controllers if isinstance(controllers, Mapping) else {"": controllers}
    if not named:
        raise ProblemError("controllers must hold at least one controller")
    for name, controller in named.items():
        found[name] = getattr(as_controller(controller), f"{kind}_gain")
        if found[name] is None:
            raise ProblemError(
                f"the controller{name and f' {name!r}'} has no {kind} gain: it is a general "
                "linear policy, not a filter followed by a state feedback"
            )
    ax = _axes(ax)
    steps = max((len(gain) for gain in found.values() if gain.ndim == 3), default=2)
    for i, (name, gain) in enumerate(found.items()):
        history = gain if gain.ndim == 3 else np.array([gain] * steps)
        for j, (row, column) in enumerate(np.ndindex(gain.shape[-2:])):
            # Beyond a few entries, a legend of them all would cover the picture.
            if history[0].size <= len(_STYLES):
                label = _of_controller(name, f"${letter[kind]}_{{{row},{column}}}$")
            else:
                label = (_as_text(name) or f"entries of ${letter[kind]}$") if j == 0 else ""
            style = "so^vD"[i % 5] + _STYLES[j % len(_STYLES)]
            (line,) = ax.plot(history[:, row, column], style, color=_style(i)["color"], label=label)
            line.set(markersize=3, markevery=max(steps // 20, 1))
    _whole_steps(ax)
    return _labelled(ax, "step", f"{kind} gain")


@quiet
def trajectories(
    result: Simulation | Comparison,
    signal: str = "states",
    entries: Numbers | None = None,
    band: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The median of a signal over the runs, inside a band that holds most of them at each step.

    Args:
        result: From `simulate` or `compare` with `trajectories=True`.
        signal: `"states"`, `"inputs"` or `"outputs"`.
        entries: Which entries of the signal to draw; by default the first four.
        band: The share of the runs inside the band.
        ax: Where to draw.
    """
    letter = {"states": "x", "inputs": "u", "outputs": "y"}
    signal, band = one_of("signal", signal, letter), as_positive("band", band, below=1)
    series = {}
    for name, simulation in _simulations(result).items():
        runs, names = getattr(simulation, signal), getattr(simulation.problem.system, signal)
        if runs is None:
            raise ProblemError("these runs kept no trajectories; simulate with trajectories=True")
        size = runs.shape[-1]
        for j in range(min(size, 4)) if entries is None else _indices("entries", entries, size):
            entry = _as_text(names[j]) if names else f"${letter[signal]}[{j}]$"
            label = _of_controller(name, entry)
            series[label] = np.quantile(runs[..., j], [(1 - band) / 2, 0.5, (1 + band) / 2], axis=0)
    ax = _axes(ax)
    for i, (label, (low, median, high)) in enumerate(series.items()):
        ax.plot(median, label=label, **_style(i))
        steps, colour = range(len(median)), _style(i)["color"]
        ax.fill_between(steps, low, high, alpha=0.15, linewidth=0, color=colour)
        ax.plot(np.transpose([low, high]), linewidth=0.6, **_style(i))
    _whole_steps(ax)
    return _labelled(ax, "step", f"{signal}: median and {100 * band:g}% band")


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        return pyplot.subplots(figsize=(6.0, 3.8), layout="constrained")[1]
    require_type("ax", ax, import_extra("matplotlib.axes", "plot").Axes)
    return ax


def _as_text(name: object) -> str:
    """A user's name as a label that matplotlib shows as it is written."""
    # Text between two dollar signs would be read as mathematics.
    text = str(name).replace("$", r"\$")
    # A label that starts with an underscore would be left out of the legend.
    return f" {text}" if text.startswith("_") else text


def _of_controller(name: object, label: str) -> str:
    """The label after the controller's name, if it has one."""
    return label if name == "" else f"{_as_text(name)} {label}"


def _labelled(ax: Axes, x: str, y: str, legend: Literal["best", "upper right"] = "best") -> Axes:
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc=legend)
    return ax


def _whole_steps(ax: Axes) -> None:
    """Ticks on whole steps only, even where just one is in view."""
    locator = import_extra("matplotlib.ticker", "plot").MaxNLocator
    ax.xaxis.set_major_locator(locator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1))


def _log_x(ax: Axes) -> None:
    """A logarithmic axis with few labels; over one or two decades, matplotlib's own overlap."""
    ticker = import_extra("matplotlib.ticker", "plot")
    ax.set_xscale("log")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    low, high = ax.get_xlim()
    if high < 1e3 * low:
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")


def _style(i: int) -> Record:
    return {"color": _COLOURS[i % len(_COLOURS)], "linestyle": _STYLES[i % len(_STYLES)]}


def _cost_name(problem: Problem) -> str:
    return problem.objective + " per step" * problem.stationary


def _spans_decades(values: Array) -> bool:
    return bool(0 < 30 * values.min() < values.max())


def _bins(samples: list[Array]) -> tuple[Array, bool]:
    """Bin edges that cover all the samples, and whether they are spaced logarithmically."""
    costs = np.concatenate(samples) if samples else np.zeros(1)
    count = int(np.clip(math.sqrt(len(costs) / max(len(samples), 1)), 5, 60))
    low, high = costs.min(), costs.max()
    if _spans_decades(costs):
        return np.geomspace(low, high, count + 1), True
    margin = 0.0 if high - low > SAME_COST * high else 0.05 * (high or 1.0)
    return np.linspace(low - margin, high + margin, count + 1), False


def _simulations(result: Simulation | Comparison) -> Mapping[str, Simulation]:
    if isinstance(result, Comparison):
        return result.simulations
    require_type("result", result, Simulation, "pass what simulate or compare returns")
    return {"": result}


def _history(dynamics: Dynamics, *names: str) -> list[Array]:
    if not hasattr(dynamics, "times"):
        raise ProblemError(
            f"dynamics must be what best_response_dynamics returns, got {type(dynamics).__name__}"
        )
    return [np.asarray(getattr(dynamics, name)) for name in names]


def _indices(name: str, value: object, size: int) -> list[int]:
    indices = [as_count(name, index, least=0) for index in as_array(name, value).ravel().tolist()]
    if not indices or max(indices) >= size:
        raise ProblemError(f"{name} must be from 0 to {size - 1}, got {indices}")
    return indices
