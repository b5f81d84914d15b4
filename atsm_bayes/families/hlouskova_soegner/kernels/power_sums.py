"""A^m, and the sum over j below m of the outer product of A^j and A^(m - 1 - j), by doubling.

The sum is held as (d, d^3) or as (d^2, d^2). In the second shape it is symmetric.
"""

import numpy as np

from atsm_bayes.backend.jit import Size, count, inlined, kernel, span, subkernel
from atsm_bayes.support.types import Array


@inlined
def _add_product(d: int, width: int, left: Array, right: Array, out: Array) -> None:
    """out += left @ right, all flat, for a d by d matrix on the left."""
    for i in span(0, d):
        for k in span(0, d):
            weight = left[i * np.uint64(d) + k]
            for j in span(0, width):
                out[i * np.uint64(width) + j] += weight * right[k * np.uint64(width) + j]


@inlined
def _pull_back(
    d: int, width: int, left: Array, right: Array, bar: Array, left_bar: Array, right_bar: Array
) -> None:
    """Add the gradients of that product."""
    for i in span(0, d):
        for k in span(0, d):
            weight, total = left[i * np.uint64(d) + k], 0.0
            for j in span(0, width):
                total += bar[i * np.uint64(width) + j] * right[k * np.uint64(width) + j]
            for j in span(0, width):
                right_bar[k * np.uint64(width) + j] += weight * bar[i * np.uint64(width) + j]
            left_bar[i * np.uint64(d) + k] += total


@inlined
def _add_transpose(side: int, flat: Array) -> None:
    for i in range(side):
        for j in range(i + 1):
            flat[i * side + j] = flat[j * side + i] = flat[i * side + j] + flat[j * side + i]


@subkernel
def _stages(size: Size, matrix: Array, m: int) -> tuple[Array, Array, np.ndarray]:
    """The powers and sums from exponent one to m, and which stages doubled it. Others add one."""
    d, doubled, stages = count(size), np.empty(128, np.bool_), 0
    while m > 1:
        doubled[stages] = m % 2 == 0
        m, stages = m // 2 if doubled[stages] else m - 1, stages + 1
    doubled = doubled[:stages][::-1]
    powers, sums = np.zeros((stages + 1, d * d)), np.zeros((stages + 1, d**4))
    for i in range(d):
        for j in range(d):
            powers[0, i * d + j], sums[0, (i * d * d + j) * (d + 1)] = matrix[i, j], 1.0
    for stage in range(stages):
        left, after = powers[stage if doubled[stage] else 0], sums[stage + 1]
        _add_product(d, d, left, powers[stage], powers[stage + 1])
        _add_product(d, d * d * d, left, sums[stage], after)
        if doubled[stage]:
            _add_transpose(d * d, after)
        else:
            for i in range(d):
                for j in range(d * d):
                    after[i * (d + 1) * d * d + j] += powers[stage, j]
    return powers, sums, doubled


@kernel
def power_sums(size: Size, matrix: Array, m: int) -> tuple[Array, Array]:
    """The power, (d, d), and the sum, (d, d, d, d), for a positive m."""
    (powers, sums, _), d = _stages(size, matrix, m), count(size)
    return powers[-1].copy().reshape((d, d)), sums[-1].copy().reshape((d, d, d, d))


@kernel
def power_sums_adjoint(
    size: Size, matrix: Array, m: int, power_bar: Array, sum_bar: Array
) -> Array:
    (powers, sums, doubled), d = _stages(size, matrix, m), count(size)
    powers_bar, sums_bar = np.zeros(powers.shape), np.zeros(sums.shape)
    for bars, last in ((powers_bar, power_bar.ravel()), (sums_bar, sum_bar.ravel())):
        for j in range(last.size):
            bars[-1, j] = last[j]
    for stage in range(doubled.size - 1, -1, -1):
        own, bar = stage if doubled[stage] else 0, sums_bar[stage + 1]
        if doubled[stage]:
            _add_transpose(d * d, bar)
        else:
            for i in range(d):
                for j in range(d * d):
                    powers_bar[stage, j] += bar[i * (d + 1) * d * d + j]
        left, left_bar = powers[own], powers_bar[own]
        _pull_back(d, d * d * d, left, sums[stage], bar, left_bar, sums_bar[stage])
        _pull_back(d, d, left, powers[stage], powers_bar[stage + 1], left_bar, powers_bar[stage])
    return powers_bar[0].copy().reshape((d, d))
