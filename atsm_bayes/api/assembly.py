"""From a sampler's or an estimator's Result to all that a Fit holds."""

import time
from typing import Any

import numpy as np
import pandas as pd

from atsm_bayes.api.cautions import cautions
from atsm_bayes.errors import ConvergenceWarning, EstimationError, Flaw, notify
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Result, draws_dataset
from atsm_bayes.outputs.analysis.draws import ProcessDraws
from atsm_bayes.outputs.arviz_groups import stats_dataset


def fit_fields(
    problem: Problem, result: Result, method: str, seed: int | None, started: float
) -> dict[str, Any]:
    """Warns if the result is not to be trusted. `started` is a reading of `time.perf_counter`."""
    process = problem.process(result.points)
    if not all(np.isfinite(array).all() for array in process.arrays.values()):
        raise EstimationError(
            f"{method} ended where the model is not defined: use fewer factors or more data."
        )
    posterior, family = draws_dataset(problem, result.points), problem.family
    n_dates = int((~np.isnan(family.yields[family.n_conditioned :])).any(axis=1).sum())
    details = result_details(problem, result) | {
        "n_dates": n_dates,
        "n_conditioned": family.n_conditioned,
        "fitted_until": family.panel.dates[-1],
        "seed": seed,
    }
    problems = announced(result.all_problems(problem) + process.flaws(family.panel))
    if found := cautions(problem, result, process):
        details["cautions"] = found
    for caution in found:
        notify(caution)
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    return {
        "_draws": ProcessDraws(process, family.panel, shape, result.kind == "estimate"),
        "_kind": result.kind,
        "_method": method,
        "_posterior": posterior,
        "_stats": stats_dataset(result, posterior),
        "_summary": result.summary(problem),
        "_details": details | {"seconds": time.perf_counter() - started},
        "_problems": problems,
        "_loglik": result.loglik,
    }


def result_details(problem: Problem, result: Result) -> dict[str, Any]:
    """The method's own, with the number of parameters and any covariance matrix."""
    details = {"n_parameters": problem.size} | result.details
    if fixed_points := result.fixed_points(problem):
        details["fixed_points"] = fixed_points
    if result.covariance is not None:
        details["covariance"] = pd.DataFrame(result.covariance, problem.labels, problem.labels)
    return details


def announced(flaws: list[Flaw]) -> list[str]:
    """These reasons not to trust a fit, in words, after a warning if there are any."""
    problems = [flaw.text for flaw in flaws]
    if problems:
        notify(f"The fit has not converged. {' '.join(problems)}", ConvergenceWarning)
    return problems
