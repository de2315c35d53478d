"""The problem of a filter alone, written as the control of its own error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..sets.base import AmbiguitySet
from ..utils.input import require_shape, require_type
from ..utils.labels import arranged
from ..utils.linalg import Array, stack
from ..utils.types import Matrix, Record
from .cost import Cost
from .problem import ENDOGENOUS, FILTER, Problem, refuse, stated_sets
from .system import SystemLike, labelled_matrix


@dataclass(frozen=True, eq=False, init=False, repr=False)
class FilterProblem(Problem):
    """The state is the prediction's error `e`, and the input is the correction `c` to the estimate:

        e+ = A (e - c) + G w        innovation = C e + v

    That prediction leaves out the known means, so the noises keep theirs. Filtering costs
    `|Z (e - c)|^2`, and predicting `|Z e+|^2` about the mean of `G w`. The error stays small even
    where the plant is unstable. `replace` takes the arguments of `robust_filter`.

    Attributes:
        plant: The plant, its sets and their means, as a problem without a cost.
        Z: The map from the state to what is estimated.
        predict: Whether that is `Z x_{t+1}`, and not `Z x_t`.
    """

    plant: Problem = None  # type: ignore[assignment]
    Z: Array = None  # type: ignore[assignment]
    predict: bool = False

    def __init__(
        self,
        system: SystemLike,
        horizon: float,
        initial: AmbiguitySet | None,
        process: AmbiguitySet | None,
        measurement: AmbiguitySet | None,
        Z: Matrix | None = None,
        predict: bool = False,
        description: str = "",
    ) -> None:
        plant = Problem(system, Cost(0.0, 0.0), horizon, initial, process, measurement, description)
        refuse(plant, "robust_filter", ENDOGENOUS)
        require_type("predict", predict, bool)
        system, n = plant.system, plant.system.n
        Z, labels = labelled_matrix(
            "Z", np.eye(n) if Z is None else Z, "row" if n > 1 else "column"
        )
        require_shape("Z", Z, (Z.shape[-2], n), plant.horizon, "a weight for each state")
        Z = arranged("Z", Z, labels, None, system.states)[0]

        weight, known = Z.mT @ Z, plant.drift
        if not predict:
            cost = Cost(weight, weight, 0.0, -weight)
        elif plant.stationary:
            cost = Cost(weight, 0.0, target=known[0] if known.any() else None)
        else:
            later, target = stack(weight, plant.steps), np.pad(known, ((1, 0), (0, 0)))
            Q = np.concatenate([0 * later[:1], later[:-1]])
            cost = Cost(Q, 0.0, later[-1], target=target if known.any() else None)
        errors = replace(system, B=-system.A, inputs=system.states)
        super().__init__(
            errors,
            cost,
            plant.horizon,
            plant.initial,
            plant.process,
            plant.measurement,
            description,
        )
        vars(self).update(plant=plant, Z=Z, predict=predict)

    def replace(self, **changes: object) -> Problem:
        """A copy with other arguments of `robust_filter`. A new `system` is the plant itself."""
        if changes.get("system") is self.system:  # which describes the error of this same plant
            changes["system"] = self.plant.system
        return super().replace(**changes)

    def _features(self) -> dict[str, bool]:
        return {**super()._features(), FILTER: True}

    def _arguments(self) -> Record:
        plant = {key: getattr(self.plant, key) for key in ("system", "horizon", "description")}
        return {**plant, **stated_sets(self.plant), "Z": self.Z, "predict": self.predict}

    def __repr__(self) -> str:
        return (
            super().__repr__().replace(f"Problem({self.system!r}", f"Filter({self.plant.system!r}")
        )
