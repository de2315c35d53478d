"""`calibrate`: from a log of inputs and outputs to KL balls for the noise."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.special

from .._display import Report, Table, figure
from .._input import as_generator, as_positive, frozen, one_of, warn
from .._linalg import Array, diagonal, sym
from .._memory import require_memory
from .._runtime import quiet
from .._types import Matrix, Seed
from ..errors import ProblemError
from ..linear.stationary import stationary_kalman
from ..model.system import System, SystemLike, as_system
from ..sets.kl import KLBall
from ..thresholds import FIT_GAIN, FIT_SHRINKAGE, NOISE_FREE, SAFE_PIVOT, TEST_LEVEL
from .bootstrap import bootstrap_radii, count_resamples
from .diagnostics import normality, offsets, whiteness
from .likelihood import FORMS, Likelihood, Point, geometric_sum
from .logs import read_channels, read_log
from .missing import IncompleteLikelihood

_NOT_WHITE = (
    "NOT WHITE: the past predicts the innovations, so the model is wrong, or the noise is "
    "coloured, biased or not of the assumed form."
)
_OFFSET = (
    "the prediction errors of output {} do not average to zero, so the log seems to be taken about "
    "an operating point, or has a bias. The model is linear: subtract the operating point from the "
    "inputs and the outputs, as in frame - frame.mean() for a stable plant"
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
        identifiable: False if the log could not tell full covariances apart, so that a narrower
            form was assumed without your asking.
        whiteness: The p-value of the test behind `white`.
        normality: The p-value of the test behind `gaussian`.
        log_likelihood: Of the log, at the fit.
        innovations: The fitted filter's prediction errors, `(N, p)`; NaN where `y` is missing.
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
        return self.whiteness >= TEST_LEVEL

    @property
    def gaussian(self) -> bool:
        """Whether the innovations' tails are no heavier than a Gaussian's."""
        return self.normality >= TEST_LEVEL

    def _tables(self) -> list[Table]:
        balls = self.process, self.measurement
        forms = {"process": self.process_form, "measurement": self.measurement_form}
        rows = [
            (role, form, figure(float(ball.radius), 3), _listed(diagonal(ball.covariance)))
            for (role, form), ball in zip(forms.items(), balls, strict=True)
        ]
        void = "The confidence does not hold."
        notes = [
            f"Innovations: whiteness p = {self.whiteness:.2g}, normality p = {self.normality:.2g}.",
            *[f"{_NOT_WHITE} {void}"] * (not self.white),
            *[f"NOT GAUSSIAN: the innovations have heavy tails. {void}"] * (not self.gaussian),
        ]
        if not self.identifiable:
            notes.append(
                "NOT IDENTIFIABLE: this log cannot tell full covariances apart, so the forms above "
                "were assumed. The confidence holds only if they are true."
            )
        title = (
            f"Calibration ({len(self.innovations):,} samples, about "
            f"{100 * self.confidence:g}% confidence from {self.resamples:,} resamples)"
        )
        return [Table(title, rows, ("noise", "form", "radius", "variances"), notes)]


@quiet
def calibrate(
    system: SystemLike,
    inputs: Matrix,
    outputs: Matrix,
    confidence: float = 0.95,
    *,
    G: Matrix | None = None,
    process_form: str = "auto",
    measurement_form: str = "auto",
    resamples: int | None = None,
    seed: Seed = 0,
) -> Calibration:
    """Fit `W` and `V` to a log by maximum likelihood, and size KL balls by a bootstrap.

    The plant is taken as exact, and the noise as white, zero-mean and Gaussian. The log may come
    from a closed loop, and may start in any state. The bootstrap draws logs from the fit, fits
    each again, and takes the radii that put the first fit inside both balls of enough of them.

    Args:
        system: A time-invariant `System`, or a discrete python-control or SciPy model.
        inputs: `u_0 .. u_{N-1}`, `(N, m)`. From a data frame, the columns that the system names
            are taken, and time stamps or row numbers in its index must have no holes.
        outputs: `y_0 .. y_{N-1}`, `(N, p)`, likewise. NaN is a missing measurement.
        confidence: The chance with which both balls should hold the truth.
        G: `(n, q)`, where the process noise is known to be `w = G d`; the identity by default.
            The ball is then about `w`. With a `G` in the system instead, it is about `d`.
        process_form: What is known of the covariance of `d`: `"full"`, `"diagonal"` or `"scalar"`
            (a multiple of the identity). `"auto"` takes the first that the log can determine,
            unless the log contradicts it, and the result says if that was not `"full"`.
        measurement_form: Likewise for `V`; here `"auto"` stops at `"diagonal"`.
        resamples: The logs in the bootstrap; by default `10 / (1 - confidence)`, at least 200.
        seed: Of the bootstrap.

    Raises:
        ProblemError: Also where the log cannot tell the covariances apart, or from singular ones,
            or is taken about an operating point.
    """
    system, rng = as_system(system), as_generator(seed)
    confidence = as_positive("confidence", confidence, below=1)
    resamples = count_resamples(resamples, confidence)
    one_of("process_form", process_form, ("auto", *FORMS))
    one_of("measurement_form", measurement_form, ("auto", *FORMS))
    u, y = read_log(system, inputs, outputs)
    if G is not None and system.G is not None:
        raise ProblemError("the system has a G of its own; give G in one place only")
    given = system.G if G is None else G
    G = np.eye(system.n) if given is None else read_channels(given, system)

    reference, e, Hw, Hv, errors = _reference(system, G, u, y)
    offset = offsets(errors)
    biased = _OFFSET.format(offset.argmax()) if offset.any() else ""
    if offset.max() > 1:  # then a fit would describe the offset, and not the noise
        raise ProblemError(biased)
    # Sensors differ in their units, so one variance for all of them is never assumed.
    choices = {
        "process": _choices(process_form, FORMS, len(Hw)),
        "measurement": _choices(measurement_form, FORMS[:2], len(Hv)),
    }
    widest, wider = (choices["process"][0], choices["measurement"][0]), None
    while True:
        forms = choices["process"][0], choices["measurement"][0]
        model = replace(reference, forms=forms)
        start = _start(model, e, Hw, Hv)
        if start is None:
            weakest, refusal = "process", _never(model)
        else:
            fit, found = model.maximise(e, start, tol=FIT_GAIN, reach=FIT_SHRINKAGE)
            if wider is not None and _contradicted(fit, wider):
                raise ProblemError(biased or refusal)
            innovations, even = model.residuals(e, fit.Hw, fit.Hv, fit.K)
            white = whiteness(even, u)
            if found[0]:
                radii = bootstrap_radii(model, fit, len(y), resamples, confidence, rng)
                if radii is not None:
                    break
            wider, weakest = fit, _weakest(model, fit)
            refusal = _not_yet(model, weakest, len(y), white)
        narrowable = [source for source in (weakest, *choices) if len(choices[source]) > 1]
        if not narrowable:
            raise ProblemError(refusal if start is None else biased or refusal)
        choices[narrowable[0]].pop(0)

    if biased:
        warn(biased)
    W, V = (sym(H @ H.T) for H in (G @ fit.Hw[0] if system.G is None else fit.Hw[0], fit.Hv[0]))
    return Calibration(
        process=KLBall(W, radii[0]),
        measurement=KLBall(V, radii[1]),
        confidence=confidence,
        process_form=forms[0],
        measurement_form=forms[1],
        identifiable=forms == widest,
        whiteness=white,
        normality=normality(even),
        log_likelihood=-float(fit.loss[0]) - int(np.isfinite(y).sum()) * math.log(2 * math.pi) / 2,
        innovations=frozen(innovations),
        resamples=resamples,
    )


def _choices(form: str, automatic: tuple[str, ...], size: int) -> list[str]:
    """The forms to try, widest first. In one dimension they are all the same."""
    return list(automatic if size > 1 else automatic[:1]) if form == "auto" else [form]


def _start(model: Likelihood, e: Array, Hw: Array, Hv: Array) -> Point | None:
    """The first guess, in the model's forms; `None` if no log at all could determine them."""
    p, n = model.C.shape
    if model.unknowns > n * p + p * (p + 1) // 2:  # all that the outputs' law has: K and Sigma
        return None
    needed = 64.0 * model.unknowns * n * n
    require_memory("this calibration", needed, "narrow process_form, or give G")
    pairs = zip((Hw, Hv), model.forms, strict=True)
    factors = (diagonal(H).min() * np.eye(len(H)) if form == "scalar" else H for H, form in pairs)
    start = model.at(e, *(X[None] for X in (*factors, model.K0)))
    curvatures = np.linalg.eigvalsh(start.information[0])
    return start if curvatures[0] > SAFE_PIVOT * curvatures[-1] else None


