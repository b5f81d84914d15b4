"""The paired filter's log-likelihood, and its exact gradient by one sweep back over the dates."""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import Size, borrowing, count, kernel, subkernel
from atsm_bayes.backend.lanes import NARROW, filled_narrow, load_narrow, store
from atsm_bayes.statespace.bounded.curve import (
    add_to,
    curve_gradient,
    kept_length,
    linearise_adjoint,
    no_gradient,
)
from atsm_bayes.statespace.bounded.filtering import passes_before, shift_gaps, shift_gaps_adjoint
from atsm_bayes.statespace.paired.filtering import (
    Space,
    System,
    Trace,
    forward,
    records_before,
    system_of,
    work_space,
)
from atsm_bayes.statespace.paired.moments import (
    Motion,
    at,
    combination,
    copy_lanes,
    dot,
    drift,
    drift_adjoint,
    moments_length,
    next_echoes_adjoint,
    observe_adjoint,
    padded,
    predict_adjoint,
    record_length,
)
from atsm_bayes.statespace.paired.series import difference_adjoint, stretch
from atsm_bayes.statespace.paired.variances import (
    ERRORS,
    FACTORS,
    Surprise,
    next_covariance_adjoint,
    next_multiple_adjoint,
    read_shock,
    read_shock_adjoint,
    student_adjoint,
    surprise,
)
from atsm_bayes.support.types import Array, Indices


class Bars(NamedTuple):
    """The gradients that sum over dates, and then those that pass from one date to another."""

    curve: tuple[Array, Array, Array]
    per_known: Array
    law: Motion
    y: Array
    obs_var: Array
    roots: Array
    usual_cov: Array
    rule: Array
    degrees: Array
    echoes: Array
    cov: Array
    multiple: Array
    shock: Array
    drift: Array
    lines: Array
    tangent: Array  # today's
    tangent_before: Array
    scores: Array  # work space, by series


@subkernel
def _no_gradient(m: int, system: System) -> Bars:
    p, n_echoes = system.data.roots.size, system.law.echo_roots.size
    law = Motion(
        np.zeros(system.law.step.size), np.zeros(system.law.step.size), np.zeros(m),
        np.zeros(n_echoes), np.zeros((n_echoes, m)), np.zeros((m, n_echoes)),
    )  # fmt: skip
    return Bars(
        no_gradient(system.curve), np.zeros(system.shifts.base.size), law,
        np.zeros(system.data.values.size), np.zeros(p), np.zeros(p),
        np.zeros(m * m), np.zeros(system.rule.size), np.zeros(2),
        np.zeros(n_echoes), np.zeros(m * m), np.zeros(1), np.zeros(m * m + m), np.zeros(m),
        np.zeros((2 * m + 1) * p), np.zeros((m + 1) * p), np.zeros((m + 1) * p), np.zeros(p),
    )  # fmt: skip


@borrowing
def _clear(array: Array) -> None:
    for lane in range(0, array.size, NARROW):
        store(array, lane, filled_narrow(0.0))


@borrowing
def _credit(
    system: System, multiple: float, t: int, i: int, variance_bar: float, bars: Bars
) -> None:
    """A yield's variance is its usual one, times that date's multiple, and stretched."""
    own = np.uint64(i)
    if i < system.n_yields:
        factor = stretch(system.data, t, i)
        variance_bar *= factor
        bars.multiple[0] += system.obs_var[own] * variance_bar
        variance_bar *= multiple
        if factor != 1.0:
            bars.roots[own] += (
                2.0 * system.data.roots[own] * factor * system.obs_var[own] * variance_bar
            )
    bars.obs_var[own] += variance_bar


@borrowing
def _last_pass(
    m: int,
    system: System,
    trace: Trace,
    t: int,
    first: int,
    weights: tuple[float, float],
    given: tuple[Array, Array, Array],
    bars: Bars,
) -> None:
    """The moments and their gradient go from the filtered to the predicted."""
    data, (moments, bar, work) = system.data, given
    p, w, begin = data.roots.size, padded(2 * m), data.starts[np.uint64(t)]
    for place in range(data.starts[np.uint64(t + 1)] - begin - 1, -1, -1):
        i, start = data.seen[np.uint64(begin + place)], (first + place) * record_length(m)
        own = weights[int(place >= m)] if i < system.n_scaled else 1.0
        value_bar, variance_bar = observe_adjoint(m, moments, trace.records, start, own, bar, work)
        for j in range(2 * m):
            bars.lines[np.uint64(j * p + i)] += work[w + j]
        bars.lines[np.uint64(2 * m * p + i)] += value_bar
        _credit(system, trace.multiples[t], t, i, variance_bar, bars)


