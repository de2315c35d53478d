"""Call a conic solver, and estimate the memory and the time that a program will need.

Start with `solver.py`. `conic_problem.py` and `muting.py` undo the side effects of each solver,
and `size.py` has the estimates.
"""
