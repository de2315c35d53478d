"""Both ends of a bracket again, in ball arithmetic."""

from .proof import Proof, prove

__all__ = ["Proof", "prove"]
