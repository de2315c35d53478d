"""Find the example problems that come with the toolkit, as TOML files in `examples/`."""

from pathlib import Path

from ..utils.input import one_of

_FOLDER = Path(__file__).with_name("examples")


def example_names() -> list[str]:
    """List the names that `load_problem` and the command line take in place of a path."""
    return sorted(path.stem for path in _FOLDER.glob("*.toml"))


def example_path(name: str) -> Path:
    """Return the path of a bundled example's commented TOML file."""
    return _FOLDER / f"{one_of('example', name, example_names())}.toml"
