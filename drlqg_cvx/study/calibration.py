"""`calibrate`: from a log of inputs and outputs to KL balls for the noise."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from .._display import Report, Table, figure
from .._input import as_array, as_count, as_matrix, as_positive, frozen, one_of, require_shape
from .._linalg import Array, diagonal, inner, psd_factor, sym
from .._runtime import quiet, require_memory
from ..errors import ProblemError
from ..linear.stationary import stationary_kalman
from ..model.system import System, as_system
from ..sets.kl import KLBall
from .diagnostics import normality, whiteness
from .likelihood import FORMS, Likelihood, Point, driven, geometric_sum
from .sampling import as_generator

LEVEL = 0.01
"""A test of the assumptions fails at a p-value below this."""

MAX_CONFIDENCE = 0.999

_NOT_WHITE = (
    "NOT WHITE: the past predicts the innovations, so the model is wrong, or the noise is "
    "coloured, biased or not of the assumed form."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Calibration(Report):
    """KL balls for the noise of a log, and whether the log bears out what they assume.

    Attributes:
        process: A `KLBall` about the maximum-likelihood `W`.
        measurement: A `KLBall` about the maximum-likelihood `V`.
        confidence: The bootstrap's estimate of the chance that both balls hold the truth. It is
            an approximation, which improves with the length of the log.
        process_form: The form that `W` was fitted in.
        measurement_form: The form that `V` was fitted in.
        identifiable: False if the log could not tell full process covariances apart, so that a
            narrower `process_form` was assumed without your asking.
        whiteness: The p-value of the test behind `white`.
        normality: The p-value of the test behind `gaussian`.
        log_likelihood: Of the log, at the fit.
        innovations: The fitted filter's prediction errors, `(N, p)`.
        resamples: The number of logs in the bootstrap.
    """

    process: KLBall
    measurement: KLBall
    confidence: float
    process_form: str
    measurement_form: str
    identifiable: bool
    whiteness: float
    normality: float
    log_likelihood: float
    innovations: Array
    resamples: int

    @property
    def white(self) -> bool:
        """Whether neither past innovations nor past inputs predict the innovations."""
        return self.whiteness >= LEVEL

    @property
    def gaussian(self) -> bool:
        """Whether the innovations' tails are no heavier than a Gaussian's."""
        return self.normality >= LEVEL

    def _tables(self) -> list[Table]:
        rows = [
            (role, form, figure(ball.radius, 3), _listed(diagonal(ball.covariance)))
            for role, form, ball in (
                ("process", self.process_form, self.process),
                ("measurement", self.measurement_form, self.measurement),
            )
        ]
        void = "The confidence does not hold."
        notes = [
            f"Innovations: whiteness p = {self.whiteness:.2g}, normality p = {self.normality:.2g}.",
            *[f"{_NOT_WHITE} {void}"] * (not self.white),
            *[f"NOT GAUSSIAN: the innovations have heavy tails. {void}"] * (not self.gaussian),
        ]
        if not self.identifiable:
            notes.append(
                "NOT IDENTIFIABLE: these outputs cannot tell full process covariances apart, so a "
                f"{self.process_form} one was assumed. The confidence holds only if that is true."
            )
        title = (
            f"Calibration ({len(self.innovations):,} samples, about "
            f"{100 * self.confidence:g}% confidence from {self.resamples:,} resamples)"
        )
        return [Table(title, rows, ("noise", "form", "radius", "variances"), notes)]


@quiet
def calibrate(
    system: System | Any,
    inputs: ArrayLike,
    outputs: ArrayLike,
    confidence: float = 0.95,
    *,
    G: ArrayLike | None = None,
    process_form: str = "auto",
    measurement_form: str = "full",
    resamples: int | None = None,
    seed: int | np.random.Generator | None = 0,
) -> Calibration:
    """Fit `W` and `V` to a log by maximum likelihood, and size KL balls by a bootstrap.

    The plant is taken as exact, and the noise as white, zero-mean and Gaussian. The log may come
    from a closed loop, and may start in any state. The bootstrap draws logs from the fit, fits
    each again, and takes the radii that put the first fit inside both balls of enough of them.

    Args:
        system: A time-invariant `System`, or a discrete python-control or SciPy model.
        inputs: `u_0 .. u_{N-1}`, `(N, m)`. From a data frame, the columns that the system names
            are taken, if it has them all.
        outputs: `y_0 .. y_{N-1}`, `(N, p)`, likewise.
        confidence: The chance with which both balls should hold the truth.
        G: `(n, q)`, where the process noise is known to be `w = G d`; the identity by default.
        process_form: What is known of the covariance of `d`: `"full"`, `"diagonal"` or `"scalar"`
            (a multiple of the identity). `"auto"` takes the first that the log can determine,
            unless the log contradicts it, and the result says if that was not `"full"`.
        measurement_form: Likewise for `V`, without `"auto"`.
        resamples: The logs in the bootstrap; by default `10 / (1 - confidence)`, at least 200.
        seed: Of the bootstrap.

    Raises:
        ProblemError: Also where the log cannot tell the covariances apart, or from singular ones.
    """
    system, rng = as_system(system), as_generator(seed)
    confidence = as_positive("confidence", confidence, below=1)
    resamples = _resamples(resamples, confidence)
    one_of("process_form", process_form, ("auto", *FORMS))
    one_of("measurement_form", measurement_form, FORMS)
    u, y = _read_log(system, inputs, outputs)
    G = np.eye(system.n) if G is None else _read_channels(G, system.n)

    reference, e, Hw, Hv = _reference(system, G, u, y)
    forms = FORMS if process_form == "auto" else (process_form,)
    wider: tuple[Point, str] | None = None
    for form in forms[: 1 if len(Hw) == 1 else None]:
        model = dataclasses.replace(reference, forms=(form, measurement_form))
        start = _start(model, e, Hw, Hv)
        if start is None:
            refusal = (
                f"no log of this plant can tell the covariances apart: with a {form} process and "
                f"a {measurement_form} measurement covariance, different pairs give the outputs "
                f"the same law. Add a sensor, or {_advice(form, measurement_form)}"
            )
            continue
        fit, found = model.maximise(e, start, tol=1e-7, reach=1e10)
        if wider and _contradicted(fit, wider[0]):
            refusal = wider[1]
            break
        innovations = model.innovations(e, fit.K, fit.Sigma)[0][0]
        white = whiteness(innovations, u)
        radii = _bootstrap(model, fit, len(y), resamples, confidence, rng) if found[0] else None
        if radii is None:
            remedy = f"Record a longer log, or {_advice(form, measurement_form)}"
            refusal = (
                f"these {len(y):,} samples cannot tell the covariances apart: a singular "
                f"{_weakest(model, fit)} covariance explains them about as well, and no KL ball "
                f"about a singular one holds the others. {_NOT_WHITE if white < LEVEL else remedy}"
            )
            wider = fit, refusal
            continue
        W, V = (sym(H @ H.T) for H in (G @ fit.Hw[0], fit.Hv[0]))
        return Calibration(
            process=KLBall(W, radii[0]),
            measurement=KLBall(V, radii[1]),
            confidence=confidence,
            process_form=form,
            measurement_form=measurement_form,
            identifiable=form == forms[0],
            whiteness=white,
            normality=normality(innovations),
            log_likelihood=-float(fit.loss[0]) - y.size * math.log(2 * math.pi) / 2,
            innovations=frozen(innovations),
            resamples=resamples,
        )
    raise ProblemError(refusal)


def _start(model: Likelihood, e: Array, Hw: Array, Hv: Array) -> Point | None:
    """The first guess, in the model's forms; `None` if no log at all could determine them."""
    p, n = model.C.shape
    if model.unknowns > n * p + p * (p + 1) // 2:  # all that the outputs' law has: K and Sigma
        return None
    require_memory("this calibration", 64.0 * model.unknowns * n * n, _advice(*model.forms))
    factors = (
        diagonal(H).min() * np.eye(len(H)) if form == "scalar" else H
        for H, form in zip((Hw, Hv), model.forms, strict=True)
    )
    start = model.at(e, *(X[None] for X in (*factors, model.K0)))
    curvatures = np.linalg.eigvalsh(start.information[0])
    return start if curvatures[0] > 1e-11 * curvatures[-1] else None


