"""Linear-quadratic control and estimation, for a problem in the standard form.

Read `form.py` first, then `riccati.py`, `regulator.py`, `kalman.py` and `estimation.py`. Nothing in
this folder knows of a `Problem`, or of its features.

A *stack* is an array with one matrix or vector for each step, with time as its first axis. On an
infinite horizon a stack has a single step, which follows itself. In formulas, a prime is the
transpose, `X+` is `X` at the next step, and `<X, Y>` is `tr(X'Y)`.
"""
