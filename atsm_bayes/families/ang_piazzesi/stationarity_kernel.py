"""A test of a vector autoregression's roots that is cheap enough for every step of a chain."""

import numpy as np

from atsm_bayes.backend.jit import kernel
from atsm_bayes.support.types import Array


@kernel
def has_stable_roots(slopes: Array) -> float:
    """One if the companion matrix of these lags, side by side, is stable, and otherwise zero.

    The impulse responses give the power sums of its roots, Newton's identities give its
    characteristic polynomial, and Schur and Cohn's recursion tests that.
    """
    n, degree = slopes.shape
    responses, sums = np.zeros((degree + 1, n, n)), np.zeros(degree + 1)
    polynomial = np.zeros(degree + 1)
    polynomial[0] = 1.0
    for i in range(n):
        responses[0, i, i] = 1.0
    for k in range(1, degree + 1):
        for lag in range(1, min(k, degree // n) + 1):
            for i in range(n):
                for j in range(n):
                    term = 0.0
                    for inner in range(n):
                        term += slopes[i, (lag - 1) * n + inner] * responses[k - lag, inner, j]
                    responses[k, i, j] += term
                    sums[k] += lag * term * (i == j)
        for i in range(1, k + 1):
            polynomial[k] -= sums[i] * polynomial[k - i] / k
    for k in range(degree, 0, -1):
        reflection = polynomial[k]
        if not abs(reflection) < 1.0:
            return 0.0
        for i in range(1, k // 2 + 1):
            low, high = polynomial[i], polynomial[k - i]
            polynomial[i] = (low - reflection * high) / (1.0 - reflection**2)
            polynomial[k - i] = (high - reflection * low) / (1.0 - reflection**2)
    return 1.0
