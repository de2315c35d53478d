"""The way from a CVXPY problem to a solver's data, and back from the solver's result."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import cvxpy as cp

from ..types import Record
from .guard import UnsupportedCVXPY, private_parts

Run = Callable[[Record], Any]
"""Runs a solver on a compiled problem with the given options, and returns its native result."""


class ConeSizes(NamedTuple):
    """The cones of a compiled problem, in the order of its rows.

    Attributes:
        zero: The number of equations.
        nonneg: The number of scalar inequalities.
        soc: The length of each second-order cone.
        psd: The side of each semidefinite cone.
        exp: The number of exponential cones.
        power: The exponent of each three-dimensional power cone.
    """

    zero: int
    nonneg: int
    soc: list[int]
    psd: list[int]
    exp: int
    power: list[float]


class Answer(NamedTuple):
    """A solver's result in CVXPY's terms. `status` is one of CVXPY's, such as `cp.OPTIMAL`."""

    status: str
    objective: float
    iterations: int


class StackedProblem(cp.Problem):
    """A `cvxpy.Problem` whose stacks of matrix inequalities suit every solver.

    CVXPY compiles a problem by a *chain* of reductions. This class adds two to that chain.
    """

    @staticmethod
    def _run_solver(name: str, run: Run, options: Record, verbose: bool) -> Any:
        """Every run of a solver goes through this method, which a subclass may replace."""
        return run(options)

    def get_problem_data(self, *args: object, **kwargs: object) -> tuple[Record, Any, list]:
        """CVXPY's method of this name, which `solve` calls too."""
        mended_chain = require_private_parts().MendedChain
        data, chain, inverse = super().get_problem_data(*args, **kwargs)
        # Without our reductions, some solvers would report a wrong value as optimal.
        if not isinstance(chain, mended_chain):
            raise UnsupportedCVXPY("Problem._construct_chain is no longer called")
        return data, chain, inverse

    def _construct_chain(self, *args: object, **kwargs: object) -> Any:
        chain = super()._construct_chain(*args, **kwargs)
        return require_private_parts().mended(chain, self._run_solver)


@private_parts()
def require_private_parts() -> ModuleType:
    """Refuse a CVXPY whose chain cannot be extended; otherwise give the module that extends it."""
    from . import chain  # not at the top, since it imports CVXPY's private modules

    if not hasattr(cp.Problem, "_construct_chain"):
        raise UnsupportedCVXPY("Problem has no method _construct_chain")
    return chain


@private_parts()
def cone_sizes(data: Record) -> ConeSizes:
    """The cones of the data that `get_problem_data` gives for a conic solver."""
    dims: Any = data.get("dims")
    return ConeSizes(dims.zero, dims.nonneg, dims.soc, dims.psd, dims.exp, dims.p3d)


@private_parts()
def read_back(problem: cp.Problem, result: object, chain: Any, inverse: list) -> Answer:
    """Put a solver's native result into the problem's variables.

    These are the steps of CVXPY's `unpack_results`, without its warning of an inaccurate result.
    To filter that warning out would change the warning filters of the whole process.
    """
    solution = chain.invert(result, inverse)
    if solution.status != cp.SOLVER_ERROR:
        problem.unpack(solution)
    return Answer(solution.status, solution.opt_val, solution.attr.get("num_iters") or 0)
