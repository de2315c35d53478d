"""The direction of imports, and what is public."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from importlib.util import resolve_name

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
    ["reductions"],
    ["controllers"],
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


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


MODULES = {module_name(path): path for path in sorted(PACKAGE.rglob("*.py"))}


def imports_of(path):
    """The package's modules that a file imports, also inside a function or only for its types."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        if isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            for alias in node.names:
                candidates = f"{module}.{alias.name}", module
                yield from [name for name in candidates if name in MODULES][:1]


IMPORTS = {name: set(imports_of(path)) for name, path in MODULES.items()}


def part_of(module):
    return [*module.split("."), "__init__"][1]


def needed_by(module):
    """All that a module imports, directly or not."""
    found, pending = set(), [module]
    while pending:
        new = IMPORTS[pending.pop()] - found
        found |= new
        pending += new
    return found


def test_imports_point_only_upward():
    pairs = [(own, other) for own, others in IMPORTS.items() for other in others]
    between_parts = [(own, other) for own, other in pairs if part_of(own) != part_of(other)]
    assert [
        pair for pair in between_parts if DEPTH[part_of(pair[1])] >= DEPTH[part_of(pair[0])]
    ] == []


def test_there_is_no_import_cycle():
    assert set(graphlib.TopologicalSorter(IMPORTS).static_order()) == set(MODULES)


def test_the_algorithms_never_see_a_problem():
    stated = {"drlqg_cvx.model.problem", "drlqg_cvx.model.features"}
    algorithms = [name for name in MODULES if part_of(name) in ("tuned", "linear", "fast")]
    assert len(algorithms) > 20
    assert [name for name in algorithms if needed_by(name) & stated] == []
    conic = [name for name in MODULES if part_of(name) == "conic"]
    assert [name for name in conic if IMPORTS[name] & stated] == [
        "drlqg_cvx.conic.programs.builders"
    ]


def test_a_proof_reads_the_stated_problem():
    proving = [name for name in MODULES if name.startswith("drlqg_cvx.evidence.prove")]
    imported = set().union(*(IMPORTS[name] for name in proving))
    solvers = {name for name in imported if part_of(name) in ("linear", "reductions", "fast")}
    assert solvers == {"drlqg_cvx.linear.realisation"}  # only the type of a controller's matrices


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


def test_no_object_is_built_or_changed_from_outside():
    assert files_with(r"(__dict__|vars\([\w.]+\))(\.update|\[.*\] = | = )") == set()
    # A user's set may have a constructor of any kind, so a copy of a set cannot call it.
    assert files_with(r"copy\.copy") <= {"sets/base.py"}
    # `Margins` is a tuple with further attributes, and a tuple's constructor is its `__new__`.
    assert files_with(r"__new__") == {"sets/base.py", "study/margins.py"}
    assert files_with(r"(?<!def )set_fields\((?!\s*self\b)") == {"sets/base.py"}


def test_no_two_classes_share_a_name():
    texts = (path.read_text(encoding="utf-8") for path in MODULES.values())
    names = [name for text in texts for name in re.findall(r"^class (\w+)", text, re.M)]
    assert {name for name in names if names.count(name) > 1} == set()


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


def test_everything_public_is_documented():
    for name in dr.__all__:
        thing = getattr(dr, name)
        assert thing.__doc__, name
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            is_method = inspect.isfunction(value) or isinstance(value, property)
            assert value.__doc__ or member.startswith("_") or not is_method, (name, member)
