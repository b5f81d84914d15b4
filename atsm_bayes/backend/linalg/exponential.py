"""The matrix exponential, and the rate at which it grows."""

import numpy as np

from atsm_bayes.backend.jit import inlined, kernel, span
from atsm_bayes.backend.linalg.kernels import invert, transpose
from atsm_bayes.support.types import Array


@inlined
def _add_product(scale: float, left: Array, right: Array, out: Array) -> None:
    """out += scale left @ right. Generators are mostly zeros, which are skipped."""
    n = len(out)
    for i in span(0, n):
        for k in span(0, n):
            if left[i, k] != 0.0:
                weight = scale * left[i, k]
                for j in span(0, n):
                    out[i, j] += weight * right[k, j]


@inlined
def _plan(matrix: Array) -> tuple[int, int]:
    """How often to halve the matrix, and the terms of the series that it then needs."""
    norm = 0.0
    for row in matrix:
        total = 0.0
        for element in row:
            total += abs(element)
        norm = max(norm, total)
    halvings, terms, error = 0, 1, 1.0
    while norm > 0.5 and halvings < 60:
        halvings, norm = halvings + 1, norm / 2
    while error > 1e-16 and terms < 16:
        terms += 1
        error *= norm / terms
    return halvings, terms


@inlined
def _reset(matrix: Array, diagonal: float) -> None:
    matrix.fill(0.0)
    for i in range(len(matrix)):
        matrix[i, i] = diagonal


@kernel
def expm(matrix: Array) -> Array:
    """exp(matrix), by Taylor series with scaling and squaring."""
    halvings, terms = _plan(matrix)
    power, spare, scale = np.empty(matrix.shape), np.empty(matrix.shape), 0.5**halvings
    _reset(power, 1.0)
    for k in range(terms, 0, -1):
        _reset(spare, 1.0)
        _add_product(scale / k, matrix, power, spare)
        power, spare = spare, power
    for _ in range(halvings):
        _reset(spare, 0.0)
        _add_product(1.0, power, power, spare)
        power, spare = spare, power
    return power


@kernel
def expm_adjoint(matrix: Array, power_bar: Array) -> Array:
    """It is the derivative of exp at the transpose, in the direction of `power_bar`."""
    halvings, terms = _plan(matrix)
    flipped, scale = transpose(matrix), 0.5**halvings
    power, spare = np.empty(matrix.shape), np.empty(matrix.shape)
    slope, spare_slope = np.zeros(matrix.shape), np.empty(matrix.shape)
    _reset(power, 1.0)
    for k in range(terms + 1, -halvings, -1):
        left, left_slope, weight = (flipped, power_bar, scale / k) if k > 0 else (power, slope, 1.0)
        _reset(spare, 1.0 if k > 0 else 0.0)
        _reset(spare_slope, 0.0)
        _add_product(weight, left, power, spare)
        _add_product(weight, left, slope, spare_slope)
        _add_product(weight, left_slope, power, spare_slope)
        power, spare, slope, spare_slope = spare, power, spare_slope, slope
    return slope


@kernel
def _rightmost_root(matrix: Array) -> complex:
    for element in matrix.ravel():
        if not abs(element) < 1e100:
            return complex(np.nan, 0.0)
    best = complex(-np.inf, 0.0)
    for root in np.linalg.eigvals(matrix.astype(np.complex128)):
        if root.real > best.real:
            best = root
    return best


@kernel
def abscissa(matrix: Array) -> float:
    """The largest real part among the roots."""
    return _rightmost_root(matrix).real


@kernel
def abscissa_adjoint(matrix: Array, abscissa_bar: float) -> Array:
    """A root's gradient is its spectral projector: the resolvent just beside it, over its trace."""
    n, root = len(matrix), _rightmost_root(matrix)
    beside = root.real + 1e-11 * (1.0 + abs(root))
    doubled = np.zeros((2 * n, 2 * n))
    for i in range(n):
        for j in range(n):
            doubled[i, j] = doubled[n + i, n + j] = matrix[j, i] - (i == j) * beside
        doubled[i, n + i], doubled[n + i, i] = root.imag, -root.imag
    resolvent, gradient, real, imaginary = invert(doubled)[0], np.empty((n, n)), 0.0, 0.0
    for i in range(n):
        real, imaginary = real + resolvent[i, i], imaginary + resolvent[n + i, i]
    weight = abscissa_bar / (real * real + imaginary * imaginary)
    for i in range(n):
        for j in range(n):
            gradient[i, j] = weight * (real * resolvent[i, j] + imaginary * resolvent[n + i, j])
    return gradient
