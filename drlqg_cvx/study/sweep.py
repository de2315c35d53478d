"""`sweep`: solve many problems, here or on any executor, and keep every result."""

import time
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Any

import numpy as np

from .._input import as_count, require_type
from .._runtime import progress_bar
from ..errors import ConvergenceError, ProblemError
from ..model.noise import Noise
from ..model.problem import Problem
from ..results import Solution
from ..solve import solve

Row = dict[str, Any]
_Job = tuple[Problem, Any]
"""A problem, and the radius to give it, or `None` to leave it as it is."""

_NO_RESULT: Row = {
    **dict.fromkeys(("value", "lower", "upper", "gap"), np.nan),
    "verified": False,
    "method": None,
    "status": "failed",
    "iterations": 0,
    "estimate": None,
}


def sweep(
    problems: Problem | Iterable[Problem] | Mapping[Any, Problem],
    radii: Iterable[Any] | None = None,
    *,
    executor: Executor | None = None,
    chunk_size: int = 8,
    solutions: bool = False,
    progress: bool = False,
    **options: Any,
) -> list[Row]:
    """Solve each problem, at each radius if `radii` is given, and return one row for each.

    The rows are in order, and `pandas.DataFrame(rows)` makes a table of them. Each holds
    `problem` (its key or position), `radius`, the fields of `Solution.to_dict`, `seconds` and
    `error`. A failure fills `error` and loses no other row; one that stopped short keeps its
    valid bracket.

    Args:
        problems: One problem, several, or a mapping from names to problems.
        radii: Each replaces the radius of every set, as in `Problem.with_radius`.
        executor: Any `concurrent.futures.Executor`, such as a process pool or a Dask client's
            `get_executor()`. A user's set must be importable, or picklable, by its workers.
        chunk_size: Up to this many radii of one problem form a task, in which each starts from
            the last one's worst noise. The rows do not depend on the executor.
        solutions: Also put each `Solution` in its row, under `solution`.
        progress: Show a progress bar.
        **options: Passed to `solve`.
    """
    if isinstance(problems, Problem) or not isinstance(problems, Iterable):
        problems = [problems]
    named = dict(problems if isinstance(problems, Mapping) else enumerate(problems))
    for name, problem in named.items():
        require_type(f"problems[{name!r}]", problem, Problem)
    if radii is not None and (isinstance(radii, str) or not np.iterable(radii)):
        raise ProblemError(f"radii must be a sequence of radii, got {radii!r}")
    if executor is not None:
        require_type(
            "executor", executor, Executor, "for a Dask client, pass client.get_executor()"
        )
    sizes, size = [None] if radii is None else list(radii), as_count("chunk_size", chunk_size)
    chunks = [
        [(problem, radius) for radius in sizes[first : first + size]]
        for problem in named.values()
        for first in range(0, len(sizes), size)
    ]
    labels = [{"problem": name, "radius": radius} for name in named for radius in sizes]
    rows = []
    with (
        progress_bar(progress, "sweep", len(labels)) as advance,
        closing(_results(chunks, executor, solutions, options)) as results,
    ):
        for label, row in zip(labels, results, strict=True):
            rows.append({**label, **row})
            advance("")
    return rows


def _results(chunks: list[list[_Job]], executor: Executor | None, keep: bool, options: Row) -> Any:
    if executor is None:
        for chunk in chunks:
            yield from _solve_each(chunk, keep, options)
        return
    futures = [_submit(executor, chunk, keep, options) for chunk in chunks]
    try:
        for chunk, future in zip(chunks, futures, strict=True):
            try:
                if isinstance(future, Exception):
                    raise future
                rows = future.result()
            except Exception as error:  # a lost worker, or a task that cannot be sent
                rows = [_row(None, error, np.nan, keep) for _ in chunk]
            yield from rows
    finally:
        for future in futures:
            if not isinstance(future, Exception) and not future.done():
                future.cancel()


def _submit(executor: Executor, chunk: list[_Job], keep: bool, options: Row) -> Any:
    try:
        return executor.submit(_task, chunk, keep, options)
    except Exception as error:
        return error


def _task(chunk: list[_Job], keep: bool, options: Row) -> list[Row]:
    return list(_solve_each(chunk, keep, options))


def _solve_each(chunk: list[_Job], keep: bool, options: Row) -> Iterator[Row]:
    start: Noise | None = None
    for problem, radius in chunk:
        began, solution, error = time.perf_counter(), None, None
        try:
            sized = problem if radius is None else problem.with_radius(radius)
            solution = solve(sized, **{"start": start, **options})
        except Exception as failure:
            error = failure
            solution = failure.solution if isinstance(failure, ConvergenceError) else None
        start = solution.noise if solution and solution.method == "fast" else None
        yield _row(solution, error, time.perf_counter() - began, keep)


def _row(solution: Solution | None, error: Exception | None, seconds: float, keep: bool) -> Row:
    return {
        **(_NO_RESULT if solution is None else solution.to_dict()),
        "seconds": seconds,
        "error": None if error is None else f"{type(error).__name__}: {error}",
        **({"solution": solution} if keep else {}),
    }
