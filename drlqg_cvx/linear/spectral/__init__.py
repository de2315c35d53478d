"""Linear algebra for stationary noise that is correlated over time.

The noise `xi_t = (w_t, v_t)` has a *spectral density* `Phi(omega)`, and a stable loop has the mean
cost per step `avg <F, Phi>`. Here `F(omega)` is the loop's *sensitivity* at that frequency, `avg`
is the average over all frequencies, `<F, Phi>` is `tr(F Phi)`, and `X'` is the conjugate
transpose. A transfer matrix is a function of `z = exp(i omega)`. Its values at many frequencies
form a *stack*, whose first axis is the frequency.

    plant.py             the plant in the terms that the other files share
    loop.py              `F` of any stable loop, and its cost under any noise
    tilt.py              the Riccati equation that bounds that cost over a ball
    wiener.py            the minimum cost of any controller against a given noise
    youla.py             all controllers, by a parameter in which `F` is convex
    risk_sensitive.py    the optimal controller against a KL ball, in closed form
    quadrature.py        how `avg` is computed
    basis.py             rational functions to expand in, and how to shorten an expansion
"""
