"""Why a plant has no steady feedback or no steady filter, told by its modes and their states.

An algebraic Riccati equation has a stabilising solution if no mode is hidden from it:

    control: the inputs reach each mode that does not decay, and `Q` sees each on the unit circle
    filter: the outputs see each mode that does not decay, and the noise excites each on that circle

All four are the test of `hidden_modes.py`, on the plant or on its transpose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import ProblemError
from ..utils.labels import Names, names_or_numbers
from ..utils.linalg import Array, outer
from .form import StandardForm
from .hidden_modes import Hidden, hidden_modes
from .stationary import balancing

# A hidden mode that is this close to the unit circle, or outside it, is blamed for a failure.
_NOT_DECAYING = 1e-9

# A mode this close to the unit circle counts as on it. A repeated mode has only half its digits.
_ON_UNIT_CIRCLE = 1e-6

_MOST_NAMES = 6  # of states, in one message

_NOT_DETECTABLE = "the plant is not detectable: no output sees {}, which does not decay"


class Plant(NamedTuple):
    """The matrices that decide whether a steady feedback and a steady filter exist.

    `W` is the covariance that the process noise adds to the state, and `states` are the states'
    names. The last `biases` states are a servo's input bias, and not the user's own states.
    """

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    W: Array
    V: Array
    states: Names
    biases: int = 0

    @classmethod
    def of(cls, form: StandardForm) -> "Plant":
        """The plant of a standard form on an infinite horizon, with its nominal noise."""
        W = form.channel.covariance(form.nominal.process)
        stacks = form.A, form.B, form.C, form.cost.Q, form.cost.R, W, form.nominal.measurement
        A, B, C, Q, R, W, V = (X[0] for X in stacks)
        return cls(A, B, C, Q, R, W, V, form.system.states)

    @property
    def labels(self) -> list[str]:
        """What a message calls each state."""
        return names_or_numbers(self.states, "x", len(self.A))

    def without(self, dropped: Array) -> "Plant":
        """The plant without the states that this mask marks. The others keep their labels."""
        kept = np.flatnonzero(~dropped)
        A, Q, W = (X[np.ix_(kept, kept)] for X in (self.A, self.Q, self.W))
        labels = tuple(self.labels[i] for i in kept)
        return Plant(A, self.B[kept], self.C[:, kept], Q, self.R, W, self.V, labels, self.biases)


def no_feedback(plant: Plant, failure: ProblemError) -> ProblemError:
    """The refusal of a plant whose control equation has failed.

    It also names the modes that no output sees, which the filter would refuse next.
    """
    return _refusal(_faults(plant, _unreached, _unweighted, _unmeasured), failure)


def no_filter(plant: Plant, failure: ProblemError) -> ProblemError:
    """The refusal of a plant whose filter equation has failed."""
    return _refusal(filter_faults(plant), failure)


def filter_faults(plant: Plant) -> list[str]:
    """Each reason why the plant has no steady filter, with its remedy."""
    return _faults(plant, _unmeasured, _unexcited)


def _faults(plant: Plant, *tests: Callable[[Plant], str]) -> list[str]:
    """What the tests find, once the idle states are gone.

    A mode is *idle* if it does not decay, and is neither measured nor weighted. A sensor alone
    would not mend it, and nor would a weight, so the one good remedy is to drop it.
    """
    # The *dual* plant is `(A', C')`. An idle mode is one that `[C', Q]` does not reach in it.
    units, _ = balancing(plant.A.T, plant.C.T, plant.W, plant.V)
    dual, outputs, _ = _in_balanced_units(plant.A.T, plant.C.T, plant.W, plant.V)
    weights = plant.Q / outer(units)  # the plant's units are the reciprocals of its transpose's
    idle = hidden_modes(dual, np.hstack([outputs, weights]), _does_not_decay)

    faults = []
    if idle.modes:
        cause = f"{_NOT_DETECTABLE.format(_mode_text(idle, plant))}, and is not weighted either"
        if not idle.apart:
            remedy = "drop it by writing the model in fewer states, such as their differences"
            return [f"{cause}. Nothing depends on it, so {remedy}"]
        faults = [
            f"{cause}. Nothing depends on {_states_text(idle, plant)}, so drop that from the model"
        ]
        if idle.states.all():
            return faults
        plant = plant.without(idle.states)
    return faults + [fault for test in tests if (fault := test(plant))]


def _unreached(plant: Plant) -> str:
    """The fault of a plant that is not stabilisable, or else an empty text."""
    A, B, _ = _in_balanced_units(plant.A, plant.B, plant.Q, plant.R)
    hidden = hidden_modes(A, B, _does_not_decay)
    if not hidden.modes:
        return ""
    return (
        f"the plant is not stabilisable: no input reaches {_mode_text(hidden, plant)}, which "
        "does not decay. Add an input that acts there, or give the mode enough damping to decay"
    )


def _unweighted(plant: Plant) -> str:
    """The fault of a mode on the unit circle that costs nothing, or else an empty text."""
    A, _, Q = _in_balanced_units(plant.A, plant.B, plant.Q, plant.R)
    hidden = hidden_modes(A.T, Q, _is_on_unit_circle)
    if not hidden.modes:
        return ""
    return (
        "no optimal controller stabilises the plant: the weight Q does not see "
        f"{_mode_text(hidden, plant)}, on the unit circle. Add a small weight there"
    )


def _unmeasured(plant: Plant) -> str:
    """The fault of a plant that is not detectable, or else an empty text."""
    dual, outputs, _ = _in_balanced_units(plant.A.T, plant.C.T, plant.W, plant.V)
    hidden = hidden_modes(dual, outputs, _does_not_decay)
    if not hidden.modes:
        return ""
    remedy = "Add a sensor that sees it"
    if hidden.apart:
        remedy += f", or drop {_states_text(hidden, plant)} from the model if it is of no interest"
    return f"{_NOT_DETECTABLE.format(_mode_text(hidden, plant))}. {remedy}"


def _unexcited(plant: Plant) -> str:
    """The fault of a mode on the unit circle that gets no noise, or else an empty text."""
    dual, _, W = _in_balanced_units(plant.A.T, plant.C.T, plant.W, plant.V)
    hidden = hidden_modes(dual.T, W, _is_on_unit_circle)
    if not hidden.modes:
        return ""
    remedy = "Add a little process noise there"
    first_bias = len(plant.A) - plant.biases
    if not hidden.states[:first_bias].any():
        remedy = "That is the servo's bias, so give drift a positive definite covariance"
    return (
        "no optimal filter is stable: the process noise does not excite "
        f"{_mode_text(hidden, plant)}, on the unit circle, so the filter would stop correcting "
        f"it. {remedy}"
    )


def _in_balanced_units(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array, Array]:
    """`A, B, Q` in units in which each state is as easy to reach as to see, to judge ranks in."""
    unit, _ = balancing(A, B, Q, R)
    return A * unit / unit[:, None], B / unit[:, None], Q * outer(unit)


def _does_not_decay(mode: complex) -> bool:
    return abs(mode) > 1 - _NOT_DECAYING


def _is_on_unit_circle(mode: complex) -> bool:
    return abs(abs(mode) - 1) < _ON_UNIT_CIRCLE


def _refusal(faults: list[str], failure: ProblemError) -> ProblemError:
    """The faults as one error; the equation's own `failure` if no mode is to blame."""
    if not faults:
        return failure
    return ProblemError(". Also, ".join(faults) + ". A finite horizon needs no such change")


def _mode_text(hidden: Hidden, plant: Plant) -> str:
    """Such as `the mode 1 of the state 'position'`. Of several modes, the largest is given."""
    mode = hidden.modes[0]
    value = f"{mode.real:.6g}" if mode.imag == 0 else f"{mode:.6g} (modulus {abs(mode):.6g})"
    return f"the mode {value} of {_states_text(hidden, plant)}"


def _states_text(hidden: Hidden, plant: Plant) -> str:
    """Such as `the states 'position' and 'speed'`, for those that take part in the modes."""
    names = [repr(plant.labels[i]) for i in np.flatnonzero(hidden.states)]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES:] = [f"{len(names) - _MOST_NAMES} more"]
    if len(names) == 1:
        return f"the state {names[0]}"
    return f"the states {', '.join(names[:-1])} and {names[-1]}"
