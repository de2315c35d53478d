"""Each threshold has a name. Those in `thresholds.py` have a reason, and a use."""

import ast
import re

from tests.support import ROOT

PACKAGE = ROOT / "drlqg_cvx"
HOME = PACKAGE / "thresholds.py"
OTHERS = sorted(set(PACKAGE.rglob("*.py")) - {HOME})


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def definitions():
    return [node for node in nodes(HOME) if isinstance(node, ast.Assign)]


def bare_numbers(path):
    """The very small and very large floats that are not the value of a named constant."""
    for statement in ast.parse(path.read_text(encoding="utf-8")).body:
        if isinstance(statement, ast.Assign) and ast.unparse(statement.targets[0]).isupper():
            continue
        if isinstance(statement, ast.AnnAssign) and ast.unparse(statement.target).isupper():
            continue
        for node in ast.walk(statement):
            is_float = isinstance(node, ast.Constant) and type(node.value) is float
            if is_float and node.value and not 1e-2 <= node.value <= 1e3:
                yield f"{path.relative_to(PACKAGE)}:{node.lineno}"


def test_no_tolerance_is_a_bare_number():
    """Bytes and operations are counted, so they are written as whole numbers: `8 * 10**9`."""
    assert [place for path in OTHERS for place in bare_numbers(path)] == []


def test_every_threshold_has_a_reason():
    """It stands beside the number, or above it as a sentence, which a heading is not."""
    lines = HOME.read_text(encoding="utf-8").splitlines()
    for node in definitions():
        above, own = lines[node.lineno - 2], lines[node.end_lineno - 1]
        assert re.search(r"  # \S+ \S+ \S+", own) or re.fullmatch(r"# .+\.", above), own


def test_every_threshold_is_defined_once_and_used():
    names = [node.targets[0].id for node in definitions()]
    assert len(names) == len(set(names))
    used = set()
    for node in (node for path in OTHERS for node in nodes(path)):
        if isinstance(node, ast.ImportFrom) and node.module == "thresholds":
            used |= {alias.name for alias in node.names}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "thresholds":
            used.add(node.attr)
    assert set(names) - used == set()
