"""The recursions that involve the data. Arrays here have dates last, so that loops vectorise."""

import numpy as np

from atsm_bayes.backend.jit import Size, count, span, subkernel, work_matrix, work_vector
from atsm_bayes.statespace.kalman.gains import Gains
from atsm_bayes.statespace.kalman.system import System
from atsm_bayes.support.types import Array


@subkernel
def _sweep(
    size: Size,
    gains: Gains,
    design: Array,
    transition: Array,
    intercept: Array,
    first_state: Array,
    values: Array,
    backward: bool,
) -> Array:
    """The filter's recursion or, transposed and in reverse, the smoother's. For each date:

        for each series:  value -= read' state;  state += write value
        then:             state = intercept + move state

    Forward, (read, write, move) is (design row, gain, transition); backward it is (gain, design
    row, transition'). `values` is updated in place. Returns each date's state before its move.

    Taken literally, each operation waits for the one before. So, within a step that dates share,
    the series are first folded into one linear map that gives every date's opening state. The
    dates are then independent.
    """
    p, n = values.shape
    m = count(size)
    steps, ahead = gains.start.size - 1, -1 if backward else 1
    states = np.zeros((m, n))
    state, earlier = work_vector(size), work_vector(size)
    read, write, effect = work_vector(size), work_vector(size), work_vector(size)
    move, folded = work_matrix(size), work_matrix(size)
    for j in range(m):
        state[j] = first_state[j]
        for k in range(m):
            move[j, k] = transition[k, j] if backward else transition[j, k]

    for position in range(steps):
        s = steps - 1 - position if backward else position
        start, stop = gains.start[s], gains.start[s + 1]
        first, last = (stop - 1, start) if backward else (start, stop - 1)
        if stop - start > 1:
            for j in range(m):
                for k in range(m):
                    folded[j, k] = move[j, k]
            for order in range(p):
                i = order if backward else p - 1 - order
                for j in range(m):
                    gain, loading = gains.gain[s, i, j], design[i, j]
                    read[j], write[j] = (gain, loading) if backward else (loading, gain)
                for j in range(m):
                    effect[j] = 0.0
                    for k in range(m):
                        effect[j] += folded[j, k] * write[k]
                    for k in range(m):
                        folded[j, k] -= effect[j] * read[k]
                for t in span(start, stop):
                    value = values[i, t]
                    for j in range(m):
                        states[j, t] += effect[j] * value
            for t in range(first, last, ahead):
                for j in range(m):
                    earlier[j] = state[j]
                for j in range(m):
                    total = intercept[j] + states[j, t]
                    for k in range(m):
                        total += folded[j, k] * earlier[k]
                    states[j, t], state[j] = earlier[j], total
        for j in range(m):
            states[j, last] = state[j]

        for order in range(p):
            i = p - 1 - order if backward else order
            for j in range(m):
                gain, loading = gains.gain[s, i, j], design[i, j]
                read[j], write[j] = (gain, loading) if backward else (loading, gain)
            for t in span(start, stop):
                value = values[i, t]
                for j in range(m):
                    value -= read[j] * states[j, t]
                for j in range(m):
                    states[j, t] += write[j] * value
                values[i, t] = value
        for j in range(m):
            state[j] = intercept[j]
            for k in range(m):
                state[j] += move[j, k] * states[k, last]
    return states


@subkernel
def filter_means(size: Size, system: System, y: Array, gains: Gains) -> tuple[Array, Array, Array]:
    """Filtered means, innovations over their variances, and each date's log density.

    `y` stands in for the system's data, and must have the same cells missing.
    """
    design, transition = system.design, system.transition
    n, p = y.shape
    scores, log_density = np.empty((p, n)), np.empty(n)
    for i in range(p):
        intercept = system.obs_intercept[i]
        for t in range(n):
            # A missing cell has zero gain and precision, so any number may stand in for it.
            scores[i, t] = 0.0 if np.isnan(y[t, i]) else y[t, i] - intercept
    drift, first = system.state_intercept, system.initial_mean
    means = _sweep(size, gains, design, transition, drift, first, scores, np.bool_(False))
    for s in range(gains.start.size - 1):
        start, stop = gains.start[s], gains.start[s + 1]
        for t in span(start, stop):
            log_density[t] = -0.5 * gains.log_constant[s]
        for i in range(p):
            precision = gains.precision[s, i]
            for t in span(start, stop):
                innovation = scores[i, t]
                scores[i, t] = innovation * precision
                log_density[t] -= 0.5 * innovation * innovation * precision
    return means, scores, log_density


@subkernel
def smooth_means(
    size: Size, design: Array, transition: Array, gains: Gains, means: Array, scores: Array
) -> Array:
    """Turn filtered `means` into smoothed ones, and `scores` into d loglik / d obs_intercept.

    Returns r by date: the gradient in the mean of that date's state, before its observations.
    """
    m, n = count(size), scores.shape[1]
    zero = np.zeros(m)
    pulls = _sweep(size, gains, design, transition, zero, zero, scores, np.bool_(True))
    weight = work_vector(size)
    for s in range(gains.start.size - 1):
        for j in range(m):
            for k in range(m):
                weight[k] = 0.0
                for c in range(m):
                    weight[k] += gains.filtered_cov[s, j, c] * transition[k, c]
            for t in span(gains.start[s], min(gains.start[s + 1], n - 1)):
                total = means[j, t]
                for k in range(m):
                    total += weight[k] * pulls[k, t + np.uint64(1)]
                means[j, t] = total
    return pulls
