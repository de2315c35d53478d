"""The game with limits on the root mean squares of signals, solved by Lagrangian relaxation.

`game.py` has the game. `search.py` has the two searches over the limits' Lagrange multipliers, and
`newton.py` the iteration that the first of them needs where several limits bind together.
`conflict.py` explains why limits cannot be met. `feedback.py` checks that a stored controller goes
with its stored multipliers.
"""
