"""The code in the README and the manual runs, and what they point to exists."""

import re
import shlex
import textwrap

import matplotlib.pyplot as plt
import pytest

import drlqg_cvx as dr
from drlqg_cvx.cli import main
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page):
    text = page.read_text(encoding="utf-8")
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```$", text, re.S | re.M)
    return [(language, textwrap.dedent(code)) for language, code in found]


@every_page
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    """A `text` block is the output of the code before it."""
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, ""
    for language, code in blocks(page):
        if language == "text":
            assert code.strip() in printed
        elif language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            for command, target in re.findall(r"^drlqg ([^#>\n]*)(?:> (\S+))?", code, re.M):
                assert main(shlex.split(command)) == 0
                printed = capsys.readouterr().out
                if target:
                    (tmp_path / target).write_text(printed, encoding="utf-8")
    plt.close("all")


@every_page
def test_links_files_and_tests_exist(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for path, test in re.findall(r"\b((?:tests|examples|drlqg_cvx)/[\w/]+\.py)(?:::(\w+))?", text):
        assert f"def {test}(" in (ROOT / path).read_text(encoding="utf-8") or not test, path


def test_the_reference_lists_every_public_name():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: .*\.(\w+)$", page, re.M)) == sorted(dr.__all__)


def test_the_guide_and_its_script_are_the_same_code():
    script = (ROOT / "examples" / "fisher_ball.py").read_text(encoding="utf-8")
    code = [code for language, code in blocks(ROOT / "docs" / "new-set.md") if language == "python"]
    assert all(part in script for part in code)
