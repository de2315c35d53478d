"""Numerical tolerances, with their reasons. Each is relative, unless its reason gives a unit."""

# The judge, and the checks
AGREEMENT = 1e-9  # by this share two sound floating-point computations of a cost may always differ
MOST_ROUNDING = 1e-6  # of a verified number: six digits must be left
LEAST_DIGITS = 1e-3  # a bare float cannot be marked unverified, so it is refused with more rounding
SOLVER_AGREEMENT = 1e-6  # `AGREEMENT`, where a conic solver finds the points that are checked
DESCENT_AGREEMENT = 1e-7  # likewise for a decision-dependent set, whose `tau` costs half the digits
FAST_GAP = 1e-9  # the fast path's default, which leaves it a few digits above rounding
CONIC_GAP = 1e-5  # the default wherever a conic solver is behind a number, after its repair
DESCENT_PROGRESS = 1e-7  # a descent that gains a smaller share of the value has converged
REFUTATION = 1e-10  # checked points that beat a closed form by more than rounding prove it wrong
NEGLIGIBLE_COST = 1e-6  # a step that costs less of the others, or of its terms, is scaled by those
TIE = 1e-13  # a bound or a divergence that is off by this share has only been rounded
LEAST_MIXING = 1e-9  # the fast iteration has stalled if a step this short lowers its bound
ROUNDED_GAINS = 10  # gains that divide by rounding cost up to so many times their payoff's rounding
CANCELLATION = 1e3  # where a step's terms are so many times their sum, a closed loop takes factors
CARRIED_ROUNDING = 1e-3  # a constraint's size includes this share of the largest earlier step's
FAST_DYNAMICS = 1e-9, 1e-8  # RK45's tolerance, and the gap that it then resolves
CONIC_DYNAMICS = 1e-4, 1e-5  # a conic response is noisy at 1e-5, and RK45 must not chase that noise
SMALL_ENTRY = 1e-3  # RK45 holds an entry below this share of its matrix to an absolute tolerance

# Floors, which keep a quotient, a square or a logarithm in the range of float64
TINY = 1e-300  # stands for a zero size in a divisor or a logarithm
TINY_ROOT = 1e-150  # the least number that still has a square
TINY_START = 1e-100  # keeps a secular equation off zero, moves no digit, and cannot underflow
LARGEST_VARIANCE = 1e300  # float64 ends at 1.8e308, and a variance is still to be weighted
LARGEST_SQUARED = 1e150  # the largest number whose square is such a variance

# Ranks and pivots
SAFE_PIVOT = 1e-11  # a squared Cholesky pivot or an eigenvalue below this share is lost in rounding
NOISY_DIAGONAL = 1e-6  # at a unit diagonal, an eigenvalue below minus this shows it is no unit
NEW_DIRECTION = 1e-10  # a direction that adds less to a subspace or a range is rounding
EIGENVALUE_ROUNDING = 1e-14  # the error of an eigenvalue, beside the largest
KNOWN_INNOVATION = 1e-12  # an innovation with a smaller share of its variance left is predictable
OBSERVER_NOISE = 1e-4  # more noise, in every direction, keeps a filter stable and nearly Kalman's

# What a user gives
DOUBLE_FAULTS = 2.0**-26, 1e-10, 1e-13  # rounding, negligible and residue: see `_Precision`
SINGLE_FAULTS = 3e-4, 1e-6, 1e-6  # the same three for a matrix that came as float32
SAME_PERIOD = 1e-9  # sampling periods this close differ only in how they were computed
ACAUSAL = 1e-12  # above the diagonal of a dense `U`, entries up to this share are rounding
SINGULAR_MASS = 1e13  # a mass matrix of a larger condition number leaves too few digits

# Riccati and Lyapunov recursions
RECURSION_ERROR = 1e-13  # a quick cost-to-go must match one plain step this closely
FILTER_ERROR = 1e-11  # looser for a filter, whose gain moves the cost only to second order
SWEEP_PIVOT = 1e-5  # the square-root sweep gives way once a pivot has lost five digits
SHORT_FILTER_PIVOT = 1e-4  # the short form of the filter, which subtracts, gives way at four
TIE_BREAK = 1e-12  # raising `P` by this picks a stable gain among the optimal ones of a free input
TIE_BREAK_DRIFT = 1e-8  # if the raised `P` drifts further from `P`, its gains are not optimal
GAIN_ERROR_WEIGHT = 1e-4  # an error in a gain enters the cost squared, so it counts this much
UNSTABLE_INVERSE = 1e22  # a loop that multiplies a squared error by more leaves five digits