def _contradicted(narrow: Point, wide: Point) -> bool:
    """Whether a likelihood-ratio test rejects the narrower form."""
    ratio = max(2 * float(narrow.loss[0] - wide.loss[0]), 0.0)
    freedom = wide.gradient.size - narrow.gradient.size
    return bool(scipy.special.chdtrc(freedom, ratio) < TEST_LEVEL / 10)


def _reference(
    system: System, G: Array, u: Array, y: Array
) -> tuple[Likelihood, Array, Array, Array, Array]:
    """A first model, the log as it takes it, diagonal factors `Hw` and `Hv`, and the innovations.

    Half of the innovations' variance is put down to the sensors, and the rest in equal parts to
    each channel of the process noise. A few rounds of that forget the model's units.
    """
    A, C, seen = system.A, system.C, ~np.isnan(y)
    w, v = 1 / np.square(G).sum(axis=0), np.square(C).sum(axis=1)
    v = np.where(v > 0, v, 1.0)
    for _ in range(4):
        K = A @ stationary_kalman(A, C, G * w @ G.T, np.diag(v))[1]
        kind = Likelihood if seen.all() else partial(IncompleteLikelihood, seen=seen)
        model = kind(A, C, G, K)
        e = model.log_of(u @ system.B.T, y)
        _, errors = model.residuals(e, *(X[None] for X in (np.diag(w**0.5), np.diag(v**0.5), K)))
        v = np.nansum(np.square(errors), axis=0) / seen.sum(axis=0) / 2
        _require_noise(v, y)
        effect = diagonal(G.T @ geometric_sum((A - K @ C).T, C.T / v @ C) @ G)
        w = system.p / len(w) / np.where(effect > 0, effect, effect.max() or 1.0)
    return model, e, np.diag(np.sqrt(w)), np.diag(np.sqrt(v)), errors


