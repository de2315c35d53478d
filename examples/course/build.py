"""Make the course from the lessons' scripts, which are its one source.

python examples/course/build.py notebooks FOLDER    notebooks for students, without the answers
python examples/course/build.py pages docs          the manual's pages, with outputs and pictures
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
from nbformat.v4 import new_code_cell

LESSONS = sorted(Path(__file__).parents[1].glob("lesson*.py"))
ANSWER = "**Answer.**"
NOTEBOOK_ONLY = "active-ipynb"  # the tag of a cell that is a comment in the script


def parts(lesson):
    """Each cell, and whether it is of an answer: from that word to the next heading."""
    answering = False
    for cell in jupytext.read(lesson).cells:
        if cell.cell_type == "markdown":
            question, word, answer = cell.source.partition(ANSWER)
            answering = answering and not question.startswith("#")
            if word:
                yield type(cell)(cell, source=question.strip()), answering
                cell, answering = type(cell)(cell, source=answer.strip()), True
        yield cell, answering


def write_notebook(lesson, folder):
    """The lesson with an empty cell in place of each answer."""
    notebook, cells, was_answer = jupytext.read(lesson), [], False
    for cell, is_answer in parts(lesson):
        if not (is_answer and was_answer):
            cells.append(new_code_cell("# Your answer") if is_answer else cell)
        was_answer = is_answer
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    notebook.cells, notebook.metadata = cells, {"kernelspec": kernel}
    path = folder / f"{lesson.stem}.ipynb"
    jupytext.write(notebook, path)
    return path


def write_page(lesson, manual):
    """Run the lesson, and write it with what each cell printed and drew. Answers are folded."""
    blocks, names, folded = [], {"__name__": "__main__"}, False
    for cell, is_answer in parts(lesson):
        if is_answer != folded:
            opening = '<details markdown="1">\n<summary>Answer</summary>'
            blocks.append(opening if is_answer else "</details>")
        folded = is_answer
        if cell.cell_type == "markdown":
            blocks.append(cell.source)
        elif NOTEBOOK_ONLY not in cell.metadata.get("tags", []):
            printed, pictures = run(cell.source, lesson, names)
            blocks.append(f"```python\n{cell.source}\n```")
            blocks += [f"```text\n{printed}\n```"] * bool(printed)
            for name, content in pictures.items():
                (manual / "img" / name).write_bytes(content)
                blocks.append(f"![The picture that this code draws](../img/{name})")
    blocks += ["</details>"] * folded
    blocks.append(f"This page is made from `examples/{lesson.name}`.")
    path = manual / "course" / f"{lesson.stem}.md"
    path.write_text("\n\n".join(blocks) + "\n", encoding="utf-8")
    return path


def run(code, lesson, names):
    """What a cell prints, and the pictures that it saves."""
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        with contextlib.redirect_stdout(printed):
            exec(compile(code, lesson.name, "exec"), names)
        pictures = {path.name: path.read_bytes() for path in sorted(Path().glob("*.png"))}
    plt.close("all")
    return printed.getvalue().rstrip(), pictures


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["notebooks", "pages"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--force", action="store_true", help="overwrite notebooks that exist")
    arguments = parser.parse_args()
    folder, pages = arguments.folder.resolve(), arguments.what == "pages"
    taken = [path for x in LESSONS if (path := folder / f"{x.stem}.ipynb").exists()]
    if taken and not (pages or arguments.force):
        parser.error(
            f"{taken[0]} exists, and may hold someone's work; choose --force to overwrite it"
        )
    for part in ("course", "img") if pages else ("",):
        (folder / part).mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    for lesson in LESSONS:
        print((write_page if pages else write_notebook)(lesson, folder))


if __name__ == "__main__":
    main()
