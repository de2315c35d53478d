"""The game against a decision-dependent ambiguity set, an `EndogenousKLBall`.

The set is that of Fochesato et al. (2025), "Distributionally Robust LQG with Kullback-Leibler
Ambiguity Sets" (arXiv 2505.08370). It models parametric uncertainty: an error in `A` or `B` acts
like a process noise that grows with the state and the input. `docs/decision-dependent.md`
describes it for users, and `docs/departures.md` lists where we differ from that paper.

## The game

The plant is

    x+ = A x + B u + H omega + w0,        y = C x + v,

where `+` marks the next step. The noise `omega` is whitened, so it is standard normal under the
nominal distribution, and `W = H H'` is its nominal covariance in the state. The noise `w0`, of
covariance `W0`, is the rest. The controller chooses `u` from the measurements, to minimise the mean
of a quadratic cost `J`. The adversary chooses the distribution of each `omega_t`, to maximise it.
The adversary sees the state of the plant and of the controller, and must keep a *budget*:

    2 E KL_t <= 2 rho_t + E |z_t|^2,        z = E1 x + E2 u.

Here `KL_t` is the Kullback-Leibler divergence of `omega_t` from the standard normal. We say that
the adversary *spends* the left side, and call the right side minus the left side the *slack*.
Fochesato et al. impose the budget on every path. We impose it in expectation, which admits more
adversaries, so our upper bounds hold for both games and our lower bounds for ours only.

The covariances `X0` of `x_0`, `W0`, and `V` of `v` may range over ordinary, *exogenous*, sets.

## The upper bound

Give the budget of step `t` a Lagrange multiplier `tau_t > 0`. An adversary that keeps its budget
has no negative slack, so for a fixed controller

    worst-case cost <= max over all adversaries of E [J + sum tau_t (2 rho_t + |z_t|^2 - 2 KL_t)].

The maximum on the right has no constraint, and dynamic programming finds it. If the cost-to-go of
the next state is `x+' P x+`, the adversary's best response is Gaussian, and has two effects:

    tilt(P) = P (I - W P / tau)^-1                  replaces P in the recursion;
    logdet(P) = -tau log det(I - W P / tau)         is added to the cost.

The name *tilt* comes from the best response, which is the nominal distribution tilted
exponentially by the cost. We call `logdet(P)` the *log-determinant term*. Both are finite only if
`tau` is *admissible*: above the *threshold*, the largest eigenvalue of `H' P H`. The threshold
depends on the later multipliers, so the minimisers work with `sigma` instead of `tau`:

    tau_t = threshold_t (1 + exp(sigma_t)),        which is admissible for every sigma_t.

Every admissible `tau` gives a true bound. `worst_case` minimises it over `tau`, and
`solve(method="guaranteed")` over the controller as well.

## The lower bound

Fix a linear Gaussian adversary. The best response to it is an LQG controller, whose cost no other
controller can undercut. On a finite horizon we choose an adversary that keeps the budget against
every controller, and the two bounds need not meet. On an infinite horizon we use the worst noises
of the designs themselves, and the bounds do meet; see `steady/`.

## The order in which to read the files

1. `tilt.py`: the adversary's best response in one step.
2. `augmented.py` and `loop.py`: the data of the plant, and of a closed loop.
3. `upper.py`: the upper bound of any linear controller. `multipliers.py` chooses its `tau`, and
   `worst_noise.py` finds the noise that comes closest to it.
4. `observer.py` and `synthesis.py`: the controller that minimises the upper bound.
5. `lower.py`: the lower bound.
6. `game.py`: how `solve`, `worst_case`, `verify` and `certify` put these together.

The others can be read in any order:

- `linearized.py` is the scheme of Fochesato et al., and `dlqg.py` is the D-LQG baseline.
- `program.py`, `sdp_bound.py` and `budget.py` check the results by independent routes.
- `plants.py` searches the set for a costly plant.
- `descent.py` has the minimisers, and `matrices.py` a few matrix operations.
- `steady/` treats the infinite horizon.
"""
