"""The conditional volatility of yields."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from atsm_bayes.data import YieldPanel
from atsm_bayes.outputs.analysis.draws import ProcessDraws
from atsm_bayes.statespace.process import Process
from atsm_bayes.support.types import Array

# Covariances by draw and date are far larger than the result, so only this many are held at once.
_NUMBERS_AT_ONCE = 2_000_000


def batches(states: Array) -> list[slice]:
    """Runs of draws for which a covariance at each of (draw, date, state) fits in memory."""
    size = max(1, _NUMBERS_AT_ONCE // (states[0].size * states.shape[-1]))
    return [slice(start, start + size) for start in range(0, len(states), size)]


def shock_covs(process: Process, panel: YieldPanel, states: Array) -> Iterator[tuple[slice, Array]]:
    """Runs of draws, with the covariance of the next state on each date of the panel."""
    for draws in batches(states):
        yield draws, process.take(draws).shock_covs(panel, states[draws])


def conditional_sd(
    process: Process, panel: YieldPanel, months: list[float], states: Array
) -> Array:
    """(draw, date, maturity): the deviation of the next yields, linearised at the next mean."""
    variances = np.empty((*states.shape[:2], len(months)))
    for draws, cov in shock_covs(process, panel, states):
        some, now = process.take(draws), states[draws]
        rows = some.quoted(months).jacobian(some.dynamics.mean().at(now))
        pairs = (rows[..., None] * rows[..., None, :]).reshape(*rows.shape[:3], -1)
        cov = cov.reshape(*cov.shape[:2], -1)
        variances[draws] = cov @ pairs[:, 0].mT if rows.shape[1] == 1 else np.matvec(pairs, cov)
    return np.sqrt(variances.clip(0.0, out=variances), out=variances)


def volatility(fitted: ProcessDraws, maturities: Any) -> xr.Dataset:
    """In percentage points over one period, leaving out errors of measurement.

    Variances are affine in the state, so at its filtered mean they are their own filtered mean.
    """
    months, process = fitted.maturities(maturities), fitted.process
    fitted.check_size(2, len(fitted.panel.dates), len(months))
    states = {"smoothed": fitted.states, "filtered": process.filter(fitted.panel).mean}
    arrays = {
        name: (("date", "maturity"), conditional_sd(process, fitted.panel, months, states[name]))
        for name in ("filtered", "smoothed")
    }
    return fitted.dataset(arrays, maturity=months)
