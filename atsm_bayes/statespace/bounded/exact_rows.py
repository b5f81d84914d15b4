"""The filter's update on one affine series that has no error, and its adjoint."""

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, work_vector
from atsm_bayes.support.types import Array


@inlined
def observe_exactly(
    size: Size, value: float, loading: Array, mean: Array, cov: Array, kept: Array
) -> float:
    """Condition `mean` and `cov` on loading' x = value, and give its log density.

    `kept`, of m + 2 rows, takes the covariance and the mean as they were, and their product.
    """
    m, variance, surprise = count(size), 0.0, value
    for j in range(m):
        exposure = 0.0
        for k in range(m):
            kept[j, k] = cov[j, k]
            exposure += cov[j, k] * loading[k]
        kept[m, j], kept[m + 1, j] = mean[j], exposure
        variance += loading[j] * exposure
        surprise -= loading[j] * mean[j]
    for j in range(m):
        mean[j] += kept[m + 1, j] * surprise / variance
        for k in range(m):
            cov[j, k] -= kept[m + 1, j] * kept[m + 1, k] / variance
    return -0.5 * (np.log(2.0 * np.pi * variance) + surprise * surprise / variance)


@inlined
def observe_exactly_adjoint(
    size: Size,
    value: float,
    loading: Array,
    kept: Array,
    mean_bar: Array,
    cov_bar: Array,
    loading_bar: Array,
) -> tuple[float, float]:
    """Carry the gradients in the moments back. Gives those in the value and in its variance."""
    m, variance, surprise = count(size), 0.0, value
    for j in range(m):
        variance += loading[j] * kept[m + 1, j]
        surprise -= loading[j] * kept[m, j]
    exposure_bar, score = work_vector(size), surprise / variance
    pushed, squeezed = 0.0, 0.0
    for j in range(m):
        pull = 0.0
        for k in range(m):
            pull += cov_bar[j, k] * kept[m + 1, k] / variance
        exposure_bar[j] = mean_bar[j] * score - 2.0 * pull
        pushed += mean_bar[j] * kept[m + 1, j] / variance
        squeezed += pull * kept[m + 1, j] / variance
    value_bar = pushed - score
    variance_bar = squeezed - pushed * score + 0.5 * (score * score - 1.0 / variance)
    for j in range(m):
        exposure_bar[j] += variance_bar * loading[j]
    for j in range(m):
        mean_bar[j] -= value_bar * loading[j]
        loading_bar[j] += variance_bar * kept[m + 1, j] - value_bar * kept[m, j]
        for k in range(m):
            loading_bar[j] += kept[j, k] * exposure_bar[k]
            cov_bar[j, k] += 0.5 * (exposure_bar[j] * loading[k] + loading[j] * exposure_bar[k])
    return value_bar, variance_bar
