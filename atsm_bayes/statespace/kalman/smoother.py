"""Filtered and smoothed moments of the state, and joint draws of its whole path.

Every function takes the arguments of `kalman_loglik`, and gives NaN where that gives minus
infinity.
"""

import numpy as np

from atsm_bayes.backend.jit import Size, count, kernel, subkernel, work_matrix, work_vector
from atsm_bayes.backend.linalg.kernels import covariance_root, sandwich_into, transpose
from atsm_bayes.statespace.kalman.gains import Gains, add_information, kalman_gains
from atsm_bayes.statespace.kalman.means import filter_means, smooth_means
from atsm_bayes.statespace.kalman.system import System
from atsm_bayes.support.types import Array


@subkernel
def _nans(shape: tuple[int, ...]) -> Array:
    return np.full(shape, np.nan)


@kernel
def kalman_filter(
    size: Size,
    y: Array,
    obs_intercept: Array,
    design: Array,
    obs_var: Array,
    state_intercept: Array,
    transition: Array,
    state_cov: Array,
    initial_mean: Array,
    initial_cov: Array,
    form: int,
) -> tuple[Array, Array, Array]:
    """By date: the state's mean and covariance given the data so far, and the log density."""
    n, m = y.shape[0], count(size)
    system = System(
        y, obs_intercept, design, obs_var, state_intercept, transition, state_cov,
        initial_mean, initial_cov,
    )  # fmt: skip
    gains, sound = kalman_gains(size, system, form)
    if not sound:
        return _nans((n, m)), _nans((n, m, m)), np.full(n, -np.inf)
    means, _, log_density = filter_means(size, system, y, gains)
    covs = np.empty((n, m, m))
    for s in range(gains.start.size - 1):
        for t in range(gains.start[s], gains.start[s + 1]):
            for j in range(m):
                for k in range(m):
                    covs[t, j, k] = gains.filtered_cov[s, j, k]
    return transpose(means), covs, log_density


@subkernel
def _smoothed_covs(size: Size, design: Array, transition: Array, gains: Gains) -> Array:
    """V = P - P N P, with P the filtered covariance and N the information in later dates."""
    n, m, back = gains.start[-1], count(size), transpose(transition)
    covs, info, pulled = np.empty((n, m, m)), np.zeros((m, m)), work_vector(size)
    half, learnt = work_matrix(size), work_matrix(size)
    s = gains.start.size - 1
    for t in range(n - 1, -1, -1):
        s -= t < gains.start[s]
        cov = gains.filtered_cov[s]
        sandwich_into(m, cov, info, half, learnt)
        for j in range(m):
            for k in range(m):
                covs[t, j, k] = cov[j, k] - learnt[j, k]
        for i in range(design.shape[0] - 1, -1, -1):
            add_information(m, design, gains, s, i, info, pulled)
        sandwich_into(m, back, info, half, info)
    return covs


@kernel
def kalman_smoother(
    size: Size,
    y: Array,
    obs_intercept: Array,
    design: Array,
    obs_var: Array,
    state_intercept: Array,
    transition: Array,
    state_cov: Array,
    initial_mean: Array,
    initial_cov: Array,
    form: int,
) -> tuple[Array, Array]:
    """By date: the state's mean and covariance given all the data."""
    n, m = y.shape[0], count(size)
    system = System(
        y, obs_intercept, design, obs_var, state_intercept, transition, state_cov,
        initial_mean, initial_cov,
    )  # fmt: skip
    gains, sound = kalman_gains(size, system, form)
    if not sound:
        return _nans((n, m)), _nans((n, m, m))
    means, scores, _ = filter_means(size, system, y, gains)
    smooth_means(size, design, transition, gains, means, scores)
    return transpose(means), _smoothed_covs(size, design, transition, gains)


@kernel
def simulation_smoother(
    size: Size,
    y: Array,
    obs_intercept: Array,
    design: Array,
    obs_var: Array,
    state_intercept: Array,
    transition: Array,
    state_cov: Array,
    initial_mean: Array,
    initial_cov: Array,
    state_noise: Array,
    obs_noise: Array,
    form: int,
) -> Array:
    """A joint draw of the state's path given the data (Durbin and Koopman, 2002).

    The noise is standard normal, shaped like the path and like `y`. The draw is linear in it,
    and zero noise gives the smoothed mean.
    """
    n, p = y.shape
    m = count(size)
    system = System(
        y, obs_intercept, design, obs_var, state_intercept, transition, state_cov,
        initial_mean, initial_cov,
    )  # fmt: skip
    gains, sound = kalman_gains(size, system, form)
    if not sound:
        return _nans((n, m))
    initial_root, shock_root = covariance_root(initial_cov), covariance_root(state_cov)
    path, adjusted = np.empty((n, m)), np.empty((n, p))
    for t in range(n):
        for j in range(m):
            total = 0.0
            for k in range(m):
                if t == 0:
                    total += initial_root[j, k] * state_noise[t, k]
                else:
                    total += transition[j, k] * path[t - 1, k]
                    total += shock_root[j, k] * state_noise[t, k]
            path[t, j] = total
        for i in range(p):
            total = y[t, i] - np.sqrt(obs_var[i]) * obs_noise[t, i]
            for j in range(m):
                total -= design[i, j] * path[t, j]
            adjusted[t, i] = total
    means, scores, _ = filter_means(size, system, adjusted, gains)
    smooth_means(size, design, transition, gains, means, scores)
    for t in range(n):
        for j in range(m):
            path[t, j] += means[j, t]
    return path
