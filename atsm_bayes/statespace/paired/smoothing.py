"""A path of the factors given all the data, sampled backward from the filtered pairs."""

import numpy as np

from atsm_bayes.backend.jit import Size, borrowing, count, kernel
from atsm_bayes.backend.lanes import NARROW, load_narrow, store
from atsm_bayes.statespace.bounded.curve import add_to
from atsm_bayes.statespace.paired.moments import at, copy_lanes, moments_length, padded
from atsm_bayes.support.types import Array

# An element with less than this share of its shock's variance left is known exactly.
_KNOWN = 1e-12


@borrowing
def _fix(m: int, moments: Array, i: int, value: float) -> None:
    """Condition on the value of element i. `moments` has a spare row."""
    w, spare = padded(2 * m), moments_length(m)
    precision, gap = 1.0 / at(moments, i * w + i), value - at(moments, 2 * m * w + i)
    copy_lanes(w, moments, i * w, moments, spare)
    for lane in range(0, w, NARROW):
        gain = load_narrow(moments, spare + lane) * precision
        add_to(moments, 2 * m * w + lane, gain * gap)
        for j in range(2 * m):
            store(
                moments,
                j * w + lane,
                load_narrow(moments, j * w + lane) - gain * at(moments, spare + j),
            )


@kernel
def paired_path(size: Size, pairs: Array, shock_cov: Array, noise: Array) -> Array:
    """From standard normals shaped like the path. Zeros give its mean."""
    m, n, w = count(size), len(noise), padded(2 * count(size))
    path, moments = np.empty((n, m)), np.empty(moments_length(m) + w)
    for t in range(n - 1, -1, -1):
        # The last date is drawn from its own pair, and each other from the next date's.
        copy_lanes(moments_length(m), pairs, min(t + 1, n - 1) * moments_length(m), moments, 0)
        known = m if t < n - 1 else 0
        for i in range(known + m):
            j, variance = i % m, moments[i * w + i]
            free = variance > _KNOWN * shock_cov[j, j]
            if i >= known:
                path[t, j] = moments[2 * m * w + i] + (
                    np.sqrt(variance) * noise[t, j] if free else 0.0
                )
            if free:
                _fix(m, moments, i, path[t + (i < known), j])
    return path