@borrowing
def _earlier_pass(
    m: int,
    system: System,
    trace: Trace,
    t: int,
    first: int,
    point_bar: Array,
    given: tuple[Array, Array, Array],
    bars: Bars,
) -> None:
    """Only its mean was used, so two vectors carry the gradient, as in a smoother."""
    data, records, scores, (predicted, bar, work) = system.data, trace.records, bars.scores, given
    p, w, begin = data.roots.size, padded(2 * m), data.starts[np.uint64(t)]
    n_seen = data.starts[np.uint64(t + 1)] - begin
    for j in range(2 * w):
        work[j] = point_bar[j] if j < m else 0.0
    for place in range(n_seen - 1, -1, -1):
        start = (first + place) * record_length(m)
        precision, score = at(records, start + 2 * w), at(records, start + 2 * w + 1)
        value_bar = precision * dot(records, start, work, 0, w)
        score -= precision * dot(records, start, work, w, w)
        for lane in range(0, w, NARROW):
            slopes = load_narrow(records, start + w + lane)
            add_to(work, lane, slopes * -value_bar)
            add_to(work, w + lane, slopes * score)
        i = data.seen[np.uint64(begin + place)]
        bars.lines[np.uint64(2 * m * p + i)], scores[np.uint64(i)] = value_bar, score
        _credit(system, trace.multiples[t], t, i, -value_bar * score, bars)
    for lane in range(0, w, NARROW):
        mean_bar, pull = load_narrow(work, lane), load_narrow(work, w + lane)
        add_to(bar, 2 * m * w + lane, mean_bar)
        for j in range(2 * m):
            add_to(bar, j * w + lane, 0.5 * (mean_bar * work[w + j] + pull * work[j]))
        store(work, 2 * w + lane, combination(predicted, lane, w, 2 * m, work, 0))
        moved = combination(predicted, lane, w, 2 * m, work, w)
        store(work, 3 * w + lane, load_narrow(predicted, 2 * m * w + lane) + moved)
    for i in range(0, data.rows[np.uint64(t)], NARROW):
        pulls, values_bar = load_narrow(scores, i), load_narrow(bars.lines, 2 * m * p + i)
        store(scores, i, filled_narrow(0.0))
        for j in range(2 * m):
            own = pulls * work[2 * w + j] - values_bar * work[3 * w + j]
            store(bars.lines, j * p + i, own)


@borrowing
def _undo_variances(
    m: int, system: System, trace: Trace, t: int, space: Space, bars: Bars
) -> tuple[float, float]:
    """Back through all that follows a date's update. Gives the weights for `_last_pass`."""
    moments, bar, work, _, intercept, shock, _, _, _ = space
    law, rule, totals = system.law, system.rule, trace.squares
    leading = system.degrees[FACTORS], totals[t, FACTORS, 0], totals[t, FACTORS, 1], m
    others = system.degrees[ERRORS], totals[t, ERRORS, 0], totals[t, ERRORS, 1], system.n_yields
    drift(m, law, trace.echoes, t, intercept)
    read_shock(m, law, moments, intercept, work, shock)
    by_factors = next_covariance_adjoint(
        m, rule, system.usual_cov, shock, surprise(*leading), trace.covs, t * m * m,
        (bars.cov, bars.shock, bars.usual_cov, bars.rule),
    )  # fmt: skip
    next_echoes_adjoint(m, law, shock, trace.echoes, t, bars.law, (bars.echoes, bars.shock))
    read_shock_adjoint(m, law, moments, work, bars.shock, bar, bars.law.reader)
    bars.multiple[0], news_bar = next_multiple_adjoint(
        rule, trace.multiples[t], surprise(*others).news, bars.multiple[0], bars.rule
    )
    by_errors = Surprise(0.0, news_bar)
    slopes = student_adjoint(*leading, by_factors), student_adjoint(*others, by_errors)
    for scale in range(2):
        bars.degrees[scale] += (
            system.constants[scale, int(totals[t, scale, 1]), 1] + slopes[scale][1]
        )
    return -2.0 * slopes[FACTORS][0], -2.0 * slopes[ERRORS][0]


@borrowing
def _undo_tangent(
    size: Size, system: System, trace: Trace, t: int, number: int, space: Space, bars: Bars
) -> None:
    """From the gradient in one pass's tangent, to those in the curve and in its point."""
    m, data, point, seed = count(size), system.data, space.point, bars.tangent
    p, now = data.roots.size, number * kept_length(size, system.curve)
    for j in range(m):
        point[j] = trace.points[np.uint64(number), j]
    for i in range(0, data.rows[t], NARROW):
        values_bar = load_narrow(seed, m * p + i)
        add_to(bars.y, t * p + i, values_bar)
        store(seed, m * p + i, 0.0 - values_bar)
        for j in range(m):
            add_to(seed, j * p + i, values_bar * point[j])
    linearise_adjoint(
        size, system.curve, data.rows[t], point, trace.linearised, now, seed, bars.curve,
        space.point_bar,
    )  # fmt: skip


