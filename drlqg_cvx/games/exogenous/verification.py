"""A stored solution's bracket again, from its noise and its closed loop."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..._linalg import reciprocal, stack
from ...bracket import Bracket, End
from ...conic.bounds import nominal_cost, support
from ...linear.controller import Controller, observer_controller
from ...linear.rounding import design_rounding
from ...model.noise import as_noise, moments_of
from ...model.problem import Blocks, Problem
from ...sets.forms import checks_itself
from ...thresholds import AGREEMENT, SOLVER_AGREEMENT
from ..base import Claim, Recomputed
from ..checks import Check, difference

if TYPE_CHECKING:
    from .game import ExogenousGame


def recompute(game: ExogenousGame, claim: Claim) -> Recomputed:
    """The optimal cost against the stored noise, and the worst case of the stored controller."""
    problem, sources, estimation = game.problem, game.sources, game.regulator.estimation
    solved = [source for source in sources if not checks_itself(source.set)]
    tol = max([AGREEMENT, *(source.resolvable(SOLVER_AGREEMENT) for source in solved)])
    controller, noise = claim.controller, as_noise(problem, claim.noise)
    covariances, means = moments_of(problem, noise)
    if problem.stationary:
        covariances = covariances._replace(initial=problem.nominal.initial)
    outside = max(float(s.distance(S).max()) for s, S in zip(sources, covariances, strict=True))
    if noise.feedback is not None or not all(map(np.array_equal, means, problem.means)):
        outside = math.inf
    gains = Check("gains are the controller's", _gain_error(problem, controller), AGREEMENT)
    checks = Check("noise is in the sets", outside, tol), gains

    end, _ = game.bounds.lower_near(covariances)
    lower = End(estimation.constant + end.value, end.rounding, end.doubt)
    loop = game.closed_loop(controller)
    if loop.diverges:
        return Recomputed(Bracket(lower, End(math.inf)), checks, tol)
    F, constant = loop.sensitivities(), loop.mean_cost(problem.means)
    value, answers, doubt = support(sources, F)
    if gains.passed:  # the stored ends came from the recursions, which round in their own way
        L = stack(np.asarray(controller.filter_gain), problem.steps)
        own = estimation.sensitivities(L)
        if difference(constant + value, claim.upper) > tol > AGREEMENT:
            # A solver's checked bound is tight by chance, so it gets the stored one's chance too.
            both = (value, answers, doubt), support(sources, own)
            value, answers, doubt = min(both, key=lambda x: abs(constant + x[0] - claim.upper))
        worst = Blocks(*(answer.covariance for answer in answers))
        lost = design_rounding(game.regulator, L, own, end.covariances, worst)
    else:
        lost = loop.rounding(end.covariances, problem.means)
    lower = lower._replace(rounding=max(lost, end.rounding))
    upper = End(constant + value, lost, doubt)
    nominal = constant + nominal_cost(sources, F, value)
    return Recomputed(Bracket(lower, upper, nominal), checks, tol)


def _gain_error(problem: Problem, controller: Controller) -> float | None:
    """How far the controller is from the observer that its own `K` and `L` describe."""
    K, L, (steps, n, m) = controller.feedback_gain, controller.filter_gain, problem.stages.B.shape
    if K is None or L is None:
        return None
    lead = () if problem.stationary else (steps,)
    if K.shape != (*lead, m, n) or L.shape != (*lead, n, problem.system.p):
        return math.inf
    K, L = K.reshape(steps, m, n), L.reshape(steps, n, -1)
    built = observer_controller(problem, K, L, np.zeros((steps, m)))
    A, B, C = (np.abs(X) for X in problem.stages[:3])
    closed, passed = A + B @ abs(K), np.eye(n) + abs(L) @ C
    terms = {
        "A": closed @ passed,
        "B": closed @ abs(L),
        "C": abs(K) @ passed,
        "D": abs(K) @ abs(L),
        "predictor_gain": A @ abs(L),
    }
    errors = []
    for name, size in terms.items():
        stored, expected = getattr(controller, name), getattr(built, name)
        if np.shape(stored) != expected.shape:
            return math.inf
        # Each entry is measured against its own terms, since it has a unit of its own.
        errors.append((np.abs(stored - expected) * reciprocal(size + abs(stored))).max())
    return float(max(errors))
