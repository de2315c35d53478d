"""The one place that calls a conic solver."""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import cvxpy as cp

from ...errors import ProblemError, SolverError
from ...utils.cvxpy_private.guard import UnsupportedCVXPY
from ...utils.cvxpy_private.problem import cone_sizes, read_back
from ...utils.input import one_of
from ...utils.runtime import Limits, quiet
from ...utils.types import Record, SolverOptions
from .conic_problem import ConicProblem

# A tenth of its default, since repairing a point costs some of the accuracy.
CLARABEL_GAP = 1e-9

# Its default is far too loose for a bracket.
SCS_RESIDUAL = 1e-8

# For a first try without iterative refinement, which is less accurate.
QUICK_GAP = 1e-7

# Ten times Clarabel's default, for a failed factorisation.
RETRY_REGULARISATION = 1e-7

# A retry keeps its primal-dual scaling down to steps this short.
RETRY_SWITCH_STEP = 1e-3

# And gives up only at steps this short.
RETRY_LEAST_STEP = 1e-6

# A solver takes a time limit of zero for none, or refuses it.
LEAST_SECONDS = 1e-3


_GAP = "tol_gap_abs", "tol_gap_rel"
# With accept_unknown, a run that stops making progress still yields its last point.
_CLARABEL = {"accept_unknown": True, "input_sparse_dropzeros": True}
_DEFAULTS: dict[str, SolverOptions] = {
    "CLARABEL": {**_CLARABEL, **dict.fromkeys(_GAP, CLARABEL_GAP)},
    "SCS": {"max_iters": 20_000, **dict.fromkeys(("eps_abs", "eps_rel"), SCS_RESIDUAL)},
}
RETRIES: dict[str, list[SolverOptions]] = {
    "CLARABEL": [
        {"static_regularization_constant": RETRY_REGULARISATION},
        {"max_step_fraction": 0.9},
        {
            "min_switch_step_length": RETRY_SWITCH_STEP,
            "min_terminate_step_length": RETRY_LEAST_STEP,
        },
    ],
}
_LARGE_SIDE = 12
_QUICK = {"iterative_refinement_enable": False, **dict.fromkeys(_GAP, QUICK_GAP)}
"""Tried first where a cone is large and time matters; it saves about a third."""

_MOST_ITERATIONS = 2**31 - 1  # the solvers count them in 32 bits
_LIMIT_OPTIONS = {
    "CLARABEL": ("max_iter", "time_limit"),
    "SCS": ("max_iters", "time_limit_secs"),
    "CVXOPT": ("max_iters", None),
    "SDPA": ("maxIteration", None),
}


@dataclass(frozen=True)
class Outcome:
    """What a solver said. The program's variables hold its point.

    Attributes:
        objective: The solver's own objective, which is not a bound.
        status: Its native status.
        iterations: Its count of iterations.
        limit: `"iteration limit"` or `"time limit"`, if one of them stopped it.
        clean: Whether the solver says that it met its own tolerances.
    """

    objective: float
    status: str
    iterations: int
    limit: str | None = None
    clean: bool = True

    def in_units(self, unit: float) -> "Outcome":
        """The outcome with its objective multiplied by `unit`."""
        return replace(self, objective=unit * self.objective)


class NoOptimum(SolverError):
    """The solver holds that a program is infeasible or unbounded."""

    unbounded = False


