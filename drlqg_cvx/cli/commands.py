"""One function for each command. It takes the parsed arguments and returns the exit status."""

import os
from argparse import Namespace
from pathlib import Path

from ..design.lqg import lqg
from ..design.results import Solution
from ..design.solve import solve
from ..errors import ConvergenceError, ProblemError, located
from ..evidence.certify import certify
from ..io import load_problem, load_solution, save
from ..io.bundled import example_names, example_path
from ..io.files import require_writable
from ..io.store import load_either
from ..linear.controller import Controller, realisation
from ..model.problem import Problem
from ..study.comparison import Comparison, compare
from ..study.run_sizes import run_sizes
from ..study.simulation import Simulation, simulate
from ..utils.display import Table, lower_figure, upper_figure
from ..utils.types import Record
from .design import ShownDesign
from .output import (
    DONE,
    FAILED,
    Result,
    complain,
    on_terminal,
    require_picture,
    save_histograms,
    say,
    show,
)
from .verdict import verdict_on

STEPS = 1000  # of a simulated run on an infinite horizon, unless `--steps` is given


def run_solve(arguments: Namespace) -> int:
    """`drlqg solve`."""
    _require_output(arguments)
    solution, status = _solved(_problem(arguments)[0], arguments)
    _deliver(ShownDesign(solution), solution, arguments)
    return status


def run_certify(arguments: Namespace) -> int:
    """`drlqg certify`."""
    _require_output(arguments)
    problem, stored = _problem(arguments)
    certificate = certify(stored or problem, **_settings(arguments))
    _deliver(certificate, certificate.solution, arguments)
    return DONE if certificate.holds else FAILED


def run_verify(arguments: Namespace) -> int:
    """`drlqg verify`."""
    verdict = verdict_on(arguments.solution, arguments.prove, on_terminal())
    show(verdict, arguments.json)
    return DONE if verdict.holds else FAILED


def run_simulate(arguments: Namespace) -> int:
    """`drlqg simulate`."""
    problem, stored = _problem(arguments)
    runs, status = _runs(problem, arguments), DONE
    if arguments.controller.lower() == "robust":
        controller, status = _robust(problem, stored, arguments)
    elif arguments.controller.lower() == "lqg":
        controller = lqg(problem)
    else:
        controller = _saved_controller(problem, arguments.controller)
    _present(simulate(problem, controller, **runs), arguments)
    return status


def run_compare(arguments: Namespace) -> int:
    """`drlqg compare`."""
    problem, stored = _problem(arguments)
    runs = _runs(problem, arguments)
    others = {path: _saved_controller(problem, path) for path in arguments.controller}
    robust, status = _robust(problem, stored, arguments)
    controllers = {"LQG": lqg(problem), "DR-LQG": robust, **others}
    _present(compare(problem, controllers, **runs), arguments)
    return status


def run_example(arguments: Namespace) -> int:
    """`drlqg example`."""
    if arguments.name is not None:
        say(example_path(arguments.name).read_text(encoding="utf-8").rstrip())
    else:
        rows = [(name, load_problem(example_path(name)).description) for name in example_names()]
        say(Table("Bundled examples; print one with drlqg example NAME", rows).text())
    return DONE


def _problem(arguments: Namespace) -> tuple[Problem, Solution | None]:
    """The problem with the options' changes, and the solution if the file has one of that."""
    loaded = load_either(arguments.problem)
    problem = original = loaded.problem if isinstance(loaded, Solution) else loaded
    if arguments.horizon is not None:
        with located("--horizon"):
            problem = problem.replace(horizon=arguments.horizon)
    if arguments.radius is not None:
        with located("--radius"):
            problem = problem.with_radius(arguments.radius)
    return problem, loaded if isinstance(loaded, Solution) and problem is original else None


def _settings(arguments: Namespace) -> Record:
    """The options for `solve` or `certify`. Those not given keep the library's defaults."""
    names = "method", "tol", "solver", "time_limit", "max_iterations"
    given = {name: x for name in names if (x := getattr(arguments, name, None)) is not None}
    return {**given, "solver_options": dict(arguments.solver_option), "progress": on_terminal()}


def _solved(problem: Problem, arguments: Namespace) -> tuple[Solution, int]:
    """A run that stops short still has a valid bracket, so the command goes on with that."""
    try:
        return solve(problem, **_settings(arguments)), DONE
    except ConvergenceError as error:
        if error.solution is None:
            raise
        reached = error.solution
        complain(
            f"did not converge ({reached.status}): going on with the best controller so far, "
            f"whose bracket is [{lower_figure(reached.lower)}, {upper_figure(reached.upper)}]; "
            "see --tol, --time-limit, --max-iterations and --method"
        )
        return reached, FAILED


def _robust(
    problem: Problem, stored: Solution | None, arguments: Namespace
) -> tuple[Controller, int]:
    """A saved solution's own controller, unless the options ask for another design."""
    if stored is not None and arguments.method is None and arguments.tol is None:
        return stored.controller, DONE
    solution, status = _solved(problem, arguments)
    return solution.controller, status


def _saved_controller(problem: Problem, path: str) -> Controller:
    with located("--controller"):
        controller = load_solution(path).controller
        with located(path):
            realisation(problem, controller)
    return controller


def _runs(problem: Problem, arguments: Namespace) -> Record:
    """The options for `simulate` or `compare`, checked ahead of the long work."""
    if arguments.plot is not None:
        require_picture(arguments.plot)
    if arguments.steps is not None and not problem.stationary:
        raise ProblemError(
            "--steps is for an infinite horizon; to change a finite one use --horizon"
        )
    steps = (arguments.steps or STEPS) if problem.stationary else None
    run_sizes(problem, arguments.runs, steps, None)  # refuse these before the design takes its time
    return {name: getattr(arguments, name) for name in ("runs", "seed", "noise")} | {"steps": steps}


def _require_output(arguments: Namespace) -> None:
    path: Path | None = arguments.output
    if path is not None:
        with located(path):
            require_writable(path)
            source = arguments.problem
            if path.exists() and os.path.exists(source) and path.samefile(source):
                raise ProblemError("--output would overwrite the problem file; choose another name")


def _deliver(result: Result, solution: Solution, arguments: Namespace) -> None:
    """Print and save. The work is not lost if one of the two fails."""
    try:
        show(result, arguments.json)
    finally:
        if arguments.output is not None:
            save(solution, arguments.output)


def _present(result: Simulation | Comparison, arguments: Namespace) -> None:
    try:
        show(result, arguments.json)
    finally:
        if arguments.plot is not None:
            save_histograms(result, arguments.plot)
