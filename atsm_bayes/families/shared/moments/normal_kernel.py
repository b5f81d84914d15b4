"""A normal log density with its gradient, for a covariance that depends on the parameters."""

import numpy as np

from atsm_bayes.backend.jit import kernel, span
from atsm_bayes.backend.lanes import NARROW, load_narrow, store
from atsm_bayes.support.types import Array


@kernel
def normal_terms(gap: Array, cov: Array) -> tuple[float, Array, Array]:
    """-(gap' cov^-1 gap + log det cov) / 2, and its gradients. NaN unless `cov` is positive.

    Gauss-Jordan elimination works on whole rows, eight elements at a time. With `gap` as a last
    column it meets the pivots and residuals of Cholesky's method, so the value is as accurate.
    """
    n, total = gap.size, 0.0
    width = (n // NARROW + 1) * NARROW
    work, factors = np.zeros((n, width)), np.empty(n)
    for i in span(0, n):
        for j in span(0, n):
            work[i, j] = 0.5 * (cov[i, j] + cov[j, i])
        work[i, n] = gap[i]
    for k in range(n):
        reciprocal = 1 / work[k, k]
        total += 0.5 * (np.log(reciprocal) - work[k, n] ** 2 * reciprocal)
        for i in span(0, n):
            factors[i], work[i, k] = work[i, k], 0.0
        work[k, k] = 1.0
        for at in range(0, width, NARROW):
            row = load_narrow(work, k * width + at) * reciprocal
            for i in range(n):
                store(work, i * width + at, load_narrow(work, i * width + at) - row * factors[i])
            store(work, k * width + at, row)
    gap_bar, cov_bar = np.empty(n), np.empty((n, n))
    for i in span(0, n):
        gap_bar[i] = -work[i, n]
    for i in span(0, n):
        for j in span(0, n):
            cov_bar[i, j] = 0.5 * gap_bar[i] * gap_bar[j] - 0.25 * (work[i, j] + work[j, i])
    return total, gap_bar, cov_bar