@dataclass(frozen=True)
class Solver:
    """A solver with its options and its limits."""

    name: str = "CLARABEL"
    options: SolverOptions = field(default_factory=dict)
    limits: Limits = field(default_factory=Limits)

    @classmethod
    def named(cls, name: str, options: object = None, limits: Limits | None = None) -> "Solver":
        """A solver from a user's arguments."""
        if options is not None and not isinstance(options, Mapping):
            raise ProblemError(f"solver_options must be a dict, got {type(options).__name__}")
        if name != "CLARABEL":  # listing the installed solvers imports them all
            name, installed = str(name).upper(), cp.installed_solvers()
            if name not in installed and getattr(cp, name, None) == name:  # one that CVXPY knows
                raise ProblemError(f"solver {name} is not installed; use CLARABEL or SCS")
            name = one_of("solver", name, installed)
        return cls(name, dict(options or {}), limits or Limits())

    def run(self, program: cp.Problem, what: str) -> Outcome:
        """Solve once, with the first settings that give a point."""
        return next(self.attempts(program, what))

    def attempts(self, program: cp.Problem, what: str) -> Iterator[Outcome]:
        """Solve with each of a few settings in turn, for as long as the caller asks.

        A native status is no evidence either way, so the caller judges each point. If no
        settings give one, this raises `SolverError`. `what` names the program in messages.
        """
        failure, answered = None, False
        settings = [{}, *RETRIES.get(self.name, [])] if self.limits.seconds_left > 0 else []
        if settings:
            compiled = self._compile(program, what, self._options({}))
            if self.name == "CLARABEL" and _has_large_cone(compiled[0]):
                settings.insert(0, _QUICK)
        for extra in settings:
            if self.limits.seconds_left <= 0:
                break
            options = self._options(extra)
            try:
                outcome = self._solve(program, what, compiled, options)
            except SolverError as error:
                failure = failure or error
                continue
            answered = True
            yield outcome
            if outcome.limit:
                break
        if not answered:
            remedy = f"the time limit was reached before {what} was solved; raise time_limit"
            raise failure or SolverError(remedy, self.name, "time limit")

    def setting_of(self, limit: str) -> str:
        """What sets the `"iteration limit"` or the `"time limit"`, as the user would write it.

        The solver's own option comes first, since it overrides the general argument.
        """
        iterations, seconds = _LIMIT_OPTIONS.get(self.name, (None, None))
        option = seconds if limit == "time limit" else iterations
        if option in self.options:
            return f'solver_options["{option}"]'
        return "time_limit" if limit == "time limit" else "max_iterations"

    def _options(self, extra: SolverOptions) -> Record:
        names = _LIMIT_OPTIONS.get(self.name, (None, None))
        iterations = self.limits.max_iterations
        if iterations is not None:
            iterations = min(iterations, _MOST_ITERATIONS)
        values = iterations, max(self.limits.seconds_left, LEAST_SECONDS)
        pairs = zip(names, values, strict=True)
        limits = {name: value for name, value in pairs if name and value not in (None, math.inf)}
        return {**_DEFAULTS.get(self.name, {}), **extra, **limits, **self.options}

    @quiet
    def _compile(self, program: cp.Problem, what: str, options: Record) -> tuple:
        if not isinstance(program, ConicProblem):
            program = ConicProblem(program.objective, program.constraints)
        try:
            settings = {"canon_backend": "SCIPY", "ignore_dpp": True, "solver_opts": dict(options)}
            return program.get_problem_data(self.name, **settings)
        except cp.SolverError as error:
            raise ProblemError(
                f"solver {self.name} cannot take {what}, which needs semidefinite and perhaps "
                f"exponential cones; use CLARABEL or SCS ({' '.join(str(error).split())})"
            ) from error

    @quiet
    def _solve(self, program: cp.Problem, what: str, compiled: tuple, options: Record) -> Outcome:
        data, chain, inverse = compiled
        status = "no status"
        try:
            verbose = bool(options.pop("verbose", False))
            # CVXPY's interfaces replace entries of `data`, which the next attempt needs.
            raw = chain.solve_via_data(program, dict(data), False, verbose, options)
            status = _native_status(raw)
            answer = read_back(program, raw, chain, inverse)
        except (TypeError, ValueError, OverflowError) as error:
            if self.options and status == "no status":
                raise ProblemError(f"solver_options were refused: {error}") from error
            raise self._failure(what, f"{type(error).__name__}: {error}") from error
        except (KeyboardInterrupt, SystemExit, UnsupportedCVXPY):
            raise
        except BaseException as error:  # a panic in Clarabel is not an Exception
            known = status != "no status"
            raise self._failure(what, status if known else f"crashed: {error}") from error

        status = status or answer.status
        limit = _limit_in(status)
        no_optimum = "infeasible" in answer.status or "unbounded" in answer.status
        if no_optimum and not limit:
            verdict = NoOptimum(str(self._failure(what, status)), self.name, status)
            verdict.unbounded = "unbounded" in answer.status
            raise verdict
        if answer.status == cp.SOLVER_ERROR or not math.isfinite(answer.objective):
            raise self._failure(what, status)
        if self.limits.seconds_left <= 0:  # whatever the status, no other attempt can follow
            limit = limit or "time limit"
        clean = answer.status == cp.OPTIMAL
        return Outcome(float(answer.objective), status, answer.iterations, limit, clean)

    def _failure(self, what: str, status: str) -> SolverError:
        other = "SCS" if self.name == "CLARABEL" else "CLARABEL"
        remedy = (
            f'Bring the states and the noise to similar sizes, or try solver="{other}". If the '
            'sets have closed forms, method="fast" needs no solver, in a call that takes a method'
        )
        if limit := _limit_in(status):
            remedy = f"It reached its {limit} before it had a point; raise {self.setting_of(limit)}"
        elif self.limits.max_iterations is not None:  # CVXOPT's status does not name that limit
            remedy += ". It may also have stopped short: raise max_iterations"
        message = f"{self.name} failed on {what} with status {status}. {remedy}"
        return SolverError(message, self.name, status)


def _has_large_cone(data: Record) -> bool:
    """Whether a compiled program has a semidefinite cone on which `_QUICK` saves time."""
    return any(side >= _LARGE_SIDE for side in cone_sizes(data).psd)


def _limit_in(status: str) -> str | None:
    """The limit that a native status names, as `MaxTime` and `reached max_iters` do."""
    found = re.search("(?:max|reached)[ _]?(?:max_)?(iter|time)", status.lower())
    return found and {"iter": "iteration limit", "time": "time limit"}[found[1]]


def _native_status(raw: object) -> str:
    if isinstance(raw, Mapping):
        return str(raw.get("info", raw).get("status", ""))
    return str(getattr(raw, "status", ""))
