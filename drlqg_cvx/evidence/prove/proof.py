"""`prove`: what can be proved, at which precision, and the result."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass

from ...bracket import relative_gap
from ...design.results import Solution
from ...errors import ProblemError
from ...linear.controller import realisation
from ...linear.purified import Realisation
from ...model.noise import as_noise, moments_of
from ...model.problem import JOINT, LIMIT, REGRET, ROLES, SERVO, Blocks, Problem, refuse
from ...sets.gaussian import Gaussian
from ...sets.kl import KLBall
from ...sets.wasserstein import WassersteinBall
from ...utils.display import Report, Table, figure, lower_figure, upper_figure
from ...utils.input import require_type
from ...utils.linalg import Array
from ...utils.runtime import import_extra, progress_bar, quiet
from ...utils.types import Record
from ..certify import Certificate
from ..running import running_checks

# More bits are of no use once the ends of a proof move by less.
PROOF_SETTLED = 1e-13


PRECISIONS = 128, 256, 512, 1024, 2048, 4096
"""The bits of each attempt. Any attempt is rigorous; more bits only tighten it."""

_PRECISION = threading.Lock()
"""python-flint has one precision for the whole process, so proofs in several threads take turns."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Proof(Report):
    """A bracket `lower <= value of the game <= upper` that holds in spite of rounding.

    Attributes:
        lower: At most the optimal cost against a noise that is proved to lie in the sets.
        upper: At least the worst-case cost of the controller, exactly as it is stored.
        precision: The bits of the ball arithmetic.
        notes: Empty, unless rounding had left a nominal covariance indefinite, so that no
            distribution has it. Each note then says which neighbour the proof is about.
    """

    lower: float
    upper: float
    precision: int
    notes: tuple[str, ...]

    @property
    def gap(self) -> float:
        """`(upper - lower) / upper`."""
        return relative_gap(self.lower, self.upper)

    def to_dict(self) -> Record:
        """The fields under their own names, and `gap`."""
        return {**vars(self), "gap": self.gap, "notes": list(self.notes)}

    def _tables(self) -> list[Table]:
        rows = [
            ("lower", lower_figure(self.lower, 15), "no controller can guarantee less"),
            ("upper", upper_figure(self.upper, 15), "the stored controller guarantees it"),
            ("gap", figure(self.gap, 2), ""),
        ]
        return [Table(f"Proof (ball arithmetic, {self.precision} bits)", rows, notes=self.notes)]


@quiet
def prove(solution: Solution | Certificate, *, progress: bool = False) -> Proof:
    """Enclose the value of the game, with every rounding error accounted for.

    Each stored float is taken as the exact number that it is. The solution's own bounds and
    multipliers are not used, and its noise is only a hint. This needs the `prove` extra.

    Args:
        solution: Of a finite-horizon problem with `KLBall`, `WassersteinBall` or `Gaussian`
            noise. It need not have converged, and its controller may be any linear one.
        progress: Whether to show a progress bar.

    Raises:
        ProblemError: It names what cannot be proved. Also where the controller's gains contradict
            its matrices, since an export or a filter would then run another controller.
    """
    solution = solution.solution if isinstance(solution, Certificate) else solution
    require_type("solution", solution, Solution, "pass the result of solve or load_solution")
    problem = solution.problem
    _require_supported(problem)
    policy = realisation(problem, solution.controller)
    for check in running_checks(problem, solution.controller):
        if not check.passed:
            raise ProblemError(f"a proof would not be about what runs, as {check.note}")
    hints, _ = moments_of(problem, as_noise(problem, solution.noise))

    import_extra("flint", "prove")
    with _PRECISION:
        return _prove(problem, policy, hints, progress)


def _prove(problem: Problem, policy: Realisation, hints: Blocks[Array], progress: bool) -> Proof:
    """Double the precision until the ends stop moving."""
    import flint

    from . import balls, bounds, sets  # these import flint

    proof, obstacle = None, ""
    for bits in PRECISIONS:
        bar = progress_bar(progress, f"proving with {bits} bits", 3 * problem.steps)
        try:
            with bar as advance, flint.ctx.workprec(bits):
                exact, notes = sets.exact_sets(problem)
                lower = balls.float_below(bounds.lower_bound(problem, exact, hints, advance))
                upper = -balls.float_below(-bounds.upper_bound(problem, exact, policy, advance))
        except balls.Undecided as error:
            obstacle = str(error)
            continue
        previous, proof = proof, Proof(lower=lower, upper=upper + 0.0, precision=bits, notes=notes)
        if previous is not None and _settled(previous, proof):
            break
    if proof is None:
        raise ProblemError(f"cannot prove this bracket, even with {bits} bits: {obstacle}")
    if not math.isfinite(proof.upper):
        raise ProblemError("cannot prove this bracket: the controller's cost exceeds 1e308")
    return proof


def _require_supported(problem: Problem) -> None:
    refuse(problem, "prove", LIMIT, SERVO, JOINT, REGRET, remedy="use certify or verify")
    if problem.stationary:
        raise ProblemError("prove does not support an infinite horizon; certify and verify do")
    for role in ROLES:
        # A subclass may be another set, about which nothing is known here.
        kind = type(getattr(problem, role))
        if kind not in (KLBall, WassersteinBall, Gaussian):
            raise ProblemError(
                f"prove does not support {kind.__name__} (the {role} noise); it covers KLBall, "
                "WassersteinBall and Gaussian, and no subclass of them. Use certify or verify"
            )


def _settled(before: Proof, after: Proof) -> bool:
    """Whether doubling the precision changed next to nothing."""
    pairs = (before.lower, after.lower), (before.upper, after.upper)
    return all(math.isfinite(x) and math.isclose(x, y, rel_tol=PROOF_SETTLED) for x, y in pairs)
