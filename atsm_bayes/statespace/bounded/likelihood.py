"""The extended filter's log-likelihood, and its exact gradient by one sweep back over the dates."""

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, kernel, work_matrix, work_vector
from atsm_bayes.backend.lanes import NARROW, filled_narrow, load_narrow, store, total
from atsm_bayes.backend.linalg.kernels import multiply_into, row_dot, sandwich_into
from atsm_bayes.statespace.bounded.curve import (
    add_to,
    curve_gradient,
    kept_length,
    linearise_adjoint,
    no_gradient,
    packed,
)
from atsm_bayes.statespace.bounded.exact_rows import observe_exactly_adjoint
from atsm_bayes.statespace.bounded.filtering import (
    Data,
    Shifts,
    arranged,
    filtered_mean,
    forward,
    passes_before,
    shift_gaps,
    shift_gaps_adjoint,
)
from atsm_bayes.support.types import Array


@inlined
def _series_adjoint(
    size: Size,
    data: Data,
    p: int,
    t: int,
    kept: Array,
    at: int,
    last: float,
    vectors: tuple[Array, Array, Array],
    information_bar: Array,
    bars: tuple[Array, Array, Array],
    sums: tuple[Array, Array],
) -> None:
    """The gradient of one pass in each series' slopes, value, datum and variance.

    `last` is one on the pass that gives the density. `sums` are set to the slopes' products with
    the weighted errors, and with the gradient in the surprises.
    """
    m, (before, step, shift), (seed, y_bar, var_bar) = count(size), vectors, bars
    score, pushed = sums
    for j in range(m):
        score[j] = pushed[j] = 0.0
    for i in range(0, data.rows[np.uint64(t)], NARROW):
        precision, error = (
            load_narrow(data.precisions, t * p + i),
            load_narrow(kept, at + m * p + i),
        )
        moved, spread = filled_narrow(0.0), filled_narrow(0.0)
        for j in range(m):
            moved = moved + load_narrow(kept, at + j * p + i) * shift[j]
        surprise_bar = precision * moved - last * error
        for j in range(m):
            slope, pull = load_narrow(kept, at + j * p + i), filled_narrow(0.0)
            for k in range(m):
                pull = pull + load_narrow(kept, at + k * p + i) * information_bar[j, k]
            pull = last * precision * pull
            spread = spread + pull * slope
            store(
                seed,
                j * p + i,
                error * shift[j] + surprise_bar * (before[j] - step[j]) + 2.0 * pull,
            )
            score[j] += total(slope * error)
            pushed[j] += total(slope * surprise_bar)
        store(seed, m * p + i, 0.0 - surprise_bar)
        add_to(y_bar, t * p + i, surprise_bar)
        own = 0.5 * last * (error * error - precision)
        add_to(var_bar, i, own - precision * (moved * error + spread))


