"""Impulse responses and variance decompositions.

Conditional means are affine in every family, so responses are exact. Where volatility varies, a
shock has the size that it has at the state's mean.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from atsm_bayes.errors import unknown_name
from atsm_bayes.outputs.analysis.draws import Fitted
from atsm_bayes.outputs.analysis.forecast import checked_horizon
from atsm_bayes.outputs.analysis.simulation import centre
from atsm_bayes.support.checks import name_list
from atsm_bayes.support.types import Array

_KINDS = ("orthogonalised", "generalised")


def _impacts(
    fitted: Fitted, kind: str, order: Sequence[str] | None
) -> tuple[list[str], Array, Array]:
    """The shocks' names, their effects as (draw, state, shock), and their covariance."""
    if kind not in _KINDS:
        raise unknown_name("kind of response", kind, _KINDS)
    process = fitted.process
    cov = process.shock_cov(centre(fitted))
    variances = np.einsum("dii->di", cov)
    # Lags in a companion state have no shocks of their own.
    shocked = [
        name for name, column in zip(process.factors, variances.T, strict=True) if column.any()
    ]
    first = name_list(order)
    for name in first:
        if name not in shocked:
            raise unknown_name("factor", name, shocked)
    names, left, columns = list(dict.fromkeys(first + shocked)), np.array(cov), []
    for position in map(list(process.factors).index, names):
        variance = left[:, position, position]
        sound = variance > 1e-12 * variances[:, position]
        column = left[:, :, position] * (sound / np.sqrt(np.where(sound, variance, 1.0)))[:, None]
        if kind == "orthogonalised":
            left = left - column[:, :, None] * column[:, None]
        columns.append(column)
    return names, np.stack(columns, axis=-1), cov


def _exposures(fitted: Fitted, months: list[float], steps: int) -> Iterator[tuple[str, str, Array]]:
    """Each output's name, its dim, and its slope on today's state: (draw, step, dim, state)."""
    process = fitted.process
    fitted.check_size(
        steps, len(process.factors), 2 * len(months) + len(process.series) + len(process.factors)
    )
    transition = process.dynamics().slope
    powers = [np.broadcast_to(np.eye(len(process.factors)), transition.shape)]
    for _ in range(steps - 1):
        powers.append(transition @ powers[-1])
    stacked = np.stack(powers, axis=1)
    yield "yields", "maturity", process.loadings(months).slope[:, None] @ stacked
    yield "term_premium", "maturity", process.term_premium(months).slope[:, None] @ stacked
    if process.series:
        yield "macro", "series", process.macro().slope[:, None] @ stacked


def responses(
    fitted: Fitted, horizon: int, maturities: Any, kind: str, order: Sequence[str] | None
) -> xr.Dataset:
    months, steps = fitted.maturities(maturities), checked_horizon(horizon) + 1
    names, impacts, _ = _impacts(fitted, kind, order)
    arrays = {
        name: (("horizon", dim, "shock"), exposure @ impacts[:, None])
        for name, dim, exposure in _exposures(fitted, months, steps)
    }
    return fitted.dataset(arrays, horizon=np.arange(steps), maturity=months, shock=names)


def variance_decomposition(
    fitted: Fitted, horizon: int, maturities: Any, kind: str, order: Sequence[str] | None
) -> xr.Dataset:
    months, steps = fitted.maturities(maturities), checked_horizon(horizon)
    names, impacts, cov = _impacts(fitted, kind, order)
    arrays = {}
    for name, dim, exposure in _exposures(fitted, months, steps):
        explained = np.cumsum((exposure @ impacts[:, None]) ** 2, axis=1)
        total = np.cumsum(np.vecdot(exposure @ cov[:, None], exposure), axis=1)[..., None]
        # A constant premium, as in the expectations hypothesis, has no variance to share out.
        shares = np.divide(explained, total, np.zeros_like(explained), where=total > 1e-20)
        arrays[name] = (("horizon", dim, "shock"), shares)
    return fitted.dataset(arrays, horizon=np.arange(1, steps + 1), maturity=months, shock=names)
