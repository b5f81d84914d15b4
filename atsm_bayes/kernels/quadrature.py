"""A deterministic filter for one latent volatility factor w:

    residuals_t ~ N(0, covs[0] + w_t covs[1])
    w_{t+1}     ~ Gamma(shape + Poisson(persistence w_t), 1),    w_0 from the stationary law

The shocks to sqrt(w) have a standard deviation near 0.7 whatever the parameters, so the nodes are
`step` apart in sqrt(w), where the trapezoid rule converges geometrically. Toward zero their spacing
becomes logarithmic. They do not move with the parameters, which decide only how many are needed.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.kernels.heteroskedastic import LOG_TWO_PI, precisions
from atsm_bayes.kernels.jit import Array, inlined, kernel, span
from atsm_bayes.kernels.linalg import transpose
from atsm_bayes.kernels.noncentral_gamma import gamma_functions, log_density_terms

# In sqrt(w): where the spacing turns logarithmic, and the furthest that the grid ever reaches.
_BEND, _FURTHEST = 0.7, 120.0
# Smaller probabilities are dropped, since their products would be denormal, and so slow.
_NEGLIGIBLE = 1e-70


class _Filtered(NamedTuple):
    nodes: Array
    moves: Array  # (3, from, to): probabilities, and their logarithms' slopes in the parameters
    first: Array  # (3, node): the same for the stationary law
    precision: Array  # (shock * shock, node)
    squares: Array  # (date, shock * shock)
    updates: Array  # (date, node): the residual's density at the node, over its predictive density
    mass: Array  # (date, node), given the residuals up to that date
    log_density: Array


@kernel
def grid(
    shape: float, persistence: float, step: float, tail: float, shift: float
) -> tuple[Array, Array]:
    """Nodes and weights, out to where the stationary law has a tail of about exp(-tail).

    `shift` slides them by a part of a step.
    """
    reach = np.sqrt((shape + np.sqrt(2.0 * shape * tail) + tail) / (1.0 - persistence))
    start = -3.0 * _BEND / step + shift * step
    size = int(((reach if reach < _FURTHEST else _FURTHEST) - start) / step) + 2
    nodes, weights = np.empty(size), np.empty(size)
    for k in range(size):
        growth = np.exp((start + k * step) / _BEND)
        root = _BEND * np.log1p(growth)
        nodes[k], weights[k] = root * root, 2.0 * root * step * growth / (1.0 + growth)
    return nodes, weights


@kernel
def _chain(nodes: Array, weights: Array, shape: float, persistence: float) -> tuple[Array, Array]:
    size, gammas, rate = nodes.size, gamma_functions(shape), 1.0 - persistence
    moves, first = np.zeros((3, size, size)), np.empty((3, size))
    log_first = np.empty(size)
    for i in range(size):
        log_scaled = np.log(rate * nodes[i])
        log_first[i] = shape * log_scaled - rate * nodes[i] - gammas[0]
        log_first[i] += np.log(weights[i] / nodes[i])
        first[0, i] = np.exp(max(log_first[i], -160.0))
        first[1, i], first[2, i] = log_scaled - gammas[1], nodes[i] - shape / rate
    for i in range(size):
        intensity = persistence * nodes[i]
        for j in range(i, size):
            if np.sqrt(nodes[j]) - np.sqrt(intensity + shape) > 12.0 + np.sqrt(shape):
                break
            value, _, by_shape, by_intensity = log_density_terms(nodes[j], shape, intensity, gammas)
            value += np.log(weights[j])
            moves[0, i, j], moves[1, i, j] = np.exp(max(value, -160.0)), by_shape
            moves[2, i, j] = by_intensity * nodes[i]
            # The process is reversible, so each Bessel function serves both directions.
            moves[0, j, i] = np.exp(max(value + log_first[i] - log_first[j], -160.0))
            moves[1, j, i] = moves[1, i, j] + first[1, i] - first[1, j]
            moves[2, j, i] = moves[2, i, j] + first[2, i] - first[2, j]
    return moves, first


@inlined
def _decay(x: float) -> float:
    """exp(x) to 13 digits for -256 <= x <= 0. Unlike the library's, it vectorises."""
    y = x / 1024.0
    p = 1 / 40320 + y * (1 / 362880 + y * (1 / 3628800 + y / 39916800))
    p = 1 / 24 + y * (1 / 120 + y * (1 / 720 + y * (1 / 5040 + y * p)))
    p = 1.0 + y * (1.0 + y * (1 / 2 + y * (1 / 6 + y * p)))
    for _ in range(10):
        p *= p
    return p


