"""Paths of the state given all the data, sampled backward through the filter's mixtures.

Given the next state, a date's state is again a mixture: over the filter's Gaussians and the
component of the shock between the two. The paths are exact wherever the filter is.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, kernel, span, work_matrix, work_vector
from atsm_bayes.families.lemke.kernels.filtering import forward
from atsm_bayes.families.lemke.kernels.tree import System, Tree, grow, level_start, predict_into
from atsm_bayes.families.lemke.kernels.weights import normalise_into
from atsm_bayes.support.types import Array


class _Pairs(NamedTuple):
    """For each Gaussian and component. With z = whiten @ (next state - ahead), the state is
    mean + gain @ z + root @ standard normals, and the pair's log weight falls by z'z / 2."""

    log_weight: Array
    ahead: Array
    whiten: Array
    mean: Array
    gain: Array
    root: Array


@inlined
def _cholesky(m: int, matrix: Array) -> None:
    """In place. A direction with no variance left, as when it is observed, gets a zero column."""
    for j in range(m):
        floor = 1e-14 * abs(matrix[j, j])
        for i in range(j, m):
            for k in range(j):
                matrix[i, j] -= matrix[i, k] * matrix[j, k]
        scale = 1.0 / np.sqrt(matrix[j, j]) if matrix[j, j] > floor else 0.0
        for i in range(m):
            matrix[i, j] = matrix[i, j] * scale if i >= j else 0.0


@inlined
def _fill_pairs(
    size: Size, system: System, tree: Tree, start: int, stop: int, is_last: bool, pairs: _Pairs
) -> None:
    """The last date has no next state, which is as if `whiten` were zero."""
    m, components, ahead = count(size), system.log_weights.size, work_vector(size)
    half, spread, work = work_matrix(size), work_matrix(size), work_matrix(size)
    for node in range(start, stop):
        predict_into(size, system.transition, tree, node, ahead, half, spread)
        for b in range(components):
            pair, determinant = (node - start) * components + b, 1.0
            for i in range(m):
                pairs.ahead[pair, i] = ahead[i] + system.means[b, i]
                pairs.mean[pair, i] = tree.mean[node, i]
                for j in range(m):
                    work[i, j] = spread[i, j] + system.covs[b, i, j]
            _cholesky(m, work)
            for i in range(m):
                scale = 0.0 if is_last or work[i, i] == 0.0 else 1.0 / work[i, i]
                determinant *= scale if scale else 1.0
                for j in range(m):
                    whitened, gain = 1.0 if i == j else 0.0, half[i, j]
                    for k in range(i):
                        whitened -= work[i, k] * pairs.whiten[pair, k, j]
                        gain -= work[i, k] * pairs.gain[pair, j, k]
                    pairs.whiten[pair, i, j] = whitened * scale
                    pairs.gain[pair, j, i] = gain * scale
            log_weight = tree.log_weight[node] + system.log_weights[b]
            pairs.log_weight[pair] = log_weight + np.log(determinant)
            for i in range(m):
                for j in range(m):
                    work[i, j] = tree.cov[node, i, j]
                    for k in range(m):
                        work[i, j] -= pairs.gain[pair, i, k] * pairs.gain[pair, j, k]
            _cholesky(m, work)
            for i in range(m):
                for j in range(m):
                    pairs.root[pair, i, j] = work[i, j]


@inlined
def _condition(
    size: Size, pairs: _Pairs, used: int, states: Array, path: int, weight: Array, centre: Array
) -> None:
    """Each pair's probability, and its mean of the state, given a path's next state."""
    m, z = count(size), work_vector(size)
    for pair in span(0, used):
        weight[pair] = pairs.log_weight[pair]
        for i in span(0, m):
            z[i] = 0.0
            for j in span(0, m):
                z[i] += pairs.whiten[pair, i, j] * (states[path, j] - pairs.ahead[pair, j])
            weight[pair] -= 0.5 * z[i] * z[i]
        for i in span(0, m):
            centre[pair, i] = pairs.mean[pair, i]
            for j in span(0, m):
                centre[pair, i] += pairs.gain[pair, i, j] * z[j]
    normalise_into(weight, 0, used, weight)


@kernel
def sample_backward(
    size: Size,
    system: System,
    start_mean: Array,
    start_cov: Array,
    degree: int,
    normals: Array,
    uniforms: Array,
) -> tuple[Array, Array]:
    """The first path, and the smoothed mean as all of them estimate it.

    `normals` is (date, path, state) and `uniforms` is (date, path). The mean averages each date's
    expectation given the next state, which varies much less than the paths do.
    """
    m, components, (n, n_paths) = count(size), system.log_weights.size, uniforms.shape
    means, covs, _, _, tree = forward(size, system, start_mean, start_cov, degree)
    depth = tree.log_total.size - 1
    most = components ** (depth + 1)
    weight, centre = np.empty(most), np.empty((most, m))
    pairs = _Pairs(
        np.empty(most),
        np.empty((most, m)),
        np.empty((most, m, m)),
        np.empty((most, m)),
        np.empty((most, m, m)),
        np.empty((most, m, m)),
    )
    states, first, smoothed = np.zeros((n_paths, m)), np.empty((n, m)), np.zeros((n, m))
    for date in range(n - 1, -1, -1):
        if depth - 1 <= date < n - 1:
            grow(size, system, means, covs, date + 1 - depth, tree)
        start = level_start(components, min(date + 1, depth))
        stop = components * start + 1
        used = (stop - start) * components
        _fill_pairs(size, system, tree, start, stop, date == n - 1, pairs)
        for path in range(n_paths):
            _condition(size, pairs, used, states, path, weight, centre)
            chosen, left = 0, uniforms[date, path]
            for pair in range(used):
                chosen = pair if left >= 0.0 else chosen
                left -= weight[pair]
                for i in range(m):
                    smoothed[date, i] += weight[pair] * centre[pair, i] / n_paths
            for i in range(m):
                states[path, i] = centre[chosen, i]
                for j in range(m):
                    states[path, i] += pairs.root[chosen, i, j] * normals[date, path, j]
        for i in range(m):
            first[date, i] = states[0, i]
    return first, smoothed
