"""The eigenvalues of a small matrix. A call to LAPACK would take several times as long."""

import numpy as np

from atsm_bayes.backend.jit import exact_kernel, inlined
from atsm_bayes.support.types import Array


@inlined
def _norm2(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def _rotate(work: Array, row: int, first: complex, second: complex, low: int, high: int) -> None:
    """The similarity, in rows `row` and `row + 1`, that would turn (first, second) onto an axis."""
    length = _norm2(first) + _norm2(second)
    if length == 0.0:
        return
    scale = 1.0 / np.sqrt(length)
    cosine, sine = first * scale, second * scale
    for k in range(low, high):
        upper, lower = work[row, k], work[row + 1, k]
        work[row, k] = cosine.conjugate() * upper + sine.conjugate() * lower
        work[row + 1, k] = cosine * lower - sine * upper
    for k in range(low, high):
        left, right = work[k, row], work[k, row + 1]
        work[k, row] = left * cosine + right * sine
        work[k, row + 1] = right * cosine.conjugate() - left * sine.conjugate()


@inlined
def _nearer_root(work: Array, last: int) -> complex:
    """The root of the 2 x 2 block that ends at `last` which is closer to its corner."""
    half_gap = 0.5 * (work[last - 1, last - 1] - work[last, last])
    product = work[last - 1, last] * work[last, last - 1]
    spread = np.sqrt(half_gap * half_gap + product)
    far = half_gap + spread if (half_gap.conjugate() * spread).real >= 0 else half_gap - spread
    size = _norm2(far)
    return work[last, last] - (product * far.conjugate() * (1.0 / size) if size > 0.0 else 0j)


@exact_kernel
def eigenvalues(matrix: Array) -> np.ndarray:
    """By shifted QR steps on the Hessenberg form. NaN if the matrix is not finite."""
    m = matrix.shape[0]
    work, total = np.empty((m, m), np.complex128), 0.0
    for i in range(m):
        for j in range(m):
            work[i, j] = matrix[i, j]
            total += matrix[i, j] * matrix[i, j]
    roots = np.full(m, complex(np.nan, 0.0))
    if not total < 1e200:
        return roots
    for column in range(m - 2):
        for row in range(m - 2, column, -1):
            if work[row + 1, column] != 0:
                _rotate(work, row, work[row, column], work[row + 1, column], 0, m)
    last, tries = m - 1, 0
    while last >= 0:
        low = last
        # Rounding can stall an element just above the threshold, which therefore creeps up.
        while low > 0 and _norm2(work[low, low - 1]) > 1e-32 * total * (1 + tries) ** 3:
            low -= 1
        if low > 0:
            work[low, low - 1] = 0.0
        if low >= last - 1:
            roots[last] = work[last, last]
            if low < last:
                roots[last] = _nearer_root(work, last)
                roots[low] = work[low, low] + work[last, last] - roots[last]
            last, tries = low - 1, 0
            continue
        tries += 1
        if tries > 300:
            return roots
        shift = _nearer_root(work, last)
        if tries % 10 == 0:  # A permutation matrix, for one, cycles under the usual shift.
            shift += (0.75 + 0.5j) * np.sqrt(_norm2(work[last, last - 1]))
        _rotate(work, low, work[low, low] - shift, work[low + 1, low], low, last + 1)
        for row in range(low + 1, last):
            _rotate(work, row, work[row, row - 1], work[row + 1, row - 1], low, last + 1)
    return roots


@exact_kernel
def resolvent(matrix: Array, scale: complex) -> np.ndarray:
    """The inverse of I - scale * matrix, by Gauss-Jordan with row pivots."""
    m = matrix.shape[0]
    work = np.zeros((m, 2 * m), np.complex128)
    for i in range(m):
        for j in range(m):
            work[i, j] = (i == j) - scale * matrix[i, j]
        work[i, m + i] = 1.0
    for k in range(m):
        best = k
        for i in range(k + 1, m):
            best = i if _norm2(work[i, k]) > _norm2(work[best, k]) else best
        reciprocal = work[best, k].conjugate() * (1.0 / _norm2(work[best, k]))
        for j in range(k, 2 * m):
            pivot_row = work[best, j] * reciprocal
            work[best, j] = work[k, j]
            work[k, j] = pivot_row
        for i in range(m):
            factor = work[i, k]
            for j in range(k, 2 * m if i != k else k):
                work[i, j] -= factor * work[k, j]
    inverse = np.empty((m, m), np.complex128)
    for i in range(m):
        for j in range(m):
            inverse[i, j] = work[i, m + j]
    return inverse