@kernel
def _forward(
    residuals: Array, covs: Array, shape: float, persistence: float, nodes: Array, weights: Array
) -> _Filtered:
    (g, n), size = residuals.shape, nodes.size
    moves, first = _chain(nodes, weights, shape, persistence)
    levels, squares = np.ones((2, size)), np.empty((n, g * g))
    for k in range(size):
        levels[1, k] = nodes[k]
    for t in range(n):
        for i in range(g):
            for j in range(g):
                squares[t, i * g + j] = residuals[i, t] * residuals[j, t]
    by_node, log_det = precisions(levels, covs)
    precision = by_node.reshape(g * g, size)
    updates, mass, log_density = np.dot(squares, precision), np.empty((n, size)), np.empty(n)
    ahead, onward = first[0].copy(), moves[0]
    for t in range(n):
        least, total = np.inf, 0.0
        for k in span(0, size):
            updates[t, k] += log_det[k]
            least = updates[t, k] if updates[t, k] < least else least
        for k in span(0, size):
            exponent = 0.5 * (least - updates[t, k])
            updates[t, k] = _decay(-160.0 if exponent < -160.0 else exponent)
            total += ahead[k] * updates[t, k]
        log_density[t] = np.log(total) - 0.5 * (least + g * LOG_TWO_PI)
        for k in span(0, size):
            updates[t, k] /= total
            share = ahead[k] * updates[t, k]
            mass[t, k] = 0.0 if share < _NEGLIGIBLE else share
        np.dot(mass[t], onward, ahead)
    return _Filtered(nodes, moves, first, precision, squares, updates, mass, log_density)


@kernel
def _smooth(filtered: _Filtered) -> Array:
    """Each node's mass given all the data. `updates` takes in the later dates too."""
    (n, size), updates, onward = filtered.mass.shape, filtered.updates, filtered.moves[0]
    smoothed, later = np.empty((n, size)), np.ones(size)
    for t in range(n - 1, -1, -1):
        for k in span(0, size):
            smoothed[t, k] = filtered.mass[t, k] * later[k]
            product = updates[t, k] * later[k]
            updates[t, k] = 0.0 if product < _NEGLIGIBLE else product
        np.dot(onward, updates[t], later)
    return smoothed


@kernel
def quadrature_loglik(
    residuals: Array, covs: Array, shape: float, persistence: float, step: float, tail: float
) -> tuple[float, Array, Array, float, float, float, float]:
    """The log-likelihood, and its gradient: that of the complete data, averaged over w."""
    g, n = residuals.shape
    residuals_bar, covs_bar = np.zeros((g, n)), np.zeros((2, g, g))
    if not (0.0 < shape < np.inf and 0.0 <= persistence < 1.0 and step > 0.0 and tail > 0.0):
        return -np.inf, residuals_bar, covs_bar, 0.0, 0.0, 0.0, 0.0
    nodes, weights = grid(shape, persistence, step, tail, 0.0)
    filtered = _forward(residuals, covs, shape, persistence, nodes, weights)
    smoothed, moves, size = _smooth(filtered), filtered.moves, nodes.size
    pairs = np.dot(filtered.mass[: n - 1].T, filtered.updates[1:])
    shape_bar, persistence_bar, total = 0.0, 0.0, 0.0
    for i in range(size):
        shape_bar += smoothed[0, i] * filtered.first[1, i]
        persistence_bar += smoothed[0, i] * filtered.first[2, i]
        for j in span(0, size):
            shape_bar += pairs[i, j] * moves[0, i, j] * moves[1, i, j]
            persistence_bar += pairs[i, j] * moves[0, i, j] * moves[2, i, j]

    precision, visits = transpose(filtered.precision), np.zeros(size)
    expected, scatter = np.dot(smoothed, precision), np.dot(smoothed.T, filtered.squares)
    for t in range(n):
        total += filtered.log_density[t]
        for k in span(0, size):
            visits[k] += smoothed[t, k]
        for i in range(g):
            for j in range(g):
                residuals_bar[i, t] -= expected[t, i * g + j] * residuals[j, t]
    for k in range(size):
        for i in range(g):
            for j in range(g):
                slope = -visits[k] * precision[k, i * g + j]
                for a in range(g):
                    for b in range(g):
                        both = precision[k, i * g + a] * precision[k, b * g + j]
                        slope += both * scatter[k, a * g + b]
                covs_bar[0, i, j] += 0.5 * slope
                covs_bar[1, i, j] += 0.5 * slope * nodes[k]
    total = total if total < np.inf else -np.inf
    return total, residuals_bar, covs_bar, shape_bar, persistence_bar, 0.0, 0.0


@kernel
def quadrature_states(
    residuals: Array,
    covs: Array,
    shape: float,
    persistence: float,
    nodes: Array,
    weights: Array,
    uniforms: Array,
) -> tuple[Array, Array, Array, float]:
    """By date: the log density, w's filtered mean, and a path that `uniforms` draw.

    With no uniforms the path is the smoothed mean. Last comes the most mass that the top node
    held on any date.
    """
    filtered = _forward(residuals, covs, shape, persistence, nodes, weights)
    mass, (n, size) = filtered.mass, filtered.mass.shape
    edge = 0.0
    for t in range(n):
        edge = max(edge, mass[t, size - 1])
    if uniforms.size == 0:
        return filtered.log_density, np.dot(mass, nodes), np.dot(_smooth(filtered), nodes), edge
    path, cumulative, chosen = np.empty(n), np.empty(size), -1
    for t in range(n - 1, -1, -1):
        total = 0.0
        for k in range(size):
            total += mass[t, k] * (filtered.moves[0, k, chosen] if t < n - 1 else 1.0)
            cumulative[k] = total
        chosen = 0
        while chosen < size - 1 and cumulative[chosen] < uniforms[t] * total:
            chosen += 1
        path[t] = nodes[chosen]
    return filtered.log_density, np.dot(mass, nodes), path, edge
