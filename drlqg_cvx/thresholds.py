"""Every numerical tolerance, with its reason."""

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
