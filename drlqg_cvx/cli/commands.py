"""The commands of `drlqg`. Each takes the parsed arguments, and returns the exit status.

Two rules protect a long computation. Whatever can be checked ahead of it, such as whether the
output file can be written, is checked first. And its result is saved even if printing it fails.
"""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..controllers.controller import Controller, realisation
from ..design.estimator import RobustFilter
from ..design.lqg import lqg
from ..design.results import Solution
from ..design.solve import solve
from ..errors import ConvergenceError, ProblemError, located
from ..evidence.certify import certify
from ..io import load_problem, load_solution, save
from ..io.bundled import example_names, example_path
from ..io.files import require_writable, write_bytes
from ..io.store import load_either
from ..model.problem import Problem
from ..study.comparison import Comparison, compare
from ..study.run_sizes import run_sizes
from ..study.simulation import Simulation, simulate
from ..utils.display import Table, lower_figure, upper_figure
from ..utils.types import Record
from .design import design_tables
from .output import (
    DONE,
    FAILED,
    complain,
    on_terminal,
    require_picture,
    save_histograms,
    say,
    show,
    show_json,
)
from .verdict import check_saved_solution

# The number of steps in a simulated run on an infinite horizon, unless `--steps` is given.
STEPS = 1000


def run_solve(arguments: Namespace) -> int:
    """Run `drlqg solve`: design the robust controller, and print its bounds and gains."""
    _require_output(arguments)
    problem, _ = _load(arguments)
    solution, status = _solve(problem, arguments)
    with _saved_afterwards(solution, arguments.output):
        show(solution, arguments.json)
        if not arguments.json:
            for table in design_tables(solution):
                say("\n" + table.text())
    return status


def run_certify(arguments: Namespace) -> int:
    """Run `drlqg certify`: check a problem, or a saved solution, against the conic programs."""
    _require_output(arguments)
    problem, stored = _load(arguments)
    certificate = certify(stored or problem, **_solver_options(arguments))
    with _saved_afterwards(certificate.solution, arguments.output):
        show(certificate, arguments.json)
    return DONE if certificate.holds else FAILED


def run_verify(arguments: Namespace) -> int:
    """Run `drlqg verify`: recompute the bounds of a saved solution, and on request prove them."""
    verification, proof = check_saved_solution(arguments.solution, arguments.prove, on_terminal())
    if proof is None:
        show(verification, arguments.json)
    elif arguments.json:
        show_json({**verification.to_dict(), "proof": proof.to_dict()})
    else:
        say(f"{verification}\n\n{proof}")
    return DONE if verification.holds else FAILED


def run_simulate(arguments: Namespace) -> int:
    """Run `drlqg simulate`: simulate one controller in closed loop, and print the statistics."""
    problem, stored = _load(arguments)
    options = _simulation_options(problem, arguments)
    status = DONE
    if arguments.controller.lower() == "robust":
        solution, status = _robust_design(problem, stored, arguments)
        controller = solution.controller
    elif arguments.controller.lower() == "lqg":
        controller = lqg(problem)
    else:
        controller = _saved_controller(problem, arguments.controller)
    _show_and_plot(simulate(problem, controller, **options), arguments)
    return status


def run_compare(arguments: Namespace) -> int:
    """Run `drlqg compare`: simulate LQG, DR-LQG and any saved controllers on the same noise."""
    problem, stored = _load(arguments)
    options = _simulation_options(problem, arguments)
    others = {path: _saved_controller(problem, path) for path in arguments.controller}
    robust, status = _robust_design(problem, stored, arguments)
    controllers = {"LQG": lqg(problem), "DR-LQG": robust.controller, **others}
    _show_and_plot(compare(problem, controllers, **options), arguments)
    return status


def run_export(arguments: Namespace) -> int:
    """Run `drlqg export`: write the robust controller, or a filter's estimator, as a C header."""
    _require_output(arguments)
    problem, stored = _load(arguments)
    if not problem.stationary:
        raise ProblemError(
            f"a C header needs constant gains, but the horizon is {problem.horizon}; design them "
            "with --horizon inf"
        )
    solution, status = _robust_design(problem, stored, arguments)
    exported = solution if isinstance(solution, RobustFilter) else solution.controller
    header = exported.to_c(arguments.name, arguments.dtype)
    if arguments.output is None:
        say(header.removesuffix("\n"))
    else:
        with located(arguments.output):
            write_bytes(arguments.output, header.encode())
    return status


