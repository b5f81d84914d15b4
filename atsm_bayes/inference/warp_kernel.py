"""A smooth one-to-one map from z to x, in layers that each bend the space along a few axes.

The innermost step is affine. Each layer then skews its first k coordinates v, the drivers, to the
u for which v = u + skew sqrt(1 + u^2). It takes the others, r, to

    r exp(sum_i stretch_i u_i / sqrt(4 + u_i^2)) + sum_ij quadratic_ij u_i u_j / 2
        + sum_i (lower_i sqrt(1 + (u_i + 1)^2) + upper_i sqrt(1 + (u_i - 1)^2))

and ends with an affine step. A layer's `weights` have k rows of each of stretch, lower and upper,
and then k^2 of quadratic.
"""

import numpy as np

from atsm_bayes.backend.jit import inlined, kernel, span, subkernel
from atsm_bayes.support.types import Array

STRETCH, LOWER, UPPER, QUADRATIC = range(4)


@inlined
def _add_row(out: Array, start: int, weight: float, table: Array, layer: int, row: int) -> None:
    for j in span(0, table.shape[2]):
        out[np.uint64(start) + j] += weight * table[layer, row, j]


@inlined
def _dot_row(vector: Array, start: int, table: Array, layer: int, row: int) -> float:
    total = 0.0
    for j in span(0, table.shape[2]):
        total += vector[np.uint64(start) + j] * table[layer, row, j]
    return total


@subkernel
def push(affines: Array, weights: Array, skews: Array, z: Array, x: Array, kept: Array) -> float:
    """Fill x, and give log |Jacobian| but for the affine steps' constant.

    `affines` is (layer + 1, size + 1, size), with each offset in the last row. Layers are listed
    from the outermost. `kept` is (layer, 2, size), and takes what `pull` needs.
    """
    (layers, k), size, log_jacobian, y = skews.shape, x.size, 0.0, z.copy()
    for layer in range(layers, -1, -1):
        if layer < layers:
            for i in range(k):
                skew = skews[layer, i]
                y[i] = (x[i] - skew * np.sqrt(x[i] ** 2 + 1.0 - skew**2)) / (1.0 - skew**2)
                log_jacobian -= np.log1p(skew * y[i] / np.sqrt(1.0 + y[i] ** 2))
                kept[layer, 0, i] = y[i]
            y[k:].fill(0.0)
            for i in range(k):
                _add_row(y, k, y[i] / np.sqrt(4.0 + y[i] ** 2), weights, layer, STRETCH * k + i)
            for j in span(k, size):
                log_jacobian += y[j]
                kept[layer, 1, j] = np.exp(y[j])
                y[j] = kept[layer, 0, j] = x[j] * kept[layer, 1, j]
            for i in range(k):
                _add_row(y, k, np.sqrt(1.0 + (y[i] + 1.0) ** 2), weights, layer, LOWER * k + i)
                _add_row(y, k, np.sqrt(1.0 + (y[i] - 1.0) ** 2), weights, layer, UPPER * k + i)
                for h in range(i + 1):
                    product = y[i] * y[h] * (0.5 if h == i else 1.0)
                    _add_row(y, k, product, weights, layer, (QUADRATIC + i) * k + h)
        x.fill(0.0)
        for i in range(size + 1):
            _add_row(x, 0, y[i] if i < size else 1.0, affines, layer, i)
    return log_jacobian


@subkernel
def pull(
    affines: Array, weights: Array, skews: Array, kept: Array, x_bar: Array, z_bar: Array
) -> None:
    """From a log density's gradient in x, which is overwritten, to its gradient in z."""
    (layers, k), size = skews.shape, x_bar.size
    for layer in range(layers + 1):
        for i in range(size):
            z_bar[i] = _dot_row(x_bar, 0, affines, layer, i)
        if layer == layers:
            break
        for j in span(k, size):
            x_bar[j] = 1.0 + z_bar[j] * kept[layer, 0, j]
        for i in range(k):
            u = kept[layer, 0, i]
            by_stretch = _dot_row(x_bar, k, weights, layer, STRETCH * k + i)
            z_bar[i] += by_stretch * 4.0 / ((4.0 + u * u) * np.sqrt(4.0 + u * u))
            for row, gap in ((LOWER, u + 1.0), (UPPER, u - 1.0)):
                by_ramp = _dot_row(z_bar, k, weights, layer, row * k + i)
                z_bar[i] += by_ramp * gap / np.sqrt(1.0 + gap * gap)
            for h in range(i + 1):
                by_product = _dot_row(z_bar, k, weights, layer, (QUADRATIC + i) * k + h)
                z_bar[i] += by_product * kept[layer, 0, h]
                z_bar[h] += by_product * u if h < i else 0.0
        for i in range(k):
            u, skew = kept[layer, 0, i], skews[layer, i]
            root = np.sqrt(1.0 + u * u)
            slope = 1.0 + skew * u / root
            x_bar[i] = (z_bar[i] - skew / (root**3 * slope)) / slope
        for j in span(k, size):
            x_bar[j] = z_bar[j] * kept[layer, 1, j]


@kernel
def push_rows(affines: Array, weights: Array, skews: Array, zs: Array) -> tuple[Array, Array]:
    """`push` on each row."""
    xs, log_jacobians = np.empty(zs.shape), np.empty(zs.shape[0])
    kept = np.empty((skews.shape[0], 2, zs.shape[1]))
    for row in range(zs.shape[0]):
        log_jacobians[row] = push(affines, weights, skews, zs[row], xs[row], kept)
    return xs, log_jacobians
