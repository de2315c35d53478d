"""Compile a CVXPY problem to a solver's data, and read the solver's result back into it."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import cvxpy as cp

from ..types import Record
from .guard import UnsupportedCVXPY, private_parts

# Runs a solver on a compiled problem with the given options, and returns its native result.
Run = Callable[[Record], Any]


class StackedProblem(cp.Problem):
    """A `cvxpy.Problem` whose stacks of matrix inequalities compile correctly for every solver.

    CVXPY compiles a problem by a chain of reductions. This class adds the two of `chain.py`.
    """

    def get_problem_data(self, *args: object, **kwargs: object) -> tuple[Record, Any, list]:
        """Compile the problem, with the arguments and results of CVXPY's method of this name.

        `Problem.solve` calls this method too, so both get the extra reductions.
        """
        mending = require_private_parts()  # the module `chain.py`
        with private_parts():
            if not isinstance(self._cache, mending.MendingCache):
                self._cache: Any = mending.MendingCache()
        data, chain, inverse = super().get_problem_data(*args, **kwargs)
        # Without our reductions, some solvers would report a wrong value as optimal. A problem
        # without variables is only evaluated, so it needs none.
        if not mending.was_mended(inverse) and self.variables():
            raise UnsupportedCVXPY("the solving chain could not be extended")
        return data, mending.DelegatingChain(chain, self._run_solver), inverse

    @staticmethod
    def _run_solver(name: str, run: Run, options: Record, verbose: bool) -> Any:
        """Run the solver called `name`. Every run passes here, so a subclass can adapt it."""
        return run(options)


@private_parts()
def require_private_parts() -> ModuleType:
    """Import and return `chain.py`, or raise `UnsupportedCVXPY` if CVXPY lacks what it imports."""
    from . import chain  # not at the top, since it imports CVXPY's private modules

    return chain


class ConeSizes(NamedTuple):
    """The cones of a compiled problem, in the order of its rows.

    Attributes:
        zero: The number of equations.
        nonneg: The number of scalar inequalities.
        soc: The length of each second-order cone.
        psd: The number of rows of each semidefinite cone's matrix.
        exp: The number of exponential cones.
        power: The exponent of each three-dimensional power cone.
    """

    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    exp: int
    power: list[float]


@private_parts()
def cone_sizes(data: Record) -> ConeSizes:
    """Read the cones from the data that `get_problem_data` returns for a conic solver."""
    dims: Any = data.get("dims")
    return ConeSizes(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)


class SolveSummary(NamedTuple):
    """A solver's result in CVXPY's terms. `status` is one of CVXPY's, such as `cp.OPTIMAL`."""

    status: str
    objective: float
    iterations: int


@private_parts()
def read_back(problem: cp.Problem, result: object, chain: Any, inverse: list) -> SolveSummary:
    """Put a solver's native result into the problem's variables, and summarise it.

    `chain` and `inverse` are the solving chain and its inverse data, from `get_problem_data`.

    These are the steps of CVXPY's `unpack_results`, without its warning of an inaccurate result.
    To filter that warning out would change the warning filters of the whole process.
    """
    solution = chain.invert(result, inverse)
    if solution.status != cp.SOLVER_ERROR:
        problem.unpack(solution)
    return SolveSummary(solution.status, solution.opt_val, solution.attr.get("num_iters") or 0)
