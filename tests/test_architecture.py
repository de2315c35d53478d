"""The direction of imports, and what is public."""

import ast
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name

import pytest

import drlqg_cvx as dr
from tests.support import ROOT

PACKAGE = ROOT / "drlqg_cvx"

# A module may import from its own part, and from the parts of earlier layers.
LAYERS = [
    ["errors", "thresholds"],
    ["utils", "bracket"],
    ["tuned"],
    ["sets"],
    ["model"],
    ["linear"],
    ["fast", "conic"],
    ["games"],
    ["design"],
    ["evidence"],
    ["study", "data"],
    ["io"],
    ["plot"],
    ["__init__"],
    ["cli"],
    ["__main__"],
]
DEPTH = {part: depth for depth, layer in enumerate(LAYERS) for part in layer}


def parts_imported_by(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        for name in names:
            top, part, *_ = [*name.split("."), "__init__"]
            if top == "drlqg_cvx":
                yield part if part in DEPTH else "__init__"


def test_imports_point_only_upward():
    wrong = []
    for path in sorted(PACKAGE.rglob("*.py")):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        others = set(parts_imported_by(path)) - {own}
        wrong += [f"{path} imports {part}" for part in others if DEPTH[part] >= DEPTH[own]]
    assert wrong == []


def files_with(pattern):
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    return {
        p.relative_to(PACKAGE).as_posix() for p, text in sources.items() if re.search(pattern, text)
    }


def test_only_the_judge_decides_verified():
    """Others pass its verdict on. Only a file without a bracket is unverified without it."""
    assert files_with(r"\bVerdict\(") == {"bracket.py"}
    assert files_with(r"\bverified( [&|]?= |=(?!\w+\.verified\b))") <= {"cli/verdict.py"}


def test_no_entry_point_asks_which_game_it_has():
    askers = {name.split("/")[0] for name in files_with(r"problem\.endogenous")}
    assert askers == {"games"}


def test_cvxpys_private_parts_are_used_in_one_folder():
    private = (
        r"(from|import) cvxpy\.|from cvxpy import|\bcp\.(settings|reductions|atoms|[A-Z_]+_ATOMS)"
        r"|_construct_chain|variable\._|\.save_value\(|\.numeric\(|\.get_data\(|\[.dims.\]"
    )
    assert {name.rpartition("/")[0] for name in files_with(private)} == {"utils/cvxpy_private"}


def test_the_library_starts_no_process():
    """A child process can hang on its pipes, or run the user's script again."""
    assert files_with(r"(import|from) (subprocess|multiprocessing)") == set()


def test_importing_loads_no_extra():
    extras = {"matplotlib", "control", "flint", "pandas"}
    code = f"import sys, drlqg_cvx; print(*{extras} & set(sys.modules))"
    run = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, cwd=ROOT
    )
    assert run.stdout.strip() == run.stderr == ""


@pytest.mark.parametrize("name", dr.__all__)
def test_everything_public_is_documented(name):
    thing = getattr(dr, name)
    assert thing.__doc__
    for member, value in vars(thing).items() if inspect.isclass(thing) else ():
        if not member.startswith("_") and (
            inspect.isfunction(value) or isinstance(value, property)
        ):
            assert value.__doc__, member
