"""Each threshold has a name and a reason, in one place."""

import ast
import re

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "drlqg_cvx"
HOME = PACKAGE / "thresholds.py"
OTHERS = sorted(set(PACKAGE.rglob("*.py")) - {HOME})


def nodes(path):
    return ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def definitions():
    return [node for node in nodes(HOME) if isinstance(node, ast.Assign)]


@pytest.mark.parametrize("path", OTHERS, ids=lambda p: str(p.relative_to(PACKAGE)))
def test_no_tolerance_is_a_bare_number(path):
    """Bytes and operations are counted, so they are written as whole numbers: `8 * 10**9`."""
    floats = [n for n in nodes(path) if isinstance(n, ast.Constant) and type(n.value) is float]
    assert [(n.lineno, n.value) for n in floats if n.value and not 1e-2 <= n.value <= 1e3] == []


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
