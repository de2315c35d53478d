"""Why a plant has no steady feedback or no steady filter, told by its modes and their states.

An algebraic Riccati equation has a stabilising solution if no mode is hidden from it:

    control: the inputs reach each mode that does not decay, and `Q` sees each on the unit circle
    filter: the outputs see each mode that does not decay, and the noise excites each on that circle

All four are the Popov-Belevitch-Hautus test, on the plant or on its transpose.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._labels import Names
from .._linalg import Array, eigenvalues, outer
from ..errors import ProblemError
from ..model.problem import Problem
from ..thresholds import HIDDEN_MODE, TINY
from .stationary import balancing

_NOT_DECAYING = 1e-9  # a hidden mode this near the unit circle is blamed for a failure
_ON_UNIT_CIRCLE = 1e-6  # and this near it counts as on it: a repeated mode has half its digits
_TAKES_PART = 1e-6  # in balanced units, a state with a smaller share of a mode is only rounding
_MOST_NAMES = 6


class Plant(NamedTuple):
    """What decides whether the two steady designs exist.

    `W` is the noise that the state gets. The last `biases` states are those that a servo adds.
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
    def of(cls, problem: Problem) -> "Plant":
        """At a problem's first step, and with its nominal noise."""
        A, B, C, Q, R, _ = (X[0] for X in problem.stages)
        _, W, V = (S[0] for S in problem.nominal)
        return cls(A, B, C, Q, R, problem.channel.covariance(W), V, problem.system.states)


class Hidden(NamedTuple):
    """The modes that fail one test.

    Attributes:
        modes: Their eigenvalues; empty if the test passes.
        states: Whether each state takes part in them.
        apart: Whether those states are hidden each by itself, and not only in a combination.
    """

    modes: list[complex]
    states: Array
    apart: bool


def no_feedback(plant: Plant, failure: ProblemError) -> ProblemError:
    """The refusal of a plant whose control equation has failed.

    It also names what the filter would refuse next, so that one round of changes mends the model.
    """
    A, B, Q = _in_balanced_units(plant.A, plant.B, plant.Q, plant.R)
    unreached = _hidden(A, B, _does_not_decay)
    unweighted = _hidden(A.T, Q, _is_on_unit_circle)
    idle, faults = _detection_faults(plant)
    if _is_more_than(unreached, idle):
        faults.append(
            f"the plant is not stabilisable: no input reaches {_name(unreached, plant)}, which "
            "does not decay. Add an input that acts there, or give the mode enough damping to decay"
        )
    if _is_more_than(unweighted, idle):
        faults.append(
            f"no optimal controller stabilises the plant: the weight Q does not see "
            f"{_name(unweighted, plant)}, on the unit circle. Add a small weight there"
        )
    return _refusal(faults, failure)


def no_filter(plant: Plant, failure: ProblemError) -> ProblemError:
    """The refusal of a plant whose filter equation has failed."""
    return _refusal(filter_faults(plant), failure)


def filter_faults(plant: Plant) -> list[str]:
    """Each reason why the plant has no steady filter, with its remedy."""
    dual, _, W = _in_balanced_units(plant.A.T, plant.C.T, plant.W, plant.V)
    unexcited = _hidden(dual.T, W, _is_on_unit_circle)
    idle, faults = _detection_faults(plant)
    if _is_more_than(unexcited, idle):
        remedy = "Add a little process noise there"
        first_bias = len(plant.A) - plant.biases
        if not unexcited.states[:first_bias].any():
            remedy = "That is the servo's bias, so give drift a positive definite covariance"
        faults.append(
            f"no optimal filter is stable: the process noise does not excite "
            f"{_name(unexcited, plant)}, on the unit circle, so the filter would stop correcting "
            f"it. {remedy}"
        )
    return faults


