"""Breakeven inflation in parts, and the nominal yield in four."""

from collections.abc import Callable
from typing import Any

import xarray as xr

from atsm_bayes.errors import SpecificationError, notify
from atsm_bayes.outputs.analysis.decomposition import between, loan_maturities
from atsm_bayes.outputs.analysis.draws import ProcessDraws
from atsm_bayes.outputs.analysis.history import by_maturity
from atsm_bayes.statespace.dynamics import Measure
from atsm_bayes.statespace.real import RealPricing
from atsm_bayes.support.types import Array

BREAKEVEN = ("breakeven", "expected_inflation", "inflation_risk_premium", "liquidity_premium")
NOMINAL = ("expected_real_rate", "expected_inflation", "real_term_premium", BREAKEVEN[2])
#: How many of the parts a nominal model lacks.
N_PARTS = 7


def prices_real(fitted: ProcessDraws) -> bool:
    return isinstance(fitted.process.pricing, RealPricing)


def require_real(fitted: ProcessDraws) -> None:
    if not prices_real(fitted):
        raise SpecificationError(
            "This model has no real yields, and so says nothing of breakevens or of the price "
            "level: read them with real=, and fit 'real-nominal'."
        )


def parts_at(
    pricing: RealPricing, states: Array, months: list[float], measure: Measure, forward: float = 0
) -> dict[str, Array]:
    """Each part, by draw, any date and maturity."""

    def at(curve: Callable[..., Any], **options: Any) -> Array:
        return between(lambda ends: curve(ends, **options), forward, months).at(states)

    nominal, indexed = at(pricing.yields), at(pricing.real_yields)
    liquid = at(pricing.real_yields, liquid=True)
    inflation = at(pricing.expected_inflation, measure=measure)
    real_rate = at(pricing.expectations, measure=measure) - inflation
    return {
        "breakeven": nominal - indexed,
        "expected_inflation": inflation,
        "inflation_risk_premium": nominal - liquid - inflation,
        "liquidity_premium": indexed - liquid,
        "real_yield": indexed,
        "expected_real_rate": real_rate,
        "real_term_premium": liquid - real_rate,
        "yields": nominal,
    }


def breakeven(
    fitted: ProcessDraws, maturities: Any, forward: float, dynamics: str | None
) -> xr.Dataset:
    require_real(fitted)
    pricing, measure = fitted.process.pricing, fitted.measure(dynamics)
    months = loan_maturities(fitted, maturities, forward)
    _warn_if_far(pricing.real_maturities, [forward + month for month in months])
    fitted.check_size(N_PARTS + 2, len(fitted.panel.dates), len(months))
    parts = parts_at(pricing, fitted.states, months, measure, forward)
    return by_maturity(fitted, parts, months).assign_attrs(forward=forward, dynamics=measure)


def _warn_if_far(fitted: list[float], ends: list[float]) -> None:
    if far := [end for end in ends if not fitted[0] / 2 <= end <= fitted[-1]]:
        notify(
            f"The fit saw real yields from {fitted[0]:g} to {fitted[-1]:g} months, so its real "
            f"yield, breakeven and liquidity premium at {far[0]:g} months are extrapolated: rely "
            "on expected inflation alone there."
        )


def usual_maturity(fitted: ProcessDraws) -> float:
    """Ten years, unless either curve stops short of that."""
    return min(fitted.benchmark_maturity, fitted.process.pricing.real_maturities[-1])


def usual_spans(fitted: ProcessDraws) -> list[tuple[float, float]]:
    """Pairs of a start and a length, in months: five years, ten, and the five after five."""
    longest = usual_maturity(fitted)
    return [(0, 60), (0, 120), (60, 60)] if longest == 120 else [(0, longest)]
