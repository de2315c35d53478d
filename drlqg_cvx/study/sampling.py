"""Where a simulation's random numbers come from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..model.joint import split
from ..model.noise import Noise, names_of
from ..model.problem import ROLES, Problem
from ..model.system import entries_of
from ..sets.gaussian import Gaussian
from ..utils.input import as_array, require_shape
from ..utils.labels import picked
from ..utils.linalg import Array
from ..utils.runtime import users_code
from ..utils.types import Matrix, Record

Sampler = Callable[[np.random.Generator, str, int, int], Matrix | None]
"""A user's noise: `sampler(rng, source, t, runs)` gives `(runs, d)`, or `None` for the nominal."""


@dataclass(frozen=True)
class Draws:
    """The noise of all runs, one source and one step at a time. Each run is a column."""

    problem: Problem
    rng: np.random.Generator
    runs: int
    sampler: Sampler | None
    _joint: list[Record] = field(default_factory=list)

    def __call__(self, source: str, t: int, laws: Sequence[Noise]) -> list[Array]:
        """For each law, `mean + H e`: `H H'` is its covariance, and the normal `e` is shared.

        Where the sampler answers, every law gets that answer instead.
        """
        d = entries_of(self.problem.system, source)[0]
        sampled = self._sample(source, t, d)
        if sampled is not None:
            return [sampled] * len(laws)
        if joint := [law.joint for law in laws if law.joint is not None]:
            return [whole[source][t] for whole in self._whole(joint)]
        e = self.rng.standard_normal((d, self.runs))
        parts = (getattr(law, source).at(t) for law in laws)
        return [part.mean[:, None] + part.factor @ e for part in parts]

    def _whole(self, laws: Sequence[Gaussian]) -> list[Record]:
        """Joint noise is drawn once, for all steps."""
        if not self._joint:
            e = self.rng.standard_normal((len(laws[0].mean), self.runs))
            for law in laws:
                parts = split(self.problem.system, law.mean[:, None] + law.factor @ e)
                self._joint.append(dict(zip(ROLES, parts, strict=True)))
        return self._joint

    def _sample(self, source: str, t: int, d: int) -> Array | None:
        if self.sampler is None:
            return None
        name = f"the sampler's {source} noise at step {t}"
        with users_code(name, "A sampler is called as sampler(rng, source, t, runs)"):
            answer = self.sampler(self.rng, source, t, self.runs)
        if answer is None:
            return None
        samples = as_array(name, picked(name, answer, names_of(self.problem, source)))
        if d == 1 and samples.ndim == 1:
            samples = samples[:, None]
        require_shape(name, samples, (self.runs, d), None, "one row for each run")
        return samples.T
