"""A computer-assisted proof of both bounds on the value of a finite-horizon game.

`solve` computes its bounds in floating point, so they could be wrong by their rounding. This
package computes them again in ball arithmetic, which encloses every rounding error, and proves

    proof.lower <= value of the game <= worst-case cost of the stored controller <= proof.upper

The middle inequality holds because the value is the minimum of the worst-case cost over all
controllers. To check the other two, read the files in this order:

- `bounds.py` derives the two outer inequalities, each from a recursion over the time steps.
- `sets.py` proves the two facts about an ambiguity set that those recursions use.
- `balls.py` has the matrix operations in ball arithmetic that both rest on.
- `proof.py` refuses what the argument does not cover, and chooses the precision.

The package shares no recursion with the solvers, so an error in theirs cannot confirm itself here.
Floating-point code from the rest of the toolkit is used only to make choices, such as that of a
Lagrange multiplier. A poor choice makes a bound less tight, but cannot make it false.
"""

from .proof import Proof, prove

__all__ = ["Proof", "prove"]