# Algebraic equations
LYAPUNOV_SETTLED = 1e-12  # iterative refinement stops at this change of `P`
LYAPUNOV_USABLE = 1e-6  # and has failed if no change was smaller than this
RICCATI_SETTLED = 1e-13  # Newton's method stops when `P` is this close to its limit
RICCATI_USABLE = 1e-8  # and has failed if it never came this close
STABILITY_MARGIN = 1e-12  # a mode closer to the unit circle cannot be told from one on it
COSTLESS_STATE = 1e-26  # a smaller share of the diagonal of `P` is the squared rounding of `K`
HIDDEN_MODE = 1e-10  # in balanced units, a mode that is coupled by less counts as not coupled
NO_OFFSET = 1e-16  # a servo's steady cost, beside its transient's, that is only squared rounding
EQUILIBRIUM = 1e-9  # a target whose derivative is a smaller share of its terms is at rest

# Closed forms of the balls
# Below this radius in nats, a solver cannot resolve `log det X` near `X = I`. A Pade form replaces
# it: a slightly larger set, which changes the value by about `0.2 radius^1.5` at most.
SMALL_RADIUS = 1e-4
LOG_SERIES = 1e-3  # below this `e - log(1 + e)` cancels, and four terms of its series are better
SERIES_BUDGET = 1e-5  # only a KL budget below this, in nats, is worth the time of that series
MODERATE_GROWTH = 1e3  # up to this growth of a variance, a Cholesky factor is as good as `eigh`
ADMISSIBLE = 1e-10  # a dual function keeps its multiplier this far from a pole, which is rounded
SECULAR_RESIDUAL = 1e-15  # Newton's method on a secular equation has reached rounding

# A divergence that is known only by the values of its `phi`
CHORD_SAG = 2e-10  # of a value: a table this fine leaves the fast path's gap within its default
SHORTEST_CELL = 1e-15  # a few units of rounding, below which a cell cannot be halved
LARGEST_FACTOR = 1e30  # a ball in which a variance can grow by more counts as unbounded
NARROWEST_FLAT = 1e-6  # a smooth `phi` exceeds its rounding here, so a zero is a dead zone
SMALL_GROWTH = 1e-2  # below this growth of a variance, chords beat a solver's own curve
PROBE_STEP = 1e-8  # the root of rounding, at which a difference quotient is best

# Conic solvers
CLARABEL_GAP = 1e-9  # a tenth of its default, since repairing a point costs some of the accuracy
SCS_RESIDUAL = 1e-8  # its default is far too loose for a bracket
QUICK_GAP = 1e-7  # for a first try without iterative refinement, which is less accurate
PRECISE_GAP = 1e-10  # for the small programs behind a check, where time does not matter
RETRY_REGULARISATION = 1e-7  # ten times Clarabel's default, for a failed factorisation
RETRY_SWITCH_STEP = 1e-3  # a retry keeps its primal-dual scaling down to steps this short
RETRY_LEAST_STEP = 1e-6  # and gives up only at steps this short
LEAST_SECONDS = 1e-3  # a solver takes a time limit of zero for none, or refuses it

# Sets that are known only by their constraints, scaled to size one
NOISE = 1e-7  # sizes below this cannot be told from a solver's error
SET_RESOLUTION = 1e-8  # a solver's error on a round set; it grows as one over the set's depth
LEAST_DEPTH = 1e-5  # but no thinner set is excused for a still larger error
THIN = 1e-3  # a set of less depth is centred
WELL_SCALED = 30.0  # a unit within this factor of the members will do
UNIT_GROWTH = 1e4  # a unit in which the set seems unbounded grows by this factor
CENTRAL = 0.05  # a Newton step this short beside the slack has found the analytic centre
FAR = 1e6  # a variable that nothing bounds has no centre, and is held to about this distance
DEPENDENT = 1e-12  # equations, or variables, this close to dependent count as dependent
FEASIBLE = 1e-13  # the rounding that is left in an equation after a projection onto it
DUAL_REACH = 1e3  # a dual cone has no bound, so a repair may go this far along its interior ray
EXACT_OUTPUT = 1e-9  # a noise-free output that sees a direction more faintly does not reveal it
FREE_ERROR = 1e-6  # an error with a lower price is a solver's noise, so its gain is not read off

