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

from atsm_bayes.kernels.jit import Array, Indices, inlined, kernel

type Gradients = tuple[float, Array, Array, Array, Array, Array, Array, Array, Array, Array, float]


@inlined
def _quadratic(matrices: Array, which: int, b: Array, n: int) -> float:
    total = 0.0
    for i in range(b.shape[1]):
        for j in range(b.shape[1]):
            total += b[n, i] * matrices[which, i, j] * b[n, j]
    return total


@kernel
def _recursion(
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
) -> tuple[Array, Array, Array]:
    """a, b and s by maturity. From where the transform does not exist, a is minus infinity."""
    (m, k), longest = exposure.shape, 0
    for n in periods:
        if n < 1:
            raise ValueError("A maturity must be at least one period.")
        longest = max(longest, n)
    a, b, s = np.full(longest + 1, -np.inf), np.zeros((longest + 1, m)), np.zeros((longest, k))
    a[0] = 0.0
    for n in range(longest):
        step = rate_intercept
        for i in range(m):
            loading, risk = rate_loadings[i], 0.0
            for j in range(m):
                loading += transition[j, i] * b[n, j]
                risk += cov[i, j] * b[n, j]
            b[n + 1, i] = loading
            step += b[n, i] * (drift[i] - 0.5 * unit * risk)
        for i in range(k):
            tilt = 0.0
            for j in range(m):
                tilt += unit * exposure[j, i] * b[n, j]
            if not tilt > -1.0:
                b[n + 1].fill(0.0)
                return a, b, s
            s[n, i] = tilt
            per_count = tilt * tilt / ((1.0 + tilt) * unit)
            step -= shape[i] * (tilt - np.log1p(tilt)) / unit + base_intensity[i] * per_count
            b[n + 1, i] -= 0.5 * unit * _quadratic(cov_slopes, i, b, n)
            for j in range(k):
                b[n + 1, j] -= per_count * intensity[i, j]
        a[n + 1] = a[n] + step
    return a, b, s


@kernel
def volatility_loadings(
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
    a, b, _ = _recursion(
        rate_intercept, rate_loadings, drift, transition, cov, cov_slopes,
        exposure, shape, base_intensity, intensity, unit, periods,
    )  # fmt: skip
    intercepts, loadings = np.empty(periods.size), np.empty((periods.size, drift.size))
    for row in range(periods.size):
        n = periods[row]
        intercepts[row] = a[n] / n
        for i in range(drift.size):
            loadings[row, i] = b[n, i] / n
    return intercepts, loadings


@kernel
def volatility_loadings_adjoint(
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
    a, b, s = _recursion(
        rate_intercept, rate_loadings, drift, transition, cov, cov_slopes,
        exposure, shape, base_intensity, intensity, unit, periods,
    )  # fmt: skip
    m, k = exposure.shape
    a_seed, b_bar = np.zeros(a.size), np.zeros((a.size, m))
    for row in range(periods.size):
        n = periods[row]
        if a[n] > -np.inf:
            a_seed[n] += intercepts_bar[row] / n
            for i in range(m):
                b_bar[n, i] += loadings_bar[row, i] / n

    rate_loadings_bar, drift_bar = np.zeros(m), np.zeros(m)
    transition_bar, cov_bar, slopes_bar = np.zeros((m, m)), np.zeros((m, m)), np.zeros((k, m, m))
    exposure_bar, intensity_bar = np.zeros((m, k)), np.zeros((k, k))
    shape_bar, base_bar = np.zeros(k), np.zeros(k)
    rate_intercept_bar, a_bar, unit_bar = 0.0, 0.0, 0.0
    for n in range(a.size - 2, -1, -1):
        a_bar += a_seed[n + 1]
        rate_intercept_bar += a_bar
        for i in range(m):
            rate_loadings_bar[i] += b_bar[n + 1, i]
            drift_bar[i] += a_bar * b[n, i]
            carried = a_bar * drift[i]
            for j in range(m):
                transition_bar[i, j] += b[n, i] * b_bar[n + 1, j]
                pair, risk = -0.5 * b[n, i] * b[n, j], a_bar * (cov[i, j] + cov[j, i])
                cov_bar[i, j] += a_bar * unit * pair
                for h in range(k):
                    slopes_bar[h, i, j] += b_bar[n + 1, h] * unit * pair
                    risk += b_bar[n + 1, h] * (cov_slopes[h, i, j] + cov_slopes[h, j, i])
                unit_bar += 0.5 * pair * risk
                carried += transition[i, j] * b_bar[n + 1, j] - 0.5 * unit * risk * b[n, j]
            b_bar[n, i] += carried
        for i in range(k):
            tilt = s[n, i]
            share = tilt / (1.0 + tilt)
            per_count, per_shape = tilt * share / unit, (tilt - np.log1p(tilt)) / unit
            count_bar = -a_bar * base_intensity[i]
            for j in range(k):
                count_bar -= b_bar[n + 1, j] * intensity[i, j]
                intensity_bar[i, j] -= b_bar[n + 1, j] * per_count
            shape_bar[i] -= a_bar * per_shape
            base_bar[i] -= a_bar * per_count
            tilt_bar = share * (count_bar * (2.0 - share) - a_bar * shape[i]) / unit
            direct = count_bar * per_count - a_bar * shape[i] * per_shape
            unit_bar += (tilt_bar * tilt - direct) / unit
            for j in range(m):
                exposure_bar[j, i] += tilt_bar * unit * b[n, j]
                b_bar[n, j] += tilt_bar * unit * exposure[j, i]
    return (
        rate_intercept_bar, rate_loadings_bar, drift_bar, transition_bar, cov_bar, slopes_bar,
        exposure_bar, shape_bar, base_bar, intensity_bar, unit_bar,
    )  # fmt: skip
