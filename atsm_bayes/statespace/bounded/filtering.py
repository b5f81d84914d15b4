"""The iterated extended Kalman filter, for the rates of `curve` with independent errors.

Each date's equation is linearised at the predicted state, and then again at each update, a fixed
number of times: a stopping rule would make the likelihood jump. The density is that of the last
linearisation. Series with no error must be affine, and are taken first. A series that
is `known` on each date, such as a bound that moves, may shift the gaps.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import (
    Size,
    count,
    inlined,
    kernel,
    span,
    subkernel,
    work_lanes,
    work_matrix,
    work_vector,
)
from atsm_bayes.backend.lanes import NARROW, filled_narrow, load_narrow, store, total
from atsm_bayes.backend.linalg.kernels import (
    invert_positive,
    row_dot,
    sandwich_into,
    symmetrise_into,
)
from atsm_bayes.statespace.bounded.curve import Packed, kept_length, linearise, packed
from atsm_bayes.statespace.bounded.exact_rows import observe_exactly
from atsm_bayes.support.types import Array, Indices

# The first date's prediction can be many points out, where later ones are a month's shock out.
_MORE_AT_FIRST = 10


class Shifts(NamedTuple):
    """On date t the gaps' intercepts are base + known[t] * per_known."""

    known: Array
    base: Array
    per_known: Array


class Data(NamedTuple):
    """Flat, by date and padded series. A cell that is missing or exact has no precision."""

    values: Array
    precisions: Array
    constants: Array  # by date: the errors' log normalising constant
    rows: Indices  # by date: how many series, in whole lanes, cover those that it has
    exact: Indices
    shifts: Shifts


class Trace(NamedTuple):
    """What the filter did. A pass is one linearisation on one date."""

    log_density: Array
    linearised: Array  # by pass, as `linearise` writes it, but with errors * precisions for values
    points: Array  # by pass: where it was linearised, and the update to the predicted mean
    covs: Array  # by pass: the filtered covariance
    information: Array  # by date, of the last pass
    exact: Array  # by date and exact series: what `observe_exactly` keeps


