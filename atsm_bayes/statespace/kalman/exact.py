"""Series that are seen without error, in the collapsed form: each is a constraint on the state.

All here is the limit as their variances fall to zero. For their rows Z of the design, and the C of
`precisions` without them, a step has

    S = inverse(Z C Z'),    K = C Z' S,    and C - K Z C in place of C.

K times their values is then added to the mean of x_t given x_{t+1}. An error over its variance
becomes the constraint's Lagrange multiplier.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import Size, borrowing, count, span, subkernel, work_vector
from atsm_bayes.statespace.kalman.system import System
from atsm_bayes.support.types import Array, Indices

# A constraint that leaves less of its variance to be explained all but repeats earlier ones.
_LEAST_NEWS = 1e-4


class Exact(NamedTuple):
    """A series that is missing has zeros in that step. The sums start at zero."""

    series: Indices
    gain: Array  # (step, series, state): K'
    inverse: Array  # (step, series, series): S
    reach: Array  # (step, series, state): how K moves the next date's precision-weighted mean
    exposure: Array  # (series, state): the sum of Cov(x_t, error) / variance
    curvature: Array  # the sum of the multiplier's variances
    loosest: Array  # for each state: its largest variance in any C before the constraints


@borrowing
def constrain(
    size: Size, row: Array, design: Array, exact: Exact, s: int, cov: Array, moved: Array
) -> float:
    """Fill K and S for step `s`, from a date's `row` of data, and update `cov`.

    Gives det(2 pi / S), or NaN if that is ill-posed. `moved` is work space.
    """
    m, q, determinant = count(size), exact.series.size, 1.0
    for j in range(m):
        exact.loosest[j] = max(exact.loosest[j], cov[j, j])
    for e in span(0, q):
        i = np.uint64(exact.series[e])
        seen, variance = not np.isnan(row[i]), 0.0
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += cov[j, k] * design[i, k]
            moved[j] = total
            variance += total * design[i, j]
        precision, explained = 1.0 / variance if seen else 0.0, 0.0
        for a in span(0, e):
            overlap = 0.0
            for j in range(m):
                overlap += exact.gain[s, a, j] * design[i, j]
            for j in range(m):
                exact.gain[s, a, j] -= overlap * precision * moved[j]
            exact.inverse[s, a, e] = exact.inverse[s, e, a] = -overlap * precision
            explained += overlap * overlap / exact.inverse[s, a, a] if overlap else 0.0
        if seen:
            for a in span(0, e):
                for b in span(0, e):
                    product = exact.inverse[s, a, e] * exact.inverse[s, b, e]
                    exact.inverse[s, a, b] += product * variance
            determinant *= 2.0 * np.pi * variance if variance > _LEAST_NEWS * explained else np.nan
        exact.inverse[s, e, e] = precision
        for j in range(m):
            exact.gain[s, e, j] = precision * moved[j]
            for k in range(m):
                cov[j, k] -= precision * moved[j] * moved[k]
    return determinant


@borrowing
def pass_on(size: Size, link: Array, ahead: float, exact: Exact, s: int) -> None:
    """Fill `reach`. `link` is inverse(state_cov) @ transition, and `ahead` is zero at the end."""
    m = count(size)
    for e in span(0, exact.series.size):
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += link[j, k] * exact.gain[s, e, k]
            exact.reach[s, e, j] = ahead * total


@borrowing
def add_spreads(
    size: Size, exact: Exact, s: int, pull: Array, later: Array, dates: float, moved: Array
) -> None:
    """Add so many dates of step `s`. The next date's state has the covariance `later`."""
    m = count(size)
    for e in span(0, exact.series.size):
        curvature = exact.inverse[s, e, e]
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += later[j, k] * exact.reach[s, e, k]
            moved[j] = total
            curvature -= total * exact.reach[s, e, j]
        exact.curvature[e] += dates * curvature
        for j in range(m):
            total = exact.gain[s, e, j]
            for k in range(m):
                total += pull[j, k] * moved[k]
            exact.exposure[e, j] += dates * total


@borrowing
def _next_date(t: int, n: int) -> np.uint64:
    """The last date has no reach, so it may stand for its own successor."""
    return min(t + np.uint64(1), np.uint64(n - 1))


@subkernel
def offsets_of(size: Size, exact: Exact, of_date: Indices, values: Array, forward: Array) -> Array:
    """K times each date's values, (state, date). `forward` gains what they say of the next date."""
    m, n, offsets = count(size), forward.shape[1], np.zeros(forward.shape)
    for e in span(0, exact.series.size):
        i = np.uint64(exact.series[e])
        for t in span(0, n):
            if np.isnan(values[i, t]):
                values[i, t] = 0.0
            s, later, value = np.uint64(of_date[t]), _next_date(t, n), values[i, t]
            for j in range(m):
                offsets[j, t] += exact.gain[s, e, j] * value
                forward[j, later] += exact.reach[s, e, j] * value
    return offsets


@subkernel
def fill_gradient(
    size: Size, exact: Exact, of_date: Indices, forward: Array, path: Array, bar: System
) -> None:
    """In these series' rows. `forward` is the precision-weighted mean, given no later data."""
    (m, n), q, values = (count(size), path.shape[1]), exact.series.size, bar.y
    scores, moment = np.empty((q, n)), work_vector(size)
    for e in span(0, q):
        for t in span(0, n):
            s, later, score = np.uint64(of_date[t]), _next_date(t, n), 0.0
            for a in span(0, q):
                score += exact.inverse[s, e, a] * values[np.uint64(exact.series[a]), t]
            for j in range(m):
                score -= exact.gain[s, e, j] * forward[j, t] + exact.reach[s, e, j] * path[j, later]
            scores[e, t] = score
    for e in range(q):
        i, total, squares = exact.series[e], 0.0, 0.0
        for j in range(m):
            moment[j] = 0.0
        for t in span(0, n):
            score = scores[e, t]
            values[i, t], total, squares = -score, total + score, squares + score * score
            for j in range(m):
                moment[j] += score * path[j, t]
        bar.obs_intercept[i], bar.obs_var[i] = total, 0.5 * (squares - exact.curvature[e])
        for j in range(m):
            bar.design[i, j] = moment[j] - exact.exposure[e, j]
