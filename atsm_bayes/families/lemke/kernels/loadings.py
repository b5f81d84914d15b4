"""Bond loadings when the risk-neutral shocks are a mixture of Gaussians."""

import numpy as np

from atsm_bayes.backend.jit import inlined, kernel
from atsm_bayes.statespace.bond_recursion import fill_yields, longest_period
from atsm_bayes.support.types import Array, Indices


@kernel
def _slopes(rate_loadings: Array, transition: Array, periods: Indices) -> Array:
    """b as in the Gaussian model, whose kernel is slower without a fixed size."""
    m, longest = rate_loadings.size, longest_period(periods)
    b = np.zeros((longest + 1, m))
    for n in range(longest):
        for i in range(m):
            b[n + 1, i] = rate_loadings[i]
            for j in range(m):
                b[n + 1, i] += transition[j, i] * b[n, j]
    return b


@inlined
def _log_expectation(
    b: Array, n: int, log_weights: Array, means: Array, covs: Array, shares: Array
) -> float:
    """log E exp(-b_n' shock), by log-sum-exp. `shares` gets each component's share of it."""
    largest, total = -np.inf, 0.0
    for c in range(shares.size):
        exponent = log_weights[c]
        for i in range(b.shape[1]):
            exposure = 0.0
            for j in range(b.shape[1]):
                exposure += covs[c, i, j] * b[n, j]
            exponent += b[n, i] * (0.5 * exposure - means[c, i])
        shares[c], largest = exponent, max(largest, exponent)
    for c in range(shares.size):
        shares[c] = np.exp(shares[c] - largest)
        total += shares[c]
    for c in range(shares.size):
        shares[c] /= total
    return largest + np.log(total)


@kernel
def mixture_loadings(
    rate_intercept: float,
    rate_loadings: Array,
    transition: Array,
    log_weights: Array,
    means: Array,
    covs: Array,
    periods: Indices,
) -> tuple[Array, Array]:
    """Intercepts a_n / n and loadings b_n / n of the n-period yields, from a_0 = 0, b_0 = 0 and

    a_{n+1} = a_n + rate_intercept - log sum_c weight_c exp(-b_n' mean_c + b_n' cov_c b_n / 2)
    b_{n+1} = transition' b_n + rate_loadings
    """
    b, shares = _slopes(rate_loadings, transition, periods), np.empty(log_weights.size)
    a = np.zeros(len(b))
    for n in range(len(b) - 1):
        a[n + 1] = a[n] - _log_expectation(b, n, log_weights, means, covs, shares)
    intercepts, loadings = np.empty(periods.size), np.empty((periods.size, b.shape[1]))
    fill_yields(b.shape[1], rate_intercept, a, b.T, periods, intercepts, loadings)
    return intercepts, loadings


@kernel
def mixture_loadings_adjoint(
    rate_intercept: float,
    rate_loadings: Array,
    transition: Array,
    log_weights: Array,
    means: Array,
    covs: Array,
    periods: Indices,
    intercepts_bar: Array,
    loadings_bar: Array,
) -> tuple[float, Array, Array, Array, Array, Array]:
    b, shares = _slopes(rate_loadings, transition, periods), np.empty(log_weights.size)
    m, a_seed, b_bar = rate_loadings.size, np.zeros(len(b)), np.zeros(b.shape)
    for row in range(periods.size):
        n = periods[row]
        a_seed[n] += intercepts_bar[row] / n
        for i in range(m):
            b_bar[n, i] += loadings_bar[row, i] / n

    rate_loadings_bar, transition_bar = np.zeros(m), np.zeros((m, m))
    log_weights_bar, means_bar = np.zeros(shares.size), np.zeros(means.shape)
    rate_intercept_bar, a_bar, covs_bar = 0.0, 0.0, np.zeros(covs.shape)
    for n in range(len(b) - 2, -1, -1):
        a_bar += a_seed[n + 1]
        rate_intercept_bar += a_bar
        for i in range(m):
            rate_loadings_bar[i] += b_bar[n + 1, i]
            for j in range(m):
                transition_bar[i, j] += b[n, i] * b_bar[n + 1, j]
                b_bar[n, i] += transition[i, j] * b_bar[n + 1, j]
        _log_expectation(b, n, log_weights, means, covs, shares)
        for c in range(shares.size):
            exponent_bar = -a_bar * shares[c]
            log_weights_bar[c] += exponent_bar
            for i in range(m):
                means_bar[c, i] -= exponent_bar * b[n, i]
                slope = -means[c, i]
                for j in range(m):
                    covs_bar[c, i, j] += 0.5 * exponent_bar * b[n, i] * b[n, j]
                    slope += 0.5 * (covs[c, i, j] + covs[c, j, i]) * b[n, j]
                b_bar[n, i] += exponent_bar * slope
    return (
        rate_intercept_bar,
        rate_loadings_bar,
        transition_bar,
        log_weights_bar,
        means_bar,
        covs_bar,
    )