def _require_noise(variances: Array, y: Array) -> None:
    if not np.isfinite(variances).all():
        raise ProblemError("the log's variance overflows; rescale it")
    silent = np.sqrt(variances) <= NOISE_FREE * np.nanmax(np.abs(y), axis=0)
    if silent.any():
        raise ProblemError(
            f"output {int(np.argmax(silent))} shows no noise above rounding error: the log is "
            "noise-free, or has grown so large that its noise is lost"
        )


def _weakest(model: Likelihood, fit: Point) -> str:
    """The source of noise that holds most of the direction which the log says least about."""
    direction = np.linalg.eigh(fit.information[0])[1][:, 0]
    share = np.square(direction[: len(model.process_basis)]).sum()
    return "process" if share > 0.5 else "measurement"


def _never(model: Likelihood) -> str:
    return (
        f"no log of this plant can tell the covariances apart: with a {model.forms[0]} process "
        f"and a {model.forms[1]} measurement covariance, different pairs give the outputs the "
        f"same law. Add a sensor{_advice(model)}"
    )


def _not_yet(model: Likelihood, weakest: str, samples: int, white: float) -> str:
    remedy = _NOT_WHITE if white < TEST_LEVEL else f"Record a longer log{_advice(model)}"
    return (
        f"these {samples:,} samples cannot tell the covariances apart: a singular {weakest} "
        "covariance explains them about as well, and no KL ball about a singular one holds the "
        f"others. {remedy}"
    )


def _advice(model: Likelihood) -> str:
    """The arguments that would leave fewer unknowns, if there are any."""
    q, p = model.G.shape[1], len(model.C)
    narrower = ["G="] * (q > 1) + [
        f'{source}_form="{FORMS[FORMS.index(form) + 1]}"'
        for source, form, size in zip(("process", "measurement"), model.forms, (q, p), strict=True)
        if form != "scalar" and size > 1
    ]
    return f", or say what you know with {' or '.join(narrower)}" if narrower else ""


def _listed(values: Array) -> str:
    return ", ".join(figure(x, 3) for x in values[:6]) + ", ..." * (len(values) > 6)
