"""The commands of `drlqg` and their options, as `--help` shows them.

`parser` comes first. Each `_add_...` function below it adds a group of options that several
commands share. The functions at the end convert and check the text of an option.
"""

import argparse
import json
from argparse import ArgumentParser
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from typing import NoReturn

from ..controllers.c_header import DTYPES, require_c_name
from ..errors import ProblemError
from ..io.arrays import read_number
from ..io.bundled import example_names
from ..io.files import as_path
from ..utils.input import as_count, as_positive, one_of
from . import commands

_Converter = Callable[[str], object]
"""Turns the text of an option into its value."""

_EPILOG = """\
to start:
  drlqg certify example1
  drlqg example example1 > problem.toml
  drlqg solve problem.toml --output solution.json
  drlqg verify solution.json

exit status: 0 done, 1 did not converge or does not hold, 2 bad input"""


def parser() -> ArgumentParser:
    """Build the parser. In its result, `run` is the function of the chosen command."""
    top = _Parser(
        prog="drlqg",
        description="Distributionally robust LQG control, with certified bounds.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        # An abbreviation in a user's script would break once another option began the same way.
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"drlqg {version('drlqg-cvx')}")
    choices = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def add_command(run: Callable, summary: str, *option_groups: Callable) -> ArgumentParser:
        name = run.__name__.removeprefix("run_")
        command = choices.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(run=run)
        for add_options in option_groups:
            add_options(command)
        return command

    for_solving = _add_problem, _add_solver, _add_output, _add_json
    for_simulating = _add_problem, _add_runs, _add_solver, _add_json, _add_method

    add_command(
        commands.run_solve,
        "find the robust controller: its gains, and a bracket on its cost",
        *for_solving,
        _add_method,
    )

    certify = add_command(
        commands.run_certify,
        "check that the conic programs and the closed form agree",
        *for_solving,
    )
    certify.add_argument(
        "--tol", type=_positive, help="the relative difference that passes (default: 1e-5)"
    )

    verify = add_command(
        commands.run_verify, "recompute the bracket of a saved solution", _add_json
    )
    verify.add_argument("solution", metavar="SOLUTION", help="a file that --output wrote")
    verify.add_argument(
        "--prove", action="store_true", help="also in ball arithmetic (needs the 'prove' extra)"
    )

    simulate = add_command(
        commands.run_simulate, "run a controller in closed loop many times", *for_simulating
    )
    simulate.add_argument(
        "--controller",
        default="robust",
        metavar="WHICH",
        help="robust (the default), lqg, or the file of a saved solution",
    )

    compare = add_command(
        commands.run_compare, "run LQG and DR-LQG on common random numbers", *for_simulating
    )
    compare.add_argument(
        "--controller",
        action="append",
        default=[],
        metavar="FILE",
        help="add the controller of a saved solution; may be repeated",
    )

    add_command(
        commands.run_export,
        "write a controller or a filter with constant gains as a C99 header",
        _add_problem,
        _add_header,
        _add_solver,
        _add_method,
    )

    example = add_command(commands.run_example, "print a commented problem file to start from")
    example.add_argument(
        "name",
        nargs="?",
        metavar="NAME",
        help=f"{', '.join(example_names())}; without a name, list them",
    )
    return top


class _Parser(ArgumentParser):
    """A parser that reports a wrong argument like any other bad input: in one line, no usage."""

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}; see {self.prog} --help")


def _add_problem(command: ArgumentParser) -> None:
    """Add the problem file, and the options that change the problem."""
    add = command.add_argument
    names = ", ".join(example_names())
    add("problem", metavar="PROBLEM", help=f"a JSON or TOML file, or one of {names}")
    add("--horizon", type=_number, metavar="T", help="instead of the file's; may be inf")
    add("--radius", type=_number, metavar="R", help="for every set, instead of the file's")