def _contradicted(narrow: Point, wide: Point) -> bool:
    """Whether a likelihood-ratio test rejects the narrower form."""
    ratio = max(2 * float(narrow.loss[0] - wide.loss[0]), 0.0)
    return bool(scipy.special.chdtrc(wide.gradient.size - narrow.gradient.size, ratio) < LEVEL / 10)


def _resamples(resamples: int | None, confidence: float) -> int:
    if confidence > MAX_CONFIDENCE:
        raise ProblemError(f"confidence must be at most {MAX_CONFIDENCE}, got {confidence}")
    if resamples is None:
        return max(200, round(10 / (1 - confidence)))
    return as_count("resamples, at this confidence,", resamples, math.ceil(1 / (1 - confidence)))


def _read_log(system: System, inputs: Any, outputs: Any) -> tuple[Array, Array]:
    if max(system.A.ndim, system.B.ndim, system.C.ndim) > 2:
        raise ProblemError("calibrate needs a time-invariant system, but this one varies with time")
    u = _read_signal("inputs", inputs, system.m, system.inputs)
    y = _read_signal("outputs", outputs, system.p, system.outputs)
    if len(u) != len(y):
        raise ProblemError(
            f"inputs and outputs must have the same length, one row for each step, but have "
            f"{len(u)} and {len(y)} rows"
        )
    if len(y) < (least := 10 * (system.n + system.p)):
        raise ProblemError(
            f"too few samples: {system.n} state(s) and {system.p} output(s) need at least "
            f"{least}, got {len(y)}"
        )
    return u, y


def _read_signal(name: str, value: Any, size: int, labels: tuple[str, ...] | None) -> Array:
    if labels and set(labels) <= set(getattr(value, "columns", ())):
        value = value[list(labels)]
    signal = as_array(name, value)
    if size == 1 and signal.ndim == 1:
        signal = signal[:, None]
    if signal.ndim != 2 or signal.shape[1] != size:
        raise ProblemError(
            f"{name} must have shape (N, {size}), one row for each step, but has shape "
            f"{signal.shape}"
        )
    return signal


