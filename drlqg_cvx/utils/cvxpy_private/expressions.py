"""Operations on CVXPY expressions that its public interface does not offer.

An expression is a tree. Its leaves are variables and constants, and its other nodes are *atoms*:
functions such as `log` or `+`, applied to the expressions below them.
"""

from collections.abc import Sequence

import cvxpy as cp

from ..linalg import Array
from .guard import private_parts


@private_parts()
def arguments_of(node: cp.Expression) -> list[cp.Expression]:
    """Return the expressions that an atom is applied to. A variable or a constant has none."""
    return node.args


@private_parts()
def settings_of(node: cp.Expression) -> list[object]:
    """Return what defines an atom besides its arguments, such as the exponent of a power."""
    return node.get_data() or []


@private_parts()
def atom_at(node: cp.Expression, values: Sequence[Array]) -> Array:
    """Return the value that an atom would have if its arguments had these values."""
    return node.numeric(list(values))


@private_parts()
def assign_unchecked(variable: cp.Variable, value: Array) -> None:
    """Give a variable a value, even one outside its domain, which `variable.value` would refuse."""
    variable.save_value(value)


def rename(variable: cp.Variable, name: str) -> None:
    """Change the name that a variable prints with.

    If CVXPY stores the name elsewhere, the old name stays, and the program is still right.
    """
    variable._name = name


@private_parts()
def minimum_of(problem: cp.Problem, given: list[cp.Variable], **options: object) -> cp.Expression:
    """Return a problem's optimal value, as a convex function of the `given` variables.

    CVXPY passes `options` to the solver whenever it evaluates that function.
    """
    # At CVXPY's top level, this name is the module and not the function.
    from cvxpy.transforms.partial_optimize import partial_optimize

    return partial_optimize(problem, dont_opt_vars=given, **options)
