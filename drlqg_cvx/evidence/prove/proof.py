"""`prove`, and the `Proof` that it returns.

The statement that is proved is

    proof.lower <= value of the game <= worst-case cost of the stored controller <= proof.upper

`bounds.py` has the argument, which gives a ball around each of the two bounds. This file does the
rest. It refuses every problem that the argument does not cover, repeats the computation at higher
precisions, and rounds the two balls outward to floats.
"""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass

from ...bracket import relative_gap
from ...controllers.controller import realisation
from ...design.results import Solution
from ...errors import ProblemError
from ...linear.realisation import Realisation
from ...model.blocks import ROLES, Blocks
from ...model.features import DELAY, FILTER, TARGET
from ...model.noise import as_noise, moments_of
from ...model.problem import Problem, require_supported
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

# The numbers of bits to try, in turn. Every attempt is rigorous; more bits only tighten the bounds.
PRECISIONS = 128, 256, 512, 1024, 2048, 4096

# The attempts stop once doubling the bits moves neither bound by more than this relative amount.
# The bounds are returned as floats, so further bits could improve only their last three digits.
PROOF_SETTLED = 1e-13

# python-flint has one precision for the whole process, so proofs in several threads take turns.
_PRECISION_LOCK = threading.Lock()


@quiet
def prove(solution: Solution | Certificate, *, progress: bool = False) -> Proof:
    """Prove a lower and an upper bound on the value of the game, in spite of rounding errors.

    Each stored float is taken as the exact number that it is, and both bounds are computed again
    in ball arithmetic, a form of interval arithmetic. The solution's own bounds and multipliers
    are not used, and its noise is only a hint. This needs the `prove` extra.

    Args:
        solution: The solution of a finite-horizon problem with `KLBall`, `WassersteinBall` or
            `Gaussian` noise. It need not have converged, and its controller may be any linear one.
        progress: Whether to show a progress bar.

    Raises:
        ProblemError: If the problem is not supported, or a step of the proof fails; the message
            says which. Also if the controller's gains contradict its matrices, since an export or
            a filter would then run another controller than the one that the proof is about.

    Examples:
        >>> import drlqg_cvx as dr
        >>> solution = dr.solve(dr.load_problem("example1").replace(horizon=5))
        >>> proof = dr.prove(solution)
        >>> print(f"{proof.lower:.7f} {proof.upper:.7f}")
        0.4053631 0.4053631
    """
    if isinstance(solution, Certificate):
        solution = solution.solution
    require_type("solution", solution, Solution, "pass the result of solve or load_solution")
    problem = solution.problem
    _require_supported(problem)
    policy = realisation(problem, solution.controller)
    for check in running_checks(problem, solution.controller):
        if not check.passed:
            raise ProblemError(f"a proof would not be about what runs, as {check.note}")
    hints, _ = moments_of(problem, as_noise(problem, solution.noise))

    import_extra("flint", "prove")
    with _PRECISION_LOCK:
        return _prove(problem, policy, hints, progress)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Proof(Report):
    """Two bounds `lower <= value of the game <= upper` that hold in spite of rounding.

    Attributes:
        lower: A number that is at most the cost of every controller, against a noise that is
            proved to lie in the sets.
        upper: A number that is at least the worst-case cost of the controller, exactly as it is
            stored.
        precision: The number of bits that the ball arithmetic used.
        notes: Empty, unless rounding had left a nominal covariance indefinite, so that no
            distribution has it. Each note then says which nearby matrix the proof is about.
    """

    lower: float
    upper: float
    precision: int
    notes: tuple[str, ...]

    @property
    def gap(self) -> float:
        """The relative gap between the bounds, `(upper - lower) / upper`."""
        return relative_gap(self.lower, self.upper)

    def to_dict(self) -> Record:
        """Return the fields under their own names, and `gap`."""
        return {**vars(self), "gap": self.gap, "notes": list(self.notes)}

    def _tables(self) -> list[Table]:
        # The printed digits are rounded outward, so that they are bounds too.
        rows = [
            ("lower", lower_figure(self.lower, 15), "no controller can guarantee less"),
            ("upper", upper_figure(self.upper, 15), "the stored controller guarantees it"),
            ("gap", figure(self.gap, 2), ""),
        ]
        return [Table(f"Proof (ball arithmetic, {self.precision} bits)", rows, notes=self.notes)]


def _prove(problem: Problem, policy: Realisation, hints: Blocks[Array], progress: bool) -> Proof:
    """Compute both bounds, and double the precision until they stop moving."""
    # python-flint is optional, so it and the modules that need it are imported only here.
    import flint

    from . import balls, bounds, sets

    proof = None
    obstacle = ""
    for bits in PRECISIONS:
        # There are three passes over the steps: Riccati, Kalman, and the closed loop.
        bar = progress_bar(progress, f"proving with {bits} bits", 3 * problem.steps)
        try:
            with bar as advance, flint.ctx.workprec(bits):
                exact, notes = sets.exact_sets(problem)
                lower = balls.float_below(bounds.lower_bound(problem, exact, hints, advance))
                # Rounding the negative down rounds the bound itself up.
                upper = -balls.float_below(-bounds.upper_bound(problem, exact, policy, advance))
        except balls.Undecided as error:
            obstacle = str(error)
            continue
        previous = proof
        # Adding zero turns a negative zero, which would print with its sign, into zero.
        proof = Proof(lower=lower, upper=upper + 0.0, precision=bits, notes=notes)
        if previous and _settled(previous.lower, lower) and _settled(previous.upper, upper):
            break
    if proof is None:
        raise ProblemError(f"cannot prove this bracket, even with {bits} bits: {obstacle}")
    if not math.isfinite(proof.upper):
        raise ProblemError("cannot prove this bracket: the controller's cost exceeds 1e308")
    return proof


def _require_supported(problem: Problem) -> None:
    """Refuse a problem that the arguments in `bounds.py` and `sets.py` do not cover."""
    require_supported(problem, "prove", {TARGET, FILTER, DELAY}, remedy="use certify or verify")
    if problem.stationary:
        raise ProblemError("prove does not support an infinite horizon; certify and verify do")
    for role in ROLES:
        # Compare the exact class: a subclass may describe another set than its parent does.
        kind = type(getattr(problem, role))
        if kind not in (KLBall, WassersteinBall, Gaussian):
            raise ProblemError(
                f"prove does not support {kind.__name__} (the {role} noise); it covers KLBall, "
                "WassersteinBall and Gaussian, and no subclass of them. Use certify or verify"
            )


def _settled(before: float, after: float) -> bool:
    """Tell whether a bound is finite, and hardly moved when the precision was doubled."""
    return math.isfinite(before) and math.isclose(before, after, rel_tol=PROOF_SETTLED)
