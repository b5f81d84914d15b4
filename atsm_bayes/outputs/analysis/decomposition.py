"""Yields and forward rates in parts, the premium by factor, and expected excess returns."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from atsm_bayes.errors import SpecificationError, notify
from atsm_bayes.outputs.analysis.draws import ProcessDraws
from atsm_bayes.outputs.analysis.history import along_history, by_maturity
from atsm_bayes.outputs.analysis.returns import excess_return
from atsm_bayes.outputs.analysis.simulation import centre
from atsm_bayes.statespace.functions import StateFunction, affine
from atsm_bayes.support.checks import maturity_list, whole_number
from atsm_bayes.support.limits import check_limit


def between(
    curve: Callable[[Sequence[float]], StateFunction], start: float, months: list[float]
) -> StateFunction:
    """From averages up to each horizon, the average over `months` that begin at `start`."""
    if start == 0:
        return curve(months)
    lengths = np.array(months, dtype=float)
    weights = np.column_stack([np.diag(1 + start / lengths), -start / lengths])
    return curve([*(start + lengths), start]).combine(weights)


def loan_maturities(fitted: ProcessDraws, maturities: Any, forward: float) -> list[float]:
    """The user's, or else the benchmark, for loans that start `forward` months ahead."""
    if not (isinstance(forward, Real) and 0 <= forward < np.inf):
        raise SpecificationError(f"forward is {forward!r}: give the months until the loan starts.")
    months = [fitted.benchmark_maturity] if maturities is None else maturity_list(maturities)
    fitted.supported([forward + month for month in months] + [forward] * bool(forward))
    return months


def decompose(
    fitted: ProcessDraws, maturities: Any, forward: float, dynamics: str | None
) -> xr.Dataset:
    months = loan_maturities(fitted, maturities, forward)
    pricing, measure = fitted.process.pricing, fitted.measure(dynamics)
    curves = (
        pricing.yields,
        lambda ends: pricing.expectations(ends, measure),
        lambda ends: pricing.expected_rate(ends, measure),
        lambda ends: pricing.expected_rate(ends, "risk-neutral"),
    )
    rate, expectations, believed, neutral = (
        along_history(fitted, between(curve, forward, months), 5 * len(months)) for curve in curves
    )
    premium, risk = rate - expectations, neutral - believed
    parts = {
        "rate": rate,
        "expected_short_rate": expectations,
        "risk_premium": risk,
        "convexity": premium - risk,
        "term_premium": premium,
    }
    return by_maturity(fitted, parts, months).assign_attrs(forward=forward, dynamics=measure)


def premium_by_factor(fitted: ProcessDraws, maturities: Any) -> xr.Dataset:
    process, months = fitted.process, fitted.maturities(maturities, benchmark=True)
    fitted.check_size(len(fitted.panel.dates), len(months), len(process.factors))
    premium = affine(process.pricing.term_premium(months), "A premium by factor", "use responses")
    mean = process.dynamics.stationary_mean()
    if (explosive := np.isnan(mean[:, 0])).any():
        notify(
            f"The physical dynamics are explosive in {explosive.sum():,} of {len(mean):,} draws, "
            "so the premium has no long-run mean there. It is given as NaN, and the contributions "
            "are measured from the factors' averages over the sample."
        )
    parts = (fitted.states - centre(fitted)[:, None])[:, :, None] * premium.slope[:, None]
    arrays = {
        "contribution": (("date", "maturity", "factor"), parts),
        "mean": (("maturity",), premium.at(mean)),
    }
    return fitted.dataset(arrays, maturity=months).assign_attrs(dynamics=fitted.measure(None))


def excess_returns(fitted: ProcessDraws, maturities: Any, horizon: int | None) -> xr.Dataset:
    process, months = fitted.process, fitted.maturities(maturities, benchmark=True)
    steps = whole_number("horizon", round(12 / process.step_months) if horizon is None else horizon)
    check_limit("horizon", steps)
    returns = {
        "excess_return": along_history(fitted, excess_return(process, months, steps), len(months))
    }
    return by_maturity(fitted, returns, months).assign_attrs(horizon=steps)
