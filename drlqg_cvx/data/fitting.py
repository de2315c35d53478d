"""Fit the covariances in the widest forms that a log determines, or say why there are none.

A *form* is what is assumed of a covariance: full, diagonal, or scalar (a multiple of the identity).
A log determines the forms if the bootstrap finds KL balls of finite radii about the fit. The
likelihood works on a batch of logs, so the one real log is the entry `[0]` of its results.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.special

from ..errors import ProblemError
from ..model.system import System
from ..thresholds import SAFE_PIVOT, TEST_LEVEL
from ..utils.input import warn
from ..utils.linalg import Array, diagonal
from ..utils.memory import require_memory
from . import refusals
from .bootstrap import Bootstrap
from .diagnostics import offsets, variance_ratios, whiteness
from .first_guess import Guess
from .likelihood import Likelihood, Point
from .sources import FORMS, KNOWN, Source

# The log-likelihood that a fit may leave.
FIT_GAIN = 1e-7

# A variance that has shrunk by this factor is on its way to zero.
FIT_SHRINKAGE = 1e10


# Sensors differ in their units, so one variance for all of them is never assumed.
_AUTOMATIC_FORMS = {"process": FORMS, "measurement": FORMS[:2]}


class Fit(NamedTuple):
    """The maximum of the likelihood in the forms that were chosen.

    Attributes:
        model: The likelihood, in those forms.
        point: Its maximum.
        radii: The radius of the KL ball about each fitted noise, by role.
        narrowed: Whether a form is narrower than the one that was tried first.
        innovations: The prediction errors, `(N, p)`.
        even_innovations: The same, rescaled so that a gap does not change their variance.
        whiteness: The p-value of the test that they are white.
    """

    model: Likelihood
    point: Point
    radii: dict[str, float]
    narrowed: bool
    innovations: Array
    even_innovations: Array
    whiteness: float


def fit_widest_forms(
    system: System, guess: Guess, u: Array, forms: dict[str, str], bootstrap: Bootstrap
) -> Fit:
    """Fit the `forms` that were asked for, and narrow each `"auto"` until the radii are finite."""
    offset = offsets(guess.innovations)  # their means, in standard deviations
    operating_point = refusals.operating_point(system, offset)  # a message, or empty
    if offset.max() > 1:  # then a fit would describe the offset, and not the noise
        raise ProblemError(operating_point)

    choices = {role: _choices(role, forms[role], x) for role, x in guess.model.sources.items()}
    narrowed = False
    wider: tuple[Likelihood, Point, str] | None = None  # the last fit, and its weakest source
    misfit = ""  # the evidence, from the last fit, that the log does not follow the model
    while True:
        model = _in_forms(guess.model, {role: left[0] for role, left in choices.items()})
        start = _start(model, guess)
        if start is None:
            weakest = "process"
        else:
            point, converged = model.maximise(guess.e, start, tol=FIT_GAIN, reach=FIT_SHRINKAGE)
            if wider is not None and _contradicted(point, wider[1]):
                # The narrower form is wrong, so it is no remedy for the wider one.
                undetermined = refusals.not_determined(system, wider[0], wider[2], len(u), [])
                raise ProblemError(operating_point or misfit or undetermined)

            innovations, even = model.residuals(guess.e, point.Hw, point.Hv, point.K)
            white = whiteness(even, u)
            wrong_size = refusals.wrong_size(system, model, variance_ratios(even, point.Sigma[0]))
            radii = bootstrap.radii(model, point, len(u)) if converged[0] else None
            if radii is not None:
                if operating_point or wrong_size:
                    warn(operating_point or wrong_size)
                return Fit(model, point, radii, narrowed, innovations, even, white)
            misfit = wrong_size or refusals.not_white(model, white)
            weakest = _weakest(model, point)
            wider = model, point, weakest

        narrowable = [role for role in (weakest, *choices) if len(choices[role]) > 1]
        if not narrowable:
            break
        choices[narrowable[0]].pop(0)
        narrowed = True

    remedies = _determinable_narrower_forms(model, guess)
    if start is None:
        known_sensor = _in_forms(model, {"measurement": KNOWN})
        helps = known_sensor.unknowns > 0 and _start(known_sensor, guess) is not None
        raise ProblemError(refusals.never_determined(system, model, remedies, helps))
    undetermined = refusals.not_determined(system, model, weakest, len(u), remedies)
    raise ProblemError(operating_point or misfit or undetermined)


def _choices(role: str, form: str, source: Source) -> list[str]:
    """The forms to try for one source, widest first."""
    if source.form == KNOWN:
        return [KNOWN]
    if form != "auto":
        return [form]
    # In one dimension all the forms are the same.
    return list(_AUTOMATIC_FORMS[role]) if source.size > 1 else ["full"]


def _in_forms(model: Likelihood, forms: dict[str, str]) -> Likelihood:
    """The model in which the sources of these roles have these forms."""
    process, measurement = (
        replace(source, form=forms.get(role, source.form)) for role, source in model.sources.items()
    )
    return replace(model, process=process, measurement=measurement)


def _start(model: Likelihood, guess: Guess) -> Point | None:
    """The first guess, in the model's forms; `None` if their Fisher information is singular.

    That comes from the plant, so a longer log would not help.
    """
    p, n = model.C.shape
    # The distribution of the outputs has no more parameters than K and Sigma have entries.
    if model.unknowns > n * p + p * (p + 1) // 2:
        return None
    needed = 64.0 * model.unknowns * n * n  # eight arrays, with a matrix for each unknown
    require_memory("this calibration", needed, "narrow process_form, or use a G with few columns")

    def in_form(H: Array, source: Source) -> Array:
        return diagonal(H).min() * np.eye(len(H)) if source.form == "scalar" else H

    Hw = in_form(guess.Hw, model.process)
    Hv = in_form(guess.Hv, model.measurement)
    start = model.at(guess.e, Hw[None], Hv[None], model.K0[None])
    curvatures = np.linalg.eigvalsh(start.information[0])
    return start if curvatures[0] > SAFE_PIVOT * curvatures[-1] else None


def _contradicted(narrow: Point, wide: Point) -> bool:
    """Whether a likelihood-ratio test rejects the narrower form."""
    ratio = max(2 * float(narrow.loss[0] - wide.loss[0]), 0.0)
    freedom = wide.gradient.size - narrow.gradient.size
    return bool(scipy.special.chdtrc(freedom, ratio) < TEST_LEVEL / 10)


def _weakest(model: Likelihood, fit: Point) -> str:
    """The source of noise that holds most of the direction which the log says least about."""
    direction = np.linalg.eigh(fit.information[0])[1][:, 0]
    share = np.square(direction[: model.process.unknowns]).sum()
    return "process" if share > 0.5 else "measurement"


def _determinable_narrower_forms(model: Likelihood, guess: Guess) -> list[tuple[str, str]]:
    """For each role, the widest narrower form that a long enough log would determine, if any."""
    found = []
    for role, source in model.sources.items():
        if source.unknowns <= 1:
            continue
        for form in FORMS[FORMS.index(source.form) + 1 :]:
            if _start(_in_forms(model, {role: form}), guess) is not None:
                found.append((role, form))
                break
    return found
