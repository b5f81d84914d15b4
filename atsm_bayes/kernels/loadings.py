"""Bond loadings of the discrete-time Gaussian affine model."""

import numpy as np

from atsm_bayes.kernels.jit import Array, Indices, Size, count, kernel, work_vector


@kernel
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
    for n in range(longest):
        step = rate_intercept
        for i in range(m):
            loading, exposure = rate_loadings[i], 0.0
            for j in range(m):
                loading += transition[j, i] * b[n, j]
                exposure += cov[i, j] * b[n, j]
            b[n + 1, i] = loading
            step += b[n, i] * (drift[i] - 0.5 * exposure)
        a[n + 1] = a[n] + step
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

    rate_loadings_bar, drift_bar = np.zeros(m), np.zeros(m)
    transition_bar, cov_bar = np.zeros((m, m)), np.zeros((m, m))
    rate_intercept_bar, a_bar = 0.0, 0.0
    b_bar = work_vector(size)
    for n in range(a.size - 2, -1, -1):
        a_bar += a_seed[n + 1]
        rate_intercept_bar += a_bar
        for i in range(m):
            b_bar[i] = b_seed[n + 1, i]
        for i in range(m):
            rate_loadings_bar[i] += b_bar[i]
            drift_bar[i] += a_bar * b[n, i]
            carried = a_bar * drift[i]
            for j in range(m):
                transition_bar[i, j] += b[n, i] * b_bar[j]
                cov_bar[i, j] -= 0.5 * a_bar * b[n, i] * b[n, j]
                carried += transition[i, j] * b_bar[j]
                carried -= 0.5 * a_bar * (cov[i, j] + cov[j, i]) * b[n, j]
            b_seed[n, i] += carried
    return rate_intercept_bar, rate_loadings_bar, drift_bar, transition_bar, cov_bar
