"""Where a PyMC model's coordinates are centred: on the heaviest mode of the posterior."""

import numpy as np
from scipy.special import softmax

from atsm_bayes.errors import notify
from atsm_bayes.inference.normal import Normal
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.samplers.modes import find_modes

_WORTH_TELLING = 0.05


def heaviest_mode(problem: Problem) -> tuple[Normal, np.ndarray]:
    """Its bulk in free coordinates, and the point at its peak."""
    with problem.space.elements.blamed():
        modes = find_modes(problem, np.random.default_rng(0))
    if (others := 1 - softmax([mode.log_mass for mode in modes])[0]) > _WORTH_TELLING:
        notify(
            f"The posterior has other modes, with roughly {others:.0%} of its mass, and chains of "
            "pm.sample start in the heaviest: compare Model.sample, which weighs them all."
        )
    return modes[0].bulk, problem.constrain(modes[0].peak.free)
