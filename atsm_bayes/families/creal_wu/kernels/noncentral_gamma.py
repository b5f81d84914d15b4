"""The non-central gamma law: x ~ Gamma(shape + z, 1), with z ~ Poisson(intensity).

Its density is a modified Bessel function of order shape - 1 and argument 2 sqrt(x intensity). That
comes from its power series where both are small, and elsewhere from Debye's expansion, which is
uniform in the order. Each is differentiated term by term.
"""

import numpy as np
from numpy.polynomial import Polynomial

from atsm_bayes.backend.jit import exact_kernel, inlined, kernel, subkernel
from atsm_bayes.backend.special import gamma_functions
from atsm_bayes.support.types import Array

# Values of hypot(order, argument). From the first, 14 terms of Debye's expansion are accurate to
# rounding, and from the second, 7 are.
_EXPANDED_FROM, _SHORT_FROM = 30.0, 150.0


def _debye_coefficients(terms: int) -> Array:
    """Row k is u_k(t) / t^k as a polynomial in t^2, by Abramowitz and Stegun's 9.3.10."""
    table, t, u = np.zeros((terms, terms)), Polynomial([0.0, 1.0]), Polynomial([1.0])
    for k in range(terms):
        table[k, : k + 1] = u.coef[k::2]
        u = t**2 * (1 - t**2) * u.deriv() / 2 + ((1 - 5 * t**2) * u).integ() / 8
    return table


_DEBYE = _debye_coefficients(14)


@inlined
def _debye_sum(terms: int, inverse: float, t2: float) -> tuple[float, float, float]:
    """The expansion and its derivatives. With `terms` a constant, the loops unroll."""
    total, by_inverse, by_t2 = 0.0, 0.0, 0.0
    for row in range(terms - 1, -1, -1):
        polynomial, slope = 0.0, 0.0
        for column in range(terms - 1, -1, -1):
            if column <= row:
                slope = slope * t2 + polynomial
                polynomial = polynomial * t2 + _DEBYE[row, column]
        by_inverse = by_inverse * inverse + total
        total = total * inverse + polynomial
        by_t2 = by_t2 * inverse + slope
    return total, by_inverse, by_t2


@exact_kernel
def log_density_terms(
    x: float, shape: float, intensity: float, gammas: tuple[float, float]
) -> tuple[float, float, float, float]:
    """The log density, and its derivatives in x, shape and intensity."""
    order, product = shape - 1.0, x * intensity
    radius = np.sqrt(order * order + 4.0 * product)
    if not (x > 0.0 and shape > 0.0 and intensity >= 0.0 and radius < np.inf):
        return -np.inf, 0.0, 0.0, 0.0
    if radius < _EXPANDED_FROM:
        term, total, by_product, by_shape, harmonic, k = 1.0, 1.0, 0.0, 0.0, 0.0, 0.0
        while term > 1e-17 * total:
            reciprocal = 1.0 / ((shape + k) * (k + 1.0))
            k += 1.0
            harmonic += k * reciprocal
            by_product += term * k * reciprocal
            term *= product * reciprocal
            total += term
            by_shape += term * harmonic
        log_x = np.log(x)
        value = order * log_x - x - intensity - gammas[0] + np.log(total)
        by_product /= total
        by_shape = log_x - gammas[1] - by_shape / total
    else:
        inverse = 1.0 / radius
        t2 = (order * inverse) ** 2
        if radius > _SHORT_FROM:
            total, by_inverse, by_t2 = _debye_sum(7, inverse, t2)
        else:
            total, by_inverse, by_t2 = _debye_sum(14, inverse, t2)
        log_ratio = np.log(2.0 * x / (order + radius))
        # radius - x - intensity, in a form that does not cancel when they are large.
        argument = 2.0 * np.sqrt(product)
        value = order * order / (radius + argument)
        value -= (x - intensity) ** 2 / (x + intensity + argument)
        value += order * log_ratio + 0.5 * np.log(total * total * inverse / (2.0 * np.pi))
        by_radius = -inverse * (0.5 + (by_inverse * inverse + 2.0 * t2 * by_t2) / total)
        by_product = 2.0 / (order + radius) + 2.0 * inverse * by_radius
        by_shape = log_ratio + order * inverse * (by_radius + 2.0 * inverse * by_t2 / total)
    return value, order / x + intensity * by_product - 1.0, by_shape, x * by_product - 1.0


@kernel
def noncentral_gamma_logpdf(x: Array, shape: float, intensity: Array) -> Array:
    """Minus infinity outside the support."""
    gammas, values = gamma_functions(shape), np.empty(x.size)
    for i in range(x.size):
        values[i] = log_density_terms(x[i], shape, intensity[i], gammas)[0]
    return values


@subkernel
def _weighted_sum(
    x: Array, shape: float, intensity: Array, weights: Array
) -> tuple[float, Array, float, Array]:
    gammas, total, shape_bar = gamma_functions(shape), 0.0, 0.0
    x_bar, intensity_bar = np.empty(x.size), np.empty(x.size)
    for i in range(x.size):
        value, by_x, by_shape, by_intensity = log_density_terms(x[i], shape, intensity[i], gammas)
        total += weights[i] * value
        shape_bar += weights[i] * by_shape
        x_bar[i], intensity_bar[i] = weights[i] * by_x, weights[i] * by_intensity
    return total, x_bar, shape_bar, intensity_bar


@kernel
def noncentral_gamma_logpdf_adjoint(
    x: Array, shape: float, intensity: Array, values_bar: Array
) -> tuple[Array, float, Array]:
    return _weighted_sum(x, shape, intensity, values_bar)[1:]


@kernel
def noncentral_gamma_loglik(
    x: Array, shape: float, intensity: Array
) -> tuple[float, Array, float, Array]:
    """The sum of the log densities with its gradient, at half the cost of the pair above."""
    return _weighted_sum(x, shape, intensity, np.ones(x.size))