@borrowing
def _sweep_back(size: Size, system: System, trace: Trace, space: Space, bars: Bars) -> None:
    """The gradient in the first moments is left in the spare ones."""
    m, data, law, iterations = count(size), system.data, system.law, system.iterations
    w, length, n_yields = padded(2 * m), kept_length(size, system.curve), system.n_yields
    moments, bar, work, _, _, _, _, _, point_bar = space
    known = np.nan
    for t in range(data.rows.size - 1, -1, -1):
        known = shift_gaps(m, system.curve, system.shifts, t, known)
        first, final = passes_before(t, iterations), passes_before(t + 1, iterations) - 1
        before, n_seen = (first - 1 if t else final) * length, data.starts[t + 1] - data.starts[t]
        copy_lanes(moments_length(m), trace.moments, (t + 1) * moments_length(m), moments, 0)
        weights = _undo_variances(m, system, trace, t, space, bars)
        # The next date took its differences from this one's last pass.
        copy_lanes(bars.tangent.size, bars.tangent_before, 0, bars.tangent, 0)
        _clear(bars.tangent_before)
        for number in range(final, first - 1, -1):
            record = records_before(data, t, iterations) + (number - first) * n_seen
            if number == final:
                _last_pass(m, system, trace, t, record, weights, (moments, bar, work), bars)
            else:
                _earlier_pass(m, system, trace, t, record, point_bar, (moments, bar, work), bars)
            tangents = bars.tangent, bars.tangent_before, bars.roots
            difference_adjoint(m, data, t, n_yields, trace.linearised, before, bars.lines, tangents)
            _undo_tangent(size, system, trace, t, number, space, bars)
            _clear(bars.tangent)
            _clear(bars.lines)
        for j in range(m):
            bar[2 * m * w + j] += point_bar[j]
            bars.drift[j] = bar[2 * m * w + j] - bars.shock[m * m + j]
            for k in range(m):
                bars.cov[j * m + k] += bar[j * w + k]
        shift_gaps_adjoint(m, system.shifts, t, bars.curve[1], bars.per_known)
        drift_adjoint(m, law, trace.echoes, t, bars.drift, bars.law, bars.echoes)
        predict_adjoint(m, law, trace.moments, t * moments_length(m), bar, work, bars.law.step)


@subkernel
def _factors_gradient(m: int, bars: Bars, first: Array) -> tuple[Array, Array, Array, Array]:
    """In the transition, the shocks' covariance, and the first mean and covariance."""
    w, mean = padded(2 * m), np.empty(m)
    transition, shock_cov, cov = np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    for j in range(m):
        mean[j] = first[2 * m * w + j]
        for k in range(m):
            transition[j, k] = bars.law.step[k * w + j] - bars.law.reader[j * w + m + k]
            shock_cov[j, k] = bars.usual_cov[j * m + k] + bars.cov[j * m + k]
            cov[j, k] = first[j * w + k]
    return transition, shock_cov, mean, cov


@kernel
def paired_loglik(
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
    roots: Array,
    state_intercept: Array,
    transition: Array,
    echo_roots: Array,
    echo_gains: Array,
    echo_effects: Array,
    shock_cov: Array,
    initial_mean: Array,
    initial_cov: Array,
    rule: Array,
    degrees: Array,
    order: Indices,
    n_scaled: int,
    iterations: int,
) -> tuple:
    """The log-likelihood and its gradient in each array. Failure gives minus infinity.

    `weights` and `known` are constants, so theirs are NaN.
    """
    system = system_of(
        y, known, intercept, design, weights, gap_intercept, gap_design, gap_sd, gap_per_known,
        obs_var, roots, state_intercept, transition, echo_roots, echo_gains, echo_effects,
        shock_cov, initial_mean, initial_cov, rule, degrees, order, n_scaled, iterations,
    )  # fmt: skip
    m, trace = count(size), forward(size, system)
    space, bars = work_space(m, system), _no_gradient(m, system)
    _sweep_back(size, system, trace, space, bars)
    law, factors, loglik = (
        bars.law,
        _factors_gradient(m, bars, space.spare),
        trace.log_density.sum(),
    )
    return (
        loglik if loglik < np.inf else -np.inf,
        bars.y.reshape(len(y), -1)[:, : intercept.size].copy(), np.full(len(y), np.nan),
        *curve_gradient(bars.curve, weights, m), bars.per_known,
        bars.obs_var[: intercept.size].copy(), bars.roots[: roots.size].copy(), law.intercept,
        factors[0], law.echo_roots, law.echo_gains, law.echo_effects, *factors[1:], bars.rule,
        bars.degrees,
    )  # fmt: skip
