"""A target `r`: the cost weighs `x - r` in place of `x`.

That only moves the centre of the stage cost. The gains stay those of the target zero, and the
regulator follows the target by its offsets `k`. So the way back has nothing to do.

A state that is always 1 would do the same, but is slower, and is not stabilisable.
"""

from dataclasses import replace

from ..linear.form import StandardForm
from ..utils.linalg import Array


def with_target(form: StandardForm, target: Array) -> StandardForm:
    """The form whose cost is centred on a stack of targets for `x_0 .. x_T`."""
    return replace(form, cost=replace(form.cost, x_target=target))
