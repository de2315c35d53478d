"""Everything that the toolkit takes from CVXPY beyond its public interface.

A new release of CVXPY may move any of it. So no private part is looked up when `drlqg_cvx` is
imported, and a part that is missing when it is needed raises `UnsupportedCVXPY`. The closed forms
of the built-in sets need none of it.
"""
