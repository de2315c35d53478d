"""The examples in the docstrings run, and print what they show."""

import doctest
import importlib
import inspect

import matplotlib.pyplot as plt
import pytest

import drlqg_cvx as dr
from tests.support import ROOT

WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "drlqg_cvx").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # some examples write files
    module = importlib.import_module(name)
    failed, attempted = doctest.testmod(module, optionflags=doctest.NORMALIZE_WHITESPACE)
    plt.close("all")
    assert attempted > 0
    assert failed == 0


def test_every_public_function_has_an_example():
    public = [getattr(part, name) for part in (dr, dr.conic, dr.plot) for name in part.__all__]
    functions = list(filter(inspect.isfunction, public))
    assert len(functions) > 30
    assert [each.__name__ for each in functions if ">>> " not in each.__doc__] == []
