"""Every example runs headless, and asserts its own claims. Every lesson opens as a notebook."""

import runpy
import sys

import jupytext
import matplotlib.pyplot as plt
import nbformat
import pytest

from tests.support import ROOT

SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
LESSONS = [script for script in SCRIPTS if script.name.startswith("lesson")]


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_it_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    plt.switch_backend("agg")
    try:
        runpy.run_path(str(script), run_name="__main__")
    finally:
        plt.close("all")
    assert capsys.readouterr().out
    assert script not in LESSONS or list(tmp_path.glob("*.png"))


@pytest.mark.parametrize("lesson", LESSONS, ids=lambda lesson: lesson.stem)
def test_a_lesson_opens_as_a_notebook(lesson):
    notebook = jupytext.read(lesson)
    nbformat.validate(notebook)
    assert notebook.metadata["jupytext"]["text_representation"]["format_name"] == "percent"
    prose = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert "**Question.**" in prose and "**What to notice.**" in prose
    assert prose.count("## Exercise") == prose.count("**Answer.**") == 2
    for cell in notebook.cells:
        if cell.cell_type == "code":
            compile(cell.source, lesson.name, "exec")


def test_the_course_page_lists_the_six_lessons():
    page = (ROOT / "docs" / "course.md").read_text(encoding="utf-8")
    assert [lesson.name in page for lesson in LESSONS] == [True] * 6
