"""What `calibrate` says when a log does not fit the model, or does not determine the covariances.

A function that looks for a fault returns an empty text where there is none.
"""

import numpy as np

from ..model.system import System
from ..thresholds import TEST_LEVEL
from ..utils.linalg import Array
from .columns import signal_label
from .likelihood import Likelihood


def operating_point(system: System, offsets: Array) -> str:
    """The innovations do not average to zero."""
    if not offsets.any():
        return ""
    return (
        f"the prediction errors of output {signal_label(system.outputs, offsets.argmax())} do not "
        "average to zero, so the log seems to be taken about an operating point, or has a bias. "
        "The model is linear: subtract the operating point from the inputs and the outputs. For a "
        "stable plant, that is the mean of each of those columns"
    )


def not_white(model: Likelihood, whiteness: float) -> str:
    """The past predicts the innovations."""
    if whiteness >= TEST_LEVEL:
        return ""
    known = _known_role(model)
    noise = f"the known {known} covariance" if known else "the form of the noise"
    return (
        "the log does not fit the model: past inputs or innovations predict the innovations "
        f"(whiteness p = {whiteness:.2g}), and no radius would make up for that. Check the plant's "
        f"gain, time constants and delay, the units and signs of the signals, and {noise}. A "
        "coloured noise needs states of its own"
    )


def wrong_size(system: System, model: Likelihood, ratios: Array) -> str:
    """The innovations are not as large as a known noise implies.

    Where both noises are fitted, the fit gives the innovations their size, and this tests nothing.
    """
    known = _known_role(model)
    if not known or (ratios == 1).all():
        return ""
    worst = np.abs(np.log(ratios)).argmax()
    return (
        f"the log does not fit the model with this known {known} noise: the prediction errors of "
        f"output {signal_label(system.outputs, worst)} have {ratios[worst]:.3g} times the variance "
        "that the best fit predicts. Check the plant, and that the known covariance holds "
        f"variances in the log's units; or leave {known}= out to fit it too"
    )


def never_determined(
    system: System, model: Likelihood, forms: list[tuple[str, str]], known_sensor_helps: bool
) -> str:
    """Different covariances give the outputs one distribution. `forms` are those that would not."""
    arguments = _arguments(system, model, forms)
    if known_sensor_helps:
        arguments.append("measurement=Gaussian(V)")
    return (
        f"no log of this plant can tell the covariances apart: with a {model.process.form} process "
        f"and a {model.measurement.form} measurement covariance, different pairs give the outputs "
        f"the same distribution. Add a sensor{_or_say(arguments)}"
    )


def not_determined(
    system: System, model: Likelihood, weakest: str, samples: int, forms: list[tuple[str, str]]
) -> str:
    """The log fits a singular covariance as well. `forms` are narrower ones that may be true."""
    arguments = _arguments(system, model, forms)
    message = (
        f"these {samples:,} samples cannot tell the covariances apart: a singular {weakest} "
        "covariance explains them about as well, and no KL ball about a singular one contains the "
        f"others. Record a longer log{_or_say(arguments)}"
    )
    if _known_role(model):
        return f"{message}. If that noise is in fact zero, there is nothing left to fit"
    return (
        f"{message}. If you know the {weakest} noise, hold it fixed with {weakest}=Gaussian(...), "
        "which may be zero"
    )


def _known_role(model: Likelihood) -> str:
    """The role of the noise that is held fixed; empty if both are fitted."""
    return next((role for role, source in model.sources.items() if not source.unknowns), "")


def _arguments(system: System, model: Likelihood, forms: list[tuple[str, str]]) -> list[str]:
    """The arguments that would leave fewer unknowns."""
    arguments = [f'{role}_form="{form}"' for role, form in forms]
    if model.process.unknowns and model.process.size > 1:
        channels = "G=" if system.G is None else "fewer columns in the system's G"
        arguments.insert(0, channels)
    return arguments


def _or_say(arguments: list[str]) -> str:
    return f", or say what you know with {' or '.join(arguments)}" if arguments else ""