def _read_channels(value: ArrayLike, n: int) -> Array:
    G = as_matrix("G", value, flat="column")
    require_shape("G", G, (n, G.shape[-1]), None, "a row for each state")
    if np.linalg.matrix_rank(G / np.maximum(np.abs(G).max(axis=0), 1e-300)) < G.shape[1]:
        raise ProblemError("the columns of G must be linearly independent")
    return G


def _reference(
    system: System, G: Array, u: Array, y: Array
) -> tuple[Likelihood, Array, Array, Array]:
    """A first filter, the log's innovations under it, and its diagonal factors `Hw` and `Hv`.

    Half of the innovations' variance is put down to the sensors, and the rest in equal parts to
    each channel of the process noise. A few rounds of that forget the model's units.
    """
    A, B, C = system.A, system.B, system.C
    w, v = 1 / np.square(G).sum(axis=0), np.square(C).sum(axis=1)
    v = np.where(v > 0, v, 1.0)
    for _ in range(4):
        S, L = stationary_kalman(A, C, G * w @ G.T, np.diag(v))
        K, F = A @ L, A - A @ L @ C
        model = Likelihood(A, C, G, K)
        raw = y - driven(F[None], (u @ B.T + y @ K.T)[None]) @ C.T
        e, _ = model.innovations(raw, K[None], (C @ S @ C.T + np.diag(v))[None])
        v = np.square(e[0]).mean(axis=0) / 2
        _require_noise(v, y)
        effect = diagonal(G.T @ geometric_sum(F.T, C.T / v @ C) @ G)
        w = system.p / len(w) / np.where(effect > 0, effect, effect.max() or 1.0)
    return model, e, np.diag(np.sqrt(w)), np.diag(np.sqrt(v))


def _require_noise(variances: Array, y: Array) -> None:
    if not np.isfinite(variances).all():
        raise ProblemError("the log's variance overflows; rescale it")
    silent = np.sqrt(variances) <= 1e-13 * np.abs(y).max(axis=0)
    if silent.any():
        raise ProblemError(
            f"output {int(np.argmax(silent))} shows no noise above rounding error: the log is "
            "noise-free, or has grown so large that its noise is lost"
        )


def _bootstrap(
    model: Likelihood, fit: Point, N: int, count: int, confidence: float, rng: np.random.Generator
) -> Array | None:
    """The two radii; `None` where too many resamples are fitted best by a singular covariance.

    Under the fit, its own filter's innovations are white, so white noise is a new log.
    """
    if np.linalg.eigvalsh(fit.information[0])[0] < 1:  # a standard error above 100%
        return None
    model, H = dataclasses.replace(model, K0=fit.K[0]), psd_factor(fit.Sigma[0])
    (p, n), parts = model.C.shape, []
    batch = max(1, 400_000 // (N * n * p + model.unknowns * n * n))
    for done in range(0, count, batch):
        e = rng.standard_normal((min(batch, count - done), N, p)) @ H.T
        start = model.at(e, *(np.repeat(X, len(e), axis=0) for X in (fit.Hw, fit.Hv, fit.K)))
        refit, found = model.maximise(e, start, tol=1e-3, reach=1e3)
        pair = _divergence(fit.Hw, refit.Hw), _divergence(fit.Hv, refit.Hv)
        parts.append(np.where(found, pair, np.inf))
    divergences = np.concatenate(parts, axis=1)

    # Both radii sit at one rank: the least at which enough resamples are inside both balls.
    ranks = divergences.argsort(axis=1).argsort(axis=1).max(axis=0)
    rank = np.sort(ranks)[min(math.ceil(confidence * (count + 1)), count) - 1]
    radii = np.sort(divergences, axis=1)[:, rank]
    return radii if np.isfinite(radii).all() else None


def _divergence(truth: Array, centre: Array) -> Array:
    """`KL(N(0, T T') || N(0, H H'))` for the square factors `T` and `H`."""
    X = np.linalg.solve(centre, truth)
    return np.maximum((inner(X, X) - X.shape[-1]) / 2 - np.linalg.slogdet(X)[1], 0.0)


def _weakest(model: Likelihood, fit: Point) -> str:
    """The source of noise that holds most of the direction which the log says least about."""
    direction = np.linalg.eigh(fit.information[0])[1][:, 0]
    share = np.square(direction[: len(model.process_basis)]).sum()
    return "process" if share > 0.5 else "measurement"


def _advice(process_form: str, measurement_form: str) -> str:
    forms = {"process_form": process_form, "measurement_form": measurement_form}
    narrower = [f'{k}="{FORMS[FORMS.index(x) + 1]}"' for k, x in forms.items() if x != "scalar"]
    return "say more of what you know: " + " or ".join(["G=", *narrower])


def _listed(values: Array) -> str:
    return ", ".join(figure(x, 3) for x in values[:6]) + ", ..." * (len(values) > 6)
