"""A latent volatility factor as a Markov chain on quadrature nodes:

    w_{t+1} ~ Gamma(shape + Poisson(persistence w_t), 1),    w_0 from the stationary law

The shocks to sqrt(w) have a standard deviation near 0.7 whatever the parameters, so the nodes are
evenly spaced in sqrt(w), where the trapezoid rule converges geometrically. Toward zero they crowd
together, and their spacing becomes logarithmic. They do not move with the parameters, which decide
only how many are needed.
"""

from typing import NamedTuple

import numpy as np

from atsm_bayes.backend.jit import inlined, kernel, subkernel
from atsm_bayes.backend.lanes import WIDTH
from atsm_bayes.backend.special import gamma_functions
from atsm_bayes.families.creal_wu.kernels.noncentral_gamma import log_density_terms
from atsm_bayes.support.types import Array, Indices

# In sqrt(w): where the spacing turns logarithmic, and the furthest that the grid ever reaches.
_BEND, _FURTHEST = 0.7, 120.0
# Well above zero the integrands are smoother, and the spacing grows by this share of `step`.
_WIDER, _WIDER_FROM = 0.4, 4.0
# A move of sqrt(w) this far from its mean has a probability of 1e-28.
_LONGEST_MOVE = 8.0
#: No probability is left smaller than its exponential, since products would be denormal and slow.
LEAST_LOG = -160.0

ONWARD, BACK, BY_SHAPE, BY_PERSISTENCE = range(4)


class Chain(NamedTuple):
    """Nodes come in blocks of WIDTH, and each block is in reach of a band of nodes."""

    band: Indices  # (block, 2): where it starts and stops. It holds an even number of nodes
    #: (4, block, node in its band, node in the block): the probability of a move into the block,
    #: that of the move back, and the first one's slopes in the parameters.
    moves: Array
    first: Array  # (3, node): the stationary law, and its logarithm's slopes


@inlined
def _root_and_slope(position: float) -> tuple[float, float]:
    near, far = np.exp(position / _BEND), np.exp(position - _WIDER_FROM)
    root = _BEND * np.log1p(near) + _WIDER * np.log1p(far)
    return root, near / (1.0 + near) + _WIDER * far / (1.0 + far)


@kernel
def grid(
    shape: float, persistence: float, step: float, tail: float, shift: float
) -> tuple[Array, Array]:
    """Nodes and weights in whole blocks, out to where the stationary law's tail is exp(-tail).

    `shift` slides them by a part of a step.
    """
    reach = np.sqrt((shape + np.sqrt(2.0 * shape * tail) + tail) / (1.0 - persistence))
    start, size = -3.0 * _BEND / step + shift * step, WIDTH
    while _root_and_slope(start + (size - 1) * step)[0] < min(reach, _FURTHEST):
        size += WIDTH
    nodes, weights = np.empty(size), np.empty(size)
    for k in range(size):
        root, slope = _root_and_slope(start + k * step)
        nodes[k], weights[k] = root * root, 2.0 * root * slope * step
    return nodes, weights


@subkernel
def _reaches(nodes: Array, shape: float, persistence: float) -> tuple[Indices, Indices]:
    """For each node, where those above it that it moves to or from stop. Then the blocks' bands."""
    stops, band = np.empty(nodes.size, np.int64), np.empty((nodes.size // WIDTH, 2), np.int64)
    stop = 0
    for i in range(nodes.size):
        up = (np.sqrt(persistence * nodes[i] + shape) + _LONGEST_MOVE) ** 2
        down = (np.sqrt(nodes[i]) + _LONGEST_MOVE) ** 2
        while stop < nodes.size and (nodes[stop] < up or persistence * nodes[stop] < down):
            stop += 1
        stops[i] = stop
    start = 0
    for block in range(band.shape[0]):
        while stops[start] <= block * WIDTH:
            start += 1
        stop = stops[(block + 1) * WIDTH - 1]
        band[block, 0], band[block, 1] = start - start % 2, stop + stop % 2
    return stops, band


@subkernel
def chain(nodes: Array, weights: Array, shape: float, persistence: float) -> Chain:
    size, gammas, rate = nodes.size, gamma_functions(shape), 1.0 - persistence
    (stops, band), height = _reaches(nodes, shape, persistence), 0
    for block in range(band.shape[0]):
        height = max(height, band[block, 1] - band[block, 0])
    moves, first = np.zeros((4, band.shape[0], height, WIDTH)), np.empty((3, size))
    log_first, log_weights = np.empty(size), np.empty(size)
    for i in range(size):
        log_scaled, log_weights[i] = np.log(rate * nodes[i]), np.log(weights[i])
        log_first[i] = shape * log_scaled - rate * nodes[i] - gammas[0]
        log_first[i] += log_weights[i] - np.log(nodes[i])
        first[0, i] = np.exp(max(log_first[i], LEAST_LOG))
        first[1, i], first[2, i] = log_scaled - gammas[1], nodes[i] - shape / rate
    for i in range(size):
        for j in range(i, stops[i]):
            value, _, by_shape, by_intensity = log_density_terms(
                nodes[j], shape, persistence * nodes[i], gammas
            )
            value, by_persistence = value + log_weights[j], by_intensity * nodes[i]
            # The process is reversible, so each Bessel function serves both directions.
            up = np.exp(max(value, LEAST_LOG))
            down = np.exp(max(value + log_first[i] - log_first[j], LEAST_LOG))
            for source, target in ((i, j), (j, i)):
                block, lane = target // WIDTH, target % WIDTH
                row = source - band[block, 0]
                moves[ONWARD, block, row, lane], moves[BACK, block, row, lane] = up, down
                moves[BY_SHAPE, block, row, lane] = up * by_shape
                moves[BY_PERSISTENCE, block, row, lane] = up * by_persistence
                up, down = down, up
                by_shape += first[1, i] - first[1, j]
                by_persistence += first[2, i] - first[2, j]
    return Chain(band, moves, first)
