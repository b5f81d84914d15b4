"""Lemke's approximate mixture filter, AMF(k).

A date's filtering density is the exact filter's over the last k dates, started from one Gaussian
with the mean and covariance found k dates ago. The first k dates are therefore exact.
"""

import numpy as np

from atsm_bayes.backend.jit import Size, count, kernel
from atsm_bayes.backend.linalg.kernels import symmetrise_into
from atsm_bayes.families.lemke.kernels.tree import (
    System,
    Tree,
    collapse,
    depth_of,
    grow,
    level_start,
    new_tree,
)
from atsm_bayes.support.types import Array


@kernel
def forward(
    size: Size, system: System, start_mean: Array, start_cov: Array, degree: int
) -> tuple[Array, Array, Array, Array, Tree]:
    """The state's means and covariances, from the date before the first; each date's log density
    and probabilities of the components; and the tree whose leaves are the last date's mixture."""
    m, n, components = count(size), len(system.y), system.log_weights.size
    depth = depth_of(system, degree)
    tree = new_tree(system, depth)
    means, covs = np.empty((n + 1, m)), np.empty((n + 1, m, m))
    log_density, probability = np.empty(n), np.zeros((n, components))
    for i in range(m):
        means[0, i] = start_mean[i]
    symmetrise_into(m, start_cov, covs[0])
    for root in range(n - depth + 1):
        grow(size, system, means, covs, root, tree)
        for level in range(depth if root else 1, depth + 1):
            start, date = level_start(components, level), root + level - 1
            stop = components * start + 1
            collapse(size, tree, start, stop, means, covs, date + 1)
            log_density[date] = tree.log_total[level] - tree.log_total[level - 1]
            for eldest in range(start, stop, components):
                for b in range(components):
                    probability[date, b] += tree.weight[eldest + b]
    return means, covs, log_density, probability, tree


@kernel
def mixture_filter(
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
) -> tuple[Array, Array, Array, Array]:
    """By date: the state's mean and covariance, the log density, each component's probability."""
    system = System(y, obs_intercept, design, obs_var, transition, log_weights, means, covs)
    mean, cov, log_density, probability, _ = forward(size, system, start_mean, start_cov, degree)
    return mean[1:].copy(), cov[1:].copy(), log_density, probability


@kernel
def draw_last_component(
    size: Size, system: System, start_mean: Array, start_cov: Array, degree: int, uniform: float
) -> tuple[Array, Array]:
    """The mean and covariance of the Gaussian that `uniform` picks from the last date's mixture."""
    tree = forward(size, system, start_mean, start_cov, degree)[4]
    node = level_start(system.log_weights.size, tree.log_total.size - 1)
    while node < tree.weight.size - 1 and uniform >= tree.weight[node]:
        uniform -= tree.weight[node]
        node += 1
    return tree.mean[node].copy(), tree.cov[node].copy()
