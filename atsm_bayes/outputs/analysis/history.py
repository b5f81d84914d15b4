"""Histories over the sample: factors, fitted yields and term premia."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from atsm_bayes.outputs.analysis.draws import Fitted
from atsm_bayes.statespace.process import Loadings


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


def _parts(fitted: Fitted, months: list[float]) -> dict[str, Loadings]:
    yields, expected = fitted.process.loadings(months), fitted.process.expectations(months)
    return {
        "term_premium": yields.minus(expected),
        "expected_short_rate": expected,
        "yields": yields,
    }


def term_premium(fitted: Fitted, maturities: Any) -> xr.Dataset:
    months = fitted.maturities(maturities, benchmark=True)
    return over_history(fitted, _parts(fitted, months), months)


def latest_parts(fitted: Fitted, months: list[float]) -> xr.Dataset:
    """`term_premium` on the last date alone."""
    parts = _parts(fitted, months).items()
    arrays = {name: (("maturity",), part.at(fitted.states[:, -1])) for name, part in parts}
    return fitted.dataset(arrays, maturity=months)
