"""`robust_filter`: the distributionally robust Kalman filter, without a controller.

It solves the minimax problem

    minimise over filters  max over distributions in the ambiguity sets  E sum_t |Z x_t - z_t|^2

Here `z_t` is the filter's estimate of `Z x_t`, from the measurements `y_0 .. y_t`. This needs no
method of its own: `reductions/filtering.py` writes it as a control problem, which `solve` takes.
"""

from __future__ import annotations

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
    *,
    joint: AmbiguitySet | None = None,
    **options: object,
) -> RobustFilter:
    """Design the estimator of `Z x` that minimises the worst-case mean squared error.

    The worst case is taken over the noise in the ambiguity sets. At radius zero the result is
    the Kalman filter. The errors of all steps are added up; on an infinite horizon they are
    averaged. The plant may be unstable. Its inputs are taken as known, and its model as exact.

    Args:
        system: A `System`, or a discrete python-control or SciPy model. For a plant without inputs,
            give the `System` `B=None`.
        horizon: The number of measurements, or `math.inf`.
        initial: The ambiguity set for `x_0`. An infinite horizon may leave it out.
        process: The ambiguity set for each `w_t`.
        measurement: The ambiguity set for each `v_t`.
        Z: A row of weights on the state for each signal to estimate; by default the identity.
        predict: Whether to estimate `Z x_{t+1}` from `y_0 .. y_t`, instead of `Z x_t`.
        joint: In place of the separate sets, one set whose noise may be correlated over time, as in
            `Problem`. The filter may then have more states than the plant, and no `filter_gain`.
        **options: Arguments that are passed to `solve`, such as `method` and `tol`.

    Returns:
        The filter, with a `lower` and an `upper` bound on the minimum.

    Examples:
        Follow a random walk from noisy measurements of it:

        >>> import math
        >>> import drlqg_cvx as dr
        >>> walk = dr.System(A=1, B=None, C=1)
        >>> design = dr.robust_filter(
        ...     walk, math.inf, process=dr.KLBall(0.1, radius=0.5), measurement=dr.Gaussian(1)
        ... )
        >>> round(design.upper, 3)  # the worst-case mean squared error in each step
        0.425
        >>> run = design.start()
        >>> [round(run.step(y).item(), 3) for y in (1.0, 1.0, 1.0)]
        [0.425, 0.67, 0.81]
    """
    problem = FilterProblem(system, horizon, initial, process, measurement, Z, predict, joint=joint)
    # For a `FilterProblem`, `solve` returns a `RobustFilter`, which its annotation cannot say.
    return solve(problem, **options)  # type: ignore[arg-type, return-value]
