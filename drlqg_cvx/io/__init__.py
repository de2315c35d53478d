"""Read and write problems, plants and solutions.

A problem or a solution is saved as JSON or TOML. Both formats parse to the same nested
dictionaries, which this package calls *tables*. `store.py` is the place to start reading.

- Between objects and tables: `problems`, `systems`, `sets`, `solutions` and `arrays`.
- Between tables and text: `parsing` and `printing`.
- Plants from `.mat` and `.npz` files: `systems`, with `workspace`, `matlab` and `companions`.
- Gains to `.mat` and `.npz` files: `gains`.
- The disk itself: `files`, and `bundled` for the examples.

Nothing in a file is ever imported or executed.
"""

from .store import load_problem, load_solution, save
from .systems import load_system

__all__ = ["load_problem", "load_solution", "load_system", "save"]
