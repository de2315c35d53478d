"""`check_set`: a report for the author of an ambiguity set."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..conic.compiled.standard_form import SetError
from ..conic.cross_check import MEND, cross_check, spread
from ..conic.product_source import source_of
from ..conic.solvers.solver import Solver
from ..conic.source import Source
from ..errors import DRLQGError, ProblemError
from ..games.checks import Check, check_table
from ..sets.base import AmbiguitySet, fitted, leaves, steps_of
from ..sets.endogenous_kl import EndogenousKLBall
from ..sets.forms import has_closed_form, offers
from ..sets.intersection import Intersection
from ..sets.phi import NoDivergence
from ..sets.product import Product
from ..sets.sinkhorn import SinkhornBall
from ..thresholds import CONIC_GAP, TINY
from ..utils.cvxpy_private.guard import UnsupportedCVXPY
from ..utils.display import Report, Table
from ..utils.input import as_count, as_positive, require_type
from ..utils.linalg import Array, psd_factor
from ..utils.runtime import quiet

_MOST_DIRECTIONS = 10**6
"""Each direction is one more copy of the set in a conic program."""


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
    noise_set: AmbiguitySet, directions: int = 8, seed: int = 0, tol: float = CONIC_GAP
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
    if any(isinstance(part, EndogenousKLBall) for part in leaves(noise_set)):
        raise ProblemError("check_set does not apply to an EndogenousKLBall: its mean may move")
    directions = as_count("directions", directions, most=_MOST_DIRECTIONS)
    tol = as_positive("tol", tol)
    rng, name = np.random.default_rng(as_count("seed", seed, 0)), type(noise_set).__name__
    if isinstance(noise_set, Product):
        reports = [check_set(part, directions, seed, tol) for part in noise_set.parts]
        labelled = ((f"part {k}, {x.name}", c) for k, x in enumerate(reports) for c in x.checks)
        each = tuple(replace(check, name=f"{part}: {check.name}") for part, check in labelled)
        return SetReport(name, noise_set.covariance.shape[-1], each)
    data = (
        getattr(x, key, 0) for x in leaves(noise_set) for key in ("covariance", "mean", "prior")
    )
    wholes = (getattr(x, "covariance", 0) for x in (noise_set, *noise_set._parts))
    sizes = (np.shape(x)[-1] for x in (*wholes, *data) if np.ndim(x))
    steps, d = steps_of(noise_set), next(sizes, 2)
    try:
        source = source_of(fitted(noise_set, name, steps, d), steps)
    except NoDivergence as refusal:
        return SetReport(name, d, (Check("phi is a divergence", np.inf, 0.0, note=str(refusal)),))

    questions = ["convex", "not empty", "bounded"]
    try:
        interior = source.has_interior
    except SetError as refusal:
        passed = [Check(x, 0.0, 0.0) for x in questions[: questions.index(refusal.fault)]]
        return SetReport(name, d, (*passed, Check(refusal.fault, np.inf, 0.0, note=str(refusal))))

    tol, sample = source.resolvable(tol), np.repeat(spread(steps, 8), directions)
    repeated = source_of(source.set.at(sample), len(sample))
    F = _directions(rng, source.typical[sample])
    checks = [
        *(Check(question, 0.0, 0.0) for question in questions),
        _nominal_check(source, tol),
        Check("bounds can be checked", 0.0, 0.0),
        _closed_form_check(repeated, F, tol),
    ]
    if not interior:
        note = (
            f"{name} has no interior that a solver can find, so bounds from its constraints "
            "are not verified. Write equalities with ==, and use Gaussian for a set with one "
            "member. If the set is only very thin, widen it"
        )
        checks[-2] = replace(checks[-2], error=None, note=note)
    elif offers(noise_set, "conic_form") and len(repeated.free):
        checks.append(_conic_form_check(repeated, F, tol))
    return SetReport(name, d, tuple(checks))


def _nominal_check(source: Source, tol: float) -> Check:
    if isinstance(source.set, SinkhornBall | Intersection):
        return Check("holds its nominal", None, tol, note="this kind need not", applies=False)
    away = source.nominal_distance()
    note = f"{source.name} does not hold its nominal. Check the signs, or centre it there"
    return Check("holds its nominal", away, tol, note=note * (away > tol))


def _conic_form_check(source: Source, F: Array, tol: float) -> Check:
    _, batched, _ = source.maximise(F, Solver())
    plain = source.conic_bound(F)[0].value
    error = float((np.abs(batched - plain) / np.maximum(plain, TINY)).max())
    note = f"{source.name}.conic_form describes another set than its constraints; mend one of them"
    return Check("conic_form matches", error, tol, note=note * (error > tol))


def _closed_form_check(source: Source, F: Array, tol: float) -> Check:
    check = Check("closed form matches", None, tol)
    if not has_closed_form(source.set):
        return replace(check, note="there is none; best_response(F) would switch the fast path on")
    try:
        error, finding, outcome, *_ = cross_check(source, F, Solver())
    except UnsupportedCVXPY:  # no fault of the set
        raise
    except DRLQGError as failure:
        return replace(check, error=np.inf, note=str(failure))
    if outcome is not None:
        check = replace(check, solver="CLARABEL", status=outcome.status)
    return replace(check, error=error, note=f"{finding}. {MEND}" * (not error <= tol))


def _directions(rng: np.random.Generator, typical: Array) -> Array:
    """Random `F >= 0` of every rank, in the units of the set."""
    count, d, _ = typical.shape
    ranks = 1 + np.arange(count) % d
    G = rng.standard_normal((count, d, d)) * (np.arange(d) < ranks[:, None])[:, None, :]
    deviation = np.linalg.norm(psd_factor(typical), axis=2, keepdims=True)
    G /= np.where(deviation > 0, deviation, deviation.max() or 1.0)
    return G @ G.mT
