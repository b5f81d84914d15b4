"""The probability that a yield, a spread or a macro series crosses a level."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from atsm_bayes.errors import SpecificationError
from atsm_bayes.outputs.analysis.inflation import QUOTED


def event_probability(
    forecast: xr.Dataset, quantity: dict[Any, float], below: float | None, above: float | None
) -> pd.DataFrame:
    try:
        low = -np.inf if above is None else float(above)
        high = np.inf if below is None else float(below)
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high or (below is None and above is None):
        raise SpecificationError(
            "Give a level as below= or above=, or both with above the smaller."
        )
    value: Any = sum(weight * _leg(forecast, leg) for leg, weight in quantity.items())
    happens = ((value > low) & (value < high)).reshape(-1, forecast.sizes["horizon"])
    columns = {
        "date": forecast["date"].to_numpy(),
        "at": happens.mean(axis=0),
        "by": np.maximum.accumulate(happens, axis=1).mean(axis=0),
    }
    if "as_of" in forecast.coords:
        columns["as_of"] = forecast["as_of"].to_numpy()
    return pd.DataFrame(columns, forecast.indexes["horizon"])


def _leg(forecast: xr.Dataset, leg: float | str) -> np.ndarray:
    if isinstance(leg, str) and leg in QUOTED and leg in forecast:
        return forecast[leg].to_numpy()
    if isinstance(leg, str):
        return forecast["macro"].sel(series=leg).to_numpy()
    return forecast["yields"].sel(maturity=leg).to_numpy()
