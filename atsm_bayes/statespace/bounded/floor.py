"""The value of a floor on a normal variable, eight at a time.

    E max(mean + sd Z, 0) = mean N(u) + sd n(u),    u = mean / sd

The system's exp and erf take one number a call, so both are polynomials here.
"""

from math import factorial
from typing import Any

import numpy as np
from scipy.special import erfcx

from atsm_bayes.backend.jit import inlined
from atsm_bayes.backend.lanes import filled_narrow, low_bits_as_exponent, maximum, where_below

# Beyond so many standard deviations the density is under 1e-16, and is taken as zero.
_FAR = 8.5
_PIVOT = 3.0
_WHOLE = 2.0**52 + 1023
_HALF_LOG2_E = -0.5 / float(np.log(2.0))


def _mills_ratio() -> tuple[float, ...]:
    """N(-u) / n(u) as a polynomial in (u - pivot) / (u + pivot), highest power first."""

    def ratio(t: Any) -> Any:
        return np.sqrt(np.pi / 2) * erfcx(_PIVOT * (1 + t) / (1 - t) / np.sqrt(2))

    series = np.polynomial.Chebyshev.interpolate(ratio, 15, [-1, (_FAR - _PIVOT) / (_FAR + _PIVOT)])
    return tuple(map(float, series.convert(kind=np.polynomial.Polynomial).coef[::-1]))


_MILLS = _mills_ratio()
# 2 ** x / sqrt(2 pi), for x within a half of zero.
_POWER = tuple(
    float(np.log(2.0) ** k / factorial(k) / np.sqrt(2 * np.pi)) for k in range(11, -1, -1)
)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: Any) -> Any:
    """Of odd degree. Its odd and even halves do not wait for each other."""
    square, odd, even = x * x, filled_narrow(coefficients[0]), filled_narrow(coefficients[1])
    for i in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[i], even * square + coefficients[i + 1]
    return odd * x + even


@inlined
def floor_value(mean: Any, sd: Any, per_sd: Any) -> tuple[Any, Any, Any]:
    """The value, and its slopes in the mean and in sd, which are N(u) and n(u)."""
    distance = maximum(mean, 0.0 - mean) * per_sd
    u = where_below(distance, _FAR, distance, _FAR)
    exponent = _HALF_LOG2_E * u * u
    rounded = exponent + _WHOLE
    density = low_bits_as_exponent(rounded) * _polynomial(_POWER, exponent - (rounded - _WHOLE))
    density = where_below(distance, _FAR, density, 0.0)
    tail = density * _polynomial(_MILLS, (u - _PIVOT) / (u + _PIVOT))
    chance = where_below(mean, 0.0, tail, 1.0 - tail)
    return mean * chance + sd * density, chance, density
