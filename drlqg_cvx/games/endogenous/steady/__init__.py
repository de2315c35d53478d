"""A decision-dependent set on an infinite horizon: constant gains, and a bracket that closes.

The game and its symbols are those of the parent package. The cost is the average per step, there is
one Lagrange multiplier `tau`, and the recursions become algebraic equations. Let `g(tau)` be the
smallest upper bound that any controller has at `tau`. The task is to minimise `g`, which need not
be convex. Read the files in this order:

1. `riccati.py` solves the algebraic equation `P = M + F' tilt(P) F`.
2. `bound.py` uses it for the upper bound of any time-invariant linear controller.
3. `design.py` finds the best controller at one `tau`, and so `g(tau)`.
4. `lower.py` turns the worst noise of such a design into a concave function below `g`.
5. `search.py` minimises `g` by branch and bound, from the first design that `feasible.py` finds.
6. `filter_program.py` finds `g(tau)` again by a convex program, as a check.
7. `game.py` puts these behind `solve`, `worst_case`, `verify` and `certify`.
"""
