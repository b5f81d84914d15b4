"""What keeps implied volatility factors and their covariances positive by construction."""

import numpy as np

from atsm_bayes.backend.jit import kernel
from atsm_bayes.backend.linalg.kernels import invert
from atsm_bayes.support.types import Array


@kernel
def row_minima(table: Array) -> Array:
    out = np.empty(table.shape[0])
    for i in range(out.size):
        out[i] = table[i, np.argmin(table[i])]
    return out


@kernel
def row_minima_adjoint(table: Array, out_bar: Array) -> Array:
    table_bar = np.zeros(table.shape)
    for i in range(out_bar.size):
        table_bar[i, np.argmin(table[i])] = out_bar[i]
    return table_bar


@kernel
def complementary(products: Array, offset: Array, matrix: Array) -> tuple[Array, Array]:
    """The positive x and slack = offset + matrix @ x for which x * slack = products.

    If the matrix is diagonally dominant after scaling, this maps the positive orthant one-to-one
    onto the region where both are positive. NaN if Gauss-Seidel does not settle.
    """
    m = products.size
    x, slack = np.zeros(m), np.zeros(m)
    for _ in range(2000):
        settled = True
        for i in range(m):
            rest, own = offset[i], matrix[i, i] if matrix[i, i] > 0.0 else np.nan
            for j in range(m):
                rest += matrix[i, j] * x[j] if j != i else 0.0
            # The larger of own * x and slack comes without cancellation, and fixes the other.
            larger = 0.5 * (abs(rest) + np.sqrt(rest * rest + 4.0 * own * products[i]))
            new = products[i] / larger if rest > 0.0 else larger / own
            slack[i] = larger if rest > 0.0 else own * products[i] / larger
            settled &= not abs(new - x[i]) > 4e-15 * larger / own
            x[i] = new
        if settled:
            return x, slack
    return np.full(m, np.nan), np.full(m, np.nan)


@kernel
def complementary_adjoint(
    products: Array, offset: Array, matrix: Array, x_bar: Array, slack_bar: Array
) -> tuple[Array, Array, Array]:
    (x, slack), m = complementary(products, offset, matrix), products.size
    jacobian, total_bar = np.empty((m, m)), x_bar.copy()
    for i in range(m):
        for j in range(m):
            jacobian[i, j] = x[i] * matrix[i, j] + (slack[i] if i == j else 0.0)
            total_bar[j] += slack_bar[i] * matrix[i, j]
    inverse = invert(jacobian)[0]
    products_bar, offset_bar, matrix_bar = np.zeros(m), np.empty(m), np.empty((m, m))
    for i in range(m):
        for j in range(m):
            products_bar[i] += total_bar[j] * inverse[j, i]
        offset_bar[i] = slack_bar[i] - products_bar[i] * x[i]
        for j in range(m):
            matrix_bar[i, j] = offset_bar[i] * x[j]
    return products_bar, offset_bar, matrix_bar