@subkernel
def arranged(y: Array, obs_var: Array, width: int, shifts: Shifts) -> Data:
    n, p = y.shape
    values, precisions, constants = np.zeros(n * width), np.zeros(n * width), np.zeros(n)
    rows = np.zeros(n, np.int64)
    for i in range(p):
        if obs_var[i] != 0.0:
            precision, constant = 1.0 / obs_var[i], np.log(2.0 * np.pi * obs_var[i])
            for t in range(n):
                if y[t, i] == y[t, i]:
                    values[t * width + i], precisions[t * width + i] = y[t, i], precision
                    constants[t] += constant
                    rows[t] = (i // NARROW + 1) * NARROW
    return Data(values, precisions, constants, rows, np.flatnonzero(obs_var == 0.0), shifts)


@inlined
def passes_before(t: int, iterations: int) -> int:
    """One iteration is the plain extended filter, on the first date too."""
    return t * iterations + (_MORE_AT_FIRST if t > 0 and iterations > 1 else 0)


@inlined
def shift_gaps(m: int, curve: Packed, shifts: Shifts, t: int, before: float) -> float:
    """Bring `curve` to date t, from one whose known value was `before`. Gives this date's."""
    now = shifts.known[np.uint64(t)]
    if now != before:
        for j in span(0, shifts.base.size):
            at = np.uint64(m * curve.gaps.width) + j
            curve.gaps.values[at] = shifts.base[j] + now * shifts.per_known[j]
    return now


@inlined
def shift_gaps_adjoint(
    m: int, shifts: Shifts, t: int, gaps_bar: Array, per_known_bar: Array
) -> None:
    """By parts: `gaps_bar` holds the gradient in the gaps of date t and all later ones."""
    change = shifts.known[np.uint64(t)] - (shifts.known[np.uint64(t - 1)] if t else 0.0)
    if change != 0.0:
        intercepts = np.uint64(gaps_bar.size // (m + 1) * m)
        for j in span(0, per_known_bar.size):
            per_known_bar[j] += change * gaps_bar[intercepts + j]


@inlined
def _root_transposed(m: int, cov: Array, scale: Array, upper: Array) -> None:
    """Cholesky's, with a row of zeros for each direction that is known exactly."""
    for j in range(m):
        for k in range(m):
            left = cov[j, k]
            for c in range(m):
                if c < j:
                    left -= upper[c, j] * upper[c, k]
            upper[j, k] = left if k >= j else 0.0
        factor = 0.0 if upper[j, j] <= 1e-14 * scale[j] else 1.0 / np.sqrt(upper[j, j])
        for k in range(m):
            upper[j, k] *= factor


@inlined
def _collapse(
    size: Size,
    data: Data,
    p: int,
    t: int,
    kept: Array,
    at: int,
    step: Array,
    out: tuple[Array, Array],
) -> None:
    """Sum the series into an information matrix and a score. Their values become surprises."""
    m, (information, score), weighted = count(size), out, work_lanes(size)
    for j in range(m):
        score[j] = 0.0
        for k in range(m):
            information[j, k] = 0.0
    for i in range(0, data.rows[np.uint64(t)], NARROW):
        precision = load_narrow(data.precisions, t * p + i)
        surprise = load_narrow(data.values, t * p + i) - load_narrow(kept, at + m * p + i)
        for j in range(m):
            slope = load_narrow(kept, at + j * p + i)
            surprise = surprise + slope * step[j]
            store(weighted, j * NARROW, precision * slope)
        store(kept, at + m * p + i, surprise)
        for j in range(m):
            own = load_narrow(weighted, j * NARROW)
            score[j] += total(own * surprise)
            for k in range(m):
                if k <= j:
                    information[j, k] += total(own * load_narrow(kept, at + k * p + i))
                    information[k, j] = information[j, k]


@inlined
def _weigh_errors(m: int, data: Data, p: int, t: int, kept: Array, at: int, step: Array) -> float:
    """The surprises become weighted errors after `step`. Gives their sum of squares."""
    squares = filled_narrow(0.0)
    for i in range(0, data.rows[np.uint64(t)], NARROW):
        error = load_narrow(kept, at + m * p + i)
        for j in range(m):
            error = error - load_narrow(kept, at + j * p + i) * step[j]
        weighted = error * load_narrow(data.precisions, t * p + i)
        store(kept, at + m * p + i, weighted)
        squares = squares + weighted * error
    return total(squares)


@subkernel
def forward(
    size: Size,
    y: Array,
    intercept: Array,
    design: Array,
    curve: Packed,
    data: Data,
    dynamics: tuple[Array, Array, Array, Array, Array],
    iterations: int,
) -> Trace:
    if iterations < 1:
        raise ValueError("The filter needs at least one iteration.")
    n, m, p = len(y), count(size), curve.rates.width
    state_intercept, transition, state_cov, initial_mean, initial_cov = dynamics
    length, passes = kept_length(size, curve), passes_before(n, iterations)
    log_density, kept, work = np.empty(n), np.empty(passes * length), curve.gaps.values.copy()
    points, covs, informations = (
        np.empty((passes, 2, m)),
        np.empty((passes, m, m)),
        np.empty((n, m, m)),
    )
    exact = np.empty((n, data.exact.size, m + 2, m))
    mean, state, step, scale = (
        work_vector(size),
        work_vector(size),
        work_vector(size),
        work_vector(size),
    )
    score, turned, solved = work_vector(size), work_vector(size), work_vector(size)
    cov, upper, lower, half = (
        work_matrix(size),
        work_matrix(size),
        work_matrix(size),
        work_matrix(size),
    )
    information, inner, filtered = work_matrix(size), work_matrix(size), work_matrix(size)
    move, shocks = work_matrix(size), work_matrix(size)
    symmetrise_into(m, initial_cov, cov)
    symmetrise_into(m, state_cov, shocks)
    for j in range(m):
        mean[j] = initial_mean[j]
        for k in range(m):
            move[j, k] = transition[j, k]
    known = np.nan
    for t in range(n):
        known = shift_gaps(m, curve, data.shifts, t, known)
        density, determinant, squares = -0.5 * data.constants[t], 1.0, 0.0
        for j in range(m):
            scale[j] = cov[j, j]
        for number, i in enumerate(data.exact):
            if y[t, i] == y[t, i]:
                value = y[t, i] - intercept[i]
                density += observe_exactly(size, value, design[i], mean, cov, exact[t, number])
        _root_transposed(m, cov, scale, upper)
        for j in range(m):
            state[j], step[j] = mean[j], 0.0
            for k in range(m):
                lower[j, k] = upper[k, j]
        for number in span(passes_before(t, iterations), passes_before(t + 1, iterations)):
            at = np.int64(number) * length
            linearise(size, curve, data.rows[t], state, work, kept, at)
            _collapse(size, data, p, t, kept, at, step, (information, score))
            sandwich_into(m, upper, information, half, inner)
            for j in range(m):
                inner[j, j] += 1.0
                turned[j] = row_dot(m, upper, j, score)
            determinant, squares = invert_positive(m, inner), 0.0
            for j in range(m):
                solved[j] = row_dot(m, inner, j, turned)
                squares += solved[j] * solved[j]
            sandwich_into(m, lower, inner, half, filtered)
            for j in range(m):
                points[number, 0, j] = state[j]
                points[number, 1, j] = step[j] = row_dot(m, lower, j, solved)
                state[j] = mean[j] + step[j]
                for k in range(m):
                    covs[number, j, k] = filtered[j, k]
            squares += _weigh_errors(m, data, p, t, kept, at, step)
        log_density[t] = density - 0.5 * (np.log(determinant) + squares)
        sandwich_into(m, move, filtered, half, cov)
        for j in range(m):
            mean[j] = state_intercept[j] + row_dot(m, move, j, state)
            for k in range(m):
                informations[t, j, k] = information[j, k]
                cov[j, k] += shocks[j, k]
    return Trace(log_density, kept, points, covs, informations, exact)


@inlined
def filtered_mean(m: int, trace: Trace, t: int, iterations: int, out: Array) -> None:
    """The first pass is linearised at the mean that every pass updates."""
    first, last = (
        np.uint64(passes_before(t, iterations)),
        np.uint64(passes_before(t + 1, iterations) - 1),
    )
    for j in range(m):
        out[j] = trace.points[first, 0, j] + trace.points[last, 1, j]


@kernel
def extended_filter(
    size: Size,
    y: Array,
    known: Array,
    intercept: Array,
    design: Array,
    weights: Array,
    gap_intercept: Array,
    gap_design: Array,
    gap_sd: Array,
    gap_per_known: Array,
    obs_var: Array,
    state_intercept: Array,
    transition: Array,
    state_cov: Array,
    initial_mean: Array,
    initial_cov: Array,
    iterations: int,
) -> tuple[Array, Array, Array]:
    """By date: the state's mean and covariance given the data so far, and the log density."""
    curve = packed(intercept, design, weights, gap_intercept, gap_design, gap_sd)
    dynamics = state_intercept, transition, state_cov, initial_mean, initial_cov
    data = arranged(y, obs_var, curve.rates.width, Shifts(known, gap_intercept, gap_per_known))
    trace = forward(size, y, intercept, design, curve, data, dynamics, iterations)
    means = np.empty((len(y), count(size)))
    for t in range(len(y)):
        filtered_mean(count(size), trace, t, iterations, means[t])
    return (
        means,
        trace.covs[passes_before(1, iterations) - 1 :: iterations].copy(),
        trace.log_density,
    )
