"""The eigenvalues of a small matrix. A call to LAPACK would take several times as long."""

import numpy as np

from atsm_bayes.kernels.jit import Array, exact_kernel, inlined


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
def dominant_root(matrix: Array) -> complex:
    """An eigenvalue of largest modulus, by shifted QR steps on the Hessenberg form. Else NaN."""
    m = matrix.shape[0]
    work, total = np.empty((m, m), np.complex128), 0.0
    for i in range(m):
        for j in range(m):
            work[i, j] = matrix[i, j]
            total += matrix[i, j] * matrix[i, j]
    if not total < 1e200:
        return complex(np.nan, 0.0)
    for column in range(m - 2):
        for row in range(m - 2, column, -1):
            if work[row + 1, column] != 0:
                _rotate(work, row, work[row, column], work[row + 1, column], 0, m)
    best, last, tries = 0j, m - 1, 0
    while last >= 0:
        low = last
        while low > 0 and _norm2(work[low, low - 1]) > 1e-32 * total:
            low -= 1
        if low >= last - 1:
            root = work[last, last] if low == last else _nearer_root(work, last)
            other = root if low == last else work[low, low] + work[last, last] - root
            root = other if _norm2(other) > _norm2(root) else root
            best, last, tries = root if _norm2(root) > _norm2(best) else best, low - 1, 0
            continue
        tries += 1
        if tries > 300:
            return complex(np.nan, 0.0)
        shift = _nearer_root(work, last)
        if tries % 10 == 0:  # A permutation matrix, for one, cycles under the usual shift.
            shift += (0.75 + 0.5j) * np.sqrt(_norm2(work[last, last - 1]))
        _rotate(work, low, work[low, low] - shift, work[low + 1, low], low, last + 1)
        for row in range(low + 1, last):
            _rotate(work, row, work[row, row - 1], work[row + 1, row - 1], low, last + 1)
    return best
