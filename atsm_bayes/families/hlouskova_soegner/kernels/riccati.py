"""Bond loadings of an affine diffusion, by Taylor series in steps of adaptive length.

With drift b + beta x and independent shocks of variance v + V x, minus the log price is A + B'x:

    B' = rate_loadings  + beta' B - V' B^2 / 2
    A' = rate_intercept +    b' B - v' B^2 / 2

The equations are quadratic, so each term of the series follows from the earlier ones, and one
step's series serves every maturity within it. Work arrays hold B and then A.
"""

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, kernel, work_vector
from atsm_bayes.support.types import Array

_ORDER = 14
_TOLERANCE = 1e-11
# The series damps a decayed fast mode, and its derivatives, only for steps this many decay times.
_STABLE_REACH = 5.5
# Enough for a mean reversion of 500 over 30 years. An optimiser that strays beyond gets NaN.
_MOST_STEPS = 3000
# Loadings this large are on their way to a pole, beyond which the bond has no price.
_EXPLODED = 1e12


@kernel
def _system(
    rate_intercept: float, rate_loadings: Array, b: Array, beta: Array, v: Array, slopes: Array
) -> Array:
    """The right-hand sides' coefficients: a row for each B, for each B^2, and the constants."""
    d = b.size
    system = np.empty((2 * d + 1, d + 1))
    for i in range(d):
        for j in range(d):
            system[i, j], system[d + i, j] = beta[i, j], -0.5 * slopes[i, j]
        system[i, d], system[d + i, d], system[2 * d, i] = b[i], -0.5 * v[i], rate_loadings[i]
    system[2 * d, d] = rate_intercept
    return system


@inlined
def _expand(size: Size, system: Array, series: Array, squares: Array) -> None:
    """Fill in the series, and that of B^2, from its first row."""
    d = count(size)
    square = work_vector(size)
    for k in range(_ORDER):
        for i in range(d):
            square[i] = 0.0 if k & 1 else series[k >> 1, i] ** 2
        for low in range((k + 1) >> 1):
            for i in range(d):
                square[i] += 2.0 * series[np.uint64(low), i] * series[np.uint64(k - low), i]
        share = 1.0 / (k + 1)
        for j in range(d + 1):
            total = system[2 * d, j] if k == 0 else 0.0
            for i in range(d):
                total += system[i, j] * series[k, i] + system[d + i, j] * square[i]
            series[k + 1, j] = share * total
        for i in range(d):
            squares[k, i] = square[i]


@inlined
def _step_length(d: int, system: Array, series: Array) -> float:
    last, before, speed = 1e-300, 1e-300, 1e-300
    for j in range(d + 1):
        weight = 1.0 / (1.0 + abs(series[0, j]))
        last += weight * abs(series[_ORDER, j])
        before += weight * abs(series[_ORDER - 1, j])
    for i in range(d):
        own = abs(system[i, i] + 2.0 * system[d + i, i] * series[0, i])
        for j in range(d):
            if j != i:
                own += np.sqrt(abs(system[i, j] * system[j, i]))
        speed = max(speed, own)
    # One term alone may vanish by chance.
    reach = min(np.log(_TOLERANCE / last) / _ORDER, np.log(10 * _TOLERANCE / before) / (_ORDER - 1))
    return min(np.exp(reach), _STABLE_REACH / speed)


@inlined
def _sum(series: Array, column: int, time: float) -> float:
    square, even, odd = time * time, series[_ORDER, column], 0.0
    for k in range(_ORDER - 2, -1, -2):
        even, odd = even * square + series[k, column], odd * square + series[k + 1, column]
    return even + time * odd


@kernel
def _integrate(size: Size, system: Array, years: Array) -> tuple[Array, Array]:
    """(B, A) / maturity, NaN beyond a pole; and B, A and the time at the start of each step."""
    d = count(size)
    series, squares = np.zeros((_ORDER + 1, d + 1)), np.empty((_ORDER, d))
    solution, starts = np.full((years.size, d + 1), np.nan), np.empty((32, d + 2))
    time, longest, steps = 0.0, 0.0, 0
    for maturity in years:
        longest = max(longest, maturity)
    for i in range(d):
        if not abs(system[i, i]) * longest < _STABLE_REACH * _MOST_STEPS:
            longest = 0.0
    while time < longest and steps < _MOST_STEPS:
        _expand(size, system, series, squares)
        end, magnitude = time + _step_length(d, system, series), 0.0
        if steps == len(starts):
            starts = np.concatenate((starts, starts))
        for row in range(years.size):
            if time < years[row] <= end:
                for j in range(d + 1):
                    solution[row, j] = _sum(series, j, years[row] - time) / years[row]
        for j in range(d + 1):
            starts[steps, j] = series[0, j]
            series[0, j] = _sum(series, j, end - time)
            magnitude += abs(series[0, j])
        starts[steps, d + 1] = time
        time, steps = end, steps + 1
        if not magnitude < _EXPLODED:
            break
    return solution, starts[:steps]


