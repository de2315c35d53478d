"""The programs (L) and (U) for one set on the whole noise. They are dense, so for small problems.

The adversary chooses the noise's second moment `M` from a set (`conic/joint_set.py`). The
controller chooses a causal matrix `Y`, the Youla parameter of `linear/youla.py`. The mean cost is a
constant plus `<F, M>`, with

    F = F* + E' E,    E = Z + Y D.

Here `F*` is the `F` of a *clairvoyant* controller, which knows the noise in advance. It is zero if
the objective is regret. `D` maps the noise to the innovations that the controller sees, and `E`
maps it to the weighted error of the inputs, against the clairvoyant ones. `Z` is that error at
`Y = 0`. In the code, `youla.respond(M)` is the best `Y` against `M`.

**The upper problem.** The worst-case cost grows with `F`, so an inequality may replace the equation
for `F`. By a Schur complement, that inequality is linear in `Y`:

    (U)  minimise    max over M in the set of <F, M>
         subject to  F >= F* + E' E

**The lower problem** maximises, over `M`, the minimum of the cost over `Y`. Completing the square
gives `tr E M E' = max over G of 2 <G, E> - tr G M^-1 G'`. That expression is linear in `Y` and
concave in `G`, so the minimum over `Y` may be taken first. It is finite only if `G D'` is zero
wherever `Y` is free, which leaves one maximisation:

    (L)  maximise    <F*, M> + 2 <G, Z> - tr Lambda
         subject to  Lambda >= G M^-1 G',    causal(G D') = 0,    M in the set

Here `causal` keeps the entries at which `Y` may be non-zero. At the optimum `G = E M`, so the
equation is the orthogonality principle: the error of each input is uncorrelated with all that the
controller has seen by then.

**The code** states both programs in the scaled coordinates of `_JointData`. On a first reading,
take `H_inverse` and `J` as the identity, `unit` as 1 and `reference` as zero. Then `change` is `Y`,
and (U) has `F = F* + Phi` with `Phi >= E' E`.
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from ...linear.youla import Youla
from ...utils import cones
from ...utils.linalg import Array, reciprocal, whiten
from ..compiled.compiled_set import Members
from ..evaluation import Evaluation
from ..solvers.size import require_room
from ..source import ConeSizes, Source
from .program import Program


def joint_lower(
    youla: Youla, source: Source, scaled: bool = True
) -> tuple[Program, Callable[[], Members]]:
    """Build (L) for the joint set `source`, against the controllers of `youla`.

    Returns:
        The program, and a function that turns its solution into `Members`: a stack of one `M`, and
        whether that was checked to be in the set.
    """
    data = _joint_data(youla, source, scaled)
    M, in_set, recover = source.covariances()  # a stack of one matrix
    G = cp.Variable(data.Z.shape, name="G")
    Lambda = cp.Variable((len(data.Z),) * 2, symmetric=True, name="Lambda")
    whitened_M = data.H_inverse @ M[0] @ data.H_inverse.T
    constraints = [cp.PSD(cp.bmat([[Lambda, G], [G.T, whitened_M]])), *in_set]
    if data.free.any():
        constraints.append((G @ data.D.T)[data.free.nonzero()] == 0)
    clairvoyant_cost = cones.inner(youla.F_star / data.unit, M)[0]
    objective = cp.Maximize(
        clairvoyant_cost + 2 * cp.sum(cp.multiply(data.Z, G)) - cp.trace(Lambda)
    )
    return Program(objective, constraints, {"M": M[0]}, data.unit, youla.constant), recover


def joint_upper(
    youla: Youla, source: Source, scaled: bool = True
) -> tuple[Program, Callable[[], Array]]:
    """Build (U) for the joint set `source`, over the controllers of `youla`.

    Returns:
        The program, and a function that reads the Youla parameter `Y` from its solution.
    """
    data = _joint_data(youla, source, scaled)
    change = cp.Constant(np.zeros(data.free.shape))
    if data.free.any():
        # Only the free entries are variables, so causality needs no constraint.
        rows, columns = data.free.nonzero()
        entries = cp.Variable((1, len(rows)), name="change")
        change = cones.scatter(entries, rows, columns, data.free.shape)[0]
    E = data.Z + change @ data.D
    Phi = cp.Variable((len(data.H_inverse),) * 2, symmetric=True, name="Phi")  # at least `E' E`
    F = youla.F_star / data.unit + data.H_inverse.T @ Phi @ data.H_inverse
    # The maximum of `<F, M>` over the set, which duality writes as a minimum.
    worst, dual_constraints = source.support(F[None])
    constraints = [cp.PSD(cp.bmat([[Phi, E.T], [E, np.eye(len(data.Z))]])), *dual_constraints]
    Y = data.reference + data.unit**0.5 * change @ data.J
    named = {"F": data.unit * F, "Y": Y}
    program = Program(cp.Minimize(worst[0]), constraints, named, data.unit, youla.constant)
    return program, lambda: Y.value


def evaluate_joint_lower(youla: Youla, source: Source, M: Array) -> Evaluation:
    """Evaluate (L) at the second moment `M`, without a solver.

    The other variables are `G = E M` and `Lambda = E M E'`, where `E` belongs to the controller's
    best response. They meet the matrix inequality by construction, so it is not tested.
    """
    E = youla.Z + youla.respond(M) @ youla.D
    G = E @ M
    objective = np.vdot(youla.F_star, M) + 2 * np.vdot(G, youla.Z) - np.vdot(G, E)
    # An entry of `G D'` is the covariance of an error and an innovation. It is measured against
    # the standard deviations that these two would have if none of their terms cancelled.
    variances = abs(M.diagonal())
    sizes = [np.sqrt(X**2 @ variances) for X in (abs(youla.Z) + abs(E), youla.D)]
    correlations = abs(G @ youla.D.T) * youla.causal * reciprocal(np.outer(*sizes))
    violations = {
        "causal(G D') = 0": correlations.max(),
        f"the set of {source.name}": source.distance(M[None])[0],
    }
    worst = max(violations, key=violations.__getitem__)
    return Evaluation(float(objective), float(violations[worst]), worst)


def joint_cones(youla: Youla, source: Source) -> ConeSizes:
    """Estimate the semidefinite cones of (L). Those of (U) have the same sizes."""
    return [(1, sum(youla.Z.shape)), *source.cone_sizes]


class _JointData(NamedTuple):
    """The data of both programs, in the coordinates that the solver sees.

    Let `H H'` be the *typical* member: a matrix with the size and the range of the set's members.
    The noise is measured so that it is the identity. The variable of (U) is the `change` in
    `Y = reference + sqrt(unit) change J`. Since `J` is lower triangular, `Y` is causal if `change`
    is.

    Attributes:
        Z: The scaled error of the reference, `(Z + reference D) H / sqrt(unit)`.
        D: The whitened innovations, `J D H`.
        H_inverse: A left inverse of `H`.
        reference: The best `Y` against the typical member.
        J: The matrix that whitens the innovations of the typical member.
        unit: The cost per step of the reference, against the typical member.
        free: Where `change` may be non-zero.
    """

    Z: Array
    D: Array
    H_inverse: Array
    reference: Array
    J: Array
    unit: float
    free: Array


def _joint_data(youla: Youla, source: Source, scaled: bool) -> _JointData:
    """Gather the data of (L) and (U), after a check that those programs will fit in memory."""
    remedy = 'use fewer steps, or solve with method="fast", which needs a closed form'
    require_room("the conic programs of a joint set", joint_cones(youla, source), remedy)
    Z, D, causal = youla.Z, youla.D, youla.causal
    typical = source.typical[0]
    if not (scaled and typical.any()):  # a noise that is always zero gives nothing to scale by
        return _JointData(Z, D, np.eye(len(typical)), 0.0 * causal, np.eye(len(D)), 1.0, causal)
    H, H_inverse = whiten(typical)
    # A direction in which no member has variance would leave (L) without an interior. Drop it.
    in_range = H.any(axis=0)
    H = H[:, in_range]
    reference = youla.respond(typical)
    J, _ = youla.whitening(typical)
    unit = float(np.vdot(youla.sensitivity(reference), typical)) / youla.form.steps or 1.0
    # `J` has a row of zeros for an innovation that tells nothing new. That one needs no gain.
    free = causal & J.any(axis=1)
    scaled_Z = (Z + reference @ D) @ H / unit**0.5
    return _JointData(scaled_Z, J @ D @ H, H_inverse[in_range], reference, J, unit, free)
