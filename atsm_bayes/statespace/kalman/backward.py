"""A path of the state given all the data, sampled backward from any filter's normal moments."""

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, kernel, work_matrix, work_vector
from atsm_bayes.backend.linalg.kernels import sandwich_into, symmetrise_into
from atsm_bayes.support.types import Array

# A direction with less than this share of its variance left is known exactly.
_KNOWN = 1e-14


@inlined
def positive_level(mean: float, variance: float) -> float:
    """A filtered mean, bent smoothly onto the positive numbers within its standard deviation."""
    return 0.5 * (mean + np.sqrt(mean**2 + variance))


@kernel
def backward_path(
    size: Size,
    means: Array,
    covs: Array,
    intercept: Array,
    transition: Array,
    cov: Array,
    cov_slopes: Array,
    noise: Array,
) -> Array:
    """A joint draw of the path, from standard normals shaped like it. Zeros give its mean.

    The shocks' covariance is `cov` plus each of `cov_slopes` times a leading state's level.
    """
    n, m = len(means), count(size)
    path, gap, scale = means.copy(), work_vector(size), work_vector(size)
    left, cross, ahead = work_matrix(size), work_matrix(size), work_matrix(size)
    for t in range(n - 1, -1, -1):
        symmetrise_into(m, covs[t], left)
        if t < n - 1:
            sandwich_into(m, transition, left, cross, ahead)
            for i in range(m):
                gap[i] = path[t + 1, i] - intercept[i]
                for j in range(m):
                    gap[i] -= transition[i, j] * means[t, j]
                    ahead[i, j] += cov[i, j]
                    for k in range(len(cov_slopes)):
                        level = positive_level(means[t, k], covs[t, k, k])
                        ahead[i, j] += level * cov_slopes[k, i, j]
                scale[i] = ahead[i, i]
            # Each element of the next state in turn is an exact observation of this one.
            for k in range(m):
                precision = 1.0 / ahead[k, k] if ahead[k, k] > _KNOWN * scale[k] else 0.0
                for i in range(m):
                    path[t, i] += precision * cross[k, i] * gap[k]
                    for j in range(m):
                        left[i, j] -= precision * cross[k, i] * cross[k, j]
                for i in range(k + 1, m):
                    share = precision * ahead[i, k]
                    gap[i] -= share * gap[k]
                    for j in range(m):
                        cross[i, j] -= share * cross[k, j]
                        ahead[i, j] -= share * ahead[k, j]
        for k in range(m):
            if left[k, k] > _KNOWN * abs(covs[t, k, k]):
                per_sd = 1.0 / np.sqrt(left[k, k])
                for i in range(k, m):
                    gap[i] = per_sd * left[i, k]
                    path[t, i] += gap[i] * noise[t, k]
                    for j in range(k + 1, i + 1):
                        left[i, j] -= gap[i] * gap[j]
    return path
