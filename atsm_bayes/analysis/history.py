"""Histories over the sample: factors, fitted yields and term premia."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from atsm_bayes.analysis.fitted import Fitted
from atsm_bayes.process.base import Loadings


def over_history(
    fitted: Fitted, parts: Mapping[str, Loadings], maturities: list[float]
) -> xr.Dataset:
    """Quantities that are affine in the state, by date and maturity."""
    fitted.check_size(len(parts), len(fitted.panel.dates), len(maturities))
    arrays = {name: (("date", "maturity"), part.at(fitted.states)) for name, part in parts.items()}
    return fitted.dataset(arrays, maturity=maturities)


def factors(fitted: Fitted) -> xr.Dataset:
    return fitted.dataset({"factors": (("date", "factor"), fitted.states.copy())})


def fitted_yields(fitted: Fitted, maturities: Any) -> xr.Dataset:
    months = fitted.maturities(maturities)
    return over_history(fitted, {"yields": fitted.process.loadings(months)}, months)


def term_premium(fitted: Fitted, maturities: Any) -> xr.Dataset:
    months = fitted.maturities(fitted.benchmark_maturity if maturities is None else maturities)
    yields, expected = fitted.process.loadings(months), fitted.process.expected_rate(months)
    parts = {
        "term_premium": yields.minus(expected),
        "expected_short_rate": expected,
        "yields": yields,
    }
    return over_history(fitted, parts, months)
