"""`sweep`: solve many problems, here or on any executor, and keep every result."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Executor, Future
from contextlib import closing
from functools import partial
from itertools import product
from queue import SimpleQueue
from typing import TypeVar

import numpy as np

from ..design.results import Solution
from ..design.solve import solve
from ..errors import ConvergenceError, ProblemError
from ..model.noise import Noise
from ..model.problem import Problem
from ..utils.input import as_count, require_type
from ..utils.runtime import progress_bar
from ..utils.types import Numbers, Record

Key = TypeVar("Key")

_Result = tuple[Record, Noise | None]
"""A row, and the noise from which the next radius may start."""
_Task = Callable[[Noise | None], _Result]
"""Solves one row's problem from a start."""
_Rows = Generator[tuple[int, Record], None, None]
"""Each row with its position, as it is finished."""

_NO_RESULT: Record = {
    **dict.fromkeys(("value", "lower", "upper", "gap"), np.nan),
    "verified": False,
    "method": None,
    "status": "failed",
    "iterations": 0,
    "estimate": None,
    "reason": "there is no result",
}


def sweep(
    problems: Problem | Iterable[Problem] | Mapping[Key, Problem],
    radii: Iterable[Numbers] | None = None,
    *,
    executor: Executor | None = None,
    chunk_size: int = 8,
    solutions: bool = False,
    progress: bool = False,
    **options: object,
) -> list[Record]:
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
        chunk_size: Up to this many radii of one problem are solved in turn, and each starts from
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
        hint = "for a Dask client, pass client.get_executor()"
        require_type("executor", executor, Executor, hint)
    sizes, size = [None] if radii is None else list(radii), as_count("chunk_size", chunk_size)
    rows = [{"problem": name, "radius": radius} for name in named for radius in sizes]
    cases = product(named.values(), sizes)
    tasks: list[_Task] = [partial(_solve_row, x, radius, solutions, options) for x, radius in cases]
    chunks = [
        range(i * len(sizes), (i + 1) * len(sizes))[first : first + size]
        for i in range(len(named))
        for first in range(0, len(sizes), size)
    ]
    if executor is None:
        results = _run_here(tasks, chunks)
    else:
        results = _run_on(executor, tasks, chunks, solutions)
    with progress_bar(progress, "sweep", len(tasks)) as advance, closing(results):
        for index, row in results:
            rows[index].update(row)
            advance("")
    return rows


def _run_here(tasks: list[_Task], chunks: list[range]) -> _Rows:
    for chunk in chunks:
        start = None
        for index in chunk:
            row, start = tasks[index](start)
            yield index, row


def _run_on(executor: Executor, tasks: list[_Task], chunks: list[range], keep: bool) -> _Rows:
    """Send each row by itself, so that a worker that dies holds no finished one."""
    running: dict[Future[_Result], range] = {}
    finished: SimpleQueue[Future[_Result]] = SimpleQueue()

    def submit(chunk: range, start: Noise | None) -> None:
        try:
            future = executor.submit(tasks[chunk[0]], start)
        except Exception as error:
            future = Future()
            future.set_exception(error)
        running[future] = chunk
        future.add_done_callback(finished.put)

    # A process pool breaks for good with one worker, so it finishes early chunks before it starts
    # late ones.
    waiting, most = deque(chunks), getattr(executor, "_max_workers", len(chunks))
    try:
        while waiting or running:
            while waiting and len(running) < most:
                submit(waiting.popleft(), None)
            future = finished.get()
            chunk = running.pop(future)
            try:
                row, start = future.result()
            except (Exception, SystemExit) as error:  # a lost worker, or a task that cannot be sent
                row, start = _row(None, error, np.nan, keep), None
            if len(chunk) > 1:
                submit(chunk[1:], start)
            yield chunk[0], row
    finally:
        for future in running:
            future.cancel()


def _solve_row(
    problem: Problem, radius: Numbers | None, keep: bool, options: Record, start: Noise | None
) -> _Result:
    began, solution, error = time.perf_counter(), None, None
    try:
        sized = problem if radius is None else problem.with_radius(radius)
        solution = solve(sized, **{"start": start, **options})
    except Exception as failure:
        error = failure
        solution = failure.solution if isinstance(failure, ConvergenceError) else None
    row = _row(solution, error, time.perf_counter() - began, keep)
    return row, solution.noise if solution and solution.method == "fast" else None


def _row(
    solution: Solution | None, error: BaseException | None, seconds: float, keep: bool
) -> Record:
    return {
        **(_NO_RESULT if solution is None else solution.to_dict()),
        "seconds": seconds,
        "error": None if error is None else f"{type(error).__name__}: {error}",
        **({"solution": solution} if keep else {}),
    }
