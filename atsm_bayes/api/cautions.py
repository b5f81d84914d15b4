"""What can be wrong with a fit that has converged."""

import numpy as np

from atsm_bayes.errors import AtsmError
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result
from atsm_bayes.outputs.analysis.extrapolation import explosion
from atsm_bayes.statespace.process import Process

# In log density a date. Rounding leaves far less, even in badly conditioned fits.
_ROUNDING = 1e-4


def cautions(problem: Problem, result: Result, process: Process) -> list[str]:
    """A sentence or two for each."""
    try:
        found = [_two_models(problem, result), explosion(process, problem.family.panel)]
    except (AtsmError, KeyError, ValueError) as error:  # The parameters are still worth having.
        return [
            f"The family's process cannot filter the data ({error!r}), so premia and forecasts "
            "will fail: check its process_arrays."
        ]
    return [caution for caution in found if caution]


def _two_models(problem: Problem, result: Result) -> str | None:
    """Parameters come from the likelihood and outputs from the process, so the two must agree."""
    family = problem.family
    if family.approximation == np.inf:
        return None
    point = result.points[0, -1] if result.estimate is None else result.estimate
    loglik = result.loglik
    if loglik is None:
        loglik = problem.log_terms(problem.unconstrain(point))[1]
    by_date = problem.process(point).filter(family.panel).log_density[0, family.n_conditioned :]
    filtered, allowed = by_date.sum(), (family.approximation + _ROUNDING) * by_date.size
    if loglik == filtered or abs(loglik - filtered) <= allowed:
        return None
    return (
        "The likelihood and the process describe different models: at one point the "
        f"log-likelihood is {loglik:,.2f}, and the process's filter gives {filtered:,.2f}. Premia "
        "and forecasts come from the process, so make its pricing and observations match the "
        "likelihood, or state a known gap as the family's approximation."
    )
