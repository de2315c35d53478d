"""`best_response_dynamics`: the paper's scheme, and a test of its convergence theorem."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..bracket import Bracket, Endpoint, judge
from ..conic.bounds import nominal_cost, support
from ..conic.cross_check import require_sound_closed_forms, spread
from ..conic.programs.upper import conic_gains
from ..conic.solvers.solver import Solver
from ..controllers.controller import Controller
from ..design.results import unverified
from ..errors import ProblemError
from ..fast.dynamics import trajectory
from ..games.exogenous.game import ExogenousGame
from ..linear.costs import payoff_rounding
from ..linear.purified import Purified
from ..model.blocks import Blocks
from ..model.features import FILTER, TARGET
from ..model.noise import Noise, noise_of
from ..model.problem import Problem, require_inputs, require_supported
from ..sets.forms import respond
from ..utils.display import Report, Table, figure
from ..utils.input import as_count, as_positive
from ..utils.linalg import Array
from ..utils.runtime import progress_bar, quiet

# RK45's tolerance, and the gap that it then resolves.
FAST_DYNAMICS = 1e-9, 1e-8

# A conic response is noisy at 1e-5, and RK45 must not chase that noise.
CONIC_DYNAMICS = 1e-4, 1e-5


_MOST_WORK = 10**9
"""The largest `T^3 (n + p) (n + m)^2` that is taken: the work of one dense best response."""

_LONGEST_RUN = 10**6
"""The work grows with `until`, while `exp(-t)` has shrunk to rounding by `t = 40`."""

_MOST_SAMPLES = 10**6
"""Each sample takes a best response of each player, so more would run for hours."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Dynamics(Report):
    """A run of the best-response dynamics.

    Attributes:
        times: Where the run was sampled.
        lower: The cost of the best controller against the covariances, at each time.
        upper: The worst case of the policy, at each time.
        controller: The final policy.
        noise: The final noise.
        verified: Whether the toolkit itself checked the points behind every bound.
        reason: As in `Solution`.
        method: `"fast"` or `"conic"`: how the best responses were found.
        accuracy: The share of the cost below which a gap cannot be resolved.
    """

    times: Array
    lower: Array
    upper: Array
    controller: Controller
    noise: Noise
    verified: bool
    reason: str = ""
    method: str
    accuracy: float

    @property
    def gaps(self) -> Array:
        """`upper - lower`: the paper's absolute duality gap."""
        return self.upper - self.lower

    @property
    def holds(self) -> bool:
        """Whether `gap(t) <= exp(-t) gap(0)` at every time, up to `accuracy`."""
        allowed = np.exp(-self.times) * self.gaps[0] + self.accuracy * self.upper
        return bool((self.gaps <= allowed).all())

    def _tables(self) -> list[Table]:
        columns = (self.times, 4), (self.lower, 10), (self.upper, 10), (self.gaps, 7)
        shown = spread(len(self.times), 5).tolist()
        rows = [[figure(values[i], digits) for values, digits in columns] for i in shown]
        notes = [f"gap(t) <= exp(-t) gap(0): {'holds' if self.holds else 'DOES NOT HOLD'}"]
        notes += unverified(self.verified, self.reason)
        title = f"Best-response dynamics ({self.method})"
        return [Table(title, rows, ("t", "lower", "upper", "gap"), notes)]


@quiet
def best_response_dynamics(
    problem: Problem,
    until: float = 12.0,
    method: str = "auto",
    *,
    samples: int = 61,
    progress: bool = False,
) -> Dynamics:
    """Let each player drift toward its best response, from LQG and the nominal noise.

    This is the paper's algorithm, by RK45 in the dense purified form. It is for study: `solve`
    reaches the same pair hundreds of times sooner.

    Args:
        problem: A small game with a finite horizon.
        until: The end of the run. The gap shrinks at least as `exp(-t)`.
        method: `"fast"` for closed-form best responses, `"conic"` for the CVXPY programs, or
            `"auto"`, which takes closed forms where every set has one.
        samples: The number of evenly spaced times at which the bounds are computed.
        progress: Show a progress bar.
    """
    require_supported(problem, "best_response_dynamics", {TARGET, FILTER}, remedy="use solve")
    require_inputs(problem)
    times = _sample_times(until, samples)
    game = ExogenousGame(problem)
    system = game.reduction.form.system
    fast = game.takes_closed_forms(method)
    T, n, m, p = problem.horizon, system.n, system.m, system.p
    if problem.stationary:
        raise ProblemError("best_response_dynamics needs a finite horizon; use solve")
    if T**3 * (n + p) * (n + m) ** 2 > _MOST_WORK:
        raise ProblemError(
            f"best_response_dynamics works in the dense form, which is too large for {n} state(s) "
            f"and a horizon of {T}; use solve, which reaches the same pair in time linear in T"
        )
    dense, bounds, solver = Purified(game.reduction.form), game.bounds, Solver()
    estimation, sources, _ = bounds
    dense.square_root()  # refuses a plant whose growth the dense form cannot represent

    def controller(sigma: Blocks[Array]) -> Array:
        if fast:
            gains = estimation.filter(sigma)[1]
        else:
            gains = conic_gains(estimation, sigma, problem.nominal, solver)
        return game.controller(gains).to_purified(problem)[0]

    def adversary(U: Array) -> Blocks[Array]:
        pairs = zip(sources, dense.sensitivities(U), strict=True)
        if fast:
            return Blocks(*(respond(source.set, F).covariance for source, F in pairs))
        return Blocks(*(source.maximise(F, solver)[0] for source, F in pairs))

    sigma = Blocks(*bounds.lower_near(problem.nominal)[0].covariances)
    U = controller(sigma)
    if fast:
        require_sound_closed_forms(sources, dense.sensitivities(U), adversary(U))
    rtol, accuracy = FAST_DYNAMICS if fast else CONIC_DYNAMICS
    path = trajectory(controller, adversary, U, sigma, times, rtol)
    verdicts, offset = [], estimation.constant
    with progress_bar(progress, "best-response dynamics", len(times)) as advance:
        for U, sigma in path:
            # The integrator's error may carry a covariance just outside its set.
            (end, _), F = bounds.lower_near(sigma), dense.sensitivities(U)
            value, _, doubt = support(sources, F)
            lost = payoff_rounding(F, end.covariances)
            ends = (
                Endpoint(offset + end.value, lost, end.doubt),
                Endpoint(offset + value, lost, doubt),
            )
            verdicts.append(judge(Bracket(*ends, offset + nominal_cost(sources, F, value))))
            advance(f"gap {value - end.value:.1e}")
    weakest = min(verdicts, key=lambda verdict: verdict.verified)
    return Dynamics(
        times=times,
        lower=np.array([verdict.lower for verdict in verdicts]),
        upper=np.array([verdict.upper for verdict in verdicts]),
        controller=Controller.from_purified(problem, U, dense.offset(U)),
        noise=noise_of(problem, end.covariances),
        verified=weakest.verified,
        reason=weakest.reason,
        method="fast" if fast else "conic",
        accuracy=accuracy,
    )


def _sample_times(until: float, samples: int) -> Array:
    """Evenly spaced times from 0 to `until`, from a user's arguments."""
    until = as_positive("until", until, below=_LONGEST_RUN)
    times = np.linspace(0.0, until, as_count("samples", samples, 2, most=_MOST_SAMPLES))
    if not (np.diff(times) > 0).all():
        raise ProblemError(f"until is {until:g}, which is too short to tell its samples apart")
    return times
