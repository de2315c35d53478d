"""Build a decision-dependent set that contains given plants, for `Problem.covering`.

Plant `i` has the model error `D_i = [A_i - A, B_i - B]`. The task is to find `H` and `E` with

    D_i = H Delta_i E,    |Delta_i| <= 1,

for then the `EndogenousKLBall` with unit variance, the channels `H` and the gains `[E1, E2] = E`
contains every plant. Here `|.|` is the spectral norm. Many pairs will do. A good one admits few
other errors that are costly, so the errors are first measured by what they cost the nominal LQG
loop:

1. An error `D` adds `D (x, u)` to the next state. Let `Lf Lf'` be the loop's cost of a unit of
   noise on the state, and `Rt Rt'` the second moment of `(x, u)`. As a noise, that addition would
   cost the squared Frobenius norm of `Lf' D Rt`. This weighted error has no units of `x` or `u`.
2. Factor each weighted error as `Hw Delta_i Ew`, with `|Delta_i| <= 1`. The weighted factors `Hw`
   and `Ew` are the same for all plants.
3. Undo the weights: `H = c Lf^-T Hw` and `E = Ew Rt^-1 / c`. Every `c > 0` gives the same plants.
   But the ball also has a noise, which enters through `H`, so `c` is chosen to make that small.

The factors are a heuristic, and the set is not the smallest that would do.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from ..controllers.controller import realisation
from ..errors import ProblemError
from ..linear.closed_loop import ClosedLoop
from ..linear.costs import payoff
from ..model.added_channels import own_process, own_system, with_channels
from ..model.delay import line_of, without_delay
from ..model.features import DELAY, SERVO, TARGET
from ..model.plants import conformed_plants, model_error
from ..model.problem import Problem, covering_problem, require_supported, stated_arguments
from ..model.servo import ServoProblem
from ..reductions import reduce
from ..sets.endogenous_kl import EndogenousKLBall, as_covering, as_fictitious
from ..sets.product import Product
from ..utils.linalg import Array, block, block_diagonal, diagonal, outer, reciprocal, stack
from ..utils.runtime import quiet
from .lqg import lqg

# This share of its diagonal is added to each weight. The second moment of `(x, u)` is nearly
# singular where `u` is nearly a function of `x`, and another controller would leave that subspace.
WEIGHT_RIDGE = 1e-3

# This share of the largest eigenvalue is added to `Hw Hw'` and to `Ew' Ew`. Both factors are then
# invertible, so no plant is left outside the set by a direction that was dropped.
FACTOR_RIDGE = 1e-5

# The ball's fictitious noise adds this share to LQG's cost. A smaller share would hardly lower the
# bound, and would make the design harder to compute.
FICTITIOUS_SHARE = 1e-3

# A weighted error below this share of the weighted `[A, B]` is only rounding, as between two ways
# of sampling the same model.
SAME_PLANT = 1e-12


class _Weights(NamedTuple):
    """What the nominal LQG loop says about the size of a model error.

    Attributes:
        Lf: A factor of the cost of a noise on the state: a covariance `W` costs `<Lf Lf', W>`.
        Rt: A factor of the second moment of `(x, u)`.
        cost: What the noise adds to LQG's mean cost per step. That leaves out a target's cost.
    """

    Lf: Array
    Rt: Array
    cost: float


@covering_problem.register(Problem)
@quiet
def _covering(problem: Problem, given: list[object]) -> Problem:
    """Add the channels and the ball that contain the given plants."""
    if problem.plants:
        raise ProblemError(
            "the problem covers some plants already; give all the plants to one call of covering, "
            "on the problem without them"
        )
    require_supported(problem, "covering", {TARGET, SERVO, DELAY})
    if not given:
        raise ProblemError("plants is empty; give at least one plant to cover")

    # The set is that of the plant's own problem, without a servo's bias or any stored inputs. But
    # the errors are measured on the whole loop, which has those.
    regulation = problem.regulation if isinstance(problem, ServoProblem) else problem
    own = without_delay(regulation)
    nominal = own.system
    plants = conformed_plants(given, nominal, problem.horizon)
    Lf, Rt, cost = _lqg_weights(problem, nominal.n)

    # Step 1. An error that varies with time counts as one error for each step.
    errors = np.concatenate([stack(model_error(plant, nominal), 1) for plant in plants])
    weighted = Lf.T @ errors @ Rt
    weighted_nominal = Lf.T @ block([[nominal.A, nominal.B]]) @ Rt
    if abs(weighted).max() <= SAME_PLANT * abs(weighted_nominal).max():
        raise ProblemError(
            "every plant has the problem's own A and B, so there is no model error to cover"
        )

    # Step 2.
    Hw, Ew = _common_factors(weighted)

    # Step 3. Unit noise through `H` costs `<Lf Lf', H H'> = c^2 tr(Hw Hw')` at each step.
    c = np.sqrt(FICTITIOUS_SHARE * cost) / np.linalg.norm(Hw)
    H = c * solve_triangular(Lf.T, Hw)
    E = solve_triangular(Rt.T, Ew.T).T / c

    n = nominal.n
    ball = EndogenousKLBall(np.eye(n), radius=0.0, E1=E[:, :n], E2=E[:, n:])
    # These two marks leave the set as it is. They record that its gains suit only these channels,
    # and that the true plant does not have the ball's own noise.
    process = Product(own.process, as_fictitious(as_covering(ball)))
    return problem.replace(system=with_channels(nominal, H), process=process, plants=plants)


def without_covering(problem: Problem) -> Problem:
    """Return the problem without its plants, and without any channels that `covering` added."""
    stated = stated_arguments(problem)  # for a servo, these are without the bias
    return problem.replace(
        system=own_system(stated["system"], stated["process"]),
        process=own_process(stated["process"]),
        plants=(),
    )


def _common_factors(errors: Array) -> tuple[Array, Array]:
    """Find invertible `Hw` and `Ew` with which each of a stack of errors is `Hw Delta Ew`.

    One error `U S V'` splits evenly into `U S^(1/2)` and `S^(1/2) V'`. For several, the factors
    are those of the sums `Hw Hw' = sum U S U'` and `Ew' Ew = sum V S V'`. Then `Ew` is scaled so
    that the largest `Delta` has the spectral norm 1.
    """
    U, values, Vt = np.linalg.svd(errors, full_matrices=False)
    S = values[:, :, None] * np.eye(values.shape[-1])
    Hw = _invertible_factor((U @ S @ U.mT).sum(axis=0))
    Ew = _invertible_factor((Vt.mT @ S @ Vt).sum(axis=0)).T
    Deltas = np.linalg.inv(Hw) @ errors @ np.linalg.inv(Ew)
    largest = np.linalg.norm(Deltas, 2, axis=(1, 2)).max()
    return Hw, largest * Ew


def _invertible_factor(S: Array) -> Array:
    """Return the Cholesky factor of `S >= 0`, after adding the ridge that makes it definite."""
    ridge = FACTOR_RIDGE * np.linalg.norm(S, 2)
    return np.linalg.cholesky(S + ridge * np.eye(len(S)))


def _lqg_weights(problem: Problem, n: int) -> _Weights:
    """Compute the weights from the nominal LQG loop. On a finite horizon they are time averages.

    The plant has `n` states of its own. Any further ones are stored inputs, or a servo's biases.
    """
    loop_cost = reduce(problem).loop_cost(realisation(problem, lqg(problem)))
    if loop_cost.loop.diverges:
        raise ProblemError(
            "covering measures the model errors on the nominal LQG loop, which is not stable; "
            "give each unstable mode some noise and some weight in the cost"
        )
    cost = payoff(loop_cost.sensitivities(), problem.nominal) / problem.steps
    if not cost > 0:
        raise ProblemError(
            "covering measures the model errors against the cost of LQG's noise, which is zero; "
            "give the problem some noise that the cost sees"
        )
    sensitivity = loop_cost.state_sensitivities().process.mean(axis=0)[:n, :n]
    to_plant = _to_plant(problem, n)
    moment = to_plant @ _second_moments(problem, loop_cost.loop).mean(axis=0) @ to_plant.T

    # A state may cost nothing in this loop, or a signal may never move, although it does on
    # another plant. The weight that it lacks is set so that the product of its two weights is
    # LQG's cost, which keeps the result free of units. An input's cost is its entry of `R`.
    R = stated_arguments(problem)["cost"].R
    input_costs = diagonal(stack(R, problem.steps)).mean(axis=0)
    unit_costs = np.concatenate([diagonal(sensitivity), input_costs])
    mean_squares = diagonal(moment)
    # A signal that lacks both has no scale in this loop, and is measured in the user's unit.
    lacks_both = (unit_costs <= 0) & (mean_squares <= 0)
    mean_squares = np.where(lacks_both, 1.0, mean_squares)
    mean_squares = np.where(mean_squares > 0, mean_squares, cost * reciprocal(unit_costs))
    unit_costs = np.where(unit_costs > 0, unit_costs, cost / mean_squares)
    return _Weights(
        Lf=_weight_factor(sensitivity, unit_costs[:n]),
        Rt=_weight_factor(moment, mean_squares),
        cost=cost,
    )


def _to_plant(problem: Problem, n: int) -> Array:
    """Map the problem's state and input to the `(x, u)` on which a model error acts.

    That `u` is the input that reaches the plant: with a servo's bias added, and after any delay.
    """
    m = problem.system.m
    biases = m if isinstance(problem, ServoProblem) else 0
    # The state is `(x, d, b)`, with the stored inputs `d`. First go to `(x, d, u + b)`.
    add_bias = np.hstack([np.eye(m, biases), np.eye(m)])
    return line_of(problem).to_plant(n) @ block_diagonal(
        np.eye(problem.system.n - biases), add_bias
    )


def _weight_factor(weight: Array, new_diagonal: Array) -> Array:
    """Return the Cholesky factor of a weight, with this diagonal and a ridge on top of it."""
    weight = weight.copy()
    np.fill_diagonal(weight, (1 + WEIGHT_RIDGE) * new_diagonal)
    return np.linalg.cholesky(weight)


def _second_moments(problem: Problem, loop: ClosedLoop) -> Array:
    """Return the second moment of `(x, u)` at each step, under the nominal noise.

    It is taken about zero and not about the mean, since a model error acts on the whole signal.
    """
    n, p = problem.system.n, problem.system.p
    if problem.stationary:
        _, root = loop.steady_state(problem.nominal, problem.means)
        Z = (root @ root.T)[None]
    else:
        Z = loop.rough_covariances(problem.nominal)[:-1]  # these are exact on a finite horizon

    # `(x, u)` is a linear map of the loop's state `z` and of `v`, which are independent.
    to_signals = block([[np.eye(n, Z.shape[-1]), np.zeros((n, p))], [loop.C, loop.D]])
    covariances = to_signals @ block_diagonal(Z, problem.nominal.measurement) @ to_signals.mT
    z, u = loop.mean_run(problem.means)
    return covariances + outer(np.hstack([z[:-1, :n], u]))
