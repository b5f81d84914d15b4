"""The covariances of the state's whole path, from its block-tridiagonal precision matrix.

A date's yields enter only through W = design' diag(1 / obs_var) design, less a term for each
missing cell. With Q = state_cov and T = transition, eliminating the dates in order gives

    Var(x_t | x_{t+1}, y) = C_t = inverse(K_t + W_t + T' inverse(Q) T)
    d E(x_t | x_{t+1}, y) / d x_{t+1} = G_t = C_t T' inverse(Q)
    K_{t+1} = inverse(Q) - inverse(Q) T G_t,      K_1 = inverse(initial_cov)

and the last date has neither the third term of C nor a G. A date costs one small inverse.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import Size, count, subkernel, work_matrix, work_vector
from atsm_bayes.backend.linalg.kernels import (
    has_settled,
    invert_positive,
    multiply_into,
    sandwich_into,
)
from atsm_bayes.statespace.kalman.exact import Exact, add_spreads, constrain, pass_on
from atsm_bayes.statespace.kalman.measurement import add_log
from atsm_bayes.support.types import Array, Indices

_SETTLED = 1e-13


class Gaps(NamedTuple):
    """By date, and zero at first."""

    missing: Indices  # the number of missing cells
    changed: Indices  # the number of series that have come or gone since the date before


class Steps(NamedTuple):
    """While the recursion is frozen, dates share a step."""

    of_date: Indices
    cov: Array  # (step, state, state): C
    pull: Array  # (step, state, state): G


class Spreads(NamedTuple):
    """Covariances given all the data, each (state, state). All start at zero."""

    first: Array
    last: Array
    total: Array  # summed over the dates
    with_next: Array  # the sum of Cov(x_t, x_{t+1})
    unseen: Array  # for each series: summed over the dates at which it is missing
    largest: Array  # for each state: its largest variance


@subkernel
def eliminate(
    size: Size,
    y: Array,
    gaps: Gaps,
    design: Array,
    weighted: Array,
    information: Array,
    transition: Array,
    shock_precision: Array,
    initial_precision: Array,
    unit: float,
    steps: Steps,
    exact: Exact,
) -> float:
    """Fill `steps` and `exact`, and give the sum of log(unit / det C_t), with the exact series' own
    part. It is NaN unless each C_t is positive.

    `weighted` is design / obs_var, with zeros for the exact series.
    """
    n, m = y.shape[0], count(size)
    link, onward, carried = work_matrix(size), work_matrix(size), work_matrix(size)
    cov, pull, previous = work_matrix(size), work_matrix(size), work_matrix(size)
    back, moved = work_matrix(size), work_vector(size)
    multiply_into(m, shock_precision, transition, link)
    for j in range(m):
        for k in range(m):
            carried[j, k], back[j, k] = initial_precision[j, k], link[k, j]
    multiply_into(m, back, transition, onward)
    missing, changed = gaps
    s, t, total, product = 0, 0, 0.0, 1.0
    while t < n:
        ahead = 1.0 if t < n - 1 else 0.0
        for j in range(m):
            for k in range(j + 1):
                cov[j, k] = information[j, k] + ahead * onward[j, k]
        if missing[t]:
            for i in range(y.shape[1]):
                if np.isnan(y[t, i]):
                    for j in range(m):
                        for k in range(j + 1):
                            cov[j, k] -= weighted[i, j] * design[i, k]
        for j in range(m):
            for k in range(j + 1):
                cov[j, k] += carried[j, k]
                previous[j, k] = carried[j, k]
        determinant = unit * invert_positive(m, cov)
        if exact.series.size:
            determinant *= constrain(size, y[t], design, exact, np.uint64(s), cov, moved)
            pass_on(size, link, ahead, exact, np.uint64(s))
        multiply_into(m, cov, back, pull)
        for j in range(m):
            for k in range(m):
                steps.cov[s, j, k], steps.pull[s, j, k] = cov[j, k], ahead * pull[j, k]
            for k in range(j + 1):
                left = shock_precision[j, k]
                for c in range(m):
                    left -= link[j, c] * pull[c, k]
                carried[j, k] = left
        start, steps.of_date[t] = t, s
        t += 1
        if t < n - 1 and not changed[t] and has_settled(m, carried, previous, _SETTLED):
            while t < n - 1 and not changed[t]:
                steps.of_date[t] = s
                t += 1
            total += (t - start - 1) * np.log(determinant)
        s += 1
        total, product = add_log(total, product, determinant)
    return total + np.log(product)


@subkernel
def sum_spreads(
    size: Size, y: Array, gaps: Gaps, steps: Steps, exact: Exact, spreads: Spreads
) -> None:
    """From V_t = C_t + G_t V_{t+1} G_t', and Cov(x_t, x_{t+1}) = G_t V_{t+1}."""
    n, m = y.shape[0], count(size)
    spread, later, cross = work_matrix(size), work_matrix(size), work_matrix(size)
    pull, moved = work_matrix(size), work_vector(size)
    for j in range(m):
        for k in range(m):
            spread[j, k] = spreads.last[j, k] = steps.cov[steps.of_date[n - 1], j, k]
    t = n - 1
    while t >= 0:
        s = np.uint64(steps.of_date[t])
        for j in range(m):
            for k in range(m):
                later[j, k], pull[j, k] = spread[j, k], steps.pull[s, j, k]
        sandwich_into(m, pull, later, cross, spread)
        for j in range(m):
            for k in range(j + 1):
                spread[j, k] = spread[k, j] = spread[j, k] + steps.cov[s, j, k]
        # Once V has settled, all earlier dates of the same step contribute alike.
        stop, t = t, t - 1
        if t >= 0 and steps.of_date[t] == s and has_settled(m, spread, later, _SETTLED):
            while t >= 0 and steps.of_date[t] == s:
                t -= 1
        dates = float(stop - t)
        add_spreads(size, exact, s, pull, later, dates, moved)
        for j in range(m):
            if spread[j, j] > spreads.largest[j]:
                spreads.largest[j] = spread[j, j]
            for k in range(m):
                spreads.total[j, k] += dates * spread[j, k]
                spreads.with_next[j, k] += dates * cross[j, k]
        if gaps.missing[stop]:
            for i in range(y.shape[1]):
                if np.isnan(y[stop, i]):
                    for j in range(m):
                        for k in range(m):
                            spreads.unseen[i, j, k] += dates * spread[j, k]
    for j in range(m):
        for k in range(m):
            spreads.first[j, k] = spread[j, k]
