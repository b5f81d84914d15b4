"""The covariance recursion, in standard and in square-root form."""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, subkernel, work_matrix, work_vector
from atsm_bayes.backend.linalg.kernels import (
    covariance_root,
    has_settled,
    matmul,
    predict_cov_into,
    rotate_columns,
    row_dot,
    symmetrise_into,
)
from atsm_bayes.statespace.kalman.measurement import add_log, condition_cov, innovation_variance
from atsm_bayes.statespace.kalman.system import System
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
def _skip_cell(m: int, gains: Gains, s: int, i: int) -> None:
    gains.precision[s, i] = 0.0
    for j in range(m):
        gains.gain[s, i, j] = 0.0


@inlined
def _record_step(m: int, gains: Gains, s: int, t: int, filtered_cov: Array) -> None:
    """Complete the step that starts on date t, once each series has its precision."""
    total, product = 0.0, 1.0
    for i in range(gains.precision.shape[1]):
        if gains.precision[s, i] > 0.0:
            total, product = add_log(total, product, gains.precision[s, i] * (0.5 / np.pi))
    gains.start[s], gains.log_constant[s] = t, -total - np.log(product)
    for j in range(m):
        for k in range(m):
            gains.filtered_cov[s, j, k] = filtered_cov[j, k]


@subkernel
def _standard_gains(size: Size, system: System, least_share: float, gains: Gains) -> int:
    m, y, design, obs_var = count(size), system.y, system.design, system.obs_var
    cov, previous, half = work_matrix(size), work_matrix(size), work_matrix(size)
    exposure = work_vector(size)
    symmetrise_into(m, system.initial_cov, cov)
    s, frozen = -1, False
    for t in range(y.shape[0]):
        if frozen and _same_cells(y, t):
            continue
        s += 1
        symmetrise_into(m, cov, previous)
        for i in range(y.shape[1]):
            if np.isnan(y[t, i]):
                _skip_cell(m, gains, s, i)
                continue
            variance = innovation_variance(m, cov, design, i, obs_var[i], exposure)
            scale = 0.0
            for j in range(m):
                scale += design[i, j] * design[i, j] * previous[j, j]
            if not (least_share * abs(scale) < variance < np.inf and obs_var[i] >= 0.0):
                return _FAILED
            precision = gains.precision[s, i] = 1.0 / variance
            for j in range(m):
                gains.gain[s, i, j] = exposure[j] * precision
            condition_cov(m, cov, exposure, precision)
        _record_step(m, gains, s, t, cov)
        predict_cov_into(m, system.transition, cov, system.state_cov, half, cov)
        frozen = has_settled(m, cov, previous, _SETTLED)
    return s + 1


@subkernel
def _square(root: Array) -> Array:
    """root @ root'."""
    m = root.shape[0]
    cov = np.empty((m, m))
    for i in range(m):
        for j in range(i + 1):
            cov[i, j] = cov[j, i] = row_dot(m, root, i, root[j])
    return cov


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
                rotate_columns(wide, i, j, np.hypot(wide[i, i], wide[i, j]))
    root = np.zeros((m, m))
    for i in range(m):
        for j in range(i + 1):
            root[i, j] = wide[i, j]
    return root


@subkernel
def _square_root_gains(system: System, gains: Gains) -> int:
    """Carries S with S S' = P, so that no variance can turn negative (Potter's update)."""
    y, design, obs_var, transition = system.y, system.design, system.obs_var, system.transition
    m = transition.shape[0]
    root, shock_root = covariance_root(system.initial_cov), covariance_root(system.state_cov)
    cov = _square(root)
    projection = np.empty(m)
    s, frozen = -1, False
    for t in range(y.shape[0]):
        if frozen and _same_cells(y, t):
            continue
        s += 1
        for i in range(y.shape[1]):
            if np.isnan(y[t, i]):
                _skip_cell(m, gains, s, i)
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
        _record_step(m, gains, s, t, _square(root))
        root = _root_of_sum(matmul(transition, root), shock_root)
        previous, cov = cov, _square(root)
        # Directions of tiny variance do not show in the covariance, but do in the determinant.
        frozen = (
            s > 0
            and has_settled(m, cov, previous, _SETTLED)
            and abs(gains.log_constant[s] - gains.log_constant[s - 1]) < 1e-10
        )
    return s + 1


@subkernel
def kalman_gains(size: Size, system: System, form: int) -> tuple[Gains, bool]:
    """The gains, and whether every innovation variance was positive.

    With `form` AUTO, the square-root form takes over where the standard one loses its digits.
    """
    n, p = system.y.shape
    m = count(size)
    start, gain, precision = np.empty(n + 1, np.int64), np.empty((n, p, m)), np.empty((n, p))
    filtered_cov, log_constant = np.empty((n, m, m)), np.empty(n)
    gains = Gains(start, gain, precision, filtered_cov, log_constant)
    steps = _FAILED
    if form != SQUARE_ROOT:
        least_share = _DIGITS_LOST if form == AUTO else 0.0
        steps = _standard_gains(size, system, least_share, gains)
    if steps == _FAILED and form != STANDARD:
        steps = _square_root_gains(system, gains)
    start[steps] = n
    return Gains(start[: steps + 1], gain, precision, filtered_cov, log_constant), steps != _FAILED


@inlined
def add_information(
    m: int, design: Array, gains: Gains, s: int, i: int, info: Array, pulled: Array
) -> float:
    """Take the smoother's N, which is `info`, from after series i of step s to before it.

    `pulled` gets N @ gain. Returns the curvature in the series' value: precision + gain' N gain.
    """
    curvature = gains.precision[s, i]
    for j in range(m):
        total = 0.0
        for k in range(m):
            total += info[j, k] * gains.gain[s, i, k]
        pulled[j] = total
        curvature += gains.gain[s, i, j] * total
    # One triangle is mirrored, since later updates would amplify a skew part left by rounding.
    for j in range(m):
        loading = design[i, j]
        for k in range(j + 1):
            change = (loading * curvature - pulled[j]) * design[i, k] - loading * pulled[k]
            info[j, k] = info[k, j] = info[j, k] + change
    return curvature
