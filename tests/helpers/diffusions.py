"""The A1(3) model of Hlouskova and Sögner's table 1, and a one-line way to evaluate graphs."""

import numpy as np
import pytensor.tensor as pt

from atsm_bayes.backend.tape import Tape
from atsm_bayes.families.hlouskova_soegner.ops import Diffusion

BETA_Q = np.array([[-1.0, 0.0, 0.0], [0.2, -1.0, 0.0], [0.02, 0.04, -0.8]])
_SQUARED = np.array([0.7, 1.0, 0.8]) ** 2
TABLE_1 = Diffusion(
    -10 * BETA_Q[:, 0],
    BETA_Q,
    _SQUARED * [0, 1, 1],
    np.outer(_SQUARED * [1.0, 0.1, 0.01], [1.0, 0.0, 0.0]),
)


def evaluate(*graphs):
    """The values of graphs with constant inputs."""
    tape = Tape(pt.vector("unused", shape=(1,)), [pt.as_tensor(graph) for graph in graphs])
    return tape.split(tape(np.zeros(1)))


def one_factor(kappa, theta, sigma, root):
    parts = [kappa * theta], [[-kappa]], [sigma**2 * (not root)], [[sigma**2 * root]]
    return Diffusion(*(np.array(part, dtype=float) for part in parts))
