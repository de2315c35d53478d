"""The game with a limit on the root mean square of a signal, solved by Lagrangian relaxation.

`game.py` has the game, and `search.py` the two searches over the limit's Lagrange multiplier.
`feedback.py` checks that a stored controller goes with its stored multiplier.
"""
