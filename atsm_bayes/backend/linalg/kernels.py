"""Linear algebra for matrices so small that a call to BLAS costs more than the arithmetic."""

import numpy as np

from atsm_bayes.backend.jit import inlined, kernel, span
from atsm_bayes.backend.lanes import NARROW, filled_narrow, load_narrow, store
from atsm_bayes.support.types import Array


@inlined
def multiply_into(m: int, left: Array, right: Array, out: Array) -> None:
    """out = left @ right, for m x m matrices."""
    for i in range(m):
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@inlined
def sandwich_into(m: int, outer: Array, inner: Array, half: Array, out: Array) -> None:
    """half = outer @ inner, and out = half @ outer', for a symmetric `inner`."""
    multiply_into(m, outer, inner, half)
    for i in range(m):
        for j in range(i + 1):
            total = 0.0
            for k in range(m):
                total += half[i, k] * outer[j, k]
            out[i, j] = out[j, i] = total


@inlined
def row_dot(m: int, matrix: Array, row: int, vector: Array) -> float:
    """matrix[row] @ vector."""
    total = 0.0
    for j in range(m):
        total += matrix[row, j] * vector[j]
    return total


@inlined
def symmetrise_into(m: int, matrix: Array, out: Array) -> None:
    """out = (matrix + matrix') / 2."""
    for i in range(m):
        for j in range(m):
            out[i, j] = 0.5 * (matrix[i, j] + matrix[j, i])


@inlined
def predict_cov_into(
    m: int, transition: Array, cov: Array, shock_cov: Array, half: Array, out: Array
) -> None:
    """out = transition @ cov @ transition' + shock_cov, symmetrised. `out` may be `cov`."""
    sandwich_into(m, transition, cov, half, out)
    for i in range(m):
        for j in range(m):
            out[i, j] += 0.5 * (shock_cov[i, j] + shock_cov[j, i])


@inlined
def rotate_columns(matrix: Array, i: int, j: int, length: float) -> None:
    """The Givens rotation, from row i down, that moves entry (i, j) onto the diagonal.

    `length` is the hypotenuse of the two entries.
    """
    cosine, sine = matrix[i, i] / length, matrix[i, j] / length
    for row in range(i, matrix.shape[0]):
        kept, removed = matrix[row, i], matrix[row, j]
        matrix[row, i] = cosine * kept + sine * removed
        matrix[row, j] = cosine * removed - sine * kept


@inlined
def has_settled(m: int, new: Array, old: Array, tolerance: float) -> bool:
    """Whether two covariances agree, relative to the scale of each variable."""
    for i in range(m):
        for j in range(i + 1):
            change = new[i, j] - old[i, j]
            if not change * change <= tolerance * tolerance * abs(new[i, i] * new[j, j]):
                return False
    return True


@inlined
def invert_positive(m: int, matrix: Array) -> float:
    """Replace a symmetric matrix, given by its lower triangle, with its whole inverse.

    Returns the determinant, or NaN unless the matrix is positive definite.
    """
    determinant, positive = 1.0, True
    for j in range(m):
        for k in range(j):
            matrix[k, j] = matrix[j, k]
    # Sweeping on every pivot leaves minus the inverse.
    for c in range(m):
        determinant *= matrix[c, c]
        positive &= (matrix[c, c] > 0.0) & (determinant > 1e-200)
        reciprocal = 1.0 / matrix[c, c]
        for j in range(m):
            for k in range(m):
                if k <= j and j != c and k != c:
                    matrix[j, k] -= matrix[j, c] * matrix[k, c] * reciprocal
                    matrix[k, j] = matrix[j, k]
        for j in range(m):
            matrix[j, c] = matrix[c, j] = matrix[j, c] * reciprocal
        matrix[c, c] = -reciprocal
    for j in range(m):
        for k in range(m):
            matrix[j, k] = -matrix[j, k]
    return determinant if positive else np.nan


@inlined
def _multiply_wide(left: Array, right: Array, out: Array) -> None:
    """Two rows by eight columns at a time. The last such tiles overlap the ones before them."""
    n, m = out.shape
    for row in range(0, n, 2):
        other = min(row + 1, n - 1)
        for start in range(0, m, NARROW):
            column = min(start, m - NARROW)
            upper = lower = filled_narrow(0.0)
            for k in span(0, left.shape[1]):
                across = load_narrow(right, np.int64(k) * m + column)
                upper, lower = upper + left[row, k] * across, lower + left[other, k] * across
            store(out, row * m + column, upper)
            store(out, other * m + column, lower)


@kernel
def matmul(left: Array, right: Array) -> Array:
    """left @ right."""
    out = np.empty((left.shape[0], right.shape[1]))
    if right.shape[1] >= NARROW:
        _multiply_wide(left, np.ascontiguousarray(right), out)
        return out
    for i in range(left.shape[0]):
        for j in range(right.shape[1]):
            total = 0.0
            for k in range(left.shape[1]):
                total += left[i, k] * right[k, j]
            out[i, j] = total
    return out


@kernel
def transpose(matrix: Array) -> Array:
    """A contiguous transpose, so that other kernels need compiling for one layout only."""
    out = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            out[j, i] = matrix[i, j]
    return out


@kernel
def matmul_adjoint(left: Array, right: Array, out_bar: Array) -> tuple[Array, Array]:
    return matmul(out_bar, transpose(right)), matmul(transpose(left), out_bar)