@kernel
def riccati_loadings(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    b: Array,
    beta: Array,
    v: Array,
    slopes: Array,
    years: Array,
) -> tuple[Array, Array]:
    """The yields' intercepts A / maturity and loadings B / maturity. Maturities take any order."""
    d = count(size)
    system = _system(rate_intercept, rate_loadings, b, beta, v, slopes)
    solution = _integrate(size, system, years)[0]
    intercepts, loadings = np.empty(years.size), np.empty((years.size, d))
    for row in range(years.size):
        intercepts[row] = solution[row, d]
        for i in range(d):
            loadings[row, i] = solution[row, i]
    return intercepts, loadings


@inlined
def _retract(
    size: Size, system: Array, series: Array, squares: Array, series_bar: Array, system_bar: Array
) -> None:
    """The adjoint of `_expand`."""
    d = count(size)
    square_bar = work_vector(size)
    for k in range(_ORDER - 1, -1, -1):
        share = 1.0 / (k + 1)
        for i in range(d):
            linear, quadratic = 0.0, 0.0
            for j in range(d + 1):
                seed = share * series_bar[k + 1, j]
                linear += system[i, j] * seed
                quadratic += system[d + i, j] * seed
                system_bar[i, j] += series[k, i] * seed
                system_bar[d + i, j] += squares[k, i] * seed
            series_bar[k, i] += linear
            square_bar[i] = 2.0 * quadratic
        for low in range(k + 1):
            for i in range(d):
                series_bar[np.uint64(low), i] += square_bar[i] * series[np.uint64(k - low), i]
    for j in range(d + 1):
        system_bar[2 * d, j] += series_bar[1, j]


@kernel
def riccati_loadings_adjoint(
    size: Size,
    rate_intercept: float,
    rate_loadings: Array,
    b: Array,
    beta: Array,
    v: Array,
    slopes: Array,
    years: Array,
    intercepts_bar: Array,
    loadings_bar: Array,
) -> tuple[float, Array, Array, Array, Array, Array, Array]:
    """The steps' lengths are held fixed: they move the result by no more than the tolerance."""
    d = count(size)
    system = _system(rate_intercept, rate_loadings, b, beta, v, slopes)
    solution, starts = _integrate(size, system, years)
    series, squares = np.zeros((_ORDER + 1, d + 1)), np.empty((_ORDER, d))
    series_bar, system_bar = np.zeros((_ORDER + 1, d + 1)), np.zeros(system.shape)
    years_bar, end = np.zeros(years.size), np.inf
    for step in range(len(starts) - 1, -1, -1):
        time = starts[step, d + 1]
        for j in range(d + 1):
            series[0, j] = starts[step, j]
        _expand(size, system, series, squares)
        length = end - time if end < np.inf else 0.0
        for k in range(_ORDER):
            for j in range(d + 1):
                series_bar[k + 1, j] = length * series_bar[k, j]
        for row in range(years.size):
            if time < years[row] <= end and solution[row, d] == solution[row, d]:
                for j in range(d + 1):
                    seed = (intercepts_bar[row] if j == d else loadings_bar[row, j]) / years[row]
                    years_bar[row] -= seed * solution[row, j]
                    for k in range(_ORDER):
                        series_bar[k, j] += seed
                        years_bar[row] += seed * (k + 1) * series[k + 1, j]
                        seed *= years[row] - time
                    series_bar[_ORDER, j] += seed
        _retract(size, system, series, squares, series_bar, system_bar)
        end = time

    rate_bar, b_bar, v_bar = np.empty(d), np.empty(d), np.empty(d)
    beta_bar, slopes_bar = np.empty((d, d)), np.empty((d, d))
    for i in range(d):
        for j in range(d):
            beta_bar[i, j], slopes_bar[i, j] = system_bar[i, j], -0.5 * system_bar[d + i, j]
        b_bar[i], v_bar[i] = system_bar[i, d], -0.5 * system_bar[d + i, d]
        rate_bar[i] = system_bar[2 * d, i]
    return system_bar[2 * d, d], rate_bar, b_bar, beta_bar, v_bar, slopes_bar, years_bar
