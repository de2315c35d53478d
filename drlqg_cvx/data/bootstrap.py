"""Choose the radii of the KL balls of `calibrate`, by a parametric bootstrap.

A ball around the fitted covariance should contain the true one. Its radius should therefore be a
quantile of `KL(truth || fit)`, over the logs that might have been recorded. The truth is unknown,
so the bootstrap lets the fit play its part. It draws logs from the fit, fits each again, and takes
a quantile of

    KL(N(0, fit) || N(0, refit)).

There is a ball for each noise, and the confidence is the chance that all of them contain the truth.
"""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np

from ..errors import ProblemError
from ..thresholds import REFIT_GAIN
from ..utils.input import as_count
from ..utils.linalg import Array, inner
from ..utils.runtime import progress_bar
from .likelihood import Likelihood, Point

# The fit of a resample is given up once a variance has shrunk by this factor. It starts from the
# covariances that generated its log, so a variance that falls this far is on its way to zero.
REFIT_SHRINKAGE = 1e3

# The number of resamples grows as `1 / (1 - confidence)`, and is 10,000 at this confidence.
MAX_CONFIDENCE = 0.999

# Limits on the size of a bootstrap. The smallest plant takes about 0.2 microseconds for each row of
# each resample, and at least 0.1 milliseconds for a resample. At these limits it takes up to hours,
# and a larger plant takes days.
_MOST_SIMULATED_ROWS = 10**11
_MOST_RESAMPLES = 10**7


@dataclass(frozen=True)
class Bootstrap:
    """The settings of a parametric bootstrap, which `radii` runs.

    Attributes:
        count: The number of logs to draw.
        confidence: The share of them whose balls must contain the original fit.
        rng: The random number generator.
        progress: Whether to show a progress bar.
    """

    count: int
    confidence: float
    rng: np.random.Generator
    progress: bool = False

    def radii(self, model: Likelihood, fit: Point, N: int) -> dict[str, float] | None:
        """Return the radius for each fitted noise, by role, for a log of `N` rows.

        The result is `None` if the log does not determine the covariances, so that too many
        resamples are fitted best by a singular one.
        """
        # The coordinates are relative changes, so an information below 1 is a standard error above
        # 100%. Then there is no need to simulate.
        if np.linalg.eigvalsh(fit.information[0])[0] < 1:
            return None
        is_fitted = [source.unknowns > 0 for source in model.sources.values()]
        divergences = self._divergences(model, fit, N)[is_fitted]

        # A separate quantile for each noise would not give the confidence for both together. So
        # take all radii at one common rank: the lowest that puts enough resamples in every ball.
        # `ranks[i, j]` is the place of resample `j` among the sorted divergences of noise `i`. A
        # resample is in every ball once the common rank reaches the largest of its own ranks.
        ranks = divergences.argsort(axis=1).argsort(axis=1)
        ranks_needed = np.sort(ranks.max(axis=0))
        # The real log counts as one more draw beside the resamples.
        enough = min(math.ceil(self.confidence * (self.count + 1)), self.count)
        radii = np.sort(divergences, axis=1)[:, ranks_needed[enough - 1]]
        if not np.isfinite(radii).all():
            return None
        return dict(zip(compress(model.sources, is_fitted), radii.tolist(), strict=True))

    def _divergences(self, model: Likelihood, fit: Point, N: int) -> Array:
        """Return `KL(fit || refit)` for each resample, which is infinite if its fit has failed.

        The first row is for the process noise, and the second for the measurement noise.
        """
        batch = max(1, model.batch(N))
        batches = []
        with progress_bar(self.progress, "calibrate", self.count) as advance:
            for done in range(0, self.count, batch):
                size = min(batch, self.count - done)
                model, e = model.resample(fit, size, N, self.rng)
                # Every refit starts from the original fit.
                Hw, Hv, K = (np.repeat(X, size, axis=0) for X in (fit.Hw, fit.Hv, fit.K))
                start = model.at(e, Hw, Hv, K)
                refit, converged = model.maximise(e, start, REFIT_GAIN, REFIT_SHRINKAGE)
                # The factors suffice: a channel of full column rank changes no divergence.
                divergences = _divergence(fit.Hw, refit.Hw), _divergence(fit.Hv, refit.Hv)
                batches.append(np.where(converged, divergences, np.inf))
                for _ in range(size):
                    advance("resamples")
        return np.hstack(batches)


def count_resamples(resamples: int | None, confidence: float, rows: int) -> int:
    """Check the user's number of resamples for a log of so many rows, or choose one for `None`.

    The default is large enough to leave about ten resamples outside the balls, and at least 200.
    """
    default = max(200, round(10 / (1 - confidence)))
    if confidence > MAX_CONFIDENCE:
        raise ProblemError(
            f"confidence must be at most {MAX_CONFIDENCE}, got {confidence}: the bootstrap would "
            f"have to simulate and fit {default:,} logs. For more safety, widen the fitted radii"
        )
    fewest = math.ceil(1 / (1 - confidence))  # with fewer, none could lie outside the balls
    most = min(_MOST_RESAMPLES, _MOST_SIMULATED_ROWS // rows)
    if resamples is None:
        if default > most:
            raise ProblemError(
                f"a confidence of {confidence} takes {default:,} resamples, and the bootstrap "
                f"could not finish more than {most:,} on a log of {rows:,} rows. Lower the "
                "confidence, or take a part of the log"
            )
        return default
    count = as_count("resamples, at this confidence,", resamples, fewest)
    if count > most:
        raise ProblemError(
            f"resamples must be at most {most:,} for a log of {rows:,} rows: each one simulates "
            "and fits a whole log, so the bootstrap could not finish. Leave it out, for the "
            f"default of {default:,}"
        )
    return count


def _divergence(truth: Array, centre: Array) -> Array:
    """Return `KL(N(0, truth truth') || N(0, centre centre'))`, for two square factors.

    With `X = centre^-1 truth` of size `d`, it is `(tr X X' - d) / 2 - log |det X|`.
    """
    X = np.linalg.solve(centre, truth)
    return np.maximum((inner(X, X) - X.shape[-1]) / 2 - np.linalg.slogdet(X).logabsdet, 0.0)
