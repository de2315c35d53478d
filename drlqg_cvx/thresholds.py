"""Numerical tolerances, with their reasons. Each is relative, unless its reason gives a unit."""

# The judge, and the checks
AGREEMENT = 1e-9  # by this share two sound floating-point computations of a cost may always differ
SOLVER_AGREEMENT = 1e-6  # `AGREEMENT`, where a conic solver finds the points that are checked
FAST_GAP = 1e-9  # the fast path's default, which leaves it a few digits above rounding
CONIC_GAP = 1e-5  # the default wherever a conic solver is behind a number, after its repair
DESCENT_PROGRESS = 1e-7  # a descent that gains a smaller share of the value has converged
NEGLIGIBLE_COST = 1e-6  # a step that costs less of the others, or of its terms, is scaled by those
TIE = 1e-13  # a bound or a divergence that is off by this share has only been rounded

# Floors, which keep a quotient, a square or a logarithm in the range of float64
TINY = 1e-300  # stands for a zero size in a divisor or a logarithm
TINY_ROOT = 1e-150  # the least number that still has a square
TINY_START = 1e-100  # keeps a secular equation off zero, moves no digit, and cannot underflow
LARGEST_SQUARED = 1e150  # the largest number whose square still fits in float64, with room to spare

# Ranks and pivots
SAFE_PIVOT = 1e-11  # a squared Cholesky pivot or an eigenvalue below this share is lost in rounding
NEW_DIRECTION = 1e-10  # a direction that adds less to a subspace or a range is rounding
EIGENVALUE_ROUNDING = 1e-14  # the error of an eigenvalue, beside the largest

# What a user gives
SAME_PERIOD = 1e-9  # sampling periods this close differ only in how they were computed

# Riccati and Lyapunov recursions
GAIN_ERROR_WEIGHT = 1e-4  # an error in a gain enters the cost squared, so it counts this much

# Algebraic equations
RICCATI_SETTLED = 1e-13  # Newton's method stops when `P` is this close to its limit
RICCATI_USABLE = 1e-8  # and has failed if it never came this close
HIDDEN_MODE = 1e-10  # in balanced units, a mode that is coupled by less counts as not coupled

# Closed forms of the balls
# Below this radius in nats, a solver cannot resolve `log det X` near `X = I`. A Pade form replaces
# it: a slightly larger set, which changes the value by about `0.2 radius^1.5` at most.
SMALL_RADIUS = 1e-4
SERIES_BUDGET = 1e-5  # only a KL budget below this, in nats, is worth the time of that series
MODERATE_GROWTH = 1e3  # up to this growth of a variance, a Cholesky factor is as good as `eigh`
ADMISSIBLE = 1e-10  # a dual function keeps its multiplier this far from a pole, which is rounded
SECULAR_RESIDUAL = 1e-15  # Newton's method on a secular equation has reached rounding

# A divergence that is known only by the values of its `phi`
SHORTEST_CELL = 1e-15  # a few units of rounding, below which a cell cannot be halved
NARROWEST_FLAT = 1e-6  # a smooth `phi` exceeds its rounding here, so a zero is a dead zone

# Sets that are known only by their constraints, scaled to size one
NOISE = 1e-7  # sizes below this cannot be told from a solver's error
DEPENDENT = 1e-12  # equations, or variables, this close to dependent count as dependent

# Decision-dependent sets
# The most that `|sigma|` may be in `tau = threshold (1 + e^sigma)`. There one term of the recursion
# is `e^18` times the others, which costs half the digits; going on could gain only `e^-18`.
SIGMA_RANGE = 18.0
SPENDING_ERROR = 1e-12  # of the logarithm of the multiplier's gap at which a budget is spent
ASCENT_SETTLED = 1e-7  # the lower bound has stopped rising

# Minimisers
ARMIJO = 1e-4  # the customary share of its predicted gain that a step must achieve
GAIN_DAMPING = 1e-3  # of the price in a filter gain's Hessian: what seems free seldom is
FINE_SEARCH = 1e-7  # on `log tau`; the value's error is its square, which is rounding
COARSE_SEARCH = 1e-5  # ten digits, where each value takes a search or a sweep follows
START_SEARCH = 1e-2  # where the result only starts a descent

# Statistics
TEST_LEVEL = 0.01  # a test of a calibration's assumptions fails at a p-value below this
REFIT_GAIN = 1e-3  # a resample may leave more, as only a quantile of the refits is used
FILTER_SETTLED = 1e-12  # a fall of `log det Sigma`, or a power of `A - K C`, that no longer counts
FORGOTTEN = 1e-4  # a warm-up lasts until the loop's slowest mode has shrunk to this share
