"""Fit the noise covariances in the most general form that a log determines.

A *form* is the structure assumed of a covariance. From the widest to the narrowest, it is full,
diagonal, or scalar (a multiple of the identity). A log can fail to determine a form in two ways:

- The covariances are not identifiable: different ones give the outputs the same distribution. The
  Fisher information is then singular, and no log of this plant would help.
- This log is too short, or a true covariance is singular. The fit or its bootstrap then runs toward
  a singular covariance, and no KL ball of finite radius has the confidence that was asked for.

In both cases `fit_widest_forms` tries the next narrower form, if the user has left it that choice.
The likelihood works on a batch of logs, so the one real log is the entry `[0]` of its results.
"""

from __future__ import annotations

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
from .diagnostics import normality, offsets, variance_ratios, whiteness
from .first_guess import Guess
from .likelihood import Likelihood, Point
from .unknowns import FORMS, KNOWN, NoiseSource

# The fit has converged once a further step promises less log-likelihood than this. One standard
# error in a parameter is worth 1/2, so the parameters are then within 0.0005 standard errors.
FIT_GAIN = 1e-7

# The fit is given up once a variance has shrunk by this factor, as it is on its way to zero. The
# factor is large because the first guess may be off by orders of magnitude.
FIT_SHRINKAGE = 1e10

# The forms that `"auto"` tries. Sensors differ in their units, so one variance for all of
# them is never assumed.
_AUTOMATIC_FORMS = {"process": FORMS, "measurement": FORMS[:2]}


def fit_widest_forms(
    system: System, guess: Guess, u: Array, forms: dict[str, str], bootstrap: Bootstrap
) -> Fit:
    """Fit the covariances, and narrow each form that is `"auto"` until the radii are finite.

    Args:
        system: The plant, for the names in messages.
        guess: The start of the fit, with the log.
        u: The inputs, for the whiteness test.
        forms: The form that the user has asked for, by role.
        bootstrap: The bootstrap that chooses the radii.

    Raises:
        ProblemError: If no form is determined. The message gives the most likely cause.
    """
    offset = offsets(guess.innovations)  # the innovations' means, in standard deviations
    operating_point = refusals.operating_point(system, offset)  # a message, or empty
    if offset.max() > 1:  # then a fit would describe the offset, and not the noise
        raise ProblemError(operating_point)

    # For each role, the forms that are still to be tried. The first of them is the present one.
    choices = {role: _choices(role, forms[role], x) for role, x in guess.model.sources.items()}
    narrowed = False
    wider_fit: Point | None = None  # the last fit that gave no finite radii
    wider_model = guess.model  # the likelihood of that fit
    misfit = ""  # the evidence, from the last fit, that the log does not follow the model
    while True:
        model = _in_forms(guess.model, {role: left[0] for role, left in choices.items()})
        start = _start(model, guess)
        if start is None:  # not identifiable, and then the process noise is narrowed first
            weakest = "process"
        else:
            point, converged = model.maximise(guess.e, start, FIT_GAIN, FIT_SHRINKAGE)
            if wider_fit is not None and _contradicted(point, wider_fit):
                # The narrower form is wrong, so it is no remedy for the wider one.
                weakest = _weakest(wider_model, wider_fit)
                undetermined = refusals.not_determined(system, wider_model, weakest, len(u), [])
                raise ProblemError(operating_point or misfit or undetermined)

            # The tests take rescaled innovations, whose variance does not rise after a gap.
            innovations, rescaled = model.residuals(guess.e, point.Hw, point.Hv, point.K)
            p_white = whiteness(rescaled, u)
            ratios = variance_ratios(rescaled, point.Sigma[0])
            wrong_size = refusals.wrong_size(system, model, ratios)
            radii = bootstrap.radii(model, point, len(u)) if converged[0] else None
            if radii is not None:
                if operating_point or wrong_size:
                    warn(operating_point or wrong_size)
                return Fit(model, point, radii, narrowed, innovations, normality(rescaled), p_white)
            misfit = wrong_size or refusals.not_white(model, p_white)
            weakest = _weakest(model, point)
            wider_model, wider_fit = model, point

        # Narrow the noise that is least determined, or else the other one.
        narrowable = [role for role in (weakest, *choices) if len(choices[role]) > 1]
        if not narrowable:
            break
        choices[narrowable[0]].pop(0)
        narrowed = True

    # No form is left to try, so refuse the log.
    remedies = _determinable_narrower_forms(model, guess)
    if start is None:
        known_sensor = _in_forms(model, {"measurement": KNOWN})
        helps = known_sensor.unknowns > 0 and _start(known_sensor, guess) is not None
        raise ProblemError(refusals.never_determined(system, model, remedies, helps))
    undetermined = refusals.not_determined(system, model, weakest, len(u), remedies)
    # A longer log would not repair a wrong model, so any evidence of one is reported first.
    raise ProblemError(operating_point or misfit or undetermined)


