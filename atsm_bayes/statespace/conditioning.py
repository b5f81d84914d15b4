"""A normal state given some of a measurement's quantities, on all the draws at once."""

import numpy as np

from atsm_bayes.statespace.observations import Measurement
from atsm_bayes.support.types import Array


def gain(measured: Measurement, mean: Array, cov: Array, seen: Array) -> tuple[Array, Array]:
    """The Kalman gain on the quantities that are `seen`, and the state's covariance after them.

    The measurement is linearised at `mean`, and its errors may be correlated or zero.
    """
    slopes, root = measured.mean.jacobian(mean)[:, seen], measured.error_root[:, seen]
    exposure = slopes @ cov
    weights = np.linalg.solve(exposure @ slopes.mT + root @ root.mT, exposure).mT
    after = cov - weights @ exposure
    return weights, (after + after.mT) / 2


def given_each_row(measured: Measurement, mean: Array, cov: Array, rows: Array) -> Array:
    """By draw, row and state: the mean given that row alone. A cell that is NaN is not seen."""
    states, expected = np.empty((len(mean), len(rows), mean.shape[-1])), measured.mean.at(mean)
    patterns, numbers = np.unique(~np.isnan(rows), axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        own = numbers == number
        surprises = rows[own][:, seen] - expected[:, None, seen]
        states[:, own] = mean[:, None] + surprises @ gain(measured, mean, cov, seen)[0].mT
    return states
