"""Run each solver so that it leaves the process as it was, and says truly why it stopped."""

import math
import signal
import threading
from contextlib import nullcontext
from types import SimpleNamespace
from typing import Any, NoReturn

import clarabel
import cvxpy as cp

from ...utils.cvxpy_private.problem import Run, StackedProblem, cone_sizes
from ...utils.runtime import quiet
from ...utils.types import Record
from .muting import muted

_GLOBAL_SETTINGS = threading.Lock()
"""CVXOPT and SDPA keep their settings in global variables, so threads must take turns."""


class ConicProblem(StackedProblem):
    """A `cvxpy.Problem` that works around the known faults of each solver."""

    @quiet
    def get_problem_data(self, *args: object, **kwargs: object) -> tuple[Record, Any, list]:
        """CVXPY's method of this name. It refuses a problem that COPT would get wrong."""
        data, chain, inverse = super().get_problem_data(*args, **kwargs)
        if chain.solver_name == cp.COPT:
            cones = cone_sizes(data)
            if cones.psd and cones.exp:
                raise cp.SolverError(
                    "COPT cannot solve this problem: through CVXPY it gives wrong answers where "
                    "semidefinite and exponential cones meet."
                )
        return data, chain, inverse

    @staticmethod
    def _run_solver(name: str, run: Run, options: Record, verbose: bool) -> Any:
        if name == cp.CLARABEL:
            return _run_clarabel(run, options)
        # SCS prints in spite of `verbose=False`.
        with nullcontext() if verbose else muted():
            if name == cp.SCS:
                return _run_scs(run, options)
            if name == cp.CVXOPT:
                return _run_cvxopt(run, options)
            if name == cp.SDPA:
                with _GLOBAL_SETTINGS:
                    return run(options)
            return run(options)


def _run_clarabel(run: Run, options: Record) -> Any:
    # Its threads would outlive the call, and a forked process would wait for them forever.
    result = run({"max_threads": 1, **options})
    return _with_true_status(result, options)


def _run_scs(run: Run, options: Record) -> Any:
    result = run(options)
    if result["info"]["status"] == "interrupted":
        _interrupt()
    return result


def _run_cvxopt(run: Run, options: Record) -> Any:
    from cvxopt import solvers

    # CVXOPT's default, a Cholesky factorisation, needs constraints of full rank. A known initial
    # state, or any singular covariance, breaks that. "robust" is a regularised LDL factorisation.
    options = {"kktsolver": "robust", **options}
    with _GLOBAL_SETTINGS:
        before = dict(solvers.options)
        try:
            return run(options)
        finally:
            # CVXPY sets the global options, and leaves them set if the solver raises.
            solvers.options.clear()
            solvers.options.update(before)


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
