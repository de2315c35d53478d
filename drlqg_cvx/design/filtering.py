"""`robust_filter`: the minimax estimator alone."""

from __future__ import annotations

from typing import cast

from ..model.filtering import FilterProblem
from ..model.system import SystemLike
from ..sets.base import AmbiguitySet
from ..utils.runtime import quiet
from ..utils.types import Matrix
from .estimator import RobustFilter
from .solve import solve


@quiet
def robust_filter(
    system: SystemLike,
    horizon: float,
    initial: AmbiguitySet | None = None,
    process: AmbiguitySet | None = None,
    measurement: AmbiguitySet | None = None,
    Z: Matrix | None = None,
    predict: bool = False,
    **options: object,
) -> RobustFilter:
    """The estimator of `Z x` whose mean squared error is least under the worst noise in the sets.

    The errors of all steps are added up; on an infinite horizon they are averaged. The plant may be
    unstable. Its inputs are taken as known, and its model as right.

    Args:
        system: As in `Problem`, like the next four. Without inputs, its `B` is `None`.
        horizon: The number of measurements, or `math.inf`.
        initial: The set for `x_0`.
        process: The set for each `w_t`.
        measurement: The set for each `v_t`.
        Z: A row of weights on the state for each signal to estimate; by default the identity.
        predict: Whether to estimate `Z x_{t+1}` from `y_0 .. y_t`, and not `Z x_t`.
        **options: Passed to `solve`, such as `method` and `tol`.
    """
    problem = FilterProblem(system, horizon, initial, process, measurement, Z, predict)
    return cast(RobustFilter, solve(problem, **options))  # type: ignore[arg-type]
