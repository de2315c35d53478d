"""A problem in continuous time, sampled exactly for an input that is held over each step."""

from dataclasses import replace

import numpy as np

from ..errors import ProblemError
from ..sets.base import AmbiguitySet, fitted
from ..sets.endogenous_kl import EndogenousKLBall
from ..sets.gaussian import Gaussian
from ..utils.input import as_period, require_shape, require_type, warn
from ..utils.linalg import Array, block, diagonal, matvec, psd_factor
from ..utils.runtime import quiet
from ..utils.types import Record
from .channel import Channel
from .cost import Cost, fitted_cost
from .sampling import gramian, zero_order_hold
from .statespace import Period, read_continuous
from .system import System, SystemLike, entries_of, without_feedthrough

# A target whose derivative is a smaller share of its terms is at rest.
EQUILIBRIUM = 1e-9


@quiet
def sampled(
    system: SystemLike,
    cost: Cost,
    dt: Period,
    horizon: float,
    process: AmbiguitySet | None,
    measurement: AmbiguitySet | None,
) -> Record:
    """The arguments of the sampled `Problem`. With `F = [[A, B], [0, 0]]` and `s` from 0 to `dt`:

    [[Q, N], [N', R]] <- integral of exp(F s)' [[Q, N], [N', R]] exp(F s)
    W <- integral of exp(A s) G W G' exp(A s)'          V <- V / dt
    """
    system, dt = _continuous(system), as_period(dt)
    require_type("cost", cost, Cost, "write Cost(Q, R)")
    for name in "ABC" if system.G is None else "ABCG":
        require_shape(name, X := getattr(system, name), X.shape[-2:], horizon)
    A, B = zero_order_hold(system.A, system.B, dt)
    process, w = _intensity("process", process, system, horizon)
    measurement, v = _intensity("measurement", measurement, system, horizon)

    channel = Channel(system.G)
    drift = channel.vector(w.mean)
    W = gramian(system.A, channel.factor(w.factor), dt)
    mean = zero_order_hold(system.A, drift[..., None], dt)[1][..., 0] if drift.any() else None
    plant = replace(system, A=A, B=B, G=None, disturbances=None, dt=dt)
    vars(plant)["_continuous_trace"] = diagonal(system.A).mean()
    return {
        "system": plant,
        "cost": _sampled_cost(cost, system, drift, dt, horizon),
        "horizon": horizon,
        "process": process.replace(covariance=W, mean=mean),
        "measurement": measurement.replace(covariance=v.covariance / dt, mean=v.mean),
    }


def warn_if_continuous(new: System, old: System) -> None:
    """Warn of a plant that replaces a sampled one, and is more like what that was sampled from."""
    before, (ours, theirs) = (
        vars(old).get("_continuous_trace"),
        (diagonal(x.A).mean() for x in (new, old)),
    )
    if before is not None and abs(ours - before) < abs(ours - theirs):
        warn(
            "the new system looks like a plant in continuous time, but is taken as discrete; pass "
            "the system of Problem.from_continuous for it"
        )


def _continuous(system: SystemLike) -> System:
    if not isinstance(system, System):
        return without_feedthrough(read_continuous("the plant", system))
    if system.dt is not None:
        raise ProblemError(
            f"the system has the period {system.dt:g}, so it is sampled already; from_continuous "
            "takes the matrices of x' = A x + B u + G w, in a System without a dt"
        )
    return system


def _intensity(
    role: str, noise_set: AmbiguitySet | None, system: System, horizon: float
) -> tuple[AmbiguitySet, Gaussian]:
    """The set, and its nominal in the system's size and order."""
    plain = isinstance(noise_set, AmbiguitySet) and not isinstance(noise_set, EndogenousKLBall)
    if noise_set is None or not plain or noise_set._parts:
        raise ProblemError(
            f"from_continuous takes one ball or Gaussian as {role}, but got "
            f"{type(noise_set).__name__}; for another set, sample a Gaussian and then use replace "
            "or pooled"
        )
    labels = {key: noise_set._labels.get(key, ()) for key in ("covariance", "mean")}
    nominal = Gaussian(noise_set.covariance, noise_set.mean)._with(_labels=labels)
    return noise_set, fitted(nominal, role, horizon, *entries_of(system, role))


def _sampled_cost(given: Cost, system: System, drift: Array, dt: float, horizon: float) -> Cost:
    cost, n, m, A = fitted_cost(given, system, horizon), system.n, system.m, system.A
    N = np.zeros((n, m)) if cost.cross is None else cost.cross
    held = block([[A, system.B], [np.zeros((m, n + m))]])
    joint = gramian(held.mT, psd_factor(block([[cost.Q, N], [N.mT, cost.R]])), dt)
    if cost.target is not None:
        r = cost.target[:-1] if cost.target.ndim == 2 else cost.target
        slope, terms = matvec(A, r), matvec(abs(A), abs(r))
        if not any((abs(slope + x) <= EQUILIBRIUM * terms).all() for x in (0.0, drift)):
            raise ProblemError(
                "in continuous time, target must be an equilibrium, with A @ target = 0; for any "
                "other set point use servo, or give the sampled problem a target"
            )
    terminal = None if given.terminal is None else cost.terminal
    Q, R, N = joint[..., :n, :n], joint[..., n:, n:], joint[..., :n, n:]
    return Cost(Q, R, terminal, N if m else None, target=cost.target)