# Decision-dependent sets
# The most that `|sigma|` may be in `tau = threshold (1 + e^sigma)`. There one term of the recursion
# is `e^18` times the others, which costs half the digits; going on could gain only `e^-18`.
SIGMA_RANGE = 18.0
SPENDING_ERROR = 1e-12  # of the logarithm of the multiplier's gap at which a budget is spent
SPENDING_MARGIN = 1e-11  # ten times that is added, so that the budget is never overspent
OUT_OF_RANGE = 1e-9  # a smaller move outside a singular nominal's range is rounding
ZERO_BUDGET = 1e-24  # what rounding leaves of a budget of zero, in nats, which is no unit
LEAST_PULL = 1e-3  # a vanishing move of the mean keeps this size, or it could never grow
ASCENT_SETTLED = 1e-7  # the lower bound has stopped rising
BOUND_SETTLED = 1e-10  # a controller's bound has fallen as far as rounding allows
STEADY_GAP = 1e-6  # the default on an infinite horizon, where the bracket closes
GAIN_PROGRESS = 1e-9  # a filter gain at one `tau` is good enough once it gains less
OWN_GAP = 1e-2  # a design that a filter for its own worst noise beats by this share has stalled
EDGE_MARGIN = 2e-7  # above the least admissible `tau`: a fifth of the gap that is accepted
NARROWEST_PIECE = 1e-10  # two values of `tau` this close have the same design, to rounding
FACTOR_SEARCH = 1e-5  # five digits of the largest factor on a set that is too large

# Minimisers
ARMIJO = 1e-4  # the customary share of its predicted gain that a step must achieve
NO_PROMISE = 1e-4  # a descent ends at once where a step promises this share of the tolerance
LEAST_CURVATURE = 1e-9  # of the value: keeps the scaling of a flat `sigma` finite
GAIN_RIDGES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6  # longer strides lose a large set's minimum
LEAST_RIDGE = 1e-14  # outweighs the rounding that a huge gain could draw from a singular price
GAIN_DAMPING = 1e-3  # of the price in a filter gain's Hessian: what seems free seldom is
INNOVATION_DAMPING = 1e-12  # of its other factor, which two good sensors leave nearly singular
FLAT = 1e-14  # a smaller fall in the value is rounding, and does not move a line search's bracket
PRICE_SEARCH = 1e-8  # on the logarithm of the price at which a limit is just kept
DUAL_SEARCH = 1e-4  # of that price: the lower bound is flat at its best, and keeps eight digits
FINE_SEARCH = 1e-7  # on `log tau`; the value's error is its square, which is rounding
CVAR_SEARCH = 1e-6  # likewise, for twelve digits of a bound that holds at every `tau`
COARSE_SEARCH = 1e-5  # ten digits, where each value takes a search or a sweep follows
START_SEARCH = 1e-2  # where the result only starts a descent
OFF_SINGULAR = 1e-3  # a zero column of W-DRC's root is stationary, so its search starts this far
WDRC_VALUE = 1e-15  # that search goes on to rounding, as the one over the penalty compares values
WDRC_GRADIENT = 1e-9  # or to a gradient whose square is rounding
PROOF_SETTLED = 1e-13  # more bits are of no use once the ends of a proof move by less
NARROWEST_RESONANCE = 1e-6  # of its frequency: nearer to an undamped pole, a spline rings

# Statistics
TEST_LEVEL = 0.01  # a test of a calibration's assumptions fails at a p-value below this
OFFSET_LEVEL = 1e-6  # the chance that a log without an offset is said to have one
SAMPLING_LEVEL = 1e-9  # the chance that a simulated quantile is short, or a zero mean is refused
FIT_GAIN = 1e-7  # the log-likelihood that a fit may leave
FIT_SHRINKAGE = 1e10  # a variance that has shrunk by this factor is on its way to zero
REFIT_GAIN = 1e-3  # a resample may leave more, as only a quantile of the refits is used
REFIT_SHRINKAGE = 1e3  # and is given up sooner, as it starts from its own truth
LEAST_SCORING_STEP = 1e-6  # Fisher scoring has stalled once its step is cut to this share
FILTER_SETTLED = 1e-12  # a fall of `log det Sigma`, or a power of `A - K C`, that no longer counts
COLLINEAR = 1e-8  # regressors this close to dependent add no degree of freedom
NOISE_FREE = 1e-13  # innovations below this share of an output are its rounding
GAP_GROWTH = 1e9  # if a prediction's error grows more over a gap, the next noise is lost
COARSE_CLOCK = 0.1  # where this share of the stamps repeat, the clock is slower than the log
FORGOTTEN = 1e-4  # a warm-up lasts until the loop's slowest mode has shrunk to this share
SAME_COST = 1e-9  # costs this close are one bar of a histogram
