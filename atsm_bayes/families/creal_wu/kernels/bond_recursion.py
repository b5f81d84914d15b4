"""Bond loadings when the first k of the m states are non-central gamma volatility factors.

Under the risk-neutral measure, with h = x[:k],

    x' = drift + transition x + exposure (w - E w) + N(0, cov + sum_i h_i cov_slopes[i])
    w_i ~ Gamma(shape_i + z_i, 1),   z ~ Poisson(base_intensity + intensity h)

`unit` turns a rate into a decimal per period, and the n-period bond costs
exp(-unit (a_n + b_n' x)). With s = unit exposure' b, the Laplace transform of w gives Creal and
Wu's (5) to (7) as the Gaussian recursion less

    sum_i [shape_i (s_i - log(1 + s_i)) + E z_i s_i^2 / (1 + s_i)] / unit.
"""

import numpy as np

from atsm_bayes.backend.jit import Size, count, kernel, span, subkernel, work_vector
from atsm_bayes.statespace.bond_recursion import fill_yields, fill_yields_adjoint, longest_period
from atsm_bayes.support.types import Array, Indices

type Gradients = tuple[float, Array, Array, Array, Array, Array, Array, Array, Array, Array, float]


@subkernel
def _recursion(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    drift: Array,
    transition: Array,
    cov: Array,
    cov_slopes: Array,
    exposure: Array,
    shape: Array,
    base_intensity: Array,
    intensity: Array,
    unit: float,
    periods: Indices,
) -> tuple[Array, Array, Array, Array]:
    """a, b, s and s - log(1 + s) by maturity. Where the transform fails, a is minus infinity."""
    m, k, longest = count(size), shape.size, longest_period(periods)
    a, b = np.full(longest + 1, -np.inf), np.zeros((longest + 1, m))
    s, excess = np.zeros((longest, k)), np.zeros((longest, k))
    # Each step waits for the last, so the running values stay out of the arrays. They stay in
    # registers only if every loop over them has the fixed length m.
    now, later, per_unit = work_vector(size), work_vector(size), 1.0 / unit
    a[0] = 0.0
    for i in range(m):
        now[i] = 0.0
    for n in span(0, longest):
        step, after = rate_intercept, n + np.uint64(1)
        for i in range(m):
            loading, risk = rate_loadings[i], 0.0
            for j in range(m):
                loading += transition[j, i] * now[j]
                risk += cov[i, j] * now[j]
            later[i] = loading
            step += now[i] * (drift[i] - 0.5 * unit * risk)
        for h in span(0, k):
            tilt, variance = 0.0, 0.0
            for i in range(m):
                tilt += unit * exposure[i, h] * now[i]
                risk = 0.0
                for j in range(m):
                    risk += cov_slopes[h, i, j] * now[j]
                variance += now[i] * risk
            if not tilt > -1.0:
                return a, b, s, excess
            s[n, h], excess[n, h] = tilt, tilt - np.log1p(tilt)
            per_count = tilt * tilt * per_unit / (1.0 + tilt)
            step -= shape[h] * excess[n, h] * per_unit + base_intensity[h] * per_count
            for j in range(m):
                if j < k:
                    later[j] -= per_count * intensity[h, j] + (j == h) * 0.5 * unit * variance
        a[after] = a[n] + step
        for i in range(m):
            now[i] = b[after, i] = later[i]
    return a, b, s, excess


@kernel
def volatility_loadings(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    drift: Array,
    transition: Array,
    cov: Array,
    cov_slopes: Array,
    exposure: Array,
    shape: Array,
    base_intensity: Array,
    intensity: Array,
    unit: float,
    periods: Indices,
) -> tuple[Array, Array]:
    """a_n / n and b_n / n. A bond with no finite price has a yield of minus infinity."""
    a, b, _, _ = _recursion(
        size, rate_intercept, rate_loadings, drift, transition, cov, cov_slopes,
        exposure, shape, base_intensity, intensity, unit, periods,
    )  # fmt: skip
    intercepts, loadings = np.empty(periods.size), np.empty((periods.size, drift.size))
    fill_yields(count(size), 0.0, a, b.T, periods, intercepts, loadings)
    return intercepts, loadings


