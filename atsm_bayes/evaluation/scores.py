"""Scores of forecast draws against outcomes, and tests of equal accuracy."""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from atsm_bayes.support.types import Array

# The density is a normal kernel estimate on draws shrunk by this toward their mean, which keeps
# their variance. A narrower kernel would overstate the penalty beyond the most extreme draw.
_SHRINKAGE = 0.9


def _crps(draws: Array, outcomes: Array) -> Array:
    """E|X - y| - E|X - X'| / 2. Only distinct pairs count, so that few draws bring no bias."""
    n, errors = draws.shape[-1], np.sort(draws - outcomes[..., None])
    return (np.abs(errors) - errors * np.arange(1 - n, n, 2) / (n - 1)).mean(axis=-1)


def score(draws: Array, outcomes: Array) -> dict[str, Array]:
    """Draws lie along the last axis. A missing outcome scores NaN."""
    mean, sd = draws.mean(axis=-1), draws.std(axis=-1).clip(1e-9)
    seen = np.where(np.isnan(outcomes), mean, outcomes)
    width = (np.sqrt(1 - _SHRINKAGE**2) * sd)[..., None]
    gaps = ((seen - mean)[..., None] - _SHRINKAGE * (draws - mean[..., None])) / width
    low, high = np.quantile(draws, [0.05, 0.95], axis=-1)
    scores = {
        "error": seen - mean,
        "crps": _crps(draws, seen),
        "log_score": logsumexp(
            -(gaps**2) / 2, axis=-1, b=1 / (draws.shape[-1] * width * np.sqrt(2 * np.pi))
        ),
        "covered": (low <= seen) & (seen <= high),
        "pit": (draws <= seen[..., None]).mean(axis=-1),
    }
    forecasts = {"outcome": outcomes, "mean": mean, "q05": low, "q95": high}
    return forecasts | {name: np.where(np.isnan(outcomes), np.nan, x) for name, x in scores.items()}


def diebold_mariano(differences: Array, horizon: int) -> float:
    """The two-sided p-value of a zero mean loss difference, for forecasts `horizon` steps ahead.

    It has Harvey, Leybourne and Newbold's correction. Bartlett weights stand in where the
    truncated sum of autocovariances is not positive.
    """
    gaps = differences[~np.isnan(differences)]
    n = len(gaps)
    if n < 2 * horizon + 2 or np.ptp(gaps) == 0:
        return np.nan
    centred = gaps - gaps.mean()
    covariances = np.array([centred[lag:] @ centred[: n - lag] for lag in range(horizon)]) / n
    variance = 2 * covariances.sum() - covariances[0]
    if variance <= 0:
        variance = 2 * covariances @ (1 - np.arange(horizon) / horizon) - covariances[0]
    correction = (n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n
    return float(2 * stats.t.sf(abs(gaps.mean()) * np.sqrt(n * correction / variance), n - 1))
