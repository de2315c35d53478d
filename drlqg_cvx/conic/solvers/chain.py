"""CVXPY's way from a program to a solver and back, with the faults on that way mended."""

import math
import signal
import threading
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any, NoReturn

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.reductions.dcp2cone.cone_matrix_stuffing import ConeMatrixStuffing
from cvxpy.reductions.reduction import Reduction
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.solving_chain import SolvingChain

from ..._runtime import quiet
from ..._types import Record
from .muting import muted

_Parts = dict[int, tuple[tuple[int, ...], list[int]]]
"""For the `id` of a semidefinite constraint: its shape, and the `id` of each of its matrices."""

_ONE_AT_A_TIME = {cp.CVXOPT: threading.Lock(), cp.SDPA: threading.Lock()}
"""These solvers keep their settings in global variables, so threads must take turns."""


class ConicProblem(cp.Problem):
    """A `cvxpy.Problem` whose stacks of matrix inequalities suit every solver."""

    def _construct_chain(self, *args: object, **kwargs: object) -> SolvingChain:
        chain = super()._construct_chain(*args, **kwargs)
        steps = []
        for step in chain.reductions:
            if isinstance(step, ExactCone2Cone) and cp.SOC in step.canon_methods:
                steps.append(_ByColumns())
            if isinstance(step, ConeMatrixStuffing):
                steps.append(_Unstack())
            steps.append(step)
        return _Chain(reductions=steps, solver_context=chain.solver_context)


class _ByColumns(Reduction):
    """Put second-order cones in columns: CVXPY fails to make one row a matrix inequality."""

    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, None]:
        constraints = [
            cp.SOC(c.args[0], c.args[1].T, 0, c.id) if isinstance(c, cp.SOC) and c.axis == 1 else c
            for c in problem.constraints
        ]
        return cp.Problem(problem.objective, constraints), None

    def invert(self, solution: Solution, _: None) -> Solution:
        return solution


class _Unstack(Reduction):
    """Give a solver that takes full matrices one symmetric matrix in each constraint.

    CVXPY would interleave the entries of a stack. For a solver that takes triangles it has by now
    packed every such constraint, correctly and in one piece, and nothing is left to do.
    """

    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, _Parts]:
        constraints, parts = [], {}
        for constraint in problem.constraints:
            if not isinstance(constraint, cp.PSD):
                constraints.append(constraint)
                continue
            X = constraint.expr
            matrices = [X[t] for t in np.ndindex(X.shape[:-2])] if X.ndim > 2 else [X]
            each = [(M + M.T) / 2 >> 0 for M in matrices]
            constraints += each
            parts[constraint.id] = X.shape, [part.id for part in each]
        return (cp.Problem(problem.objective, constraints) if parts else problem), parts

    def invert(self, solution: Solution, parts: _Parts) -> Solution:
        duals = solution.dual_vars or {}
        for key, (shape, keys) in parts.items():
            if keys[0] in duals:
                duals[key] = np.reshape([duals.pop(part) for part in keys], shape)
        return solution


class _Chain(SolvingChain):
    """Runs each solver so that it leaves the process as it was, and says truly why it stopped."""

    @quiet
    def apply(self, problem: cp.Problem, verbose: bool = False) -> tuple[Record, list[object]]:
        data, inverse = super().apply(problem, verbose)
        if self.solver.name() == cp.COPT and data["dims"].psd and data["dims"].exp:
            raise cp.SolverError(
                "COPT cannot solve this problem: through CVXPY it gives wrong answers where "
                "semidefinite and exponential cones meet."
            )
        return data, inverse

    def solve_via_data(
        self,
        problem: cp.Problem,
        data: Record,
        warm_start: bool = False,
        verbose: bool = False,
        solver_opts: Record | None = None,
    ) -> Any:
        name, options = self.solver.name(), dict(solver_opts or {})
        run = partial(super().solve_via_data, problem, data, warm_start, verbose)
        if name == cp.CLARABEL:
            # Its threads would outlive the call, and a forked process would wait for them forever.
            return _with_true_status(run({"max_threads": 1, **options}), options)
        turn = _ONE_AT_A_TIME.get(name, nullcontext())
        with turn, nullcontext() if verbose else muted():  # SCS prints in spite of `verbose=False`
            raw = _keeping_cvxopt_options(run, options) if name == cp.CVXOPT else run(options)
        if name == cp.SCS and raw["info"]["status"] == "interrupted":
            _interrupt()
        return raw


def _interrupt() -> NoReturn:
    """Pass on the Ctrl-C that SCS caught, to the user's handler and the main thread, and stop."""
    if hasattr(signal, "pthread_kill"):  # only this wakes a main thread that waits for a lock
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
    else:
        signal.raise_signal(signal.SIGINT)
    raise KeyboardInterrupt


def _with_true_status(raw: Any, options: Record) -> Any:
    """Clarabel's result. It calls a run that a limit stopped near its end "almost" finished."""
    if not str(raw.status).startswith("Almost"):
        return raw
    if raw.iterations >= options.get("max_iter", clarabel.DefaultSettings().max_iter):
        status = "MaxIterations"
    elif raw.solve_time >= options.get("time_limit", math.inf):
        status = "MaxTime"
    else:
        return raw
    fields = {name: getattr(raw, name) for name in dir(raw) if not name.startswith("_")}
    return SimpleNamespace(**{**fields, "status": status})


def _keeping_cvxopt_options(run: partial, options: Record) -> Any:
    """CVXPY sets CVXOPT's global options, and leaves them set if the solver raises."""
    from cvxopt import solvers

    before = dict(solvers.options)
    try:
        return run(options)
    finally:
        solvers.options.clear()
        solvers.options.update(before)
