"""The covariance recursion, in standard and in square-root form."""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, subkernel, work_matrix, work_vector
from atsm_bayes.backend.linalg.kernels import (
    covariance_root,
    has_settled,
    matmul,
    multiply_into,
    symmetrise_into,
    transpose,
)
from atsm_bayes.support.types import Array, Indices

AUTO, STANDARD, SQUARE_ROOT = 0, 1, 2

# The recursion is frozen once a step changes it by less than this, in relative terms.
_SETTLED = 1e-13
# The standard form subtracts variances. Below this share left, it has lost seven digits.
_DIGITS_LOST = 1e-7
# In square-root form, a share this small is rounding error: the observations are collinear.
_SINGULAR = 1e-27
# Each form returns its number of steps, or this.
_FAILED = -1


class Gains(NamedTuple):
    """One entry for each step of the recursion. While it is frozen, dates share a step."""

    start: Indices  # the first date of each step, then the number of dates
    gain: Array  # (step, series, state); zero for a missing cell
    precision: Array  # (step, series): one over the innovation variance; zero if missing
    filtered_cov: Array  # (step, state, state)
    log_constant: Array  # (step,): log det(2 pi F)


@inlined
def _same_cells(y: Array, t: int) -> bool:
    differences = 0
    for i in range(y.shape[1]):
        differences += np.isnan(y[t, i]) != np.isnan(y[t - 1, i])
    return differences == 0


@inlined
def _log_constant(gains: Gains, s: int) -> float:
    """One logarithm for many series: they cost more than the rest of an update."""
    total, product = 0.0, 1.0
    for i in range(gains.precision.shape[1]):
        if gains.precision[s, i] > 0.0:
            product *= gains.precision[s, i] * (0.5 / np.pi)
            if not 1e-100 < product < 1e100:
                total, product = total - np.log(product), 1.0
    return total - np.log(product)


@subkernel
def _standard_gains(
    size: Size,
    y: Array,
    design: Array,
    obs_var: Array,
    transition: Array,
    state_cov: Array,
    initial_cov: Array,
    least_share: float,
    gains: Gains,
) -> int:
    m = count(size)
    cov, previous, half = work_matrix(size), work_matrix(size), work_matrix(size)
    exposure = work_vector(size)
    symmetrise_into(m, initial_cov, cov)
    s, frozen = -1, False
    for t in range(y.shape[0]):
        if frozen and _same_cells(y, t):
            continue
        s += 1
        gains.start[s] = t
        symmetrise_into(m, cov, previous)
        for i in range(y.shape[1]):
            if np.isnan(y[t, i]):
                gains.precision[s, i] = 0.0
                for j in range(m):
                    gains.gain[s, i, j] = 0.0
                continue
            variance, scale = obs_var[i], 0.0
            for j in range(m):
                total = 0.0
                for k in range(m):
                    total += cov[j, k] * design[i, k]
                exposure[j] = total
                variance += design[i, j] * total
                scale += design[i, j] * design[i, j] * previous[j, j]
            if not (least_share * abs(scale) < variance < np.inf and obs_var[i] >= 0.0):
                return _FAILED
            precision = gains.precision[s, i] = 1.0 / variance
            for j in range(m):
                gains.gain[s, i, j] = exposure[j] * precision
                for k in range(j + 1):
                    cov[j, k] = cov[k, j] = cov[j, k] - exposure[j] * precision * exposure[k]
        gains.log_constant[s] = _log_constant(gains, s)
        multiply_into(m, transition, cov, half)
        for j in range(m):
            for k in range(m):
                gains.filtered_cov[s, j, k] = cov[j, k]
        for j in range(m):
            for k in range(j + 1):
                total = 0.5 * (state_cov[j, k] + state_cov[k, j])
                for c in range(m):
                    total += half[j, c] * transition[k, c]
                cov[j, k] = cov[k, j] = total
        frozen = has_settled(m, cov, previous, _SETTLED)
    return s + 1