def _add_method(command: ArgumentParser) -> None:
    """Add the options that choose the method of `solve`, and its tolerance."""
    command.add_argument(
        "--method",
        type=_choice("method", "auto", "fast", "conic", "guaranteed", "linearized"),
        help="auto (the default), fast or conic; for an endogenous set, guaranteed or linearized",
    )
    command.add_argument(
        "--tol", type=_positive, help="the relative gap to reach (fast: 1e-9, conic: 1e-5)"
    )
    command.add_argument(
        "--order",
        type=_count(1),
        metavar="N",
        help="the controller's most states, for a joint set on an infinite horizon",
    )


def _add_solver(command: ArgumentParser) -> None:
    """Add the options for the conic solver, and the limits on time and iterations."""
    add = command.add_argument_group("solver and limits").add_argument
    add("--solver", metavar="NAME", help="the conic solver's CVXPY name (default: CLARABEL)")
    add(
        "--solver-option",
        type=_checked(_key_and_value),
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="passed to the conic solver; may be repeated",
    )
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop solving after this long")
    add("--max-iterations", type=_count(1), metavar="N", help="stop after this many")


def _add_output(command: ArgumentParser) -> None:
    """Add the option that saves the solution."""
    command.add_argument(
        "-o",
        "--output",
        type=_checked(as_path),
        metavar="FILE",
        help="save the solution (.json, .toml), or export its gains (.mat, .npz)",
    )


def _add_header(command: ArgumentParser) -> None:
    """Add the options of a C header."""
    add = command.add_argument
    add(
        "--name",
        type=_checked(require_c_name),
        default="controller",
        help="the C identifier that begins every name in the header (default: controller)",
    )
    add(
        "--dtype",
        type=_choice("dtype", *DTYPES),
        default="double",
        metavar="TYPE",
        help="double (the default) or float",
    )
    add(
        "-o",
        "--output",
        type=_checked(as_path),
        metavar="FILE",
        help="write the header to this file, not to standard output",
    )


def _add_json(command: ArgumentParser) -> None:
    """Add the option that prints JSON."""
    command.add_argument("--json", action="store_true", help="print one JSON object, not tables")


def _add_runs(command: ArgumentParser) -> None:
    """Add the options of a simulation."""
    add = command.add_argument_group("runs").add_argument
    add("--runs", type=_count(1), default=1000, metavar="N", help="how many (default: 1000)")
    add("--seed", type=_count(0), default=0, metavar="N", help="of the noise (default: 0)")
    add(
        "--noise",
        type=_choice("noise", "nominal", "worst", "random"),
        default="nominal",
        help="nominal (the default); worst, each controller's own; or random, from the sets",
    )
    add(
        "--steps",
        type=_count(1),
        metavar="N",
        help=f"of each run on an infinite horizon (default: {commands.STEPS})",
    )
    add(
        "--plot",
        type=_checked(as_path),
        metavar="FILE",
        help="draw the costs into a .png, .pdf or .svg file (needs the 'plot' extra)",
    )


def _checked(convert: _Converter) -> _Converter:
    """Wrap a converter so that argparse shows its own error message, after the option's name."""

    def checked(text: str) -> object:
        try:
            return convert(text)
        except ProblemError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def _choice(name: str, *choices: str) -> _Converter:
    """Make a converter that accepts one of the choices, and suggests the nearest for a typo."""
    return _checked(partial(one_of, name, choices=choices))


def _count(least: int) -> _Converter:
    """Make a converter for a whole number of at least `least`, which may be written as `1e6`."""

    def count(text: str) -> int:
        # Plain digits are read as an integer, since a long seed would be rounded as a float.
        return as_count("it", int(text) if text.isdecimal() else read_number(text), least)

    return _checked(count)


def _key_and_value(text: str) -> tuple[str, object]:
    """Split a solver option `KEY=VALUE`. The value is read as JSON, or else kept as text."""
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise ProblemError(f"expected KEY=VALUE, got {text!r}")
    try:
        # Python's spelling of a truth value is accepted beside JSON's.
        return key, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return key, value


_number = _checked(read_number)
_positive = _checked(lambda text: as_positive("it", read_number(text)))
