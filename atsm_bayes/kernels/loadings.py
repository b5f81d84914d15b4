"""Bond loadings of the discrete-time Gaussian affine model."""

import numpy as np

from atsm_bayes.kernels.jit import (
    Array,
    Indices,
    Size,
    count,
    kernel,
    span,
    subkernel,
    work_matrix,
    work_vector,
)
from atsm_bayes.kernels.linalg import symmetrise_into


@subkernel
def _recursion(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    drift: Array,
    transition: Array,
    cov: Array,
    periods: Indices,
) -> tuple[Array, Array]:
    m = count(size)
    longest = 0
    for n in periods:
        if n < 1:
            raise ValueError("A maturity must be at least one period.")
        longest = max(longest, n)
    a, b = np.zeros(longest + 1), np.zeros((longest + 1, m))
    # Each step waits for the last, so the running values stay out of the arrays.
    intercept, loadings, earlier = 0.0, work_vector(size), work_vector(size)
    for i in range(m):
        loadings[i] = 0.0
    for n in span(1, longest + 1):
        step = rate_intercept
        for i in range(m):
            earlier[i] = loadings[i]
        for i in range(m):
            loading, exposure = rate_loadings[i], 0.0
            for j in range(m):
                loading += transition[j, i] * earlier[j]
                exposure += cov[i, j] * earlier[j]
            loadings[i] = loading
            step += earlier[i] * (drift[i] - 0.5 * exposure)
        a[n] = intercept = intercept + step
        for i in range(m):
            b[n, i] = loadings[i]
    return a, b


@kernel
def gaussian_loadings(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    drift: Array,
    transition: Array,
    cov: Array,
    periods: Indices,
) -> tuple[Array, Array]:
    """Intercepts a_n / n and loadings b_n / n of the n-period yields, from a_0 = 0, b_0 = 0 and

    a_{n+1} = a_n + rate_intercept + b_n' drift - b_n' cov b_n / 2
    b_{n+1} = transition' b_n + rate_loadings
    """
    m = count(size)
    a, b = _recursion(size, rate_intercept, rate_loadings, drift, transition, cov, periods)
    intercepts, loadings = np.empty(periods.size), np.empty((periods.size, m))
    for row in range(periods.size):
        n = periods[row]
        intercepts[row] = a[n] / n
        for i in range(m):
            loadings[row, i] = b[n, i] / n
    return intercepts, loadings


@kernel
def gaussian_loadings_adjoint(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    drift: Array,
    transition: Array,
    cov: Array,
    periods: Indices,
    intercepts_bar: Array,
    loadings_bar: Array,
) -> tuple[float, Array, Array, Array, Array]:
    m = count(size)
    a, b = _recursion(size, rate_intercept, rate_loadings, drift, transition, cov, periods)
    a_seed, b_seed = np.zeros(a.size), np.zeros((a.size, m))
    for row in range(periods.size):
        n = periods[row]
        a_seed[n] += intercepts_bar[row] / n
        for i in range(m):
            b_seed[n, i] += loadings_bar[row, i] / n

    rate_intercept_bar, a_bar = 0.0, 0.0
    b_bar, later, b_bar_sum, b_sum = (
        work_vector(size),
        work_vector(size),
        work_vector(size),
        work_vector(size),
    )
    cross, squares, both = work_matrix(size), work_matrix(size), work_matrix(size)
    symmetrise_into(m, cov, both)
    for i in range(m):
        b_bar[i] = b_bar_sum[i] = b_sum[i] = 0.0
        for j in range(m):
            cross[i, j] = squares[i, j] = 0.0
    for position in span(1, a.size):
        after = np.uint64(a.size) - position
        before = after - np.uint64(1)
        a_bar += a_seed[after]
        rate_intercept_bar += a_bar
        for i in range(m):
            later[i] = b_bar[i] + b_seed[after, i]
        for i in range(m):
            weighted, carried = a_bar * b[before, i], drift[i]
            b_bar_sum[i] += later[i]
            b_sum[i] += weighted
            for j in range(m):
                cross[i, j] += b[before, i] * later[j]
                squares[i, j] += weighted * b[before, j]
                carried -= both[i, j] * b[before, j]
            carried *= a_bar
            for j in range(m):
                carried += transition[i, j] * later[j]
            b_bar[i] = carried

    rate_loadings_bar, drift_bar = np.empty(m), np.empty(m)
    transition_bar, cov_bar = np.empty((m, m)), np.empty((m, m))
    for i in range(m):
        rate_loadings_bar[i], drift_bar[i] = b_bar_sum[i], b_sum[i]
        for j in range(m):
            transition_bar[i, j], cov_bar[i, j] = cross[i, j], -0.5 * squares[i, j]
    return rate_intercept_bar, rate_loadings_bar, drift_bar, transition_bar, cov_bar
