"""Decision-dependent sets: the paper's scheme, D-LQG, both bounds, and synthesis.

The budget of the process noise is taken in expectation, with `z = E1 x + E2 u`:

    2 E KL_t <= 2 rho_t + E |z_t|^2

That admits every adversary who keeps it on each path, so upper bounds hold for those too.
`tau_t` is this constraint's multiplier.
"""