@subkernel
def _root_of_sum(first: Array, second: Array) -> Array:
    """A root of first first' + second second', by Givens rotations of [first, second]."""
    m = first.shape[0]
    wide = np.empty((m, 2 * m))
    for i in range(m):
        for j in range(m):
            wide[i, j], wide[i, m + j] = first[i, j], second[i, j]
    for i in range(m):
        for j in range(i + 1, 2 * m):
            if wide[i, j] != 0.0:
                length = np.hypot(wide[i, i], wide[i, j])
                cosine, sine = wide[i, i] / length, wide[i, j] / length
                for k in range(i, m):
                    kept, removed = wide[k, i], wide[k, j]
                    wide[k, i] = cosine * kept + sine * removed
                    wide[k, j] = cosine * removed - sine * kept
    root = np.zeros((m, m))
    for i in range(m):
        for j in range(i + 1):
            root[i, j] = wide[i, j]
    return root


@subkernel
def _square_root_gains(
    y: Array,
    design: Array,
    obs_var: Array,
    transition: Array,
    state_cov: Array,
    initial_cov: Array,
    gains: Gains,
) -> int:
    """Carries S with S S' = P, so that no variance can turn negative (Potter's update)."""
    m = transition.shape[0]
    root, shock_root = covariance_root(initial_cov), covariance_root(state_cov)
    cov = matmul(root, transpose(root))
    projection = np.empty(m)
    s, frozen = -1, False
    for t in range(y.shape[0]):
        if frozen and _same_cells(y, t):
            continue
        s += 1
        gains.start[s] = t
        for i in range(y.shape[1]):
            if np.isnan(y[t, i]):
                gains.precision[s, i] = 0.0
                for j in range(m):
                    gains.gain[s, i, j] = 0.0
                continue
            variance, scale = obs_var[i], 0.0
            for j in range(m):
                total = 0.0
                for k in range(m):
                    total += root[k, j] * design[i, k]
                projection[j] = total
                variance += total * total
                scale += design[i, j] * design[i, j] * cov[j, j]
            if not (_SINGULAR * scale < variance < np.inf and obs_var[i] >= 0.0):
                return _FAILED
            precision = gains.precision[s, i] = 1.0 / variance
            damping = 1.0 / (1.0 + np.sqrt(obs_var[i] * precision))
            for j in range(m):
                gain = 0.0
                for k in range(m):
                    gain += root[j, k] * projection[k] * precision
                gains.gain[s, i, j] = gain
                for k in range(m):
                    root[j, k] -= damping * gain * projection[k]
        gains.log_constant[s] = _log_constant(gains, s)
        filtered_cov = matmul(root, transpose(root))
        for j in range(m):
            for k in range(m):
                gains.filtered_cov[s, j, k] = filtered_cov[j, k]
        root = _root_of_sum(matmul(transition, root), shock_root)
        previous, cov = cov, matmul(root, transpose(root))
        # Directions of tiny variance do not show in the covariance, but do in the determinant.
        frozen = (
            s > 0
            and has_settled(m, cov, previous, _SETTLED)
            and abs(gains.log_constant[s] - gains.log_constant[s - 1]) < 1e-10
        )
    return s + 1


@subkernel
def kalman_gains(
    size: Size,
    y: Array,
    design: Array,
    obs_var: Array,
    transition: Array,
    state_cov: Array,
    initial_cov: Array,
    form: int,
) -> tuple[Gains, bool]:
    """The gains, and whether every innovation variance was positive.

    With `form` AUTO, the square-root form takes over where the standard one loses its digits.
    """
    n, p = y.shape
    m = count(size)
    start, gain, precision = np.empty(n + 1, np.int64), np.empty((n, p, m)), np.empty((n, p))
    filtered_cov, log_constant = np.empty((n, m, m)), np.empty(n)
    gains = Gains(start, gain, precision, filtered_cov, log_constant)
    steps = _FAILED
    if form != SQUARE_ROOT:
        least_share = _DIGITS_LOST if form == AUTO else 0.0
        steps = _standard_gains(
            size, y, design, obs_var, transition, state_cov, initial_cov, least_share, gains
        )
    if steps == _FAILED and form != STANDARD:
        steps = _square_root_gains(y, design, obs_var, transition, state_cov, initial_cov, gains)
    start[steps] = n
    return Gains(start[: steps + 1], gain, precision, filtered_cov, log_constant), steps != _FAILED
