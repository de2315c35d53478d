"""The game against a set for each noise, where no set depends on the state or the input.

Two files solve it, and three check a solution:

    game.py            the game, which is the place to start
    rounding.py        an estimate of the rounding error in a design's cost
    verification.py    a solution's bounds computed again, for `verify`
    solves.py          the game solved by independent methods, for `certify`
    certificate.py     the checks that compare those with each other and with a solution
"""
