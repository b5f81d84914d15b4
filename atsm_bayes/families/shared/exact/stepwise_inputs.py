"""Read the stepwise solution's inputs off a family's regressions."""

import numpy as np

from atsm_bayes.families.shared.exact.family import ExactlyPriced
from atsm_bayes.families.shared.exact.regressions import Regressions
from atsm_bayes.families.shared.exact.stepwise import Stepwise


def stepwise_of(family: ExactlyPriced, regressions: Regressions, *, macro: bool = True) -> Stepwise:
    """With `macro` false, it describes the latent factors alone, given the macro series."""
    system, n = family.system, family.system.n_dynamic
    size, first = n if macro else family.n_curve, len(system.dynamic_blocks)
    intercept, slopes, root = system.autoregression(regressions)
    rows = np.argsort(np.concatenate([block.responses for block in system.blocks[first:]]))
    coefficients = np.vstack([each.coefficients for each in regressions[first:]])[rows]
    variances = np.concatenate([each.cov.diagonal() for each in regressions[first:]])[rows]
    # If some yields have gaps, one block's dates stand for all: the result is then only a start.
    regressors, mean = regressions[first].root, regressions[first].regressor_means
    return Stepwise(
        family.periods,
        family.step_months,
        family.portfolios.weights,
        intercept[-size:],
        slopes[-size:, n - size : n],
        root[-size:, -size:],
        mean[-size:],
        regressors[-size:, -size:],
        coefficients @ mean,
        coefficients[:, -size:],
        np.sqrt(variances),
        len(system.table),
    )