class Fit(NamedTuple):
    """The maximum of the likelihood in the forms that were chosen.

    Attributes:
        model: The likelihood, in those forms.
        point: Its maximum.
        radii: The radius of the KL ball about each fitted noise, by role.
        narrowed: Whether a form is narrower than the one that was tried first.
        innovations: The prediction errors, `(N, p)`.
        normality: The p-value of the test that they are Gaussian.
        whiteness: The p-value of the test that they are white.
    """

    model: Likelihood
    point: Point
    radii: dict[str, float]
    narrowed: bool
    innovations: Array
    normality: float
    whiteness: float


def _choices(role: str, form: str, source: NoiseSource) -> list[str]:
    """List the forms to try for one source, widest first, where the user has asked for `form`."""
    if source.form == KNOWN:
        return [KNOWN]
    if form != "auto":
        return [form]
    # In one dimension all the forms are the same.
    return list(_AUTOMATIC_FORMS[role]) if source.size > 1 else ["full"]


def _in_forms(model: Likelihood, forms: dict[str, str]) -> Likelihood:
    """Return the likelihood with new forms for the roles that `forms` names."""
    process, measurement = (
        replace(source, form=forms.get(role, source.form)) for role, source in model.sources.items()
    )
    return replace(model, process=process, measurement=measurement)


def _start(model: Likelihood, guess: Guess) -> Point | None:
    """Evaluate the first guess in the model's forms; `None` if those are not identifiable.

    They are not identifiable if their Fisher information is singular.
    """
    p, n = model.C.shape
    # The predictor gain `K` and the symmetric `Sigma` determine the distribution of the outputs. So
    # no more unknowns can be identified than those two have free entries.
    if model.unknowns > n * p + p * (p + 1) // 2:
        return None
    needed = 64.0 * model.unknowns * n * n  # bytes: eight arrays with a matrix for each unknown
    require_memory("this calibration", needed, "narrow process_form, or use a G with few columns")

    # The guess is diagonal, so only the scalar form has to change it.
    def in_form(H: Array, source: NoiseSource) -> Array:
        return diagonal(H).min() * np.eye(len(H)) if source.form == "scalar" else H

    Hw = in_form(guess.Hw, model.process)
    Hv = in_form(guess.Hv, model.measurement)
    start = model.at(guess.e, Hw[None], Hv[None], model.K0[None])
    curvatures = np.linalg.eigvalsh(start.information[0])
    return start if curvatures[0] > SAFE_PIVOT * curvatures[-1] else None


def _contradicted(narrow: Point, wide: Point) -> bool:
    """Tell whether a likelihood-ratio test rejects the narrower form in favour of the wider."""
    # Wilks' theorem: if the narrower form is true, this statistic is asymptotically chi-squared.
    statistic = max(2 * float(narrow.loss[0] - wide.loss[0]), 0.0)
    freedom = wide.gradient.size - narrow.gradient.size  # the unknowns that the wider form adds
    p_value = scipy.special.chdtrc(freedom, statistic)
    # A rejection refuses the log, so it takes stronger evidence than a note in the report does.
    return bool(p_value < TEST_LEVEL / 10)


def _weakest(model: Likelihood, fit: Point) -> str:
    """Return the role of the noise that the log says least about.

    That noise has the larger part of the eigenvector with the smallest Fisher information.
    """
    direction = np.linalg.eigh(fit.information[0]).eigenvectors[:, 0]
    share = np.square(direction[: model.process.unknowns]).sum()
    return "process" if share > 0.5 else "measurement"


def _determinable_narrower_forms(model: Likelihood, guess: Guess) -> list[tuple[str, str]]:
    """List `(role, form)` for the widest narrower form of each noise that is identifiable."""
    found = []
    for role, source in model.sources.items():
        if source.unknowns <= 1:
            continue
        for form in FORMS[FORMS.index(source.form) + 1 :]:
            if _start(_in_forms(model, {role: form}), guess) is not None:
                found.append((role, form))
                break
    return found
