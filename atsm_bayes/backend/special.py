"""Special functions that compiled code lacks."""

import math

import numpy as np

from atsm_bayes.backend.jit import exact_kernel


@exact_kernel
def gamma_functions(shape: float) -> tuple[float, float]:
    """log Gamma(shape) and its derivative, which callers compute once for many densities."""
    if not shape > 0.0:
        return np.nan, np.nan
    x, digamma = shape, 0.0
    while x < 15.0:
        digamma -= 1.0 / x
        x += 1.0
    s = 1.0 / (x * x)
    tail = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return math.lgamma(shape), digamma + np.log(x) - 0.5 / x - tail
