"""A normal log density with its gradient, for a covariance that depends on the parameters."""

import numpy as np

from atsm_bayes.backend.jit import kernel, span
from atsm_bayes.support.types import Array


@kernel
def normal_terms(gap: Array, cov: Array) -> tuple[float, Array, Array]:
    """-(gap' cov^-1 gap + log det cov) / 2, and its gradients. NaN unless `cov` is positive."""
    n, total = gap.size, 0.0
    root, inverse = np.empty((n, n)), np.zeros((n, n))
    gap_bar, cov_bar = np.zeros(n), np.zeros((n, n))
    for i in range(n):
        # Row i of the Cholesky factor, and then of that factor's inverse.
        for j in range(i + 1):
            rest = 0.5 * (cov[i, j] + cov[j, i])
            for k in span(0, j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(rest) if i == j else rest * inverse[j, j]
        inverse[i, i] = 1 / root[i, i]
        for j in range(i):
            weight = root[i, j] * inverse[i, i]
            for k in span(0, j + 1):
                inverse[i, k] -= weight * inverse[j, k]
        z = 0.0
        for k in span(0, i + 1):
            z += inverse[i, k] * gap[k]
        total -= 0.5 * z * z + np.log(root[i, i])
        for j in range(i + 1):
            gap_bar[j] -= z * inverse[i, j]
            for k in span(0, j + 1):
                cov_bar[j, k] += inverse[i, j] * inverse[i, k]
    for j in range(n):
        for k in range(j + 1):
            cov_bar[j, k] = cov_bar[k, j] = 0.5 * (gap_bar[j] * gap_bar[k] - cov_bar[j, k])
    return total, gap_bar, cov_bar
