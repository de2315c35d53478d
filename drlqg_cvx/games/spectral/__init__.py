"""The game against one ball on stationary noise that may be correlated over time.

    game.py           the game, and the choice between the two designs
    closed_form.py    the design for a KL ball: the risk-sensitive controller
    iteration.py      the design for any ball: the saddle-point iteration, on a grid of frequencies
    bounds.py         the two bounds, each from one player's move
    upper.py          the worst case of a stable loop
    lower.py          noises in the ball, and the lower bound that each gives
    multiplier.py     the search for the Lagrange multiplier that spends the radius
    certificate.py    the checks of a certificate

`linear/spectral/` has the equations that these files use. `sets/shared_radius.py` defines a ball's
*budget*, what a noise *spends* of it, and the budget's Lagrange multiplier `g`.
"""
