"""Faster variants of the textbook functions. A first reading can skip this folder.

    scan         Riccati, Kalman and Lyapunov over long horizons, with no loop over time
    sweep        Kalman for few states, with few library calls
    short_form   Kalman for many states, with half the arithmetic
    settling     Riccati, only until it has reached its steady state
    kl           the KL ball's best response, without eigenvectors
    anderson     the step of the averaged iteration

A variant computes the same thing as its plain function, but is less general or less stable. So its
result is tested, and where that is not accurate the caller falls back on the plain function.
`tests/tuned/` compares each variant with its plain function.
"""
