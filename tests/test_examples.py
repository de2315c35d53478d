"""Every example runs headless, and asserts its own claims. The course is made from its lessons."""

import re
import runpy
import sys

import jupytext
import matplotlib.pyplot as plt
import nbformat
import pytest

from tests.support import ROOT, shows

SCRIPTS = sorted((ROOT / "examples").glob("*.py"))
LESSONS = [script for script in SCRIPTS if script.name.startswith("lesson")]
BUILD = ROOT / "examples" / "course" / "build.py"


def each_of(scripts):
    return pytest.mark.parametrize("script", scripts, ids=lambda script: script.stem)


def run(script, monkeypatch, *arguments):
    monkeypatch.setattr(sys, "argv", [str(script), *map(str, arguments)])
    try:
        return runpy.run_path(str(script), run_name="__main__")
    finally:
        plt.close("all")


@pytest.mark.slow
@each_of([script for script in SCRIPTS if script not in LESSONS])
def test_it_runs(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run(script, monkeypatch)
    assert capsys.readouterr().out


@pytest.mark.slow
@each_of(LESSONS)
def test_a_lessons_page_is_what_its_script_gives(script, tmp_path):
    for part in "course", "img":
        (tmp_path / part).mkdir()
    made = runpy.run_path(str(BUILD))["write_page"](script, tmp_path).read_text(encoding="utf-8")
    kept = (ROOT / "docs" / "course" / f"{script.stem}.md").read_text(encoding="utf-8")
    assert shows(kept, made, rel=1e-5) and shows(made, kept, rel=1e-5)
    assert "**Question.**" in made and "**What to notice.**" in made and "](../img/" in made
    assert re.findall(r"^## Exercise (.*)", made, re.M) == ["1", "2"]
    assert made.count("<summary>Answer</summary>") == made.count("</details>") == 2
    assert f"course/{script.stem}.md" in (ROOT / "docs" / "course.md").read_text(encoding="utf-8")


def test_the_notebooks_have_no_answers_and_are_not_overwritten(tmp_path, monkeypatch):
    run(BUILD, monkeypatch, "notebooks", tmp_path)
    for script in LESSONS:
        notebook = nbformat.read(tmp_path / f"{script.stem}.ipynb", as_version=4)
        nbformat.validate(notebook)
        cells = [cell.source for cell in notebook.cells]
        assert cells[-1] == cells[-3] == "# Your answer"
        assert "## Exercise 1" in cells[-4] and cells[-2].startswith("## Exercise 2")
        assert "Answer." not in "".join(cells)
        assert jupytext.read(script).cells[-1].source not in cells
    with pytest.raises(SystemExit):
        run(BUILD, monkeypatch, "notebooks", tmp_path)


def test_the_slider_redraws_the_noise_and_the_gains(tmp_path, monkeypatch):
    run(BUILD, monkeypatch, "notebooks", tmp_path)
    monkeypatch.chdir(tmp_path)
    shown, names = [], {}
    monkeypatch.setattr("IPython.display.display", shown.append)
    cells = nbformat.read(tmp_path / "lesson4_the_game.ipynb", as_version=4).cells
    for cell in cells:
        if cell.cell_type == "code" and "best_response_dynamics" not in cell.source:
            exec(cell.source, names)
    for radius in 0.1, 20:
        names["show"].widget.children[0].value = radius
    plt.close("all")
    small, large = (figure.axes for figure in shown[-2:])
    assert large[0].lines[1].get_xdata().max() > 3 * small[0].lines[1].get_xdata().max()
    assert large[1].lines[-1].get_ydata()[5] != pytest.approx(small[1].lines[-1].get_ydata()[5])
