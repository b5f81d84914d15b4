"""Features of samples of yields, after section 5.2 of Lemke (2005).

Samples are stacked as (sample, date, maturity). They share their missing cells, which are NaN.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from atsm_bayes.support.types import Array

type Mask = NDArray[np.bool_]
type Features = dict[str, tuple[tuple[str, ...], Array]]

PROBABILITIES = np.arange(1, 100) / 100
#: A maturity with fewer changes than this gets NaN for their features.
FEWEST_CHANGES = 8
# Densities are given at 161 points, within four standard deviations of no change.
_GRID = np.linspace(-4, 4, 161)
_BINS_PER_POINT = 4


class ChangeGrid:
    """Where the density of each maturity's changes is estimated, and with what bandwidth.

    The observed yields set both, so that every sample is smoothed alike.
    """

    def __init__(self, observed: Array) -> None:
        self.present = ~np.isnan(np.diff(observed, axis=0))
        self.sd, self.bandwidth = np.full((2, observed.shape[1]), np.nan)
        for column, changes in enumerate(np.diff(observed, axis=0).T):
            changes = changes[self.present[:, column]]
            if changes.size >= FEWEST_CHANGES and changes.std() > 0:
                sd = self.sd[column] = changes.std()
                # Silverman's rule. Rates that often stay put would leave it no bandwidth at all.
                middle = np.ptp(np.quantile(changes, [0.25, 0.75])) / 1.34
                self.bandwidth[column] = 0.9 * np.clip(middle, sd / 4, sd) * changes.size**-0.2
        self.points = np.outer(self.sd, _GRID)

    def density(self, changes: Array, column: int) -> Array:
        """A Gaussian kernel estimate for each row of `changes`, by binning them first."""
        points, bandwidth = self.points[column], self.bandwidth[column]
        width = (points[1] - points[0]) / _BINS_PER_POINT
        margin = int(5 * bandwidth / width)
        bins = (points.size - 1) * _BINS_PER_POINT + 1 + 2 * margin
        position = np.rint((changes - points[0]) / width) + margin
        inside = (position >= 0) & (position < bins)
        cells = (position + bins * np.arange(len(changes))[:, None])[inside].astype(np.int64)
        counts = np.bincount(cells, minlength=bins * len(changes)).reshape(-1, bins)
        heights = counts / (changes.shape[1] * width)
        smooth = gaussian_filter1d(heights, bandwidth / width, mode="constant")
        return smooth[:, margin : bins - margin : _BINS_PER_POINT]


def _mean(samples: Array, present: Mask) -> Array:
    """Over the dates present, which are a (date, maturity) mask. NaN if there are none."""
    return np.where(present, samples, 0.0).sum(axis=1) / present.sum(axis=0)


def yield_features(yields: Array, present: Mask, grid: ChangeGrid) -> Features:
    """Those that need no model."""
    shape = len(yields), yields.shape[2]
    sd, skewness, kurtosis = np.full((3, *shape), np.nan)
    quantile = np.full((*shape, PROBABILITIES.size), np.nan)
    density = np.full((*shape, _GRID.size), np.nan)
    for column in np.flatnonzero(np.isfinite(grid.sd)):
        changes = np.diff(yields[..., column], axis=1)[:, grid.present[:, column]]
        sd[:, column] = changes.std(axis=1)
        standard = (changes - changes.mean(axis=1, keepdims=True)) / sd[:, column, None]
        squares = standard * standard
        skewness[:, column] = (squares * standard).mean(axis=1)
        kurtosis[:, column] = (squares * squares).mean(axis=1) - 3
        quantile[:, column] = np.quantile(changes, PROBABILITIES, axis=1).T
        density[:, column] = grid.density(changes, int(column))
    return {
        "mean_yield": (("maturity",), _mean(yields, present)),
        "change_sd": (("maturity",), sd),
        "change_skewness": (("maturity",), skewness),
        "change_excess_kurtosis": (("maturity",), kurtosis),
        "change_quantile": (("maturity", "probability"), quantile),
        "change_density": (("maturity", "point"), density),
    }


def residual_features(residuals: Array, present: Mask, in_norm: Mask, lags: int) -> Features:
    """Autocorrelations, and the largest absolute cross-correlation among the columns `in_norm`."""
    centred = np.where(present, residuals - _mean(residuals, present)[:, None], 0.0)
    standard = centred / np.linalg.norm(centred, axis=1, keepdims=True)
    own, norm = np.empty((len(standard), standard.shape[2], lags)), np.empty((len(standard), lags))
    chosen = np.ascontiguousarray(standard[..., in_norm & (present.sum(axis=0) > 1)])
    for lag in range(1, lags + 1):
        own[..., lag - 1] = np.einsum("stn,stn->sn", standard[:, lag:], standard[:, :-lag])
        norm[:, lag - 1] = np.abs(chosen[:, lag:].mT @ chosen[:, :-lag]).max(axis=(1, 2), initial=0)
    return {
        "residual_autocorrelation": (("maturity", "lag"), own),
        "residual_norm": (("lag",), norm),
    }


def fit_features(errors: Array, present: Mask) -> Features:
    # What is left at an exactly priced maturity is rounding, which should not be compared.
    errors = np.where(np.abs(errors) < 1e-8, 0.0, errors)
    return {
        "fit_bias": (("maturity",), _mean(errors, present)),
        "fit_rmse": (("maturity",), np.sqrt(_mean(errors * errors, present))),
    }


def regression_loadings(yields: Array, present: Mask, states: Array) -> Features:
    """The slopes of each maturity's yield on the (sample, date, state)."""
    slopes = np.full((len(states), yields.shape[2], states.shape[2]), np.nan)
    sound = np.isfinite(states).all(axis=(1, 2))
    patterns, pattern_of = np.unique(present.T, axis=0, return_inverse=True)
    for number, dates in enumerate(patterns):
        if dates.sum() > states.shape[2]:
            columns = np.flatnonzero(pattern_of == number)
            x = states[np.ix_(sound, dates)]
            x = x - x.mean(axis=1, keepdims=True)
            # States may differ in units by many orders, or be collinear.
            size = np.linalg.norm(x, axis=1, keepdims=True).clip(1e-150)
            found = np.linalg.pinv(x / size, rtol=1e-9) @ yields[np.ix_(sound, dates, columns)]
            slopes[np.ix_(sound, columns)] = found.mT / size
    return {"regression_loadings": (("maturity", "factor"), slopes)}
