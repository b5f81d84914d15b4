"""The radial map from all square matrices onto those with every root inside the unit circle.

A matrix X of spectral radius r goes to X f(r) / r, with f(r) = r - w softplus((r - 1) / w).
The map is the identity until r is within a few w of one, so a sampler sees the posterior's own
shape, and a smooth tail in place of a wall.
"""

import numpy as np

from atsm_bayes.kernels.jit import Array, exact_kernel, inlined, kernel
from atsm_bayes.kernels.linalg import invert
from atsm_bayes.kernels.roots import dominant_root

WIDTH = 0.002


@inlined
def _softplus(x: float) -> float:
    return max(x, 0.0) + np.log1p(np.exp(-abs(x)))


@exact_kernel
def _shrinkage(radius: float) -> tuple[float, float]:
    """f(r) / r and log f'(r)."""
    excess = (radius - 1.0) / WIDTH
    if excess < -40.0:
        return 1.0, 0.0
    return (1.0 - WIDTH * _softplus(-excess)) / radius, -_softplus(excess)


@kernel
def stable_matrix(free: Array) -> tuple[Array, float]:
    """The stable matrix, and the log-Jacobian log f'(r) + (K^2 - 1) log(f(r) / r)."""
    ratio, log_slope = _shrinkage(abs(dominant_root(free)))
    out = np.empty(free.shape)
    for i in range(free.shape[0]):
        for j in range(free.shape[0]):
            out[i, j] = ratio * free[i, j]
    return out, log_slope + (free.size - 1) * np.log(ratio)


@kernel
def _radius_gradient(matrix: Array, root: complex) -> Array:
    """d|root| / d matrix. Beside a root, the resolvent is a multiple of its spectral projector."""
    m = matrix.shape[0]
    shift = root * (1.0 + 1e-12)
    # The complex matrix A + iB as the real one [[A, -B], [B, A]].
    shifted = np.zeros((2 * m, 2 * m))
    for i in range(m):
        for j in range(m):
            shifted[i, j] = shifted[m + i, m + j] = matrix[i, j] - (i == j) * shift.real
        shifted[i, m + i], shifted[m + i, i] = shift.imag, -shift.imag
    resolvent = invert(shifted)[0]
    trace = 0j
    for i in range(m):
        trace += complex(resolvent[i, i], resolvent[m + i, i])
    weight = root.conjugate() * trace.conjugate() * (1.0 / (abs(root) * abs(trace) ** 2))
    gradient = np.empty((m, m))
    for i in range(m):
        for j in range(m):
            gradient[i, j] = (weight * complex(resolvent[j, i], resolvent[m + j, i])).real
    return gradient


@kernel
def stable_matrix_adjoint(free: Array, stable_bar: Array, log_jacobian_bar: float) -> Array:
    m = free.shape[0]
    root = dominant_root(free)
    radius = abs(root)
    ratio, log_slope = _shrinkage(radius)
    if log_slope == 0.0:
        return stable_bar.copy()
    slope = np.exp(log_slope)
    ratio_bar = log_jacobian_bar * (m * m - 1) / ratio
    for i in range(m):
        for j in range(m):
            ratio_bar += stable_bar[i, j] * free[i, j]
    radius_bar = ratio_bar * (slope - ratio) / radius - log_jacobian_bar * (1.0 - slope) / WIDTH
    free_bar = _radius_gradient(free, root)
    for i in range(m):
        for j in range(m):
            free_bar[i, j] = ratio * stable_bar[i, j] + radius_bar * free_bar[i, j]
    return free_bar


def spectral_radius(matrix: Array) -> Array:
    """The largest modulus among the roots, for a matrix or a stack of them."""
    return np.abs(np.linalg.eigvals(matrix)).max(axis=-1)


@kernel
def free_matrix(stable: Array) -> Array:
    """The inverse of `stable_matrix`. NaN unless `stable` is stable."""
    radius = abs(dominant_root(stable))
    ratio = 1.0 if radius < 0.5 else np.nan  # The map is the identity far below one.
    if 0.5 <= radius < 1.0:
        ratio = 1.0 - WIDTH * np.log(-np.expm1((radius - 1.0) / WIDTH)) / radius
    out = np.empty(stable.shape)
    for i in range(stable.shape[0]):
        for j in range(stable.shape[0]):
            out[i, j] = ratio * stable[i, j]
    return out
