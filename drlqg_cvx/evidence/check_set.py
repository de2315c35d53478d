"""`check_set`: a report for the author of an ambiguity set."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._display import Report, Table
from .._input import as_count, as_positive, require_type
from .._linalg import Array, psd_factor
from .._runtime import quiet
from ..conic.compiled.standard_form import SetError
from ..conic.cross_check import cross_check, spread
from ..conic.solvers.size import cone_work
from ..conic.solvers.solver import Solver
from ..conic.source import Source, sources_of
from ..design.results import Check, check_table
from ..errors import DRLQGError, ProblemError
from ..model.problem import Blocks, Problem
from ..sets.base import AmbiguitySet, fitted, steps_of
from ..sets.endogenous_kl import EndogenousKLBall
from ..sets.forms import checks_itself, has_closed_form, offers

_MOST_STEPS, _MOST_WORK, _SAMPLED_STEPS = 2000, 2e9, 50
_TOLERANCE = 1e-5
_MEND = 'Mend the closed form or the constraints; method="conic" uses the constraints alone'


@dataclass(frozen=True, eq=False, repr=False)
class SetReport(Report):
    """What `check_set` found.

    Attributes:
        name: The set's class.
        dimension: The size of the covariances at which it was tested.
        checks: Each question, with the cause and a remedy in the `note` of one that failed.
    """

    name: str
    dimension: int
    checks: tuple[Check, ...]

    @property
    def holds(self) -> bool:
        """Whether every check that ran passed."""
        return all(check.passed for check in self.checks if check.ran)

    def _tables(self) -> list[Table]:
        verdict = "ready to use" if self.holds else "HAS A FAULT"
        title = f"{self.name} ({self.dimension} x {self.dimension}): {verdict}"
        return [check_table(title, self.checks, [])]


@quiet
def check_set(
    noise_set: AmbiguitySet, directions: int = 8, seed: int = 0, tol: float = _TOLERANCE
) -> SetReport:
    """Test that a set is convex, not empty and bounded, and that its forms agree.

    A fault in the set is reported, not raised.

    Args:
        noise_set: An instance of the set. Where nothing gives its dimension, as with a number
            for the covariance, it is tested at `2 x 2`: most faults need more than one entry.
        directions: The number of seeded `F` on which each step's forms are compared.
        seed: The seed of those directions.
        tol: The relative difference that passes. For a very thin set, which a solver cannot
            resolve so finely, it grows to at most 1e-3; each check shows the one it used.
    """
    require_type("noise_set", noise_set, AmbiguitySet, "pass an instance, such as MySet(W, 0.1)")
    if isinstance(noise_set, EndogenousKLBall):
        raise ProblemError("check_set does not apply to an EndogenousKLBall: its mean may move")
    directions, tol = as_count("directions", directions), as_positive("tol", tol)
    rng, name = np.random.default_rng(as_count("seed", seed, 0)), type(noise_set).__name__
    shape = np.shape(getattr(noise_set, "covariance", 0)) or np.shape(getattr(noise_set, "mean", 0))
    steps, d = steps_of(noise_set), shape[-1] if shape else 2
    source = Source(fitted(noise_set, name, d, steps), steps)

    questions = ["convex", "not empty", "bounded"]
    try:
        interior = not len(source.free) or source.compiled.has_interior
    except SetError as refusal:
        passed = [Check(x, 0.0, 0.0) for x in questions[: questions.index(refusal.fault)]]
        return SetReport(name, d, (*passed, Check(refusal.fault, np.inf, 0.0, note=str(refusal))))

    tol, sample = source.resolvable(tol), np.repeat(spread(steps, 8), directions)
    repeated = Source(source.set.at(sample), len(sample))
    F = _directions(rng, source.typical[sample])
    checks = [
        *(Check(question, 0.0, 0.0) for question in questions),
        _nominal_check(source, tol),
        Check("bounds can be checked", 0.0, 0.0),
        _closed_form_check(repeated, F, tol),
    ]
    if not interior:
        note = (
            f"{name} has no interior that a solver can find, so bounds from its constraints have "
            "verified=False. Write equalities with ==, and use Gaussian for a set with one member"
        )
        checks[-2] = replace(checks[-2], error=None, note=note)
    elif offers(noise_set, "conic_form") and len(repeated.free):
        checks.append(_conic_form_check(repeated, F, tol))
    return SetReport(name, d, tuple(checks))


class Trust(NamedTuple):
    """Whether closed forms were tested at every step, and whether one is a little off."""

    complete: bool = True
    refuted: bool = False


def require_sound_closed_forms(problem: Problem, F: Blocks[Array], played: Blocks[Array]) -> Trust:
    """Raise unless closed forms that cannot check themselves agree with the constraints.

    The bracket rests on the answers to `F`, and on `played` being in the sets. Where all steps
    would take minutes, evenly spaced ones are tested.
    """
    trust = Trust()
    if all(map(checks_itself, problem.sets)):
        return trust
    for source, part, sigma in zip(sources_of(problem), F, played, strict=True):
        if not checks_itself(source.set):
            affordable = source.count <= _MOST_STEPS and cone_work(source.cone_sizes) <= _MOST_WORK
            steps = spread(source.count, source.count if affordable else _SAMPLED_STEPS)
            error, finding, _, refuted = cross_check(source, part, Solver(), steps)
            sample = source.part(steps)
            tol = sample.resolvable(_TOLERANCE)
            if error <= tol and sample.distance(sigma[steps]).max() > tol:
                error, finding = np.inf, f"the closed form of {source.name} leaves the set"
            if not error <= tol:
                raise ProblemError(f"{finding}. {_MEND}")
            trust = Trust(trust.complete and len(steps) == source.count, trust.refuted or refuted)
    return trust


def _nominal_check(source: Source, tol: float) -> Check:
    free = source.free
    away = float(source.compiled.distance(source.nominal[free]).max()) if len(free) else 0.0
    note = f"{source.name} does not hold its nominal. Check the signs, or centre it there"
    return Check("holds its nominal", away, tol, note=note * (away > tol))


def _conic_form_check(source: Source, F: Array, tol: float) -> Check:
    _, batched, _ = source.maximise(F, Solver())
    plain = source.bound(F, closed_form=False)[0].value
    error = float((np.abs(batched - plain) / np.maximum(plain, 1e-300)).max())
    note = f"{source.name}.conic_form describes another set than its constraints; mend one of them"
    return Check("conic_form matches", error, tol, note=note * (error > tol))


def _closed_form_check(source: Source, F: Array, tol: float) -> Check:
    check = Check("closed form matches", None, tol)
    if not has_closed_form(source.set):
        return replace(check, note="there is none; best_response(F) would switch the fast path on")
    try:
        error, finding, outcome, _ = cross_check(source, F, Solver())
    except DRLQGError as failure:
        return replace(check, error=np.inf, note=str(failure))
    if outcome is not None:
        check = replace(check, solver="CLARABEL", status=outcome.status)
    return replace(check, error=error, note=f"{finding}. {_MEND}" * (not error <= tol))


def _directions(rng: np.random.Generator, typical: Array) -> Array:
    """Random `F >= 0` of every rank, in the units of the set."""
    count, d, _ = typical.shape
    ranks = 1 + np.arange(count) % d
    G = rng.standard_normal((count, d, d)) * (np.arange(d) < ranks[:, None])[:, None, :]
    deviation = np.linalg.norm(psd_factor(typical), axis=2, keepdims=True)
    G /= np.where(deviation > 0, deviation, deviation.max() or 1.0)
    return G @ G.mT
