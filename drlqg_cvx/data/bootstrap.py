"""The parametric bootstrap that sizes the balls of `calibrate`."""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import ProblemError
from ..thresholds import REFIT_GAIN
from ..utils.input import as_count
from ..utils.linalg import Array, inner
from ..utils.runtime import progress_bar
from .likelihood import Likelihood, Point

# And is given up sooner, as it starts from its own truth.
REFIT_SHRINKAGE = 1e3


MAX_CONFIDENCE = 0.999

# The smallest plant takes about 0.2 microseconds for each row of each resample, and at least 0.1
# milliseconds a resample. At these limits it takes hours, and a larger plant takes days.
_MOST_SIMULATED_ROWS = 10**11
_MOST_RESAMPLES = 10**7


def count_resamples(resamples: int | None, confidence: float, rows: int) -> int:
    """How many logs of this length to draw: by default, enough to leave ten outside the balls."""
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


@dataclass(frozen=True)
class Bootstrap:
    """Draws logs from a fit, and fits each again, to see how far a fit may be from the truth.

    Attributes:
        count: The number of logs to draw.
        confidence: The share of them whose balls must contain the first fit.
        rng: The source of the draws.
        progress: Whether to show a progress bar.
    """

    count: int
    confidence: float
    rng: np.random.Generator
    progress: bool = False

    def radii(self, model: Likelihood, fit: Point, N: int) -> dict[str, float] | None:
        """The radius for each noise that is fitted, by role.

        It is `None` where too many resamples are fitted best by a singular covariance.
        """
        if np.linalg.eigvalsh(fit.information[0])[0] < 1:  # a standard error above 100%
            return None
        by_role = self._divergences(model, fit, N)
        roles = [role for role, source in model.sources.items() if source.unknowns]
        divergences = np.array([by_role[role] for role in roles])

        # All radii sit at one rank: the lowest at which enough resamples are inside every ball.
        ranks = divergences.argsort(axis=1).argsort(axis=1)
        inside_from = np.sort(ranks.max(axis=0))
        enough = min(math.ceil(self.confidence * (self.count + 1)), self.count)
        radii = np.sort(divergences, axis=1)[:, inside_from[enough - 1]]
        if not np.isfinite(radii).all():
            return None
        return dict(zip(roles, radii.tolist(), strict=True))

    def _divergences(self, model: Likelihood, fit: Point, N: int) -> dict[str, Array]:
        """For each noise, the divergence from the fit to each refit; infinite if that failed."""
        batch = max(1, model.batch(N))
        process, measurement = [], []
        with progress_bar(self.progress, "calibrate", self.count) as advance:
            for done in range(0, self.count, batch):
                size = min(batch, self.count - done)
                model, e = model.resample(fit, size, N, self.rng)
                start = model.at(e, *(np.repeat(X, size, axis=0) for X in (fit.Hw, fit.Hv, fit.K)))
                refit, found = model.maximise(e, start, tol=REFIT_GAIN, reach=REFIT_SHRINKAGE)
                process.append(np.where(found, _divergence(fit.Hw, refit.Hw), np.inf))
                measurement.append(np.where(found, _divergence(fit.Hv, refit.Hv), np.inf))
                for _ in range(size):
                    advance("resamples")
        return {"process": np.concatenate(process), "measurement": np.concatenate(measurement)}


def _divergence(truth: Array, centre: Array) -> Array:
    """`KL(N(0, T T') || N(0, H H'))` for the square factors `T` and `H`."""
    X = np.linalg.solve(centre, truth)
    return np.maximum((inner(X, X) - X.shape[-1]) / 2 - np.linalg.slogdet(X)[1], 0.0)
