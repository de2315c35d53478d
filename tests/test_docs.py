"""The code in the README and the manual runs, and what they point to exists."""

import html
import re
import shlex
import textwrap

import cmarkgfm
import matplotlib.pyplot as plt
import pytest

import drlqg_cvx as dr
from drlqg_cvx.cli import main
from tests.support import ROOT, shows

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REFERENCE = [page for page in PAGES if page.parent.name == "reference"]


def each_of(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


every_page = each_of(PAGES)


def blocks(page):
    text = page.read_text(encoding="utf-8")
    found = re.findall(r"^ *```(\w*)\n(.*?)^ *```$", text, re.S | re.M)
    return [(language, textwrap.dedent(code)) for language, code in found]


@each_of([page for page in PAGES if page.parent.name != "course"])  # test_examples has the lessons
def test_the_code_runs_and_prints_what_is_shown(page, tmp_path, monkeypatch, capsys):
    """A `text` block is the output of the code before it."""
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, ""
    for language, code in blocks(page):
        if language == "text":
            assert shows(code, printed), printed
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


def test_a_wrong_output_is_noticed():
    assert shows("upper  2.048  gap 1e-13", "lower 1\nupper 2.049  gap 0")
    for printed in "upper  2.051  gap 1e-13", "upper  2.048  gap 1e-08", "lower  2.048  gap 1e-13":
        assert not shows("upper  2.048  gap 1e-13", printed)


@every_page
def test_a_git_host_keeps_every_formula(page):
    """Its Markdown comes first, and takes a backslash or a pair of underscores for its own."""
    text = page.read_text(encoding="utf-8")
    shown = html.unescape(cmarkgfm.github_flavored_markdown_to_html(text))
    prose = re.sub(r"^ *```.*?^ *```$|`[^`]*`", "", text, flags=re.S | re.M)
    formulas = re.findall(r"\$\$[^$]+\$\$|\$[^$]+\$", prose)
    assert [formula for formula in formulas if formula not in shown or "\n" in formula] == []


@every_page
def test_links_files_and_tests_exist(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    for path, test in re.findall(r"\b((?:tests|examples|drlqg_cvx)/[\w/]+\.py)(?:::(\w+))?", text):
        assert f"def {test}(" in (ROOT / path).read_text(encoding="utf-8") or not test, path


def test_the_reference_has_every_public_name():
    text = "".join(page.read_text(encoding="utf-8") for page in REFERENCE)
    entries = set(re.findall(r"^::: .*\.(\w+)$", text, re.M))
    assert entries == {*dr.__all__, *dr.conic.__all__, *dr.plot.__all__} - {"conic", "plot"}


def test_the_guide_and_its_script_are_the_same_code():
    script = (ROOT / "examples" / "fisher_ball.py").read_text(encoding="utf-8")
    code = [code for language, code in blocks(ROOT / "docs" / "new-set.md") if language == "python"]
    assert all(part in script for part in code)
