"""Hidden factors z behind heteroskedastic shocks, filtered exactly:

residuals_t = effect z_t + N(0, sum_k levels[k, t] covs[k])
z_{t+1}     = push_t + persistence z_t + N(0, I),    z_0 ~ N(0, I)
"""

import numpy as np

from atsm_bayes.backend.jit import inlined, kernel
from atsm_bayes.backend.linalg.kernels import covariance_root, multiply_into, transpose
from atsm_bayes.families.creal_wu.kernels.heteroskedastic_shocks import (
    cross_products,
    gradients,
    log_densities,
    precisions,
    project,
)
from atsm_bayes.support.types import Array


@inlined
def _invert_definite(d: int, matrix: Array) -> float:
    """In place, giving the determinant."""
    determinant = 1.0
    for k in range(d):
        determinant *= matrix[k, k]
        reciprocal, matrix[k, k] = 1.0 / matrix[k, k], 1.0
        for j in range(d):
            matrix[k, j] *= reciprocal
        for i in range(d):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(d):
                    matrix[i, j] -= factor * matrix[k, j]
    return determinant


@kernel
def _weighted_effect(precision: Array, effect: Array) -> Array:
    """precision_t @ effect, as (hidden, shock, date)."""
    g, n = precision.shape[1:]
    flat = project(transpose(effect), precision.reshape(g, g * n))
    return flat.reshape(effect.shape[1], g, n)


@kernel
def _forward(
    residuals: Array,
    precision: Array,
    log_det: Array,
    effect: Array,
    push: Array,
    persistence: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Each date's log density and E[z_t | earlier residuals], with one date more of the latter.

    Then the backward law: given z_{t+1} and all the data, z_t ~ N(centre + gain z_{t+1}, spread).
    """
    (g, n), d = residuals.shape, effect.shape[1]
    log_density = log_densities(residuals, precision, log_det, np.ones(n))
    weighted, turned = _weighted_effect(precision, effect), transpose(persistence)
    ahead, centre = np.zeros((n + 1, d)), np.empty((n, d))
    gain, spread = np.empty((n, d, d)), np.empty((n, d, d))
    inverse, cov, half, step = np.eye(d), np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    surprise, mean, volume = np.empty(d), np.empty(d), 1.0
    for t in range(n):
        for a in range(d):
            score, expected = 0.0, 0.0
            for i in range(g):
                score += weighted[a, i, t] * residuals[i, t]
            for b in range(d):
                information = 0.0
                for i in range(g):
                    information += weighted[a, i, t] * effect[i, b]
                cov[a, b] = inverse[a, b] + information
                expected += information * ahead[t, b]
            surprise[a] = score - expected
            log_density[t] += ahead[t, a] * (score - 0.5 * expected)
        log_density[t] -= 0.5 * np.log(volume * _invert_definite(d, cov))
        for a in range(d):
            move = 0.0
            for b in range(d):
                move += cov[a, b] * surprise[b]
            mean[a] = ahead[t, a] + move
            log_density[t] += 0.5 * surprise[a] * move
        multiply_into(d, cov, turned, half)
        multiply_into(d, persistence, half, inverse)
        for a in range(d):
            inverse[a, a] += 1.0
            ahead[t + 1, a] = push[a, t]
            for b in range(d):
                ahead[t + 1, a] += persistence[a, b] * mean[b]
        volume = _invert_definite(d, inverse)
        multiply_into(d, half, inverse, step)
        for a in range(d):
            centre[t, a] = mean[a]
            for b in range(d):
                centre[t, a] -= step[a, b] * ahead[t + 1, b]
                gain[t, a, b], spread[t, a, b] = step[a, b], cov[a, b]
                for c in range(d):
                    spread[t, a, b] -= step[a, c] * half[b, c]
    _invert_definite(d, inverse)
    # The last z has no successor, so its law stands in a last row of its own.
    last = np.concatenate((spread, inverse.reshape(1, d, d)))
    return log_density, ahead, centre, gain, last


@kernel
def _backward(ahead: Array, centre: Array, gain: Array, shocks: Array) -> Array:
    n, d = centre.shape
    path = shocks.copy()
    for a in range(d):
        path[n, a] += ahead[n, a]
    for t in range(n - 1, -1, -1):
        for a in range(d):
            path[t, a] += centre[t, a]
            for b in range(d):
                path[t, a] += gain[t, a, b] * path[t + 1, b]
    return path


@kernel
def hidden_states(
    residuals: Array,
    levels: Array,
    covs: Array,
    effect: Array,
    push: Array,
    persistence: Array,
    noise: Array,
) -> tuple[Array, Array, Array]:
    """Log densities, filtered means, and the path that standard normal `noise` draws.

    The last two have one date more than the residuals. Zero noise gives the smoothed mean.
    """
    precision, log_det = precisions(levels, covs)
    log_density, ahead, centre, gain, spread = _forward(
        residuals, precision, log_det, effect, push, persistence
    )
    shocks = np.zeros(noise.shape)
    for t in range(noise.shape[0]):
        root = covariance_root(spread[t])
        for a in range(noise.shape[1]):
            for b in range(noise.shape[1]):
                shocks[t, a] += root[a, b] * noise[t, b]
    return log_density, ahead, _backward(ahead, centre, gain, shocks)


@kernel
def hidden_loglik(
    residuals: Array, levels: Array, covs: Array, effect: Array, push: Array, persistence: Array
) -> tuple[float, Array, Array, Array, Array, Array, Array]:
    """The log-likelihood, and its gradient: that of the complete data, averaged over z."""
    (g, n), d = residuals.shape, effect.shape[1]
    precision, log_det = precisions(levels, covs)
    log_density, ahead, centre, gain, spread = _forward(
        residuals, precision, log_det, effect, push, persistence
    )
    mean = _backward(ahead, centre, gain, np.zeros((n + 1, d)))
    weighted, shrink, left = _weighted_effect(precision, effect), precision.copy(), residuals.copy()
    effect_bar, push_bar, persistence_bar = np.zeros((g, d)), np.empty((d, n)), np.zeros((d, d))
    cov, lagged, total = spread[n].copy(), np.empty((d, d)), 0.0
    for t in range(n - 1, -1, -1):
        total += log_density[t]
        multiply_into(d, gain[t], cov, lagged)  # Cov(z_t, z_{t+1})
        for a in range(d):
            push_bar[a, t] = mean[t + 1, a] - push[a, t]
            for b in range(d):
                push_bar[a, t] -= persistence[a, b] * mean[t, b]
                cov[a, b] = spread[t, a, b]
                for c in range(d):
                    cov[a, b] += lagged[a, c] * gain[t, b, c]
        for a in range(d):
            for b in range(d):
                persistence_bar[a, b] += push_bar[a, t] * mean[t, b] + lagged[b, a]
                for c in range(d):
                    persistence_bar[a, b] -= persistence[a, c] * cov[c, b]
            for i in range(g):
                left[i, t] -= effect[i, a] * mean[t, a]
                uncertain = 0.0
                for b in range(d):
                    uncertain += weighted[b, i, t] * cov[b, a]
                effect_bar[i, a] -= uncertain
                for j in range(g):
                    shrink[i, j, t] -= uncertain * weighted[a, j, t]
    residuals_bar, levels_bar, covs_bar = gradients(left, levels, covs, precision, shrink)
    explained = cross_products(residuals_bar, transpose(mean[:n]))
    for i in range(g):
        for a in range(d):
            effect_bar[i, a] -= explained[i, a]
    total = total if total < np.inf else -np.inf
    return total, residuals_bar, levels_bar, covs_bar, effect_bar, push_bar, persistence_bar
