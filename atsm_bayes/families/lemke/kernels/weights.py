"""A mixture's weights, from their logarithms."""

import numpy as np

from atsm_bayes.backend.jit import inlined, span
from atsm_bayes.support.types import Array


@inlined
def normalise_into(log_weights: Array, start: int, stop: int, weights: Array) -> float:
    """Make weights[start:stop] sum to one, and give their log total. The arrays may be the same."""
    largest, total = -np.inf, 0.0
    for i in span(start, stop):
        largest = max(largest, log_weights[i])
    for i in span(start, stop):
        weights[i] = np.exp(log_weights[i] - largest)
        total += weights[i]
    for i in span(start, stop):
        weights[i] /= total
    return largest + np.log(total)
