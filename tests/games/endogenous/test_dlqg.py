"""D-LQG, against the risk-sensitive cost that it minimises."""

import numpy as np
import pytest

import drlqg_cvx as dr
from drlqg_cvx.games.endogenous.augmented import Augmented
from drlqg_cvx.games.endogenous.dlqg import RiskSensitiveLQG, best_dlqg
from drlqg_cvx.utils.runtime import quiet
from tests.games.endogenous.problems import Signals, example2, random_endogenous
from tests.support import example1


def risk_sensitive_cost(problem, controller, tau):
    """`2 tau (sum rho + log E exp((J + tau sum |z|^2) / (2 tau)))`, from one dense matrix."""
    signals = Signals(problem)
    xs, us, _ = signals.run(controller)
    z = np.vstack([signals.z(t, xs[t], u) for t, u in enumerate(us)])
    M = signals.cost(xs, us) + tau * z.T @ z
    room = np.eye(len(M) - 1) - M[1:, 1:] / tau
    log_det = 2 * np.log(np.diag(np.linalg.cholesky(room))).sum()
    rho = np.broadcast_to(problem.process.radius, problem.horizon).sum()
    return M[0, 0] + M[0, 1:] @ np.linalg.solve(room, M[0, 1:]) / tau + tau * (2 * rho - log_det)


@pytest.mark.parametrize("seed", [1, 3, 4, 8, 10, 13, 15])
def test_the_value_is_the_least_risk_sensitive_cost_and_a_bound(seed):
    problem, rng = random_endogenous(seed), np.random.default_rng(seed)
    design = quiet(best_dlqg)(Augmented(problem))
    controller = design.controller()
    assert risk_sensitive_cost(problem, controller, design.tau) == pytest.approx(design.value)
    assert dr.worst_case(problem, controller).value <= design.value * (1 + 1e-9)
    parts = [getattr(controller, name) for name in "ABCDac"]
    nudges = [1e-5 * rng.standard_normal(part.shape) for part in parts]
    for sign in (1, -1):
        moved = (part + sign * nudge for part, nudge in zip(parts, nudges, strict=True))
        other = dr.Controller(*moved, controller.initial_state)
        assert risk_sensitive_cost(problem, other, design.tau) >= design.value * (1 - 1e-12)
    assert RiskSensitiveLQG(design.plant, 1.01 * design.tau).value > design.value


def test_example2():
    design = quiet(best_dlqg)(Augmented(example2()))
    assert (design.tau, design.value) == pytest.approx((2.0671, 138.1086), abs=5e-5)


def test_refusals():
    with pytest.raises(dr.ProblemError, match="must be an EndogenousKLBall"):
        dr.dlqg(example1())
    problem = example2(8)
    with pytest.raises(dr.ProblemError, match="D-LQG does not exist"):
        dr.dlqg(problem.replace(process=problem.process.replace(E1=30 * problem.process.E1)))
