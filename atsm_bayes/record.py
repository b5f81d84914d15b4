"""Record: everything that a fit carries, and so everything that is stored."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from atsm_bayes.data import YieldPanel
from atsm_bayes.errors import ConvergenceWarning, EstimationError, notify
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Kind, Result, draws_dataset
from atsm_bayes.process import Process
from atsm_bayes.specification import Specification


@dataclass(frozen=True)
class Record:
    specification: Specification
    panel: YieldPanel  # as it was fitted
    kind: Kind
    method: str
    posterior: xr.Dataset
    stats: xr.Dataset
    process: Process  # its draws are the posterior's, chain after chain
    summary: pd.DataFrame
    details: dict[str, Any]
    problems: list[str]
    loglik: float | None

    @property
    def shape(self) -> tuple[int, int]:
        return self.posterior.sizes["chain"], self.posterior.sizes["draw"]


def make_record(
    specification: Specification,
    problem: Problem,
    result: Result,
    method: str,
    seed: int,
    started: float,
) -> Record:
    """Warns if the result has not converged. `started` is a reading of `time.perf_counter`."""
    process = problem.process(result.points)
    if not all(np.isfinite(array).all() for array in process.arrays.values()):
        raise EstimationError(
            f"{method} ended where the model is not defined: use fewer factors or more data."
        )
    posterior, family = draws_dataset(problem, result.points), problem.family
    stats = xr.Dataset(
        {
            name: (("chain", "draw", "block")[: stat.ndim], stat)
            for name, stat in result.stats.items()
        },
        {dim: posterior[dim] for dim in ("chain", "draw")},
    )
    if "block" in stats.dims:
        stats.coords["block"] = list(result.details["blocks"].index)
    n_dates = int((~np.isnan(family.yields[family.n_conditioned :])).any(axis=1).sum())
    details = {
        "n_parameters": problem.size,
        "n_dates": n_dates,
        "n_conditioned": family.n_conditioned,
        "fitted_until": family.panel.dates[-1],
    } | result.details
    if result.covariance is not None:
        details["covariance"] = pd.DataFrame(result.covariance, problem.labels, problem.labels)
    problems = result.all_problems(problem) + process.problems(family.panel)
    if problems:
        notify(f"The fit has not converged. {' '.join(problems)}", ConvergenceWarning)
    return Record(
        specification.as_fitted(problem),
        family.panel,
        result.kind,
        method,
        posterior,
        stats,
        process,
        result.summary(problem),
        details | {"seed": seed, "seconds": time.perf_counter() - started},
        problems,
        result.loglik,
    )


def stored_points(record: Record, problem: Problem) -> np.ndarray:
    """The draws as (chain, draw, element)."""
    return problem.point({str(name): array.to_numpy() for name, array in record.posterior.items()})


def central_point(record: Record, problem: Problem) -> np.ndarray:
    """The estimate, or the draw nearest the median: a mean may break the constraints."""
    if record.kind == "estimate":
        return record.summary["estimate"].loc[problem.labels].to_numpy(copy=True)
    points = stored_points(record, problem).reshape(-1, problem.size)
    deviations = (points - np.median(points, axis=0)) / points.std(axis=0).clip(1e-300)
    return points[np.linalg.norm(deviations, axis=1).argmin()]
