"""What `drlqg verify` reports: the verification, and on request the proof beside it."""

import math
from dataclasses import dataclass, replace

from ..errors import ProblemError
from ..evidence.prove import Proof, prove
from ..evidence.verify import Verification, verify
from ..games.checks import Check
from ..io import load_solution
from ..io.sets import InvalidSet
from ..thresholds import AGREEMENT
from ..utils.display import Table
from ..utils.types import Record


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProvedVerification(Verification):
    """A verification whose checks include the stored ends against those of `proof`."""

    proof: Proof

    def to_dict(self) -> Record:
        """As for a verification, and `proof`."""
        return {**super().to_dict(), "proof": self.proof.to_dict()}

    def _tables(self) -> list[Table]:
        return [*super()._tables(), *self.proof._tables()]


def verdict_on(path: str, rigorous: bool, progress: bool) -> Verification:
    """Whether a saved solution is what it claims.

    A broken file is bad input. A sound file with impossible numbers, such as an indefinite
    nominal covariance or a gain whose cost overflows, is a claim that does not hold.
    """
    try:
        solution = load_solution(path)
    except InvalidSet as error:
        return _no_bracket(error)
    try:
        verification = verify(solution)
    except ProblemError as error:
        return _no_bracket(error)
    if not rigorous:
        return verification
    try:
        proof = prove(solution, progress=progress)
    except ProblemError as error:
        if verification.holds:
            raise
        skipped = Check("proof", None, AGREEMENT, note=str(error))
        return replace(verification, checks=(*verification.checks, skipped))
    # A stored end is plain floating point, and may lie inside a proved one by its own rounding.
    tol = verification.checks[-1].tolerance
    lower = Check("stored lower <= proved", _excess(solution.lower, proof.lower), tol)
    upper = Check("proved upper <= stored", _excess(proof.upper, solution.upper), tol)
    checks = *verification.checks, lower, upper
    return ProvedVerification(**vars(replace(verification, checks=checks)), proof=proof)


def _no_bracket(error: ProblemError) -> Verification:
    failure = Check("the bracket can be recomputed", math.inf, 0.0, note=str(error))
    ends = {"lower": -math.inf, "upper": math.inf}
    return Verification(**ends, verified=False, reason=str(error), checks=(failure,))


def _excess(a: float, b: float) -> float:
    """The share by which `a <= b` fails; NaN, which passes no check, if either is NaN."""
    return 0.0 if a <= b else (a - b) / (max(abs(a), abs(b)) or math.nan)
