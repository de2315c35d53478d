"""Helpers that know nothing of control theory.

- `linalg` and `cones` work on stacks of matrices, in NumPy and in CVXPY.
- `input`, `semidefinite` and `labels` check and convert what a user passes.
- `display` prints results as tables.
- `runtime` and `memory` keep a computation within its limits.
- `cvxpy_private` has everything that relies on CVXPY's internals.
"""
