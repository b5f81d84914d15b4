"""The log-likelihood of AMF(k), and its gradient by one sweep back over the dates.

The sweep keeps only each date's mean and covariance, and grows each tree again, so its memory
does not multiply the number of paths by the number of dates. `x_bar` is the gradient in x.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, kernel, span, work_matrix, work_vector
from atsm_bayes.families.lemke.kernels.filtering import forward
from atsm_bayes.families.lemke.kernels.tree import System, Tree, grow, level_start, predict_into
from atsm_bayes.support.types import Array


class _Moments(NamedTuple):
    """By date or by node. Covariances, and the gradients in them, are symmetric."""

    mean: Array
    cov: Array


@inlined
def _collapse_adjoint(
    size: Size,
    tree: Tree,
    node: int,
    dates: _Moments,
    dates_bar: _Moments,
    row: int,
    mean_bar: Array,
    cov_bar: Array,
) -> float:
    """Add a node's share of a date's gradients to its own, and give that in its log weight."""
    m, weight, total = count(size), tree.weight[node], 0.0
    for i in span(0, m):
        pull = 0.0
        for j in span(0, m):
            bar = dates_bar.cov[row, i, j]
            pull += bar * (tree.mean[node, j] - dates.mean[row, j])
            total += bar * (tree.cov[node, i, j] - dates.cov[row, i, j])
            cov_bar[i, j] += weight * bar
        mean_bar[i] += weight * (dates_bar.mean[row, i] + 2.0 * pull)
        total += (dates_bar.mean[row, i] + pull) * (tree.mean[node, i] - dates.mean[row, i])
    return weight * total


@inlined
def _observe_adjoint(
    size: Size,
    system: System,
    bar: System,
    date: int,
    tree: Tree,
    node: int,
    density_bar: float,
    mean_bar: Array,
    cov_bar: Array,
) -> None:
    """Take `mean_bar` and `cov_bar` from after a date's data to before them."""
    m, design, steps = count(size), system.design, tree.steps
    mean, gain, gain_bar = work_vector(size), work_vector(size), work_vector(size)
    cov = work_matrix(size)
    for i in span(0, m):
        mean[i] = tree.mean[node, i]
        for j in span(0, m):
            cov[i, j] = tree.cov[node, i, j]
    for back in range(len(design)):
        s = np.uint64(len(design) - 1 - back)
        if np.isnan(system.y[date, s]):
            continue
        scaled, precision = steps[node, s, m], steps[node, s, m + 1]
        along, squeeze = 0.0, 0.0
        for i in span(0, m):
            gain[i] = steps[node, s, i]
        for i in span(0, m):
            # Undoing an update only adds variance, so it loses no digits.
            mean[i] -= gain[i] * scaled
            total = 0.0
            for j in span(0, m):
                cov[i, j] += gain[i] * gain[j] * precision
                total += cov_bar[i, j] * gain[j]
            gain_bar[i] = mean_bar[i] * scaled - 2.0 * precision * total
            along += mean_bar[i] * gain[i]
            squeeze += total * gain[i]
        innovation_bar = along * precision - density_bar * scaled
        variance_bar = precision * (squeeze * precision - along * scaled)
        variance_bar += 0.5 * density_bar * (scaled * scaled - precision)
        bar.y[date, s] += innovation_bar
        bar.obs_intercept[s] -= innovation_bar
        bar.obs_var[s] += variance_bar
        for i in span(0, m):
            gain_bar[i] += variance_bar * design[s, i]
        for i in span(0, m):
            total = variance_bar * gain[i] - innovation_bar * mean[i]
            for j in span(0, m):
                total += cov[i, j] * gain_bar[j]
                cov_bar[i, j] += 0.5 * (gain_bar[i] * design[s, j] + gain_bar[j] * design[s, i])
            mean_bar[i] -= innovation_bar * design[s, i]
            bar.design[s, i] += total


@inlined
def _predict_adjoint(
    size: Size,
    transition: Array,
    transition_bar: Array,
    tree: Tree,
    node: int,
    ahead_bar: Array,
    spread_bar: Array,
    nodes_bar: _Moments,
) -> None:
    """Set the gradients in a node's moments, from the sum of those in its children's."""
    m, ahead = count(size), work_vector(size)
    half, pulled = work_matrix(size), work_matrix(size)
    predict_into(size, transition, tree, node, ahead, half, pulled)
    for i in span(0, m):
        for j in span(0, m):
            total, entry = ahead_bar[i] * tree.mean[node, j], 0.0
            for k in span(0, m):
                total += 2.0 * spread_bar[i, k] * half[k, j]
                entry += spread_bar[i, k] * transition[k, j]
            transition_bar[i, j] += total
            pulled[i, j] = entry
    for i in span(0, m):
        total = 0.0
        for k in span(0, m):
            total += transition[k, i] * ahead_bar[k]
        nodes_bar.mean[node, i] = total
        for j in range(i + np.uint64(1)):
            entry = 0.0
            for k in span(0, m):
                entry += transition[k, i] * pulled[k, j]
            nodes_bar.cov[node, i, j] = nodes_bar.cov[node, j, i] = entry


