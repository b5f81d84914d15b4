"""The log-likelihood and its gradient, with the series taken one at a time.

The gradient is the score of Koopman and Shephard (1992), from the smoother's backward recursions
for r (the gradient in the state's mean) and N (its variance). Unlike differentiating the forward
code, this stays exact where the covariance recursion is frozen.
"""

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, subkernel, work_matrix, work_vector
from atsm_bayes.backend.linalg.kernels import has_settled, multiply_into
from atsm_bayes.statespace.kalman.gains import Gains, add_information, kalman_gains
from atsm_bayes.statespace.kalman.means import filter_means, smooth_means
from atsm_bayes.statespace.kalman.system import System
from atsm_bayes.support.types import Array

_SETTLED = 1e-11


@subkernel
def _subtract_expectations(
    size: Size, design: Array, transition: Array, gains: Gains, bar: System
) -> None:
    """The part of the gradient that does not depend on the data's values, from N."""
    m = count(size)
    info, later, half = work_matrix(size), work_matrix(size), work_matrix(size)
    cov, pulled = work_matrix(size), work_vector(size)
    for j in range(m):
        for k in range(m):
            info[j, k] = 0.0
    s, settled = gains.start.size - 2, False
    left = gains.start[s + 1] - gains.start[s]
    while s >= 0:
        # Once N has settled, all earlier dates of the same step contribute alike.
        dates = left if settled else 1
        multiply_into(m, info, transition, half)
        for j in range(m):
            for k in range(m):
                later[j, k], cov[j, k] = info[j, k], gains.filtered_cov[s, j, k]
        for j in range(m):
            for k in range(m):
                moved, carried = 0.0, 0.0
                for c in range(m):
                    moved += half[j, c] * cov[c, k]
                    carried += transition[c, j] * half[c, k]
                bar.transition[j, k] -= dates * moved
                bar.state_cov[j, k] -= 0.5 * dates * later[j, k]
                info[j, k] = carried
        for i in range(design.shape[0] - 1, -1, -1):
            if gains.precision[s, i] == 0.0:
                continue
            variance = 1.0 / gains.precision[s, i]
            curvature = add_information(m, design, gains, s, i, info, pulled)
            bar.obs_var[i] -= 0.5 * dates * curvature
            for j in range(m):
                gain = total = gains.gain[s, i, j]
                for k in range(m):
                    total -= cov[j, k] * pulled[k]
                    cov[j, k] += gain * variance * gains.gain[s, i, k]
                bar.design[i, j] -= dates * total
        settled, left = has_settled(m, info, later, _SETTLED), left - dates
        if left == 0:
            s, settled = s - 1, False
            left = gains.start[s + 1] - gains.start[s]
    for j in range(m):
        for k in range(m):
            bar.initial_cov[j, k] -= 0.5 * info[j, k]


@inlined
def _dot(left: Array, i: int, lead_left: int, right: Array, j: int, lead_right: int) -> float:
    """The sum over dates of left[i, t + lead_left] * right[j, t + lead_right]."""
    total = 0.0
    for t in range(left.shape[1] - max(lead_left, lead_right)):
        total += left[i, t + lead_left] * right[j, t + lead_right]
    return total


@subkernel
def sequential_loglik(size: Size, system: System, form: int, bar: System) -> float:
    """The log-likelihood. Failure gives minus infinity."""
    n, p = system.y.shape
    m, design, transition = count(size), system.design, system.transition
    gains, sound = kalman_gains(size, system, form)
    if not sound:
        bar.y.fill(0.0)
        return -np.inf
    means, scores, log_density = filter_means(size, system, system.y, gains)
    pulls = smooth_means(size, design, transition, gains, means, scores)
    for i in range(p):
        bar.obs_var[i] = 0.5 * _dot(scores, i, 0, scores, i, 0)
        for j in range(m):
            bar.design[i, j] = _dot(scores, i, 0, means, j, 0)
        total = 0.0
        for t in range(n):
            total += scores[i, t]
            bar.y[i, t] = -scores[i, t]
        bar.obs_intercept[i] = total
    for j in range(m):
        for k in range(m):
            bar.transition[j, k] = _dot(pulls, j, 1, means, k, 0)
            bar.state_cov[j, k] = 0.5 * _dot(pulls, j, 1, pulls, k, 1)
            bar.initial_cov[j, k] = 0.5 * pulls[j, 0] * pulls[k, 0]
        total = 0.0
        for t in range(1, n):
            total += pulls[j, t]
        bar.state_intercept[j], bar.initial_mean[j] = total, pulls[j, 0]
    _subtract_expectations(size, design, transition, gains, bar)
    loglik = 0.0
    for t in range(n):
        loglik += log_density[t]
    return loglik
