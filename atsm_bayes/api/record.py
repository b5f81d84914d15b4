"""Record: everything that a fit carries, and so everything that is stored."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from atsm_bayes.api.specification import Specification
from atsm_bayes.data import YieldPanel
from atsm_bayes.data.storage import panel_to_dataset
from atsm_bayes.errors import ConvergenceWarning, EstimationError, notify
from atsm_bayes.inference.problem import Problem
from atsm_bayes.inference.result import Kind, Result, draws_dataset
from atsm_bayes.statespace.process import Process


@dataclass(frozen=True)
class Record:
    specification: Specification
    panel: YieldPanel  # as it was fitted, and then updated
    kind: Kind
    method: str
    posterior: xr.Dataset
    stats: xr.Dataset
    process: Process  # its draws are the posterior's, chain after chain
    summary: pd.DataFrame
    details: dict[str, Any]
    problems: list[str]
    loglik: float | None
    original: YieldPanel | None = None  # as it was fitted, if an update has replaced any of that

    @property
    def fitted_panel(self) -> YieldPanel:
        """The data that the parameters have seen."""
        return self.original or self.panel.select(end=self.details["fitted_until"])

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
    n_dates = int((~np.isnan(family.yields[family.n_conditioned :])).any(axis=1).sum())
    details = result_details(problem, result) | {
        "n_dates": n_dates,
        "n_conditioned": family.n_conditioned,
        "fitted_until": family.panel.dates[-1],
        "seed": seed,
    }
    problems = announced(result.all_problems(problem) + process.problems(family.panel))
    return Record(
        specification.as_fitted(problem),
        family.panel,
        result.kind,
        method,
        posterior,
        stats_dataset(result, posterior),
        process,
        result.summary(problem),
        details | {"seconds": time.perf_counter() - started},
        problems,
        result.loglik,
    )


def result_details(problem: Problem, result: Result) -> dict[str, Any]:
    """The method's own, with the number of parameters and any covariance matrix."""
    details = {"n_parameters": problem.size} | result.details
    if fixed_points := result.fixed_points(problem):
        details["fixed_points"] = fixed_points
    if result.covariance is not None:
        details["covariance"] = pd.DataFrame(result.covariance, problem.labels, problem.labels)
    return details


def announced(problems: list[str]) -> list[str]:
    """These reasons not to trust a fit, after a warning if there are any."""
    if problems:
        notify(f"The fit has not converged. {' '.join(problems)}", ConvergenceWarning)
    return problems


def stats_dataset(result: Result, posterior: xr.Dataset) -> xr.Dataset:
    """The sample statistics, on the posterior's chains and draws."""
    dims = ("chain", "draw", "block")
    arrays = {name: (dims[: stat.ndim], stat) for name, stat in result.stats.items()}
    stats = xr.Dataset(arrays, {dim: posterior[dim] for dim in dims[:2]})
    if "block" in stats.dims:
        stats.coords["block"] = list(result.details["blocks"].index)
    return stats


def inference_data(
    posterior: xr.Dataset, stats: xr.Dataset, panel: YieldPanel | None = None
) -> xr.DataTree:
    """Copies of these, as the groups that ArviZ reads."""
    groups = {"posterior": posterior}
    if panel is not None:
        groups["observed_data"] = panel_to_dataset(panel)
    if stats.data_vars:
        groups["sample_stats"] = stats
    return xr.DataTree.from_dict({name: group.copy(deep=True) for name, group in groups.items()})


def stored_points(record: Record, problem: Problem) -> np.ndarray:
    """The draws as (chain, draw, element)."""
    return problem.point({str(name): array.to_numpy() for name, array in record.posterior.items()})


def central_point(record: Record, problem: Problem) -> np.ndarray:
    """The estimate, or the draw nearest the median: a mean may break the constraints."""
    if record.kind == "estimate":
        estimates = record.summary["estimate"].fillna(record.details.get("fixed_points", {}))
        return estimates.loc[problem.labels].to_numpy(copy=True)
    points = stored_points(record, problem).reshape(-1, problem.size)
    deviations = (points - np.median(points, axis=0)) / points.std(axis=0).clip(1e-300)
    return points[np.linalg.norm(deviations, axis=1).argmin()]