@kernel
def extended_loglik(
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
) -> tuple:
    """The log-likelihood and its gradient in each array. Failure gives minus infinity.

    `weights` and `known` are constants, so their gradients are NaN.
    """
    n, m = len(y), count(size)
    curve = packed(intercept, design, weights, gap_intercept, gap_design, gap_sd)
    dynamics = state_intercept, transition, state_cov, initial_mean, initial_cov
    p, length = curve.rates.width, kept_length(size, curve)
    data = arranged(y, obs_var, p, Shifts(known, gap_intercept, gap_per_known))
    trace = forward(size, y, intercept, design, curve, data, dynamics, iterations)

    curve_bar, y_bar, var_bar = no_gradient(curve), np.zeros((n, p)), np.zeros(p)
    seed, exact_bar = np.empty(curve.rates.values.size), np.zeros((intercept.size, m))
    drift_bar, transition_bar, shocks_bar = np.zeros(m), np.zeros((m, m)), np.zeros((m, m))
    # In the predicted moments, which end as the first date's.
    mean_bar, cov_bar = work_vector(size), work_matrix(size)
    state, before, step, step_bar = (
        work_vector(size),
        work_vector(size),
        work_vector(size),
        work_vector(size),
    )
    shift, score, pushed = work_vector(size), work_vector(size), work_vector(size)
    flipped, filtered, filtered_bar = work_matrix(size), work_matrix(size), work_matrix(size)
    information, information_bar = work_matrix(size), work_matrix(size)
    half, left = work_matrix(size), work_matrix(size)
    for j in range(m):
        mean_bar[j] = 0.0
        for k in range(m):
            flipped[j, k], cov_bar[j, k] = transition[k, j], 0.0
    known_before, per_known_bar = np.nan, np.zeros(gap_sd.size)
    for t in range(n - 1, -1, -1):
        known_before = shift_gaps(m, curve, data.shifts, t, known_before)
        first, final = passes_before(t, iterations), passes_before(t + 1, iterations) - 1
        filtered_mean(m, trace, t, iterations, state)
        sandwich_into(m, flipped, cov_bar, half, filtered_bar)
        for j in range(m):
            step_bar[j] = row_dot(m, flipped, j, mean_bar)
            for k in range(m):
                filtered[j, k] = trace.covs[np.uint64(final), j, k]
                information[j, k] = trace.information[np.uint64(t), j, k]
        for j in range(m):
            drift_bar[j] += mean_bar[j]
            for k in range(m):
                shocks_bar[j, k] += cov_bar[j, k]
                summed = mean_bar[j] * state[k]
                for c in range(m):
                    summed += 2.0 * half[c, j] * filtered[c, k]
                transition_bar[j, k] += summed

        # The last pass alone passes on a covariance, through I - information @ filtered.
        sandwich_into(m, filtered, filtered_bar, half, information_bar)
        multiply_into(m, information, filtered, left)
        for j in range(m):
            for k in range(m):
                information_bar[j, k] = -information_bar[j, k] - 0.5 * filtered[j, k]
                left[j, k] = (j == k) - left[j, k]
        sandwich_into(m, left, filtered_bar, half, cov_bar)
        multiply_into(m, left, information, half)
        for j in range(m):
            mean_bar[j] = 0.0
            for k in range(m):
                cov_bar[j, k] -= 0.25 * (half[j, k] + half[k, j])

        for number in range(final, first - 1, -1):
            own, last = np.uint64(number), 1.0 if number == final else 0.0
            for j in range(m):
                state[j], step[j] = trace.points[own, 0, j], trace.points[own, 1, j]
                before[j] = state[j] - trace.points[np.uint64(first), 0, j]
                shift[j] = 0.0
                for k in range(m):
                    shift[j] += trace.covs[own, j, k] * step_bar[k]
            at, vectors, bars = number * length, (before, step, shift), (seed, y_bar, var_bar)
            _series_adjoint(
                size, data, p, t, trace.linearised, at, last, vectors, information_bar, bars,
                (score, pushed),
            )  # fmt: skip
            for j in range(m):
                step_bar[j] -= pushed[j]
                mean_bar[j] += step_bar[j]
                shift[j] = step_bar[j] - 0.5 * last * score[j]
            for j in range(m):
                for k in range(m):
                    cov_bar[j, k] += 0.5 * (shift[j] * score[k] + score[j] * shift[k])
            linearise_adjoint(
                size, curve, data.rows[t], state, trace.linearised, at, seed, curve_bar, step_bar
            )
        for j in range(m):
            mean_bar[j] += step_bar[j]
        shift_gaps_adjoint(m, data.shifts, t, curve_bar[1], per_known_bar)

        for number in range(data.exact.size - 1, -1, -1):
            i = data.exact[number]
            if y[t, i] == y[t, i]:
                y_bar[t, i], variance_bar = observe_exactly_adjoint(
                    size, y[t, i] - intercept[i], design[i], trace.exact[t, number], mean_bar,
                    cov_bar, exact_bar[i],
                )  # fmt: skip
                var_bar[i] += variance_bar
                curve_bar[0][m * p + i] -= y_bar[t, i]

    initial_mean_bar, initial_cov_bar = np.empty(m), np.empty((m, m))
    for j in range(m):
        initial_mean_bar[j] = mean_bar[j]
        for k in range(m):
            initial_cov_bar[j, k] = cov_bar[j, k]
        for i in data.exact:
            curve_bar[0][j * p + i] += exact_bar[i, j]
    loglik = trace.log_density.sum()
    return (
        loglik if loglik < np.inf else -np.inf, y_bar[:, : intercept.size].copy(),
        np.full(n, np.nan),
        *curve_gradient(curve_bar, weights, m), per_known_bar,
        var_bar[: intercept.size].copy(), drift_bar,
        transition_bar, shocks_bar, initial_mean_bar, initial_cov_bar,
    )  # fmt: skip
