"""The commands and their options, as `--help` shows them."""

import argparse
import json
from collections.abc import Callable, Iterable
from importlib.metadata import version
from typing import NoReturn

from ..errors import ProblemError
from ..io.arrays import read_number
from ..io.bundled import example_names
from ..io.files import as_path
from ..utils.input import as_count, as_positive, one_of
from . import commands

_Add = Callable[..., argparse.Action]  # a parser's `add_argument`

_EPILOG = """\
to start:
  drlqg certify example1
  drlqg example example1 > problem.toml
  drlqg solve problem.toml --output solution.json
  drlqg verify solution.json

exit status: 0 done, 1 did not converge or does not hold, 2 bad input"""


class _Parser(argparse.ArgumentParser):
    """A wrong argument is bad input like any other: one message, without the usage."""

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}; see {self.prog} --help")


def parser() -> argparse.ArgumentParser:
    """The parser. Its result's `run` is the function of the chosen command."""
    top = _Parser(
        prog="drlqg",
        description="Distributionally robust LQG control, with certified bounds.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"drlqg {version('drlqg-cvx')}")
    choices = top.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(run: Callable[..., int], summary: str, *groups: Callable[..., None]) -> _Add:
        name = run.__name__.removeprefix("run_")
        sub = choices.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        sub.set_defaults(run=run)
        for add in groups:
            add(sub)
        return sub.add_argument

    solving, running = (_problem, _solver, _output, _json), (_problem, _runs, _solver, _json)
    summary = "find the robust controller: its gains, and a bracket on its cost"
    _method(command(commands.run_solve, summary, *solving))

    summary = "check that the conic programs and the closed form agree"
    add = command(commands.run_certify, summary, *solving)
    add("--tol", type=_positive, help="the relative difference that passes (default: 1e-5)")

    add = command(commands.run_verify, "recompute the bracket of a saved solution", _json)
    add("solution", metavar="SOLUTION", help="a file that --output wrote")
    add("--prove", action="store_true", help="also in ball arithmetic (needs the 'prove' extra)")

    add = command(commands.run_simulate, "run a controller in closed loop many times", *running)
    _method(add)
    text = "robust (the default), lqg, or the file of a saved solution"
    add("--controller", default="robust", metavar="WHICH", help=text)

    add = command(commands.run_compare, "run LQG and DR-LQG on common random numbers", *running)
    _method(add)
    text = "add the controller of a saved solution; may be repeated"
    add("--controller", action="append", default=[], metavar="FILE", help=text)

    add = command(commands.run_example, "print a commented problem file to start from")
    names = ", ".join(example_names())
    add("name", nargs="?", metavar="NAME", help=f"{names}; without a name, list them")
    return top


def _problem(sub: argparse.ArgumentParser) -> None:
    add, names = sub.add_argument, ", ".join(example_names())
    add("problem", metavar="PROBLEM", help=f"a JSON or TOML file, or one of {names}")
    add("--horizon", type=_number, metavar="T", help="instead of the file's; may be inf")
    add("--radius", type=_number, metavar="R", help="for every set, instead of the file's")


def _method(add: _Add) -> None:
    methods = "auto", "fast", "conic", "guaranteed", "linearized"
    text = "auto (the default), fast or conic; for an endogenous set, guaranteed or linearized"
    add("--method", type=_choice("method", methods), help=text)
    add("--tol", type=_positive, help="the relative gap to reach (fast: 1e-9, conic: 1e-5)")


def _solver(sub: argparse.ArgumentParser) -> None:
    add = sub.add_argument_group("solver and limits").add_argument
    add("--solver", metavar="NAME", help="the conic solver's CVXPY name (default: CLARABEL)")
    text, pair = "passed to the conic solver; may be repeated", _checked(_option)
    add("--solver-option", type=pair, action="append", default=[], metavar="KEY=VALUE", help=text)
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop solving after this long")
    add("--max-iterations", type=_count(1), metavar="N", help="stop after this many")


def _output(sub: argparse.ArgumentParser) -> None:
    text = "save the solution (.json, .toml), or export its gains (.mat, .npz)"
    sub.add_argument("-o", "--output", type=_checked(as_path), metavar="FILE", help=text)


def _json(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("--json", action="store_true", help="print one JSON object, not tables")


def _runs(sub: argparse.ArgumentParser) -> None:
    add, noises = sub.add_argument_group("runs").add_argument, ("nominal", "worst", "random")
    add("--runs", type=_count(1), default=1000, metavar="N", help="how many (default: 1000)")
    add("--seed", type=_count(0), default=0, metavar="N", help="of the noise (default: 0)")
    text = "nominal (the default); worst, each controller's own; or random, from the sets"
    add("--noise", type=_choice("noise", noises), default="nominal", help=text)
    text = f"of each run on an infinite horizon (default: {commands.STEPS})"
    add("--steps", type=_count(1), metavar="N", help=text)
    text = "draw the costs into a .png, .pdf or .svg file (needs the 'plot' extra)"
    add("--plot", type=_checked(as_path), metavar="FILE", help=text)


def _checked(convert: Callable[[str], object]) -> Callable[[str], object]:
    """A conversion whose own message argparse shows, after the option's name."""

    def checked(text: str) -> object:
        try:
            return convert(text)
        except ProblemError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return checked


def _choice(name: str, choices: Iterable[str]) -> Callable[[str], object]:
    return _checked(lambda text: one_of(name, text, choices))


def _count(least: int) -> Callable[[str], object]:
    def count(text: str) -> int:
        # A long seed would lose its last digits as a float.
        return as_count("it", int(text) if text.isdecimal() else read_number(text), least)

    return _checked(count)


def _option(text: str) -> tuple[str, object]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise ProblemError(f"expected KEY=VALUE, got {text!r}")
    try:
        return key, json.loads(value.lower() if value in ("True", "False") else value)
    except ValueError:
        return key, value


_number = _checked(read_number)
_positive = _checked(lambda text: as_positive("it", read_number(text)))