@kernel
def volatility_loadings_adjoint(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    drift: Array,
    transition: Array,
    cov: Array,
    cov_slopes: Array,
    exposure: Array,
    shape: Array,
    base_intensity: Array,
    intensity: Array,
    unit: float,
    periods: Indices,
    intercepts_bar: Array,
    loadings_bar: Array,
) -> Gradients:
    a, b, s, excess = _recursion(
        size, rate_intercept, rate_loadings, drift, transition, cov, cov_slopes,
        exposure, shape, base_intensity, intensity, unit, periods,
    )  # fmt: skip
    m, k = count(size), shape.size
    b_seed, last_priced = np.zeros((a.size, m)), a.size - 1
    while not a[last_priced] > -np.inf:
        last_priced -= 1
    step_bar = np.zeros(a.size)
    rate_intercept_bar = fill_yields_adjoint(
        m, periods, last_priced, intercepts_bar, loadings_bar, step_bar, b_seed.T
    )

    rate_loadings_bar, drift_bar = np.zeros(m), np.zeros(m)
    transition_bar, cov_bar, slopes_bar = np.zeros((m, m)), np.zeros((m, m)), np.zeros((k, m, m))
    exposure_bar, intensity_bar = np.zeros((m, k)), np.zeros((k, k))
    shape_bar, base_bar = np.zeros(k), np.zeros(k)
    now, later_bar, now_bar = work_vector(size), work_vector(size), work_vector(size)
    per_unit, unit_bar = 1.0 / unit, 0.0
    for i in range(m):
        now_bar[i] = 0.0
    for position in span(1, a.size):
        after = np.uint64(a.size) - position
        n = after - np.uint64(1)
        a_bar = step_bar[n]
        for i in range(m):
            now[i], later_bar[i] = b[n, i], now_bar[i] + b_seed[after, i]
        for i in range(m):
            rate_loadings_bar[i] += later_bar[i]
            drift_bar[i] += a_bar * now[i]
            risk, carried = 0.0, a_bar * drift[i]
            for j in range(m):
                transition_bar[i, j] += now[i] * later_bar[j]
                cov_bar[i, j] -= 0.5 * unit * a_bar * now[i] * now[j]
                risk += (cov[i, j] + cov[j, i]) * now[j]
                carried += transition[i, j] * later_bar[j]
            now_bar[i] = carried - 0.5 * unit * a_bar * risk
        for h in span(0, k):
            tilt = s[n, h]
            share = tilt / (1.0 + tilt)
            per_count, per_shape = tilt * share * per_unit, excess[n, h] * per_unit
            count_bar, variance_bar = -a_bar * base_intensity[h], 0.0
            for j in range(m):
                if j < k:
                    count_bar -= later_bar[j] * intensity[h, j]
                    intensity_bar[h, j] -= later_bar[j] * per_count
                    variance_bar -= (j == h) * 0.5 * unit * later_bar[j]
            shape_bar[h] -= a_bar * per_shape
            base_bar[h] -= a_bar * per_count
            tilt_bar = share * (count_bar * (2.0 - share) - a_bar * shape[h]) * per_unit
            direct = count_bar * per_count - a_bar * shape[h] * per_shape
            unit_bar += (tilt_bar * tilt - direct) * per_unit
            for i in range(m):
                exposure_bar[i, h] += tilt_bar * unit * now[i]
                risk = 0.0
                for j in range(m):
                    slopes_bar[h, i, j] += variance_bar * now[i] * now[j]
                    risk += (cov_slopes[h, i, j] + cov_slopes[h, j, i]) * now[j]
                now_bar[i] += tilt_bar * unit * exposure[i, h] + variance_bar * risk
    # The covariances enter only as their products with unit.
    for i in range(m):
        for j in range(m):
            unit_bar += cov_bar[i, j] * cov[i, j] * per_unit
            for h in range(k):
                unit_bar += slopes_bar[h, i, j] * cov_slopes[h, i, j] * per_unit
    return (
        rate_intercept_bar, rate_loadings_bar, drift_bar, transition_bar, cov_bar, slopes_bar,
        exposure_bar, shape_bar, base_bar, intensity_bar, unit_bar,
    )  # fmt: skip
