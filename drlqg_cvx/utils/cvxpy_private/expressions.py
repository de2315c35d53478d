"""What CVXPY's top-level names do not offer for expressions, such as a look at their nodes."""

from collections.abc import Sequence

import cvxpy as cp

from ..linalg import Array
from .guard import private_parts


@private_parts()
def arguments_of(node: cp.Expression) -> list[cp.Expression]:
    """The expressions that an atom is applied to; none for a variable or a constant."""
    return node.args


@private_parts()
def settings_of(node: cp.Expression) -> list[object]:
    """What defines an atom besides its arguments, such as the exponent of a power."""
    return node.get_data() or []


@private_parts()
def atom_at(node: cp.Expression, values: Sequence[Array]) -> Array:
    """The value that an atom would have if its arguments had these values."""
    return node.numeric(list(values))


@private_parts()
def assign_unchecked(variable: cp.Variable, value: Array) -> None:
    """Give a variable a value. Setting `variable.value` would refuse one outside its domain."""
    variable.save_value(value)


def rename(variable: cp.Variable, name: str) -> None:
    """Change the name that a variable prints with.

    If CVXPY stores the name elsewhere, the old name stays, and the program is still right.
    """
    variable._name = name


@private_parts()
def minimum_of(problem: cp.Problem, given: list[cp.Variable], **options: object) -> cp.Expression:
    """The problem's optimal value, as a convex function of the `given` variables."""
    # At CVXPY's top level, this name is the module and not the function.
    from cvxpy.transforms.partial_optimize import partial_optimize

    return partial_optimize(problem, dont_opt_vars=given, **options)
