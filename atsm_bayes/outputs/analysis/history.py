"""Histories over the sample: factors, fitted yields and term premia."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from atsm_bayes.outputs.analysis.draws import ProcessDraws
from atsm_bayes.statespace.dynamics import Measure
from atsm_bayes.statespace.functions import StateFunction
from atsm_bayes.support.types import Array


def along_history(fitted: ProcessDraws, function: StateFunction, size: int) -> Array:
    """By draw, date and quantity. `size` counts the quantities of the whole output."""
    fitted.check_size(len(fitted.panel.dates), size)
    return function.at(fitted.states)


def by_maturity(
    fitted: ProcessDraws, parts: Mapping[str, Array], months: list[float]
) -> xr.Dataset:
    dims = ("date", "maturity")
    return fitted.dataset({k: (dims[3 - x.ndim :], x) for k, x in parts.items()}, maturity=months)


def factors(fitted: ProcessDraws) -> xr.Dataset:
    return fitted.dataset({"factors": (("date", "factor"), fitted.states.copy())})


def fitted_yields(fitted: ProcessDraws, maturities: Any) -> xr.Dataset:
    months = fitted.maturities(maturities)
    yields = along_history(fitted, fitted.process.quoted(months), len(months))
    return by_maturity(fitted, {"yields": yields}, months)


def _parts(
    fitted: ProcessDraws, months: list[float], states: Array, measure: Measure
) -> xr.Dataset:
    pricing = fitted.process.pricing
    yields, expected = (
        pricing.yields(months).at(states),
        pricing.expectations(months, measure).at(states),
    )
    parts = {"term_premium": yields - expected, "expected_short_rate": expected, "yields": yields}
    return by_maturity(fitted, parts, months).assign_attrs(dynamics=measure)


def term_premium(fitted: ProcessDraws, maturities: Any, dynamics: str | None) -> xr.Dataset:
    months = fitted.maturities(maturities, benchmark=True)
    fitted.check_size(3, len(fitted.panel.dates), len(months))
    return _parts(fitted, months, fitted.states, fitted.measure(dynamics))


def latest_parts(fitted: ProcessDraws, months: list[float]) -> xr.Dataset:
    """`term_premium` on the last date alone."""
    return _parts(fitted, months, fitted.states[:, -1], fitted.measure(None))
