"""Convert between a problem's `plants` and the entry of that name in a problem file.

Each plant is a table that lists only what differs from the table `system`. So a plant is read as
the nominal is: from the same file, with the same mass matrix, and sampled in the same way.
"""

from pathlib import Path

from ..errors import ProblemError, located
from ..model.system import System
from ..utils.types import Record
from .arrays import write_attributes
from .systems import is_variable, read_system

# The keys of `system` that say nothing about another plant's `A` and `B`.
_NOISE_KEYS = "G", "disturbances"


def read_plants(tables: object, nominal: Record, folder: Path, continuous: bool) -> list[System]:
    """Read the entry `plants`, which is a list of tables or a single table.

    Args:
        tables: The entry, as the file's parser gave it.
        nominal: The table `system`, which supplies the keys that a plant leaves out.
        folder: Where to look for a plant that is in a file of its own.
        continuous: Whether the problem's `time` is continuous, so that each plant is sampled.
    """
    inherited = {key: value for key, value in nominal.items() if key not in _NOISE_KEYS}
    if continuous:
        inherited["continuous"] = True
    plants = []
    for number, table in enumerate(tables if isinstance(tables, list) else [tables]):
        with located(f"plants[{number}]"):
            if not isinstance(table, dict):
                raise ProblemError(
                    "expected a table with the keys that differ from system, such as A and B, got "
                    f"{table!r:.60}"
                )
            own = {key: value for key, value in table.items() if value is not None}
            # A plant that names a file takes `A` and `B` from there. It inherits the names of
            # their variables, but not matrices that were typed, which would hide the file's.
            shared = inherited
            if "file" in own:
                shared = {
                    k: v for k, v in inherited.items() if k not in ("A", "B") or is_variable(v)
                }
            plants.append(read_system(shared | own, folder))
    return plants


def write_plants(plants: tuple[System, ...]) -> list[Record]:
    """Convert a problem's plants to tables. All but their `A` and `B` is as in its `system`."""
    return [write_attributes(plant, "AB") for plant in plants]