@kernel
def invert(matrix: Array) -> tuple[Array, float]:
    """The inverse and log |det|, by Gauss-Jordan with row pivots. Singular input gives NaN."""
    m = matrix.shape[0]
    work = matrix.copy()
    rows = np.empty(m, np.int64)
    log_det = 0.0
    for k in range(m):
        best = k
        for i in range(k + 1, m):
            if abs(work[i, k]) > abs(work[best, k]):
                best = i
        rows[k] = best
        for j in range(m):
            work[k, j], work[best, j] = work[best, j], work[k, j]
        pivot = work[k, k]
        log_det += np.log(abs(pivot))
        reciprocal = 1.0 / pivot if pivot != 0 else np.nan
        work[k, k] = 1.0
        for j in range(m):
            work[k, j] *= reciprocal
        for i in range(m):
            if i != k:
                factor = work[i, k]
                work[i, k] = 0.0
                for j in range(m):
                    work[i, j] -= factor * work[k, j]
    for k in range(m - 1, -1, -1):
        for i in range(m):
            work[i, k], work[i, rows[k]] = work[i, rows[k]], work[i, k]
    return work, log_det


@kernel
def invert_adjoint(matrix: Array, inverse_bar: Array, log_det_bar: float) -> Array:
    inverse_t = transpose(invert(matrix)[0])
    out = matmul(matmul(inverse_t, inverse_bar), inverse_t)
    for i in range(out.shape[0]):
        for j in range(out.shape[0]):
            out[i, j] = log_det_bar * inverse_t[i, j] - out[i, j]
    return out


@kernel
def covariance_root(cov: Array) -> Array:
    """S with S S' = cov, for a covariance that may be singular. NaN if it is indefinite.

    Cholesky with pivots chosen by the share of each variance that is left, so that neither the
    rank found nor the accuracy depends on units.
    """
    m = cov.shape[0]
    left = np.empty((m, m))
    symmetrise_into(m, cov, left)
    root = np.zeros((m, m))
    for k in range(m):
        best, share = -1, 1e-15 * m
        for i in range(m):
            if cov[i, i] > 0.0 and left[i, i] > share * cov[i, i]:
                best, share = i, left[i, i] / cov[i, i]
        if best < 0:
            break
        pivot = np.sqrt(left[best, best])
        for i in range(m):
            root[i, k] = left[i, best] / pivot
        for i in range(m):
            for j in range(m):
                left[i, j] -= root[i, k] * root[j, k]
    for i in range(m):
        for j in range(m):
            if not abs(left[i, j]) <= 1e-9 * np.sqrt(cov[i, i] * cov[j, j]):
                root[0, 0] = np.nan
    return root


@kernel
def stationary_cov(transition: Array, shock_cov: Array) -> Array:
    """V = T V T' + Q, by doubling the horizon. NaN unless T is stable."""
    m = transition.shape[0]
    power, power_t = transition.copy(), transpose(transition)
    cov, half, term = np.empty((m, m)), np.empty((m, m)), np.empty((m, m))
    symmetrise_into(m, shock_cov, cov)
    for _ in range(60):
        multiply_into(m, power, cov, half)
        multiply_into(m, half, power_t, term)
        multiply_into(m, power, power, half)
        size = 0.0
        for i in range(m):
            for j in range(m):
                cov[i, j] += 0.5 * (term[i, j] + term[j, i])
                power[i, j] = power_t[j, i] = half[i, j]
                size += abs(half[i, j])
        # Squaring makes a small power tiny at the next step, so a strict bound costs little.
        if size < 1e-18:
            return cov
    cov.fill(np.nan)
    return cov


@kernel
def stationary_cov_adjoint(
    transition: Array, shock_cov: Array, cov_bar: Array
) -> tuple[Array, Array]:
    shock_cov_bar = stationary_cov(transpose(transition), cov_bar)
    transition_bar = matmul(
        matmul(shock_cov_bar, transition), stationary_cov(transition, shock_cov)
    )
    for i in range(transition.shape[0]):
        for j in range(transition.shape[0]):
            transition_bar[i, j] *= 2.0
    return transition_bar, shock_cov_bar


@kernel
def cholesky(cov: Array) -> Array:
    """NaN unless `cov` is positive definite."""
    root = np.zeros(cov.shape)
    for i in range(cov.shape[0]):
        for j in range(i + 1):
            rest = 0.5 * (cov[i, j] + cov[j, i])
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            root[i, j] = np.sqrt(rest) if i == j else rest / root[j, j]
    return root


@kernel
def cholesky_adjoint(cov: Array, root_bar: Array) -> Array:
    root, carried, cov_bar = cholesky(cov), root_bar.copy(), np.zeros(cov.shape)
    for i in range(cov.shape[0] - 1, -1, -1):
        for j in range(i, -1, -1):
            rest_bar = carried[i, j] / root[j, j] * (0.5 if i == j else 1.0)
            if i != j:
                carried[j, j] -= rest_bar * root[i, j]
            for k in range(j):
                carried[i, k] -= rest_bar * root[j, k]
                carried[j, k] -= rest_bar * root[i, k]
            cov_bar[i, j] += 0.5 * rest_bar
            cov_bar[j, i] += 0.5 * rest_bar
    return cov_bar
