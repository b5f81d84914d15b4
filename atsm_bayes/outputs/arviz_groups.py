"""Draws and their statistics, as ArviZ reads them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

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


class _Deferred(BackendArray):
    def __init__(self, read: Callable[..., Any], arguments: Any, shape: tuple[int, ...]) -> None:
        self.read, self.arguments, self.shape, self.dtype = read, arguments, shape, np.dtype(float)

    def __getitem__(self, key: Any) -> Any:
        def part(where: Any) -> Any:
            return self.read(*self.arguments).reshape(self.shape)[where]

        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, part)

    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self  # Copies then share the work.


def deferred(read: Callable[..., Any], arguments: tuple[Any, ...], shape: tuple[int, ...]) -> Any:
    """An array for xarray, which calls `read` only for its values, as it would read a file."""
    lazy: Any = indexing.LazilyIndexedArray(_Deferred(read, arguments, shape))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))


def inference_data(
    posterior: xr.Dataset,
    stats: xr.Dataset,
    panel: YieldPanel | None = None,
    others: Mapping[str, xr.Dataset] | None = None,
) -> xr.DataTree:
    """Copies of these, as the groups that ArviZ reads."""
    groups = {"posterior": posterior}
    if panel is not None:
        groups["observed_data"] = panel_to_dataset(panel)
    if stats.data_vars:
        groups["sample_stats"] = stats
    groups |= others or {}
    return xr.DataTree.from_dict({name: group.copy(deep=True) for name, group in groups.items()})
