"""Compute the two bounds of a solution again, for a game with a set for each noise.

The lower bound is the LQG cost against the stored noise, once that is inside the sets. The upper
bound is the worst case of the stored controller. It comes from the closed loop of the controller's
matrices, so it does not assume that they are a Kalman filter and an optimal feedback.
"""

import math

import numpy as np

from ...bracket import Bracket, Endpoint
from ...conic.bounds import Bounds, nominal_cost, worst_case_bound
from ...controllers.gains import is_observer
from ...model.blocks import Blocks
from ...model.noise import Noise, as_noise, moments_of
from ...model.problem import Problem
from ...thresholds import AGREEMENT
from ...utils.linalg import Array, stack
from ..base import Design, Recomputed
from ..checks import difference, judged
from ..convex import OUTSIDE, ConvexGame
from .rounding import design_rounding


def recompute_bounds(game: ConvexGame, bounds: Bounds, claim: Design) -> Recomputed:
    """Compute a bracket from a solution's noise and controller, and check that noise."""
    problem = game.problem
    estimation, sources, closed_form = bounds

    # The adversary may choose the covariances, but it must leave the means as they are.
    noise = as_noise(problem, claim.noise)
    stored = played_covariances(problem, noise)
    _, means = moments_of(problem, noise)
    outside = max(float(s.distance(sigma).max()) for s, sigma in zip(sources, stored, strict=True))
    if noise.feedback is not None or not all(map(np.array_equal, means, problem.means)):
        outside = math.inf
    checks = (judged("noise is in the sets", outside, game.agreement, OUTSIDE),)

    # The covariances are first moved into the sets, so this bound holds even if that check fails.
    lqg, _ = bounds.lower_near(stored)  # the LQG cost, and the covariances after that move
    lower = Endpoint(estimation.constant + lqg.value, lqg.rounding, lqg.doubt)
    played = Blocks(*lqg.covariances)

    cost = game.loop_cost(claim.controller)
    if cost.loop.diverges:
        return Recomputed(Bracket(lower, Endpoint(math.inf)), checks, game.agreement)
    F = cost.sensitivities()
    constant = cost.mean_run_cost(problem.means)
    value, responses, doubt = worst_case_bound(sources, F, closed_form)
    # This must follow `worst_case_bound`, in which a user's closed form may fail its test. The
    # bound is then a solver's, and `agreement` has grown to that solver's accuracy.
    tol = game.agreement

    if is_observer(problem, claim.controller):  # its matrices are those of its stored `K` and `L`
        # The stored bounds came from the recursions for these gains, and not from the closed loop.
        # They may differ from the new ones by the rounding of those recursions.
        L = stack(np.asarray(claim.controller.filter_gain), problem.steps)
        F_of_gains = estimation.sensitivities(L)
        uses_solver = tol > AGREEMENT
        if uses_solver and difference(constant + value, claim.upper) > tol:
            # How tight a solver's checked bound is can change with the last digits of `F`. So the
            # sensitivities behind the stored bound get a try too, and the nearer bound counts.
            second = worst_case_bound(sources, F_of_gains, closed_form)
            second_value, _, _ = second
            if abs(constant + second_value - claim.upper) < abs(constant + value - claim.upper):
                value, responses, doubt = second
        worst = Blocks(*(response.covariance for response in responses))
        rounding = design_rounding(game.reduction, L, F_of_gains, played, worst)
    else:
        rounding = cost.rounding(played, problem.means)

    bracket = Bracket(
        lower=lower._replace(rounding=max(rounding, lqg.rounding)),
        upper=Endpoint(constant + value, rounding, doubt),
        nominal=constant + nominal_cost(sources, F, value),
    )
    return Recomputed(bracket, checks, tol)


def played_covariances(problem: Problem, noise: Noise) -> Blocks[Array]:
    """Return the covariances of a noise as stacks, as the adversary's move in the game."""
    covariances, _ = moments_of(problem, as_noise(problem, noise))
    if problem.stationary:  # an average cost does not depend on the initial state
        return covariances._replace(initial=problem.nominal.initial)
    return covariances