def run_example(arguments: Namespace) -> int:
    """Run `drlqg example`: print one bundled problem file, or list them all."""
    if arguments.name is not None:
        say(example_path(arguments.name).read_text(encoding="utf-8").rstrip())
    else:
        rows = [(name, load_problem(example_path(name)).description) for name in example_names()]
        say(Table("Bundled examples; print one with drlqg example NAME", rows).text())
    return DONE


def _load(arguments: Namespace) -> tuple[Problem, Solution | None]:
    """Read the problem, and apply `--horizon` and `--radius` to it.

    If the file is a saved solution, that is returned too, unless an option changed the problem.
    """
    problem = load_either(arguments.problem)
    stored = None
    if isinstance(problem, Solution):
        stored = problem
        problem = stored.problem
    if arguments.horizon is not None:
        with located("--horizon"):
            problem = problem.replace(horizon=arguments.horizon)
    if arguments.radius is not None:
        with located("--radius"):
            problem = problem.with_radius(arguments.radius)
    return problem, stored if stored and stored.problem is problem else None


def _solver_options(arguments: Namespace) -> Record:
    """Collect the options for `solve` or `certify`. Those not given keep the library's defaults."""
    options = {"solver_options": dict(arguments.solver_option), "progress": on_terminal()}
    for name in ("method", "tol", "order", "solver", "time_limit", "max_iterations"):
        value = getattr(arguments, name, None)  # certify has no --method or --order
        if value is not None:
            options[name] = value
    return options


def _solve(problem: Problem, arguments: Namespace) -> tuple[Solution, int]:
    """Solve the problem, and return the solution with the exit status.

    A solve that stops before it converges still has valid bounds, so the command goes on with it.
    """
    try:
        return solve(problem, **_solver_options(arguments)), DONE
    except ConvergenceError as error:
        reached = error.solution
        if reached is None:
            raise
        complain(
            f"did not converge ({reached.status}): going on with the best controller so far, "
            f"whose bracket is [{lower_figure(reached.lower)}, {upper_figure(reached.upper)}]; "
            "see --tol, --time-limit, --max-iterations and --method"
        )
        return reached, FAILED


def _robust_design(
    problem: Problem, stored: Solution | None, arguments: Namespace
) -> tuple[Solution, int]:
    """Return the robust design, with the exit status.

    A saved solution is used as it is, unless `--method` or `--tol` asks for a new design.
    """
    if stored is not None and arguments.method is None and arguments.tol is None:
        return stored, DONE
    return _solve(problem, arguments)


def _saved_controller(problem: Problem, path: str) -> Controller:
    """Read the controller of the saved solution that `--controller` names."""
    with located("--controller"):
        controller = load_solution(path).controller
        with located(path):
            realisation(problem, controller)  # raises unless the controller fits this problem
    return controller


def _simulation_options(problem: Problem, arguments: Namespace) -> Record:
    """Collect the options for `simulate` or `compare`, and check them ahead of the design."""
    if arguments.plot is not None:
        require_picture(arguments.plot)
    steps = arguments.steps
    if problem.stationary:
        steps = steps or STEPS
    elif steps is not None:
        raise ProblemError(
            "--steps is for an infinite horizon; to change a finite one use --horizon"
        )
    run_sizes(problem, arguments.runs, steps, warmup=None)  # raises if they are too large
    return {
        "runs": arguments.runs,
        "seed": arguments.seed,
        "noise": arguments.noise,
        "steps": steps,
    }


def _require_output(arguments: Namespace) -> None:
    """Refuse an `--output` that cannot be written, or that is the problem file itself."""
    path = arguments.output
    if path is not None:
        with located(path):
            require_writable(path)
            source = arguments.problem  # which may be the name of an example, and no file
            if path.exists() and os.path.exists(source) and path.samefile(source):
                raise ProblemError("--output would overwrite the problem file; choose another name")


@contextmanager
def _saved_afterwards(solution: Solution, path: Path | None) -> Iterator[None]:
    """Save the solution, if there is a path, after the block that prints it, even if that fails."""
    try:
        yield
    finally:
        if path is not None:
            save(solution, path)


def _show_and_plot(result: Simulation | Comparison, arguments: Namespace) -> None:
    """Print the result, and draw it if `--plot` asks for that, even if the printing fails."""
    try:
        show(result, arguments.json)
    finally:
        if arguments.plot is not None:
            save_histograms(result, arguments.plot)
