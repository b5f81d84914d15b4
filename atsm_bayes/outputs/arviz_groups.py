"""Draws and their statistics, as ArviZ reads them."""

import xarray as xr

from atsm_bayes.data import YieldPanel
from atsm_bayes.data.storage import panel_to_dataset
from atsm_bayes.inference.result import Result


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