def _detection_faults(plant: Plant) -> tuple[Hidden, list[str]]:
    """The modes that are neither measured nor weighted, and a sentence on all that are unmeasured.

    A sensor alone would not mend the former, and nor would a weight.
    """
    units, _ = balancing(plant.A.T, plant.C.T, plant.W, plant.V)
    dual, outputs, _ = _in_balanced_units(plant.A.T, plant.C.T, plant.W, plant.V)
    unmeasured = _hidden(dual, outputs, _does_not_decay)
    idle = _hidden(dual, np.hstack([outputs, plant.Q / outer(units)]), _does_not_decay)

    faults, cause = [], "the plant is not detectable: no output sees {}, which does not decay"
    if idle.modes:
        remedy = (
            f"Nothing depends on {_states(idle, plant)}, so drop that from the model"
            if idle.apart
            else "Nothing depends on it, so drop it by writing the model in fewer states, such as "
            "their differences"
        )
        faults.append(f"{cause.format(_name(idle, plant))}, and is not weighted either. {remedy}")
    if len(unmeasured.modes) > len(idle.modes):
        remedy = "Add a sensor that sees it"
        if unmeasured.apart:
            remedy += (
                f", or drop {_states(unmeasured, plant)} from the model if it is of no interest"
            )
        faults.append(f"{cause.format(_name(unmeasured, plant))}. {remedy}")
    return idle, faults


def _hidden(A: Array, B: Array, is_blamed: Callable[[complex], bool]) -> Hidden:
    """The modes that `B` does not reach: those with a `w` for which `w' [A - mode I, B] = 0`.

    Each `w` that is found is taken out of the plant. So a position that is hidden does not hide
    that its speed is hidden too.
    """
    B = B / np.maximum(np.linalg.norm(B, axis=0), TINY)
    modes: list[complex] = []
    found = np.zeros((len(A), 0))
    for mode in sorted(filter(is_blamed, eigenvalues(A)), key=abs, reverse=True):
        rest = scipy.linalg.null_space(found.conj().T) if modes else np.eye(len(A))
        pencil = rest.conj().T @ np.hstack([A @ rest - mode * rest, B])
        directions, sizes, _ = np.linalg.svd(pencil, full_matrices=False)
        if sizes[-1] < HIDDEN_MODE * max(abs(mode), 1.0):
            modes.append(mode)
            found = np.column_stack([found, rest @ directions[:, -1]])
    states = np.linalg.norm(found, axis=1) > _TAKES_PART
    couplings = np.hstack([A[states][:, ~states], B[states]])
    return Hidden(modes, states, apart=bool((np.abs(couplings) < HIDDEN_MODE).all()))


def _in_balanced_units(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array, Array]:
    """`A, B, Q` in units in which a small coupling is small in fact."""
    x, _ = balancing(A, B, Q, R)
    return A * x / x[:, None], B / x[:, None], Q * outer(x)


def _does_not_decay(mode: complex) -> bool:
    return abs(mode) > 1 - _NOT_DECAYING


def _is_on_unit_circle(mode: complex) -> bool:
    return abs(abs(mode) - 1) < _ON_UNIT_CIRCLE


def _is_more_than(hidden: Hidden, idle: Hidden) -> bool:
    """Whether a fault is left once the idle states are dropped."""
    return bool((hidden.states & ~idle.states).any())


def _refusal(faults: list[str], failure: ProblemError) -> ProblemError:
    """The faults as one error; the equation's own `failure` if no mode is to blame."""
    if not faults:
        return failure
    return ProblemError(". Also, ".join(faults) + ". A finite horizon needs no such change")


def _name(hidden: Hidden, plant: Plant) -> str:
    """Such as `the mode 1 of the state 'position'`. Of several modes, the largest is given."""
    mode = hidden.modes[0]
    value = f"{mode.real:.6g}" if mode.imag == 0 else f"{mode:.6g} (modulus {abs(mode):.6g})"
    return f"the mode {value} of {_states(hidden, plant)}"


def _states(hidden: Hidden, plant: Plant) -> str:
    places = np.flatnonzero(hidden.states)
    names = [repr(plant.states[i]) if plant.states else f"x[{i}]" for i in places]
    if len(names) > _MOST_NAMES:
        names[_MOST_NAMES:] = [f"{len(names) - _MOST_NAMES} more"]
    if len(names) == 1:
        return f"the state {names[0]}"
    return f"the states {', '.join(names[:-1])} and {names[-1]}"
