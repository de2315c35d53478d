"""The features that a problem can have beyond the plain game.

Each entry point lists the features that it supports, and `require_supported` refuses all others
by name. So a new feature is refused everywhere, until it has been made to work there.
"""

from enum import Enum


class Feature(Enum):
    """What sets a problem apart from the plain game. The value is its name in a refusal."""

    ENDOGENOUS = "an EndogenousKLBall"
    LIMIT = "a problem with an RMSLimit"
    SERVO = "a servo"
    DELAY = "a delay"
    FILTER = "a robust filter"
    JOINT = "a joint set"  # on a finite horizon
    SPECTRAL = "a joint set on an infinite horizon"
    REGRET = 'objective="regret"'
    TARGET = "a cost with a target"


ENDOGENOUS = Feature.ENDOGENOUS
LIMIT = Feature.LIMIT
SERVO = Feature.SERVO
DELAY = Feature.DELAY
FILTER = Feature.FILTER
JOINT = Feature.JOINT
SPECTRAL = Feature.SPECTRAL
REGRET = Feature.REGRET
TARGET = Feature.TARGET