@kernel
def _backward(
    size: Size, system: System, bar: System, dates: _Moments, dates_bar: _Moments, tree: Tree
) -> None:
    m, components, depth = count(size), system.log_weights.size, tree.log_total.size - 1
    # Leaves have no children, so their rows stay at zero.
    nodes_bar = _Moments(np.zeros(tree.mean.shape), np.zeros(tree.cov.shape))
    log_weight_bar = np.zeros(tree.weight.size)
    mean_bar, ahead_bar = work_vector(size), work_vector(size)
    cov_bar, spread_bar = work_matrix(size), work_matrix(size)
    for root in range(len(system.y) - depth, -1, -1):
        grow(size, system, dates.mean, dates.cov, root, tree)
        for level in range(depth, 0, -1):
            # The tree adds its last level's log total, less the one before unless it is the first.
            sign = 1.0 if level == depth else -1.0 if root and level == depth - 1 else 0.0
            date, row = np.uint64(root + level - 1), np.uint64(root + level)
            for parent in span(level_start(components, level - 1), level_start(components, level)):
                log_weight_bar[parent] = 0.0
                for i in span(0, m):
                    ahead_bar[i] = 0.0
                    for j in span(0, m):
                        spread_bar[i, j] = 0.0
                for b in span(0, components):
                    node = np.uint64(components) * parent + b + np.uint64(1)
                    own = log_weight_bar[node] + sign * tree.weight[node]
                    for i in span(0, m):
                        mean_bar[i] = nodes_bar.mean[node, i]
                        for j in span(0, m):
                            cov_bar[i, j] = nodes_bar.cov[node, i, j]
                    if level == depth or root == 0:
                        own += _collapse_adjoint(
                            size, tree, node, dates, dates_bar, row, mean_bar, cov_bar
                        )
                    _observe_adjoint(size, system, bar, date, tree, node, own, mean_bar, cov_bar)
                    log_weight_bar[parent] += own
                    bar.log_weights[b] += own
                    for i in span(0, m):
                        ahead_bar[i] += mean_bar[i]
                        bar.means[b, i] += mean_bar[i]
                        for j in span(0, m):
                            spread_bar[i, j] += cov_bar[i, j]
                            bar.covs[b, i, j] += cov_bar[i, j]
                _predict_adjoint(
                    size,
                    system.transition,
                    bar.transition,
                    tree,
                    parent,
                    ahead_bar,
                    spread_bar,
                    nodes_bar,
                )
        for i in span(0, m):
            dates_bar.mean[root, i] = nodes_bar.mean[0, i]
            for j in span(0, m):
                dates_bar.cov[root, i, j] = nodes_bar.cov[0, i, j]


@kernel
def mixture_loglik(
    size: Size,
    y: Array,
    obs_intercept: Array,
    design: Array,
    obs_var: Array,
    transition: Array,
    log_weights: Array,
    means: Array,
    covs: Array,
    start_mean: Array,
    start_cov: Array,
    degree: int,
) -> tuple[float, Array, Array, Array, Array, Array, Array, Array, Array, Array, Array]:
    """The log-likelihood and its gradient in each array; or minus infinity and zeros."""
    system = System(y, obs_intercept, design, obs_var, transition, log_weights, means, covs)
    mean, cov, log_density, _, tree = forward(size, system, start_mean, start_cov, degree)
    bar = System(
        np.zeros(y.shape),
        np.zeros(obs_intercept.shape),
        np.zeros(design.shape),
        np.zeros(obs_var.shape),
        np.zeros(transition.shape),
        np.zeros(log_weights.shape),
        np.zeros(means.shape),
        np.zeros(covs.shape),
    )
    dates_bar, loglik = _Moments(np.zeros(mean.shape), np.zeros(cov.shape)), 0.0
    for term in log_density:
        loglik += term
    if np.isfinite(loglik):
        _backward(size, system, bar, _Moments(mean, cov), dates_bar, tree)
    else:
        loglik = -np.inf
    return (loglik, *bar[:], dates_bar.mean[0].copy(), dates_bar.cov[0].copy())
